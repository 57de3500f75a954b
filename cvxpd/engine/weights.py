"""Proximal weights, one for each coordinate, that follow the ratio of dual to primal movement."""

import numpy as np

from cvxpd.engine.units import Units
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.operators import Kronecker

#: How far one weight may stray from the common level, and that level from where it started.
SPREAD, RANGE = 1e4, 1e12
#: The most that a stage may change the level, and one weight besides.
LEVEL_STEP, OWN_STEP = 5.0, 2.0
#: Equations are held this much more stiffly than the level, and free variables this much more loosely.
RIGID = 1e5
#: After this many stages the steps shrink, so that their sum is finite and the method's convergence proof applies.
LIVELY_STAGES = 200


class Weights:
    """A coordinate that sits at a bound or kink wants a large weight, and one that moves freely a small one.

    Where the best weight is known it is pinned: rigid for an equation, loose for a free variable, and the curvature
    for a plain quadratic.
    """

    def __init__(self, form: LinearForm, units: Units, shared: Kronecker | None = None) -> None:
        function = form.joint
        self._function, self._n, self._shared = function, form.n, shared
        self._base = units.weights
        self._adaptive = ~function.plain & (function.lower < function.upper)
        self._own = np.where(self._adaptive, 1.0, np.where(function.plain, 1 / RIGID, RIGID))
        self._least = np.where(function.plain, function.curvature, 0.0)
        self._quadratic = self._least > 0
        self.level, self.stages = 1.0, 0
        self._last: tuple[Array, Array] | None = None
        self.values = self._combine()

    def restart(self) -> None:
        """Forget the last point, but keep the weights."""
        self._last, self.stages = None, 0

    def even(self) -> Array:
        """Weights of one in the user's units, as the papers have them, with the equations still rigid."""
        fixed = self._function.lower == self._function.upper
        return self._admissible(np.where(fixed & (np.arange(fixed.size) >= self._n), RIGID**2, 1.0))

    def tame(self) -> bool:
        """Draw the weights together after a factorisation has failed. False if they are all alike already."""
        wild = largest(np.log(self._own)) > 1
        self._own = np.sqrt(self._own)
        self.values = self._combine()
        return wild

    def adapt(self, point: Point, boldness: float = 1.0) -> None:
        u, y = point.u, point.subgradient
        last, self._last = self._last, (u, y)
        if last is None:
            return
        self.stages += 1
        damping = boldness * min(1.0, (LIVELY_STAGES / self.stages) ** 2)
        primal, dual = self.values * (u - last[0]) ** 2, (y - last[1]) ** 2 / self.values
        change = float(_balance(np.array(dual.sum()), np.array(primal.sum()), LEVEL_STEP**damping))
        self.level = min(max(self.level * change, 1 / RANGE), RANGE)
        own = self._own * _balance(self._pool(dual), self._pool(primal), OWN_STEP**damping)
        self._own = np.where(self._adaptive, np.clip(own, 1 / SPREAD, SPREAD), self._own)
        self.values = self._combine()

    def _combine(self) -> Array:
        return self._admissible(np.where(self._quadratic, self._least, self.level * self._own * self._base))

    def _admissible(self, weights: Array) -> Array:
        if self._shared is None:
            return self._function.tie(weights)
        return np.exp(self._share(np.log(self._function.tie(weights))))

    def _pool(self, sizes: Array) -> Array:
        return self._share(self._function.pool(sizes))

    def _share(self, values: Array) -> Array:
        if self._shared is not None:
            for part in (values[: self._n], values[self._n :]):
                columns = self._shared.fold(part)
                columns[:] = columns.mean(axis=1, keepdims=True)
        return values


def _balance(dual: Array, primal: Array, limit: float) -> Array:
    """The factor that goes halfway to making two squared movements equal, within the limit."""
    return np.clip(np.sqrt(np.sqrt((dual + 1e-300) / (primal + 1e-300))), 1 / limit, limit)
