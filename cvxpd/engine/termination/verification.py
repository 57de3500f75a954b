"""The further checks of a point whose residuals have passed. They cost several passes, and use no estimate."""

from __future__ import annotations

from collections.abc import Callable

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, count, item, larger
from cython.cimports.cvxpd.engine.termination.componentwise import DATA_NOISE, DATA_ROUNDING
from cython.cimports.cvxpd.engine.termination.residuals import ROUNDING, is_constraint
from cython.cimports.cvxpd.functions.separable import LOSS
from cython.cimports.libc.math import INFINITY, fabs, isfinite, sqrt

from cvxpd.core.storage import Storage
from cvxpd.engine.termination.componentwise import Componentwise
from cvxpd.engine.termination.residuals import HeldPoint, Measure
from cvxpd.engine.termination.results import Residuals
from cvxpd.engine.termination.subgradients import SubgradientTest
from cvxpd.forms import Point
from cvxpd.functions.block import Block
from cvxpd.functions.separable import Separable
from cvxpd.functions.sublevel import Sublevel
from cvxpd.linalg.arrays import Array

#: An entry of x or y is told from the iteration's noise if it is this large, in its unit.
SIGNIFICANT = cython.declare(cython.double, 1e-3)
#: A row without the terms of variables at bounds, and a loss without the rest of the objective, may miss the
#: tolerances by this factor. Less would cost iterations on models that have no such disparity.
PART_LENIENCE = cython.declare(cython.double, 100.0)


def verified(
    measure: Measure,
    candidate: Point,
    residuals: Residuals,
    audit: Callable[[Array], float] | None = None,
    coupling_rows: Size = 0,
) -> Residuals:
    """The measured residuals, with the further errors if they have passed.

    `audit` gives one more error for x, and is asked only about points that pass everything else. The last
    `coupling_rows` rows are held at values that a network's agents have agreed on, and not at data.
    """
    error: float = residuals.error
    if not error <= 1:
        return residuals
    if not 0 <= coupling_rows <= measure.m:
        raise ValueError(f"A form of {measure.m} rows cannot have {coupling_rows} for couplings.")
    primal_error: float = residuals.primal_error
    dual_error: float = residuals.dual_error
    checks = _Checks(measure, candidate, residuals.allowed_gap, measure.m - coupling_rows)
    with cython.nogil:
        measure.images.set_x(checks.point.x)
        measure.images.set_y(checks.point.y)
        primal_error = _worst(
            _worst(primal_error, checks.row_error()), _worst(checks.big_m_error(), checks.loss_error())
        )
        row_needed, row_allowed = checks.entrywise.needed_factor, checks.entrywise.allowed_factor
        dual_error = _worst(dual_error, checks.column_error())
    if measure.is_part:
        measure.needed_factors = row_needed, checks.entrywise.needed_factor
        measure.allowed_factors = row_allowed, checks.entrywise.allowed_factor
    error = max(error, primal_error, dual_error)
    checks.entrywise = Componentwise(0, 0.0, 0.0)  # The next check needs the memory.
    if error <= 1:
        error = _worst(error, checks.function_error())
    if error <= 1 and audit:
        error = _worst(error, audit(candidate.x))
    objective, primal, dual, gap = residuals.objective, residuals.primal, residuals.dual, residuals.gap
    return Residuals(objective, primal, dual, gap, error, residuals.allowed_gap, primal_error, dual_error)


