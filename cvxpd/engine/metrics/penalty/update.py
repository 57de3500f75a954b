"""Proximal weights, one for each coordinate, that follow the ratio of dual to primal movement."""

import numpy as np

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import LinearForm, Point
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks, Total
from cvxpd.linalg.arrays import Array, as_slice, clipped, largest, total
from cvxpd.linalg.operators.base import Kronecker
from cvxpd.linalg.scaling import IDENTITY

#: How far one weight may stray from the common level, and that level from where it started.
SPREAD, RANGE = 1e4, 1e12
#: The most that a stage may change the level, and each weight besides.
LEVEL_STEP, OWN_STEP = 5.0, 5.0
#: The power to which each stage raises a weight's distance from the level, so that old evidence fades.
MEMORY = 0.95
#: The level is drawn back when it is further than this from |y| / |u|.
BAND = 10.0
#: Equations are held this much more stiffly than the level, and free variables this much more loosely.
RIGID = 1e5
#: The relative accuracy of an iterate, below which movement means nothing.
NOISE = 1e-14
#: After this many stages the changes shrink, so that their sum is finite and the convergence proof applies.
UNDAMPED_STAGES = 200


class Balance:
    """The weight rule: a common level, and a factor of its own for each weight."""

    def __init__(self, size: int, step: float = OWN_STEP, spread: float = SPREAD, memory: float = MEMORY) -> None:
        self.level, self.highest, self.own, self.stages = 1.0, RANGE, np.ones(size), 0
        self._step, self._spread, self._memory = step, spread, memory

    def adapt(self, dual: Array, primal: Array, all_dual: float, all_primal: float, pull: float = 1.0) -> None:
        """Learn from the squared movements of a stage, each weight's and in all. `pull` is a factor on the level."""
        self.stages += 1
        damping = min(1.0, (UNDAMPED_STAGES / self.stages) ** 2)
        change = balance(all_dual, all_primal, LEVEL_STEP) * pull
        self.level = min(max(self.level * float(change) ** damping, 1 / RANGE), self.highest)
        if self.own.size:
            fading = np.exp((self._memory - 1) * np.log(self.own))
            change = _own_change(fading, dual, primal, self._step)
            self.own = clipped(self.own * (change if damping == 1 else change**damping), 1 / self._spread, self._spread)


