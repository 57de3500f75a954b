"""ADMM's penalties rho, one for each coordinate of u = (x, z), and the rule that adapts them between stages.

    rho_i = primal_weight * factor_i * base_i

`base` comes from equilibration. The primal weight is common to all coordinates, and it and the factors start at one.
Let du and dy be a stage's changes in the point and in its subgradient, and measure them in ADMM's own norms:

    primal_i = rho_i du_i^2,        dual_i = dy_i^2 / rho_i.

Multiplying rho_i by sqrt(dual_i / primal_i) would make the two equal. Each update goes half as far, on a logarithmic
scale:

    primal_weight *= clip((sum(dual) / sum(primal))^(1/4), 1/5, 5) * safeguard
    factor_i = factor_i^0.95 * clip((dual_i / primal_i)^(1/4), 1/5, 5)

So the penalty rises on a coordinate that stays at a bound or kink, and falls on one that moves freely. The update of
the primal weight is that of PDLP (Applegate et al., NeurIPS 2021).
"""

import numpy as np

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import LinearForm, Point
from cvxpd.kernels.helpers import total
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks, Total
from cvxpd.linalg.arrays import Array, as_slice, clipped, largest
from cvxpd.linalg.operators.base import Kronecker
from cvxpd.linalg.scaling import IDENTITY

#: Each factor stays within [1 / SPREAD, SPREAD]. More marks the active set more sharply, and takes longer to undo.
SPREAD = 1e4
#: The largest primal weight. More can mend a worse initial scaling, and leaves the multipliers fewer digits.
RANGE = 1e12
#: The least. It is the curvature of log(x) at x = 1e15, so that a start near one can follow a solution as far as that.
LOWEST = 1e-30
#: The most that a stage may change the primal weight, and each factor. More adapts sooner, and oscillates.
PRIMAL_WEIGHT_STEP, FACTOR_STEP = 5.0, 5.0
#: The power to which each stage raises the factors. Less corrects a wrong active set sooner, and weakens the right one.
MEMORY = 0.95
#: The safeguard acts once the primal weight is further than this factor from |y| / |u|, by at most the second a stage.
BAND, SAFEGUARD_STEP = 10.0, 7.0
#: The factor of an equation, and the reciprocal of a free variable's. More satisfies them in fewer iterations, and
#: worsens the condition of the KKT matrix.
EQUATION_FACTOR = 1e5
#: The relative accuracy of an iterate. A change below it is rounding error.
NOISE = 1e-14
#: After this many stages, the update of stage k is raised to the power (UNDAMPED_STAGES / k)^2. The changes then have a
#: finite sum, as convergence proofs for varying penalties require. Stages grow geometrically, so this starts only after
#: more than a million iterations.
UNDAMPED_STAGES = 200


class Balance:
    """The two updates of the module's docstring, for a primal weight and so many factors."""

    def __init__(self, size: int, step: float = FACTOR_STEP, spread: float = SPREAD, memory: float = MEMORY) -> None:
        self.primal_weight = 1.0
        self.highest = RANGE
        self.factors = np.ones(size)
        self.stages = 0
        self._step, self._spread, self._memory = step, spread, memory

    def adapt(self, dual: Array, primal: Array, all_dual: float, all_primal: float, safeguard: float = 1.0) -> None:
        """Update from a stage's squared movements: those for each factor, and their sums for the primal weight."""
        self.stages += 1
        damping = min(1.0, (UNDAMPED_STAGES / self.stages) ** 2)
        common_change = float(balance(all_dual, all_primal, PRIMAL_WEIGHT_STEP) * safeguard)
        self.primal_weight = min(max(self.primal_weight * common_change**damping, LOWEST), self.highest)
        if self.factors.size:
            fading = np.exp((self._memory - 1) * np.log(self.factors))
            change = _change_of_factors(fading, dual, primal, self._step)
            factors = self.factors * (change if damping == 1 else change**damping)
            self.factors = clipped(factors, 1 / self._spread, self._spread)


