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

from __future__ import annotations

from typing import Any

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Marks, Size, Vector, Void, clip
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data, empty
from cython.cimports.cvxpd.core.vectors import copy, exp_into, fill, log_into
from cython.cimports.cvxpd.engine.metrics.penalty.update import Movement
from cython.cimports.cvxpd.functions.separable import BOXED, COVERED
from cython.cimports.libc.math import INFINITY, sqrt

from cvxpd.core.storage import Storage
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import Kronecker
from cvxpd.linalg.scaling import IDENTITY

#: The largest primal weight. More can mend a worse initial scaling, and leaves the multipliers fewer digits.
RANGE = 1e12
#: The most that a stage may change the primal weight, and each factor. More adapts sooner, and oscillates.
PRIMAL_WEIGHT_STEP, FACTOR_STEP = 5.0, 5.0
WEIGHT_STEP = cython.declare(cython.double, PRIMAL_WEIGHT_STEP)
#: Each factor stays within [1 / SPREAD, SPREAD]. More marks the active set more sharply, and takes longer to undo.
SPREAD = 1e4
#: The least primal weight. It is the curvature of log(x) at x = 1e15, so that a start near one can follow a solution as
#: far as that.
LOWEST = cython.declare(cython.double, 1e-30)
#: The power to which each stage raises the factors. Less corrects a wrong active set sooner, and weakens the right one.
MEMORY = cython.declare(cython.double, 0.95)
#: The safeguard acts once the primal weight is further than this factor from |y| / |u|, by at most the second a stage.
BAND = cython.declare(cython.double, 10.0)
SAFEGUARD_STEP = cython.declare(cython.double, 7.0)
#: The factor of an equation, and the reciprocal of a free variable's. More satisfies them in fewer iterations, and
#: worsens the condition of the KKT matrix.
EQUATION_FACTOR = cython.declare(cython.double, 1e5)
#: The relative accuracy of an iterate. A change below it is rounding error.
NOISE = cython.declare(cython.double, 1e-14)
#: After this many stages, the update of stage k is raised to the power (UNDAMPED_STAGES / k)^2. The changes then have a
#: finite sum, as convergence proofs for varying penalties require. Stages grow geometrically, so this starts only after
#: more than a million iterations.
UNDAMPED_STAGES = cython.declare(cython.double, 200.0)
E = cython.declare(cython.double, np.e)


class Balance(Storage):
    """The two updates of the module's docstring, for a primal weight and so many factors."""

    def __init__(self, size: Size, step: float = FACTOR_STEP, spread: float = SPREAD) -> None:
        self.size, self.step, self.spread = size, step, spread
        self.primal_weight, self.highest, self.stages = 1.0, RANGE, 0
        self.factors = empty(size)
        self.factor_at = data(self.factors, size)
        self.fading, self.moving = self.new_scratch(size), self.new_marks(size)
        self.any_moving = True
        for i in range(size):
            self.factor_at[i], self.moving[i] = 1.0, True

    def adapt(self, dual: Array, primal: Array, all_dual: float, all_primal: float) -> None:
        """Update from a stage's squared movements: those for each factor, and their sums for the primal weight."""
        dual, primal = as_doubles(dual), as_doubles(primal)
        self.update(data(dual, self.size), data(primal, self.size), weight_change(Movement(all_dual, all_primal)))

    def pace(self) -> float:
        """The share of a full update that the next one makes."""
        return min(1.0, (UNDAMPED_STAGES / (self.stages + 1)) ** 2)

    def update(self, dual: Vector, primal: Vector, change: float) -> None:
        """`change` is the factor on the primal weight."""
        pace = self.pace()
        self.stages += 1
        self.primal_weight = clip(self.primal_weight * change**pace, LOWEST, self.highest)
        if not self.any_moving:
            return
        log_into(self.factor_at, self.fading, self.size)
        for i in range(self.size):
            self.fading[i] *= MEMORY - 1
        exp_into(self.fading, self.fading, self.size)
        for i in range(self.size):
            if self.moving[i]:
                change = _balance(dual[i], primal[i], self.step)
                if 1 / self.step < change < self.step:  # An update that is clipped does not fade.
                    change *= self.fading[i]
                change = change if pace == 1 else change**pace
                self.factor_at[i] = clip(self.factor_at[i] * change, 1 / self.spread, self.spread)


