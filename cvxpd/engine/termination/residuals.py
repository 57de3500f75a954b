"""The test of optimality, at the point that would be returned.

A candidate has subgradients g of f at x and y of h at z. Its residuals are r = Kx + c - z and s = g + Px + K'y.
Each entry is judged by its own terms, as in the componentwise backward error of Oettli and Prager (1964):

    |r_i| <= eps_abs unit_i + eps_rel max(|z_i|, |Kx + c|_i, |(K_ij x_j)_j|_2)
    |s_j| <= eps_abs unit_j + eps_rel max(|g_j|, |cost_j|, |Px|_j, |(K_ij y_i)_i|_2)
    gap   <= eps_abs unit   + eps_rel |objective| + rounding

Every unit is at most one. The scaling factors only lower them, for data that are small, so that a wrong guess of
scale can delay the verdict but never falsify it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, isfinite

import numpy as np

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.componentwise import ROUNDING, Signal, componentwise_error
from cvxpd.engine.termination.subgradients import subgradient_error
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Largest, Marks, Total
from cvxpd.linalg.arrays import Array, largest, total

#: The gap's unit is this share of a typical term of the objective, if that is less than one.
GAP_UNIT = 1e-2
#: An entry of x or y is told from the iteration's noise if it is this large, in its unit.
SIGNIFICANT = 1e-3


@dataclass(frozen=True)
class Residuals:
    """In the user's units. `error` is the worst ratio of any residual to its tolerance, so optimal is error <= 1."""

    objective: float
    primal: float
    dual: float
    gap: float
    error: float
    allowed_gap: float = 0.0
    #: The errors that the primal and the dual residual cause, each by itself or through the gap.
    sides: tuple[float, float] = (1.0, 1.0)


