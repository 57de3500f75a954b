"""The test of optimality, at the point that would be returned.

A candidate has subgradients g of f at x and y of h at z. Its residuals are r = Kx + c - z and s = g + Px + K'y.
Each entry is judged by its own terms, as in the componentwise backward error of Oettli and Prager (1964):

    |r_i| <= eps_abs unit_i + eps_rel max(|z_i|, |Kx + c|_i, |(K_ij x_j)_j|_2)
    |s_j| <= eps_abs unit_j + eps_rel max(|g_j|, |cost_j|, |Px|_j, |(K_ij y_i)_i|_2)
    gap   <= eps_abs unit   + eps_rel |objective|

Here cost is the linear part of f, and no tolerance is taken below the rounding of its terms. A unit is the typical
size of its entry under the scaling factors, but at most one. So a wrong guess of scale can delay the verdict, and
never falsify it. `StoppingTest.verified` has the further checks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.componentwise import (
    DATA_NOISE,
    DATA_ROUNDING,
    ROUNDING,
    Residual,
    SignificantTerms,
    componentwise_error,
)
from cvxpd.engine.termination.subgradients import subgradient_error
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.sublevel import Sublevel
from cvxpd.kernels.helpers import largest, total
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Largest, Marks, Total
from cvxpd.linalg.arrays import Array

#: The gap's unit is this share of a typical term of the objective, if that is less than one.
GAP_UNIT = 1e-2
#: An entry of x or y is told from the iteration's noise if it is this large, in its unit.
SIGNIFICANT = 1e-3
#: A row without the terms of variables at bounds, and a loss without the rest of the objective, may miss the
#: tolerances by this factor. Less would cost iterations on models that have no such disparity.
PART_LENIENCE = 100.0
#: The gap's allowance for rounding is that of a point of at most this many times the data's typical size.
FAR = 100.0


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
    primal_error: float = 1.0
    dual_error: float = 1.0


class _Side(NamedTuple):
    """What the primal or the dual residual contributes."""

    largest: float
    error: float
    gap: float
    #: The sum of the sizes of the terms behind that part of the gap.
    gap_terms: float


class StoppingTest:
    """`measure` estimates the terms of dense and structured blocks, and keeps no state. `verified` uses no estimate."""

    def __init__(
        self,
        form: LinearForm,
        scales: ScalingFactors,
        settings: Settings,
        audit: Callable[[Array], float] | None = None,
        coupling_rows: int = 0,
    ) -> None:
        """`audit` gives a further error for x, and is asked only about points that pass everything else.

        The last `coupling_rows` rows are held at values that a network's agents have agreed on, and not at data.
        """
        self.form, self.scales, self.audit = form, scales, audit
        self.eps_abs, self.eps_rel = settings.eps_abs, settings.eps_rel
        self._tolerance = (self.eps_abs + self.eps_rel) / 2 + 100 * ROUNDING
        self._data_rows = form.m - coupling_rows
        self._all_constraints = bool(form.constraint_rows.all())
        self._costs = np.abs(form.f.cost)
        self._g_unit = np.minimum(scales.dual / scales.x, 1.0)
        # A finite, non-smooth term constrains nothing. It is evaluated at Kx + c, so its residual shows in the gap.
        self._losses = [block for block in form.h.blocks if block.function.finite and not block.function.smooth]
        self._tested_rows = ~form.h.covered(lambda block: block in self._losses)
        self._sets_of_f = [block for block in form.f.blocks if block.function.is_set]
        self._sets_of_h = [block for block in form.h.blocks if block.function.is_set]
        self._x_in_sets = form.f.covered(lambda block: block.function.is_set)
        self._rows_in_sets = form.h.covered(lambda block: block.function.is_set)

    def __call__(self, point: Point) -> Residuals:
        return self.verified(point, self.measure(point))

    def measure(self, point: Point) -> Residuals:
        """The residuals and the gap, taking the point's subgradients on trust."""
        form, x, point_size = self.form, point.x, self._size_of(point)
        primal_size = self._primal_size(point_size)
        rows, Ky, Px = form.images(point)
        on_x = form.f.value(x) + (0.0 if form.P is None else float(x @ Px) / 2)
        at_z = at_rows = form.h.value(point.z)
        if not self._all_constraints:
            at_rows = form.h.value(np.where(form.constraint_rows, point.z, rows))
        objective = on_x + at_rows + float(form.constant)
        primal, dual = self._primal(point, rows, primal_size, at_rows - at_z), self._dual(point, Ky, Px)

        # Terms that are large only because the point has drifted far beyond the data must not excuse a gap.
        gap_terms = (primal.gap_terms + dual.gap_terms) * min(1.0, _ratio(FAR * self.scales.primal, point_size))
        rounding = ROUNDING * (abs(on_x) + abs(at_rows) + abs(form.constant) + gap_terms)
        gap, gap_unit = primal.gap + dual.gap, min(GAP_UNIT * primal_size * self.scales.dual, 1.0)
        allowed = (self.eps_abs + 100 * ROUNDING) * gap_unit + self.eps_rel * abs(objective) + rounding
        errors = primal.error, dual.error, _ratio(gap, allowed)
        error = max(errors) if all(map(isfinite, (objective, *errors))) else inf
        primal_error, dual_error = (max(side.error, _ratio(side.gap, allowed)) for side in (primal, dual))
        return Residuals(objective, primal.largest, dual.largest, gap, error, allowed, primal_error, dual_error)

    def verified(self, point: Point, residuals: Residuals) -> Residuals:
        """With the further errors of a point that has passed so far."""
        if not residuals.error <= 1:
            return residuals
        form, scales, allowed_gap = self.form, self.scales, residuals.allowed_gap
        u_unit = np.minimum(self._primal_size(self._size_of(point)) * scales.scale, 1.0)
        x_unit, z_unit, y_unit = u_unit[: form.n], u_unit[form.n :], np.minimum(scales.dual / scales.z, 1.0)
        rows = form.images(point)[0]
        primal_error = _worst(
            residuals.primal_error,
            self._row_error(point, rows, x_unit, z_unit),
            self._big_m_error(point.x, rows),
            self._loss_error(point, rows, allowed_gap),
        )
        dual_error = _worst(residuals.dual_error, self._column_error(point, y_unit, allowed_gap))
        error = max(residuals.error, primal_error, dual_error)
        if error <= 1:
            error = _worst(
                error,
                subgradient_error(form.f, point.x, point.g, x_unit, self._g_unit, self._tolerance, allowed_gap),
                subgradient_error(form.h, point.z, point.y, z_unit, y_unit, self._tolerance, allowed_gap),
                self._set_error(point.x, rows),
            )
        if error <= 1 and self.audit:
            error = _worst(error, self.audit(point.x))
        return replace(residuals, error=error, primal_error=primal_error, dual_error=dual_error)

    def _size_of(self, point: Point) -> float:
        """The largest entry of the equilibrated x and z."""
        return max(_largest_ratio(point.x, self.scales.x), _largest_ratio(point.z, self.scales.z))

    def _primal_size(self, point_size: float) -> float:
        """A typical size of those entries. The data may overstate it, and then the point says more."""
        return min(self.scales.primal, max(point_size, 1e-6 * self.scales.primal))

    def _primal(self, point: Point, rows: Array, primal_size: float, change_of_h: float) -> _Side:
        """Its gap is |y|'|r| on the constraints, and h(Kx + c) - h(z) - y'r on the other rows."""
        if not rows.size:
            return _Side(0.0, 0.0, 0.0, 0.0)
        form, scales = self.form, self.scales
        squares = scales.squared_terms(form.K, point.x)
        marks = form.constraint_rows, self._tested_rows, self._rows_in_sets
        violation, largest_side, largest_term, error, gap, yr_of_losses, gap_terms = _primal_sizes(
            rows, point.z, point.y, form.offset, squares, *marks, scales.z, primal_size, self.eps_abs, self.eps_rel
        )
        gap += sum(_by_groups(block, point.y, block.read(rows) - block.read(point.z)) for block in self._sets_of_h)
        # Terms that cancel may be far larger than any side, and users expect a violation that is small beside those.
        allowed = self.eps_abs + self.eps_rel * largest_side + 100 * ROUNDING * largest_term
        return _Side(
            violation, max(error, _ratio(violation, allowed)), gap + abs(change_of_h - yr_of_losses), gap_terms
        )

    def _dual(self, point: Point, Ky: Array, Px: Array | float) -> _Side:
        """Its gap is |x|'|s|."""
        squares = self.scales.squared_terms(self.form.K, point.y, transposed=True) if self.form.m else 0.0
        worst, error, gap, gap_terms = _dual_sizes(
            Ky, point.g, Px, point.x, squares, self._costs, self._x_in_sets, self._g_unit, self.eps_abs, self.eps_rel
        )
        if self._sets_of_f:
            s = point.g + Ky + Px
            gap += sum(_by_groups(block, point.x, block.read(s)) for block in self._sets_of_f)
        return _Side(worst, error, gap, gap_terms)

    def _row_error(self, point: Point, rows: Array, x_unit: Array, z_unit: Array) -> float:
        form, scales, x, z = self.form, self.scales, point.x, point.z

        def significant() -> SignificantTerms:
            x_at_bound = (x == form.f.lower) | (x == form.f.upper)
            z_at_bound = (z == form.h.lower) | (z == form.h.upper)
            z_at_bound[self._data_rows :] = False
            kept = x_at_bound | (np.abs(x) > SIGNIFICANT * x_unit)
            constants = np.maximum(np.abs(form.offset), np.abs(z) * z_at_bound)
            # In |x - 1e-9| <= t the constant only places a kink, and is no demand that has to be met.
            constants[form.h.covered(lambda block: isinstance(block.function, Sublevel))] = 0.0
            return SignificantTerms(x * kept, constants, z_at_bound, ~form.constraint_rows, DATA_ROUNDING)

        size, sides = np.abs(rows - z) * self._tested_rows, np.maximum(np.abs(rows), np.abs(z))
        attainable = ROUNDING * _largest_ratio(x, scales.x) * scales.z
        residual = Residual(size, form.K, x, sides, z_unit, attainable, significant)
        return componentwise_error(residual, self.eps_abs, self.eps_rel)

    def _column_error(self, point: Point, y_unit: Array, allowed_gap: float) -> float:
        form, scales, y = self.form, self.scales, point.y
        _, Ky, Px = form.images(point)
        size = np.abs(point.g + Ky + Px)

        def significant() -> SignificantTerms:
            # Along a coordinate with curvature a, a residual s can hide no more of the objective than s^2 / 2a.
            harmless = form.n * size**2 < allowed_gap * form.f.curvature
            kept = np.abs(y) > SIGNIFICANT * y_unit
            # Noise in costs only breaks ties, and to resolve it would take as many iterations as twelve digits do.
            return SignificantTerms(y * kept, self._costs, point.x != 0, harmless, DATA_NOISE)

        terms = np.maximum(np.maximum(np.abs(point.g), self._costs), np.abs(Px))
        attainable = ROUNDING * max(largest(y * scales.z), largest(point.g * scales.x)) / scales.x
        residual = Residual(size, form.K.T, y, terms, self._g_unit, attainable, significant)
        return componentwise_error(residual, self.eps_abs, self.eps_rel)

    def _big_m_error(self, x: Array, rows: Array) -> float:
        """The violations of linear constraints, against only the terms of the variables that are not at a bound.

        In x <= 2 + M (1 - y) with y at 1, two terms of size M cancel exactly, and must not excuse a violation by x.
        """
        f, h, K = self.form.f, self.form.h, self.form.K
        violations = np.maximum(h.lower - rows, rows - h.upper)[: self._data_rows]
        violated, free = np.flatnonzero(violations > self.eps_abs), (x != f.lower) & (x != f.upper)
        if not violated.size or free.all():
            return 0.0
        rounding = 10 * ROUNDING * np.maximum(K.term_sizes(x, violated), np.abs(rows[violated]))
        allowed = self.eps_abs + PART_LENIENCE * self.eps_rel * K.term_sizes(x * free, violated) + rounding
        return largest(violations[violated] / allowed)

    def _loss_error(self, point: Point, rows: Array, allowed_gap: float) -> float:
        """Each non-smooth loss's part of the gap against its own value, which a far larger term must not excuse."""
        errors, least = [0.0], PART_LENIENCE * (self.eps_abs + ROUNDING)
        for block in self._losses if allowed_gap > least else ():
            y, at_rows = block.read(point.y), block.values(rows).sum()
            gap = at_rows - block.values(point.z).sum() - np.vdot(y, block.read(rows) - block.read(point.z))
            terms = np.vdot(np.abs(y), np.abs(block.read(rows)) + np.abs(block.read(self.form.offset)))
            errors.append(gap / (least + PART_LENIENCE * (self.eps_rel * abs(at_rows) + ROUNDING * terms)))
        return _worst(*errors)

    def _set_error(self, x: Array, rows: Array) -> float:
        """Non-linear constraints and domains, judged at Kx + c itself and not at the nearby z."""
        excesses = [
            largest(block.function.excess(block.argument(u)))
            for function, u in ((self.form.f, x), (self.form.h, rows))
            for block in function.blocks
            if not block.function.finite
        ]
        return _worst(0.0, *excesses) / self._tolerance


def _worst(*errors: float) -> float:
    """The largest, or infinity if one is NaN."""
    return float(max(errors)) if all(map(isfinite, errors)) else inf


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
    primal_size: float,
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
        largest(np.where(tested, _entry_error(r, np.minimum(primal_size * scale, 1.0), terms, eps_abs, eps_rel), 0.0)),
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