class _Checks(Storage):
    """For one point, so that its vectors take memory only meanwhile."""

    def __init__(self, measure: Measure, candidate: Point, allowed_gap: float, data_rows: Size) -> None:
        n, m = measure.n, measure.m
        self.measure, self.f, self.h, self.allowed_gap = measure, measure.f, measure.h, allowed_gap
        self.held, self.data_rows = HeldPoint(candidate, n, m), data_rows
        self.point, self.entrywise = self.held.vectors, Componentwise(max(n, m), measure.eps_abs, measure.eps_rel)
        self.entrywise.is_part = measure.is_part
        self.u_unit, self.dual_unit, self.in_sublevel_set = (
            self.new_vector(n + m),
            self.new_vector(n + m),
            self.new_marks(m),
        )
        primal_size = measure.primal_size(measure.size_of(self.point))
        for i in range(n + m):
            self.u_unit[i] = min(primal_size * measure.x_scale[i], 1.0)
            self.dual_unit[i] = min(measure.dual / measure.x_scale[i], 1.0)
        block: Block
        for block in self.h.blocks:
            for k in range(block.entries if isinstance(block.function, Sublevel) else 0):
                self.in_sublevel_set[block.places[k]] = True

    def row_error(self) -> float:
        n, x, z, rows, x_size = self.f.size, self.point.x, self.point.z, self.measure.images.rows, 0.0
        for j in range(n):
            kept: bool = _at_bound(self.f, x, j) or fabs(x[j]) > SIGNIFICANT * self.u_unit[j]
            self.entrywise.significant[j] = x[j] if kept else 0.0
            x_size = larger(x_size, fabs(x[j]) / self.measure.x_scale[j])
        for i in range(self.h.size):
            at_bound: bool = i < self.data_rows and _at_bound(self.h, z, i)
            constant = larger(fabs(self.measure.images.offset[i]), fabs(z[i]) if at_bound else 0.0)
            self.entrywise.size[i] = 0.0 if self.h.kinds[i] & LOSS else fabs(rows[i] - z[i])
            self.entrywise.terms[i], self.entrywise.unit[i] = larger(fabs(rows[i]), fabs(z[i])), self.u_unit[n + i]
            self.entrywise.attainable[i] = ROUNDING * x_size * self.measure.z_scale[i]
            # In |x - 1e-9| <= t the constant only places a kink, and is no demand that has to be met.
            self.entrywise.constants[i] = 0.0 if self.in_sublevel_set[i] else constant
            self.entrywise.active[i], self.entrywise.harmless[i] = at_bound, not is_constraint(self.h.kinds[i])
        return self.entrywise.error(self.measure.images.K, x, DATA_ROUNDING)

    def column_error(self) -> float:
        n, g, y, Px, dual_size = self.f.size, self.point.g, self.point.y, self.measure.images.Px, 0.0
        for i in range(self.h.size):
            self.entrywise.significant[i] = y[i] if fabs(y[i]) > SIGNIFICANT * self.dual_unit[n + i] else 0.0
            dual_size = larger(dual_size, fabs(y[i]) * self.measure.z_scale[i])
        for j in range(n):
            dual_size = larger(dual_size, fabs(g[j]) * self.measure.x_scale[j])
        for j in range(n):
            size, cost = fabs(g[j] + self.measure.images.Ky[j] + Px[j]), fabs(self.f.costs[j])
            self.entrywise.size[j], self.entrywise.unit[j], self.entrywise.constants[j] = size, self.dual_unit[j], cost
            self.entrywise.terms[j] = larger(larger(fabs(g[j]), cost), fabs(Px[j]))
            self.entrywise.attainable[j] = ROUNDING * dual_size / self.measure.x_scale[j]
            self.entrywise.active[j] = self.point.x[j] != 0
            # Along a coordinate with curvature a, a residual s can hide no more of the objective than s^2 / 2a.
            self.entrywise.harmless[j] = self.measure.whole_n * size * size < self.allowed_gap * self.f.curvatures[j]
        # Noise in costs only breaks ties, and to resolve it would take as many iterations as twelve digits do.
        return self.entrywise.error(self.measure.images.K_transposed, y, DATA_NOISE)

    def big_m_error(self) -> float:
        """The violations of linear constraints, against only the terms of the variables that are not at a bound.

        In x <= 2 + M (1 - y) with y at 1, two terms of size M cancel exactly, and must not excuse a violation by x.
        """
        x, rows, eps_abs = self.point.x, self.measure.images.rows, self.measure.eps_abs
        violations, violated, free_x = self.entrywise.size, self.entrywise.active, self.entrywise.significant
        any_violated: bool = False
        any_at_bound: bool = False
        for i in range(self.h.size):
            violations[i] = larger(self.h.lowers[i] - rows[i], rows[i] - self.h.uppers[i])
            violated[i] = i < self.data_rows and violations[i] > eps_abs
            any_violated |= violated[i]
        for j in range(self.f.size):
            any_at_bound |= _at_bound(self.f, x, j)
            free_x[j] = 0.0 if _at_bound(self.f, x, j) else x[j]
        if not (any_violated and any_at_bound):
            return 0.0
        of_all, of_free, error = self.entrywise.terms, self.entrywise.constants, 0.0
        self.measure.images.K.squared_terms(x, violated, of_all)
        self.measure.images.K.squared_terms(free_x, violated, of_free)
        for i in range(self.h.size):
            if violated[i]:
                rounding = 10 * ROUNDING * larger(sqrt(of_all[i]), fabs(rows[i]))
                allowed = eps_abs + PART_LENIENCE * self.measure.eps_rel * sqrt(of_free[i]) + rounding
                error = larger(error, violations[i] / allowed)
        return error

    def loss_error(self) -> float:
        """Each non-smooth loss's part of the gap against its own value, which a far larger term must not excuse."""
        error, least = 0.0, PART_LENIENCE * (self.measure.eps_abs + ROUNDING)
        for k in range(count(self.h.blocks) if self.allowed_gap > least else 0):
            error = _worst(error, self.error_of_loss(cython.cast(Block, item(self.h.blocks, k)), least))
        return error

    def error_of_loss(self, block: Block, least: float) -> float:
        if block.smooth or not block.finite:
            return 0.0
        rows, z, y = self.measure.images.rows, self.point.z, self.point.y
        at_rows, terms = block.total(rows), 0.0
        gap = at_rows - block.total(z)
        for k in range(block.entries):
            i = block.places[k]
            gap -= y[i] * (rows[i] - z[i])
            terms += fabs(y[i]) * (fabs(rows[i]) + fabs(self.measure.images.offset[i]))
        return gap / (least + PART_LENIENCE * (self.measure.eps_rel * fabs(at_rows) + ROUNDING * terms))

    def function_error(self) -> float:
        """The errors of the subgradients, and those of non-linear constraints and domains.

        The latter are judged at Kx + c itself, and not at the nearby z.
        """
        n, point, tolerance = (
            self.f.size,
            self.point,
            (self.measure.eps_abs + self.measure.eps_rel) / 2 + 100 * ROUNDING,
        )
        of_f, of_h = SubgradientTest(self.f, tolerance), SubgradientTest(self.h, tolerance)
        with cython.nogil:
            error = _worst(
                of_f.error(point.x, point.g, self.u_unit, self.dual_unit, self.allowed_gap),
                of_h.error(point.z, point.y, self.u_unit + n, self.dual_unit + n, self.allowed_gap),
            )
            excess = _worst(_largest_excess(self.f, point.x), _largest_excess(self.h, self.measure.images.rows))
        return _worst(error, excess / tolerance)


@cython.cfunc
@cython.nogil
def _largest_excess(function: Separable, u: Vector) -> float:
    excess = 0.0
    for k in range(count(function.blocks)):
        if not cython.cast(Block, item(function.blocks, k)).finite:
            excess = larger(excess, cython.cast(Block, item(function.blocks, k)).largest_excess(u))
    return excess


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _at_bound(function: Separable, u: Vector, i: Size) -> bool:
    return u[i] == function.lowers[i] or u[i] == function.uppers[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _worst(first: float, second: float) -> float:
    """The larger, or infinity if one is not finite."""
    return max(first, second) if isfinite(first) and isfinite(second) else INFINITY