class StoppingTest:
    """`measure` is quick, since it estimates the terms of dense and structured blocks. `verified` has the last word."""

    def __init__(
        self,
        form: LinearForm,
        scales: ScalingFactors,
        settings: Settings,
        audit: Callable[[Array], float] | None = None,
    ) -> None:
        """`audit` gives a further error for x, and is asked only about points that pass everything else."""
        self.form, self.scales, self.audit = form, scales, audit
        self.eps_abs, self.eps_rel = settings.eps_abs, settings.eps_rel
        self._tolerance = (self.eps_abs + self.eps_rel) / 2 + 100 * ROUNDING
        self._all_constraints, self._costs = bool(form.constraint_rows.all()), np.abs(form.f.cost)
        # A finite, non-smooth term constrains nothing. It is evaluated at Kx, so its residual shows in the gap.
        self._tested_rows = ~form.h.covered(lambda block: block.function.finite and not block.function.smooth)
        self._sets_of_f = [block for block in form.f.blocks if block.function.is_set]
        self._sets_of_h = [block for block in form.h.blocks if block.function.is_set]
        self._x_in_sets = form.f.covered(lambda block: block.function.is_set)
        self._rows_in_sets = form.h.covered(lambda block: block.function.is_set)
        self._g_unit = np.minimum(scales.dual / scales.x, 1.0)

    def __call__(self, point: Point) -> Residuals:
        return self.verified(point, self.measure(point))

    def measure(self, point: Point) -> Residuals:
        """The residuals and the gap, taking the point's subgradients on trust."""
        form, x, extent = self.form, point.x, self._extent(point)
        rows, Ky, Px = form.images(point)
        primal, primal_error, gap_of_constraints, yr_of_losses, primal_terms = self._primal(point, rows, extent)
        dual, dual_error, gap_of_s, dual_terms = self._dual(point, Ky, Px)

        on_x = form.f.value(x) + (0.0 if form.P is None else float(x @ Px) / 2)
        at_z = at_rows = form.h.value(point.z)
        if not self._all_constraints:
            at_rows = form.h.value(np.where(form.constraint_rows, point.z, rows))
        objective = on_x + at_rows + float(form.constant)
        gap_of_r = gap_of_constraints + abs(at_rows - at_z - yr_of_losses)
        gap = gap_of_r + gap_of_s

        rounding = ROUNDING * (abs(on_x) + abs(at_rows) + abs(form.constant) + primal_terms + dual_terms)
        gap_unit = min(GAP_UNIT * extent * self.scales.dual, 1.0)
        allowed = (self.eps_abs + 100 * ROUNDING) * gap_unit + self.eps_rel * abs(objective) + rounding
        sides = max(primal_error, _ratio(gap_of_r, allowed)), max(dual_error, _ratio(gap_of_s, allowed))
        errors = primal_error, dual_error, _ratio(gap, allowed)
        error = max(errors) if all(map(isfinite, (objective, *errors))) else inf
        return Residuals(objective, primal, dual, gap, error, allowed, sides)

    def verified(self, point: Point, residuals: Residuals) -> Residuals:
        """With the further errors of a point that has passed so far."""
        if not residuals.error <= 1:
            return residuals
        form, scales = self.form, self.scales
        u_unit = np.minimum(self._extent(point) * scales.scale, 1.0)
        x_unit, z_unit = u_unit[: form.n], u_unit[form.n :]
        y_unit = np.minimum(scales.dual / scales.z, 1.0)
        sides = self._row_error(point, x_unit, z_unit), self._column_error(point, y_unit, residuals.allowed_gap)
        errors = [residuals.error, *sides]
        if max(sides) <= 1:
            tolerances = self._tolerance, residuals.allowed_gap
            errors.append(subgradient_error(form.f, point.x, point.g, x_unit, self._g_unit, *tolerances))
            errors.append(subgradient_error(form.h, point.z, point.y, z_unit, y_unit, *tolerances))
            errors.append(self._model_error(point))
        error = largest(np.array(errors))
        sides = max(sides[0], residuals.sides[0]), max(sides[1], residuals.sides[1])
        return replace(residuals, error=error if isfinite(error) else inf, sides=sides)

    def _extent(self, point: Point) -> float:
        """A typical size of the equilibrated x and z. The data may overstate it, and then the point says more."""
        scales = self.scales
        of_point = max(_largest_ratio(point.x, scales.x), _largest_ratio(point.z, scales.z))
        return min(scales.primal, max(of_point, 1e-6 * scales.primal))

    def _primal(self, point: Point, rows: Array, extent: float) -> tuple[float, float, float, float, float]:
        """The largest residual of a constraint, the error, |y|'|r| on constraints, y'r elsewhere, and |y|'terms."""
        if not rows.size:
            return 0.0, 0.0, 0.0, 0.0, 0.0
        squares = self.scales.squared_terms(self.form.K, point.x)
        marks = self.form.constraint_rows, self._tested_rows, self._rows_in_sets
        worst, side, term, error, gap, yr, y_terms = _primal_sizes(
            rows, point.z, point.y, self.form.offset, squares, *marks, self.scales.z, extent, self.eps_abs, self.eps_rel
        )
        gap += sum(_by_groups(block, point.y, block.read(rows) - block.read(point.z)) for block in self._sets_of_h)
        # Terms that cancel may be far larger than any side, and users expect a violation that is small beside those.
        allowed = self.eps_abs + self.eps_rel * side + 100 * ROUNDING * term
        return worst, max(_ratio(worst, allowed), error), gap, yr, y_terms

    def _dual(self, point: Point, Ky: Array, Px: Array | float) -> tuple[float, float, float, float]:
        """The largest residual, the error, |x|'|s| and |x|'terms."""
        squares = self.scales.squared_terms(self.form.K, point.y, transposed=True) if self.form.m else 0.0
        worst, error, gap, x_terms = _dual_sizes(
            Ky, point.g, Px, point.x, squares, self._costs, self._x_in_sets, self._g_unit, self.eps_abs, self.eps_rel
        )
        if self._sets_of_f:
            s = point.g + Ky + Px
            gap += sum(_by_groups(block, point.x, block.read(s)) for block in self._sets_of_f)
        return worst, error, gap, x_terms

    def _row_error(self, point: Point, x_unit: Array, z_unit: Array) -> float:
        form, x, z = self.form, point.x, point.z
        rows = form.images(point)[0]

        def signal() -> Signal:
            x_at_bound = (x == form.f.lower) | (x == form.f.upper)
            z_at_bound = (z == form.h.lower) | (z == form.h.upper)
            constants = np.maximum(np.abs(form.offset), np.abs(z) * z_at_bound)
            return Signal(
                x * (x_at_bound | (np.abs(x) > SIGNIFICANT * x_unit)), constants, z_at_bound, ~form.constraint_rows
            )

        residual, terms = np.abs(rows - z) * self._tested_rows, np.maximum(np.abs(rows), np.abs(z))
        return componentwise_error(residual, form.K, x, terms, z_unit, signal, self.eps_abs, self.eps_rel)

    def _column_error(self, point: Point, y_unit: Array, allowed_gap: float) -> float:
        form, y = self.form, point.y
        _, Ky, Px = form.images(point)

        def signal() -> Signal:
            # Along a coordinate with curvature a, a residual s can hide no more of the objective than s^2 / 2a.
            harmless = form.n * residual**2 < allowed_gap * form.f.curvature
            return Signal(y * (np.abs(y) > SIGNIFICANT * y_unit), self._costs, point.x != 0, harmless)

        residual, terms = np.abs(point.g + Ky + Px), np.maximum(np.maximum(np.abs(point.g), self._costs), np.abs(Px))
        return componentwise_error(residual, form.K.T, y, terms, self._g_unit, signal, self.eps_abs, self.eps_rel)

    def _model_error(self, point: Point) -> float:
        """Non-linear constraints and domains, judged at Kx itself and not at the nearby z."""
        error, rows = 0.0, self.form.images(point)[0]
        for blocks, u in ((self.form.f.blocks, point.x), (self.form.h.blocks, rows)):
            for block in (block for block in blocks if not block.function.finite):
                error = max(error, largest(block.function.excess(block.argument(u))) / self._tolerance)
        return max(error, self.audit(point.x)) if self.audit and error <= 1 else error