class Penalties:
    """The penalties of one form. `values` is rho, in the variables of `scaling`.

    Where the best penalty is known, it does not adapt. An equation has `equation_factor` and a free variable its
    reciprocal, and the penalty of a plain quadratic is its curvature.
    """

    scaling = IDENTITY
    equation_factor = EQUATION_FACTOR
    spread = SPREAD
    highest = RANGE

    def __init__(self, form: LinearForm, scales: ScalingFactors, shared: Kronecker | None = None) -> None:
        """All copies of the factor of a `shared` Kronecker product get the same penalties."""
        self._n = form.n
        self._shared = shared
        #: Marks the coordinates whose best penalty is not known.
        self._adaptive = ~form.joint.plain & (form.joint.lower < form.joint.upper)
        #: Marks those of them whose factor follows their movement. A subclass may have other rules for the rest.
        self._moving = self._adaptive
        #: Whether the penalties are still those with which an earlier solve ended.
        self.inherited = False
        #: The point and the subgradient of the last update.
        self._last: tuple[Array, Array] | None = None
        self._set_form(form, scales)
        self.reset()

    @property
    def primal_weight(self) -> float:
        return self._rule.primal_weight

    @property
    def collapsed(self) -> bool:
        """Whether the primal weight has fallen to its lower limit."""
        return self.primal_weight <= LOWEST

    def adapt(self, point: Point, residual: Array | None = None) -> None:
        """Update from the movement since the last call's point. A subclass may also use the last step's residual."""
        u, y = point.u, point.subgradient
        last, self._last = self._last, (u, y)
        if last is not None:
            dual, primal, all_dual, all_primal = movements(u - last[0], y - last[1], u, y, self.values, 1.0)
            dual, primal = self._pool(dual)[self._where], self._pool(primal)[self._where]
            self._rule.adapt(dual, primal, all_dual, all_primal, self._safeguard(u, y))
            self._update_values()

    def set_residuals(self, primal: float, dual: float) -> None:
        """Take a tested iterate's residuals, as ratios to their tolerances. Only a subclass uses them."""

    def reset(self, primal_weight: float = 1.0) -> None:
        """Start again from the equilibrated penalties, times this primal weight."""
        self._fixed_factors = np.where(
            self._adaptive, 1.0, np.where(self._function.plain, 1 / self.equation_factor, self.equation_factor)
        )
        self._where = as_slice(np.flatnonzero(self._moving))
        self._rule = Balance(int(self._moving.sum()), spread=self.spread)
        self._rule.primal_weight = primal_weight
        self._rule.highest = self.highest
        self._update_values()
        self.restart()

    def restart(self) -> None:
        """Forget the last point and the count of stages, but keep the penalties."""
        self._last = None
        self._rule.stages = 0

    def move_to(self, form: LinearForm, scales: ScalingFactors) -> None:
        """Go on with a form of the same structure, keeping the primal weight and the factors."""
        if form.joint is not self._function:
            self._set_form(form, scales)
            self._update_values()
        self.restart()
        self.inherited = True

    def moderate(self) -> None:
        """Move inherited penalties part of the way back, since those fitted to another solution are slow to adapt."""
        self.inherited = False
        self._rule.primal_weight = self.primal_weight**0.5
        self._update_values()

    def narrow(self) -> bool:
        """Take the square root of every factor, after a factorisation has failed. False if all were near one.

        `WideRangePenalties` need it, since their spread can make the KKT matrix numerically singular. Without it that
        attempt is lost, and the QPs STADAT3 and STADAT1 of Maros and Meszaros take 3 and 19 times as many iterations.
        """
        apart = max(largest(np.log(self._fixed_factors)), largest(np.log(self._rule.factors))) > 1
        self._fixed_factors = np.sqrt(self._fixed_factors)
        self._rule.factors = np.sqrt(self._rule.factors)
        self._update_values()
        return apart

    def even(self) -> Array:
        """Penalties of one in the user's units, as the papers have them, but very large on the equations."""
        fixed = self._function.lower == self._function.upper
        return self._admissible(np.where(fixed & (np.arange(fixed.size) >= self._n), EQUATION_FACTOR**2, 1.0))

    def _set_form(self, form: LinearForm, scales: ScalingFactors) -> None:
        self._function = form.joint
        self._base = scales.penalties
        self._quadratic = form.joint.plain & (form.joint.curvature > 0)

    def _safeguard(self, u: Array, y: Array) -> float:
        """A factor that takes the primal weight halfway back to within BAND of |y| / |u|, in the norms of `base`.

        Without it the update can feed on itself: a lower penalty makes u move more, which lowers the penalty again.
        """
        primal, dual = _squared_sizes(u, y, self._base)
        if not (0 < primal < np.inf and 0 < dual < np.inf):
            return 1.0
        ratio = (dual / primal) ** 0.5 / self.primal_weight
        excess = ratio / min(max(ratio, 1 / BAND), BAND)
        return float(min(max(excess**0.5, 1 / SAFEGUARD_STEP), SAFEGUARD_STEP))

    def _update_values(self) -> None:
        self.values = self._admissible(self._products())

    def _products(self) -> Array:
        """primal_weight * factor * base for each coordinate, or the curvature of a plain quadratic."""
        factors = self._fixed_factors
        if self._rule.factors.size:
            factors = factors.copy()
            factors[self._where] = self._rule.factors
        return _penalties(factors, self._base, self.primal_weight, self._function.curvature, self._quadratic)

    def _admissible(self, rho: Array) -> Array:
        """Nearby penalties that both the prox and the KKT solver accept."""
        return self._share(self._function.tie(rho))

    def _pool(self, sizes: Array) -> Array:
        """These statistics, averaged over coordinates whose penalties must move together."""
        return self._share(self._function.pool(sizes))

    def _share(self, values: Array) -> Array:
        if self._shared is not None:
            self._shared.share(values[: self._n])
            self._shared.share(values[self._n :])
        return values