class Penalties(Storage):
    """The penalties rho of one form, in the variables of `scaling`.

    Where the best penalty is known, it does not adapt. An equation has `equation_factor` and a free variable its
    reciprocal, and the penalty of a plain quadratic is its curvature. The other coordinates are `adaptive`.
    """

    def __init__(
        self, form: LinearForm, scales: ScalingFactors, shared: Kronecker | None = None, equation_factor: float = 0.0
    ) -> None:
        """All copies of the factor of a `shared` Kronecker product get the same penalties."""
        self.n, self.size, self.shared = form.n, form.n + form.m, shared
        size = self.size
        self.scaling, self.revision = IDENTITY, 0
        self.equation_factor = equation_factor or EQUATION_FACTOR
        #: Whether the penalties are still those with which an earlier solve ended.
        self.inherited = self.has_last = False
        self.rho, self.last_u, self.last_y = self.new_vector(size), self.new_scratch(size), self.new_scratch(size)
        self.dual_moves, self.primal_moves = self.new_scratch(size), self.new_scratch(size)
        self.rule, self.adaptive = Balance(size), self.new_marks(size)
        self.set_form(form, scales)
        self.start_from(1.0)

    @property
    def values(self) -> Array:
        return copied(self.rho, self.size)

    @property
    def primal_weight(self) -> float:
        return self.rule.primal_weight

    def adapt(self, point: Point, residual: Array | None = None) -> None:
        u, y = as_doubles(point.u), as_doubles(point.subgradient)
        last_step: Vector = cython.NULL
        if residual is not None:
            last_step = data(residual := as_doubles(residual), self.size)
        self.update(data(u, self.size), data(y, self.size), last_step)

    def set_residuals(self, primal: float, dual: float) -> None:
        """Take a tested iterate's residuals, as ratios to their tolerances. Only a subclass uses them."""
        self.primal_error, self.dual_error = primal, dual

    def restart(self) -> None:
        """Forget the last point and the count of stages, but keep the penalties."""
        _restart(self)

    def move_to(self, form: LinearForm, scales: ScalingFactors) -> None:
        """Go on with a form of the same structure, keeping the primal weight and the factors."""
        if form.joint is not self.function:
            self.set_form(form, scales)
            self.set_rho()
        _restart(self)
        self.inherited = True

    def moderate(self) -> None:
        self.fade()

    def even(self) -> Array:
        """Penalties of one in the user's units, as the papers have them, but very large on the equations."""
        rho = np.where(self.function.fixed & (np.arange(self.size) >= self.n), EQUATION_FACTOR**2, 1.0)
        self.make_admissible(data(rho, self.size))
        return rho

    def set_form(self, form: Any, scales: Any) -> Void:
        self.function = form.joint
        self.function.prepare()
        if self.function.size != self.size:
            raise ValueError("These penalties are those of a form of another size.")
        self._base = as_doubles(scales.penalties)
        self.base = data(self._base, self.size)
        for i in range(self.size):
            plain: bool = not self.function.kinds[i] & (BOXED | COVERED)
            self.adaptive[i] = not plain and self.function.lowers[i] < self.function.uppers[i]

    def update(self, u: Vector, y: Vector, residual: Vector) -> Void:
        """Adapt to the movement since the last call. A subclass may also use the last step's residual, if any."""
        if self.has_last:
            self.take_changes(u, y)
            self.adapt_factors(weight_change(self.measure_moves(u, y, cython.NULL)) * self.safeguard(u, y))
            self.set_rho()
        copy(u, self.last_u, self.size)
        copy(y, self.last_y, self.size)
        self.has_last = True

    def start_from(self, primal_weight: float) -> Void:
        """Go back to the equilibrated penalties, times this primal weight."""
        fill(self.rule.factor_at, self.size, 1.0)
        for i in range(self.size):
            self.rule.moving[i] = self.adaptive[i]
            if not self.adaptive[i]:
                plain: bool = not self.function.kinds[i] & (BOXED | COVERED)
                self.rule.factor_at[i] = 1 / self.equation_factor if plain else self.equation_factor
        self.rule.primal_weight = primal_weight
        _restart(self)
        self.set_rho()

    def fade(self) -> Void:
        """Move inherited penalties part of the way back, since those fitted to another solution are slow to adapt."""
        self.inherited = False
        self.rule.primal_weight = sqrt(self.rule.primal_weight)
        self.set_rho()

    def narrow(self) -> bool:
        """Take the square root of every factor, after a factorisation has failed. False if all were near one.

        `WideRangePenalties` need it, since their spread can make the KKT matrix numerically singular. Without it that
        attempt is lost, and the QPs STADAT3 and STADAT1 of Maros and Meszaros take 3 and 19 times as many iterations.
        """
        apart: bool = False
        for i in range(self.size):
            apart |= self.rule.factor_at[i] > E or self.rule.factor_at[i] < 1 / E
            self.rule.factor_at[i] = sqrt(self.rule.factor_at[i])
        self.set_rho()
        return apart

    def has_collapsed(self) -> bool:
        """Whether the primal weight has fallen to its lower limit."""
        return self.rule.primal_weight <= LOWEST

    def take_changes(self, u: Vector, y: Vector) -> None:
        """Put du and dy into the two `moves`."""
        for i in range(self.size):
            self.primal_moves[i] = u[i] - self.last_u[i]
        for i in range(self.size):
            self.dual_moves[i] = y[i] - self.last_y[i]

    def measure_moves(self, u: Vector, y: Vector, counted: Marks) -> Movement:
        """Turn dy and du in the two `moves` into dy^2 / rho and rho du^2, and sum them over all or the `counted`.

        A rounding error in u shows in y multiplied by rho, and would raise rho further. So both changes have a floor.
        """
        dual, primal, sums = self.dual_moves, self.primal_moves, Movement(0.0, 0.0)
        for i in range(self.size):
            dual[i] = (dual[i] * dual[i] + (NOISE * y[i]) * (NOISE * y[i])) / self.rho[i]
            primal[i] = (primal[i] * primal[i] + (NOISE * u[i]) * (NOISE * u[i])) * self.rho[i]
            if not counted or counted[i]:
                sums.dual += dual[i]
                sums.primal += primal[i]
        return sums

    def adapt_factors(self, change: float) -> Void:
        """The movements are first averaged over coordinates whose penalties must move together."""
        if self.rule.any_moving:
            self.function.pool_in_place(self.dual_moves)
            self.function.pool_in_place(self.primal_moves)
            self.share(self.dual_moves)
            self.share(self.primal_moves)
        self.rule.update(self.dual_moves, self.primal_moves, change)

    def safeguard(self, u: Vector, y: Vector) -> float:
        """A factor that takes the primal weight halfway back to within BAND of |y| / |u|, in the norms of `base`.

        Without it the update can feed on itself: a lower penalty makes u move more, which lowers the penalty again.
        """
        primal, dual = 0.0, 0.0
        for i in range(self.size):
            primal += u[i] * u[i] * self.base[i]
            dual += y[i] * y[i] / self.base[i]
        if not (0 < primal < INFINITY and 0 < dual < INFINITY):
            return 1.0
        ratio = sqrt(dual / primal) / self.rule.primal_weight
        return clip(sqrt(ratio / clip(ratio, 1 / BAND, BAND)), 1 / SAFEGUARD_STEP, SAFEGUARD_STEP)

    def set_rho(self) -> Void:
        self.multiply_out()
        self.make_admissible(self.rho)

    def multiply_out(self) -> None:
        """primal_weight * factor * base for each coordinate, or the curvature of a plain quadratic."""
        for i in range(self.size):
            curvature = self.function.curvatures[i]
            quadratic: bool = curvature > 0 and not self.function.kinds[i] & (BOXED | COVERED)
            self.rho[i] = curvature if quadratic else self.rule.primal_weight * self.rule.factor_at[i] * self.base[i]

    def make_admissible(self, rho: Vector) -> Void:
        """Change these penalties to nearby ones that both the prox and the KKT solver accept."""
        self.function.tie_in_place(rho)
        self.share(rho)

    def share(self, values: Vector) -> Void:
        if self.shared is not None:
            with cython.gil:
                _share(self.shared, values, self.n, self.size)


class WideRangePenalties(Penalties):
    """For when others have stalled: the equilibration may be far out, or multipliers may exist only in the limit."""

    def __init__(self, form: LinearForm, scales: ScalingFactors, shared: Kronecker | None = None) -> None:
        super().__init__(form, scales, shared)
        self.rule.spread, self.rule.highest = 1e8, 1e20


def weight_change(movement: Movement) -> float:
    return _balance(movement.dual, movement.primal, WEIGHT_STEP)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _balance(dual: float, primal: float, limit: float) -> float:
    """(dual / primal)^(1/4) for two squared movements, clipped to [1 / limit, limit]."""
    return clip(sqrt(sqrt((dual + 1e-300) / (primal + 1e-300))), 1 / limit, limit)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _restart(penalties: Penalties) -> cython.void:
    penalties.has_last, penalties.rule.stages = False, 0
    penalties.primal_error = penalties.dual_error = 1.0


@cython.cfunc
def _share(operator: Any, values: Vector, n: Size, size: Size) -> Void:
    array = copied(values, size)
    operator.share(array[:n])
    operator.share(array[n:])
    copy(data(array, size), values, size)
