"""A linear form as a saddle problem, in any metric.

Every metric remembers the last proximal steps that it took, because they hold the subgradients that the stopping
test needs.
"""

from abc import abstractmethod

import numpy as np

from cvxpd.algorithms.saddle import Saddle
from cvxpd.engine.metrics.weights import LEVEL_STEP, RANGE
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.separable import Separable
from cvxpd.kernels.kernel import entrywise
from cvxpd.linalg.arrays import Array

#: The length from which a vector no longer stays in the cache.
LONG = 60_000


class Proximal:
    """The prox of a function in multiples of fixed weights, with the subgradient that its last call found."""

    def __init__(self, function: Separable, weights: Array, sign: float = 1.0) -> None:
        self.function, self.weights, self._sign = function, weights, sign
        self._mu = np.nan

    def __call__(self, centre: Array, slope: Array, mu: float) -> Array:
        """The minimiser of function(u) + sign * slope'u + mu/2 |u - centre|^2."""
        if mu != self._mu:
            self._mu, self._stiffness = mu, mu * self.weights
            self._prox = self.function.prox(1 / self._stiffness)
            if self.weights.size > LONG and np.ptp(self.weights) == 0:  # A number is quicker to read.
                self._stiffness = self._stiffness[0]
            self._step = self._sign / self._stiffness
        self._v = _stepped(centre, self._step, slope)
        self.u = self._prox(self._v)
        return self.u

    def subgradient(self) -> Array:
        return _scaled_difference(self._v, self.u, self._stiffness)


@entrywise
def _stepped(centre: Array, step: Array | float, slope: Array) -> Array:
    return centre - step * slope


@entrywise
def _scaled_difference(first: Array, second: Array, scale: Array | float) -> Array:
    return scale * (first - second)


class Metric(Saddle):
    """The Saddle of the algorithms, and the way between its vectors and the form's points."""

    norm: float = 1.0
    lipschitz: float = 0.0
    form: LinearForm
    primal: Proximal

    @abstractmethod
    def enter(self, point: Point) -> tuple[Array, Array]:
        """The primal and dual vectors that continue from this point."""

    @abstractmethod
    def dual_distance(self, change: Array) -> float:
        """The length of a change of the dual vector, in the metric's norm or one near it."""

    def point(self) -> Point:
        return Point.of(self.primal.u, self.primal.subgradient(), self.form.n)

    def refit(self) -> None:
        """Between stages, a metric may learn from the last iterate."""

    def rebalanced(self, level: float, primal_move: Array, dual_move: Array) -> float:
        """Halfway, on a logarithmic scale, to the ratio of dual to primal movement."""
        primal, dual = self.primal_distance(primal_move), self.norm**0.5 * self.dual_distance(dual_move)
        change = np.sqrt((dual + 1e-150) / (level * primal + 1e-150))
        return float(np.clip(level * np.clip(change, 1 / LEVEL_STEP, LEVEL_STEP), 1 / RANGE, RANGE))

    def primal_distance(self, change: Array) -> float:
        return float(np.sqrt(change**2 @ self.primal.weights))