class WideRangePenalties(Penalties):
    """For when others have stalled: the equilibration may be far out, or multipliers may exist only in the limit."""

    spread = 1e8
    highest = 1e20


def balance(dual: Array | float, primal: Array | float, limit: float) -> Array:
    """(dual / primal)^(1/4) for two squared movements, clipped to [1 / limit, limit]."""
    return clipped(np.sqrt(np.sqrt((dual + 1e-300) / (primal + 1e-300))), 1 / limit, limit)


@entrywise
def movements(
    du: Array, dy: Array, u: Array, y: Array, rho: Array, counted: Array | float
) -> tuple[Array, Array, Total, Total]:
    """dy^2 / rho and rho du^2, and their sums over the `counted` coordinates.

    A rounding error in u shows in y multiplied by rho, and would raise rho further. So both changes have a floor.
    """
    dual = (dy**2 + (NOISE * y) ** 2) / rho
    primal = rho * (du**2 + (NOISE * u) ** 2)
    return dual, primal, total(counted * dual), total(counted * primal)


@entrywise
def _change_of_factors(fading: Array, dual: Array, primal: Array, step: float) -> Array:
    """The factors' update. `fading` is factor^(MEMORY - 1), and is left out where the update is clipped."""
    change = balance(dual, primal, step)
    return change * np.where((change > 1 / step) & (change < step), fading, 1.0)


@entrywise
def _squared_sizes(u: Array, y: Array, rho: Array) -> tuple[Total, Total]:
    return total(u * u * rho), total(y * y / rho)


@entrywise
def _penalties(factors: Array, base: Array, primal_weight: float, curvature: Array, quadratic: Marks) -> Array:
    return np.where(quadratic, curvature, primal_weight * factors * base)