def _by_groups(block: Block, factor: Array, residual: Array) -> float:
    """A set's part of the gap. Its inner products are taken whole, since the entries of a cone trade off freely."""
    return float(np.abs(np.einsum("ij,ij->j", block.read(factor), residual)).sum())


def _ratio(residual: float, allowed: float) -> float:
    return float(residual / (allowed + 1e-300))


@entrywise
def _largest_ratio(u: Array, scale: Array) -> Largest:
    return largest(u / scale)


@entrywise
def _primal_sizes(
    rows: Array,
    z: Array,
    y: Array,
    offset: Array,
    squares: Array,
    constraint: Marks,
    tested: Marks,
    in_set: Marks,
    scale: Array,
    extent: float,
    eps_abs: float,
    eps_rel: float,
) -> tuple[Largest, Largest, Largest, Largest, Total, Total, Total]:
    """The constraints' largest residual, side and term, the largest error of any row, and three sums for the gap."""
    r, sides = rows - z, np.maximum(np.abs(rows), np.abs(z))
    terms = np.maximum(sides, np.sqrt(squares))
    return (
        largest(np.where(constraint, r, 0.0)),
        largest(np.where(constraint, sides, 0.0)),
        largest(np.where(constraint, terms, 0.0)),
        largest(np.where(tested, _entry_error(r, np.minimum(extent * scale, 1.0), terms, eps_abs, eps_rel), 0.0)),
        total(np.where(constraint & ~in_set, np.abs(y * r), 0.0)),
        total(np.where(constraint, 0.0, y * r)),
        total(np.where(in_set, 0.0, np.abs(y) * np.maximum(sides, np.abs(offset)))),
    )


@entrywise
def _dual_sizes(
    Ky: Array,
    g: Array,
    Px: Array | float,
    x: Array,
    squares: Array | float,
    costs: Array,
    in_set: Marks,
    unit: Array,
    eps_abs: float,
    eps_rel: float,
) -> tuple[Largest, Largest, Total, Total]:
    """The largest residual and error, and two sums for the gap."""
    s = g + Ky + Px
    known = np.maximum(np.maximum(np.abs(g), costs), np.abs(Px))
    error = _entry_error(s, unit, np.maximum(known, np.sqrt(squares)), eps_abs, eps_rel)
    return largest(s), largest(error), total(np.where(in_set, 0.0, np.abs(x * s))), total(np.abs(x) * known)


def _entry_error(residual: Array, unit: Array, terms: Array, eps_abs: float, eps_rel: float) -> Array:
    return residual / (np.maximum(eps_abs, 10 * ROUNDING) * unit + (eps_rel + ROUNDING) * terms + 1e-300)