class Penalties:
    """A coordinate that sits at a bound or kink wants a large weight, and one that moves freely a small one.

    Where the best weight is known it is pinned: rigid for an equation, loose for a free variable, and the curvature
    for a plain quadratic.
    """

    scaling, rigid, spread, highest = IDENTITY, RIGID, SPREAD, RANGE

    def __init__(self, form: LinearForm, scales: ScalingFactors, shared: Kronecker | None = None) -> None:
        """All copies of the factor of a `shared` Kronecker product get the same weights."""
        self._n, self._shared = form.n, shared
        self._adaptive = ~form.joint.plain & (form.joint.lower < form.joint.upper)
        #: The coordinates that follow their own movement.
        self._moving = self._adaptive
        #: Whether they are still those with which an earlier solve ended.
        self.inherited = False
        self._set_form(form, scales)
        self.reset()

    def move_to(self, form: LinearForm, scales: ScalingFactors) -> None:
        """Go on with a form of the same structure, keeping what has been learnt."""
        if form.joint is not self._function:
            self._set_form(form, scales)
            self._combine()
        self.restart()
        self.inherited = True

    def loosen(self) -> None:
        """Weights that are sure of another solution are slower to unlearn it than new ones are to learn."""
        self.inherited, self._rule.level = False, self.level**0.5
        self._combine()

    def _set_form(self, form: LinearForm, scales: ScalingFactors) -> None:
        self._function, self._base = form.joint, scales.weights
        self._quadratic = form.joint.plain & (form.joint.curvature > 0)

    def reset(self, level: float = 1.0) -> None:
        self._pinned = np.where(self._adaptive, 1.0, np.where(self._function.plain, 1 / self.rigid, self.rigid))
        self._rule = Balance(int(self._moving.sum()), spread=self.spread)
        self._where = as_slice(np.flatnonzero(self._moving))
        self._rule.level, self._rule.highest = level, self.highest
        self._combine()
        self.restart()

    def restart(self) -> None:
        """Forget the last point, but keep the weights."""
        self._last: tuple[Array, Array] | None = None
        self._rule.stages = 0

    @property
    def level(self) -> float:
        return self._rule.level

    @property
    def collapsed(self) -> bool:
        return self.level <= 1 / RANGE

    def even(self) -> Array:
        """Weights of one in the user's units, as the papers have them, with the equations still rigid."""
        fixed = self._function.lower == self._function.upper
        return self._admissible(np.where(fixed & (np.arange(fixed.size) >= self._n), RIGID**2, 1.0))

    def narrow(self) -> bool:
        """Draw the weights together after a factorisation has failed. False if they are all alike already."""
        apart = max(largest(np.log(self._pinned)), largest(np.log(self._rule.own))) > 1
        self._pinned, self._rule.own = np.sqrt(self._pinned), np.sqrt(self._rule.own)
        self._combine()
        return apart

    def adapt(self, point: Point, residual: Array | None = None) -> None:
        """Learn from the movement since the last point. Other rules also use the last step's residual."""
        u, y = point.u, point.subgradient
        last, self._last = self._last, (u, y)
        if last is not None:
            dual, primal, all_dual, all_primal = movements(u - last[0], y - last[1], u, y, self.values, 1.0)
            dual, primal = self._pool(dual)[self._where], self._pool(primal)[self._where]
            self._rule.adapt(dual, primal, all_dual, all_primal, self._pull(u, y))
            self._combine()

    def set_residuals(self, primal: float, dual: float) -> None:
        """Be told the errors of a tested iterate, as ratios to their tolerances. This rule has no use for them."""

    def _pull(self, u: Array, y: Array) -> float:
        """A low level makes u move more, which asks for a lower one. The sizes of u and y break that circle."""
        primal, dual = _squared_sizes(u, y, self._base)
        if not (0 < primal < np.inf and 0 < dual < np.inf):
            return 1.0
        ratio = (dual / primal) ** 0.5 / self.level
        return float(min(max((ratio / min(max(ratio, 1 / BAND), BAND)) ** 0.5, 1 / 7), 7))

    def _combine(self) -> None:
        self.values = self._admissible(self._diagonal())

    def _diagonal(self) -> Array:
        own = self._pinned
        if self._rule.own.size:
            own = own.copy()
            own[self._where] = self._rule.own
        return _weights(own, self._base, self.level, self._function.curvature, self._quadratic)

    def _admissible(self, weights: Array) -> Array:
        return self._share(self._function.tie(weights))

    def _pool(self, sizes: Array) -> Array:
        return self._share(self._function.pool(sizes))

    def _share(self, values: Array) -> Array:
        if self._shared is not None:
            self._shared.share(values[: self._n])
            self._shared.share(values[self._n :])
        return values


class WideRangePenalties(Penalties):
    """For when others have stalled: the equilibration may be far out, or multipliers may exist only in the limit."""

    spread, highest = 1e8, 1e20


def balance(dual: Array | float, primal: Array | float, limit: float) -> Array:
    """The factor that goes halfway to making two squared movements equal, within the limit."""
    return clipped(np.sqrt(np.sqrt((dual + 1e-300) / (primal + 1e-300))), 1 / limit, limit)


@entrywise
def movements(
    du: Array, dy: Array, u: Array, y: Array, weights: Array, counted: Array | float
) -> tuple[Array, Array, Total, Total]:
    """The squared movements of the multipliers and of the point, and their sums over the `counted` coordinates.

    Rounding in u shows as movement of y, and grows with the weight. So each side counts its own many times.
    """
    dual, primal = (dy**2 + (NOISE * y) ** 2) / weights, weights * (du**2 + (NOISE * u) ** 2)
    return dual, primal, total(counted * dual), total(counted * primal)


@entrywise
def _own_change(fading: Array, dual: Array, primal: Array, step: float) -> Array:
    """Old evidence does not fade while a weight takes full steps."""
    change = balance(dual, primal, step)
    return change * np.where((change > 1 / step) & (change < step), fading, 1.0)


@entrywise
def _squared_sizes(u: Array, y: Array, weights: Array) -> tuple[Total, Total]:
    return total(u * u * weights), total(y * y / weights)


@entrywise
def _weights(own: Array, base: Array, level: float, curvature: Array, quadratic: Marks) -> Array:
    return np.where(quadratic, curvature, level * own * base)
