"""The test of optimality, at the point that would be returned.

A candidate has subgradients g of f at x and y of h at z. Its residuals are r = Kx + c - z and s = g + Px + K'y.
Each entry is judged by its own terms, as in the componentwise backward error of Oettli and Prager (1964):

    |r_i| <= eps_abs unit_i + eps_rel max(|z_i|, |Kx + c|_i, |(K_ij x_j)_j|_2)
    |s_j| <= eps_abs unit_j + eps_rel max(|g_j|, |cost_j|, |Px|_j, |(K_ij y_i)_i|_2)
    gap   <= eps_abs unit   + eps_rel |objective|

Here cost is the linear part of f, and no tolerance is taken below the rounding of its terms. A unit is the typical
size of its entry under the scaling factors, but at most one. So a wrong guess of scale can delay the verdict, and
never falsify it. `verification.py` has the further checks.
"""

from __future__ import annotations

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void, count, item, larger
from cython.cimports.cvxpd.core.vectors import clear, dot
from cython.cimports.cvxpd.engine.termination.residuals import ROUNDING, Candidate, Side, is_constraint, ratio
from cython.cimports.cvxpd.functions.block import Block
from cython.cimports.cvxpd.functions.separable import IN_SET, LOSS
from cython.cimports.libc.math import INFINITY, fabs, isfinite, sqrt

from cvxpd.core.storage import Storage
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.results import Residuals
from cvxpd.forms import LinearForm, Point

#: The gap's unit is this share of a typical term of the objective, if that is less than one.
GAP_UNIT = cython.declare(cython.double, 1e-2)
#: The gap's allowance for rounding is that of a point of at most this many times the data's typical size.
FAR = cython.declare(cython.double, 100.0)
#: Beyond this size of a typical gradient, the absolute tolerance no longer covers a multiplier's rounding errors.
LARGE_GRADIENT = cython.declare(cython.double, 100.0)


class HeldPoint(Storage):
    """A point's vectors for C, for as long as this object lives."""

    def __init__(self, point: Point, n: Size, m: Size) -> None:
        self.vectors = Candidate(
            self.hold(point.x, n), self.hold(point.z, m), self.hold(point.g, n), self.hold(point.y, m)
        )


class Measure(Storage):
    """The residuals and the gap, taking a point's subgradients on trust. A call changes no later result.

    It estimates the terms of dense and structured blocks, where `verification.py` uses no estimate.
    """

    def __init__(self, form: LinearForm, scales: ScalingFactors, settings: Settings) -> None:
        self.form, self.f, self.h, self.images, self.constant = form, form.f, form.h, form.images, form.constant
        self.f.prepare()
        self.h.prepare()
        n, m = self.f.size, self.h.size
        if (n, m) != (self.images.n, self.images.m):
            raise ValueError("The form's functions do not fit its matrix.")
        self.n, self.m, self.eps_abs, self.eps_rel = n, m, settings.eps_abs, settings.eps_rel
        self.primal, self.dual, self.x_scale = scales.primal, scales.dual, self.hold(scales.scale, n + m)
        self.z_scale, self.has_blocks = self.x_scale + n, bool(form.K.blocks)
        self.on_x, self.on_z = self.new_scratch(n), self.new_scratch(m)
        self.totals = self.new_scratch(max(n, m) if self.has_blocks else 0)
        self.all_constraints, self.has_large_gradients, self.is_part = True, False, False
        self.whole_n = n
        for i in range(m):
            self.all_constraints &= is_constraint(self.h.kinds[i]) != 0
        for j in range(n):
            self.has_large_gradients |= self.dual > LARGE_GRADIENT * self.x_scale[j]

    def __call__(self, candidate: Point) -> Residuals:
        held = HeldPoint(candidate, self.n, self.m)
        point: Candidate = held.vectors
        primal, dual = Side(0.0, 0.0, 0.0, 0.0), Side(0.0, 0.0, 0.0, 0.0)
        with cython.nogil:
            point_size = self.size_of(point)
            primal_size = self.primal_size(point_size)
            self.images.set_x(point.x)
            self.images.set_y(point.y)
            on_x = self.f.total(point.x) + dot(point.x, self.images.Px, self.n) / 2
            at_z = at_rows = self.h.total(point.z)
            if not self.all_constraints:
                for i in range(self.m):
                    self.on_z[i] = point.z[i] if is_constraint(self.h.kinds[i]) else self.images.rows[i]
                at_rows = self.h.total(self.on_z)
            if self.m:
                self.primal_side(point, primal_size, at_rows - at_z, cython.address(primal))
            self.dual_side(point, cython.address(dual))
        objective, gap = on_x + at_rows + self.constant, primal.gap + dual.gap
        # Terms that are large only because the point has drifted far beyond the data must not excuse a gap.
        gap_terms = (primal.gap_terms + dual.gap_terms) * min(1.0, ratio(FAR * self.primal, point_size))
        rounding = ROUNDING * (fabs(on_x) + fabs(at_rows) + fabs(self.constant) + gap_terms)
        gap_unit = min(GAP_UNIT * primal_size * self.dual, 1.0)
        allowed = (self.eps_abs + 100 * ROUNDING) * gap_unit + self.eps_rel * fabs(objective) + rounding
        error = larger(larger(primal.error, dual.error), 0.0 if self.is_part else ratio(gap, allowed))
        self.gap_floor, self.gap_rounding = (self.eps_abs + 100 * ROUNDING) * gap_unit, rounding
        return Residuals(
            objective,
            primal.largest,
            dual.largest,
            gap,
            error if isfinite(objective) and isfinite(error) else INFINITY,
            allowed,
            max(primal.error, ratio(primal.gap, allowed)),
            max(dual.error, ratio(dual.gap, allowed)),
        )

    def as_part(self, whole_size: float, whole_n: Size) -> None:
        """From now on the form is one part of a network, whose points have this `size_of` and so many entries in x.

        What only the whole can judge is left to the caller. The gap and the largest violation count in no `error`, and
        each call sets `gap_floor`, `gap_rounding` and `allowed_violation`. `verified` sets the factors of
        `Componentwise`, for the rows and for the columns.
        """
        self.is_part, self.whole_size, self.whole_n = True, whole_size, whole_n
        self.needed_factors, self.allowed_factors = (0.0, 0.0), (1.0, 1.0)

    def size_of(self, point: Candidate) -> float:
        """The largest entry of the equilibrated x and z."""
        if self.is_part:
            return self.whole_size
        size = 0.0
        for j in range(self.n):
            size = larger(size, fabs(point.x[j]) / self.x_scale[j])
        for i in range(self.m):
            size = larger(size, fabs(point.z[i]) / self.z_scale[i])
        return size

    def primal_size(self, point_size: float) -> float:
        """A typical size of those entries. The data may overstate it, and then the point says more."""
        return min(self.primal, max(point_size, 1e-6 * self.primal))

    def primal_side(self, point: Candidate, primal_size: float, change_of_h: float, side: cython.pointer[Side]) -> Void:
        """Its gap is |y|'|r| on the constraints, and h(Kx + c) - h(z) - y'r on the other rows.

        A finite, non-smooth term constrains nothing. It is evaluated at Kx + c, so its residual shows only in the gap.
        """
        self.estimate_squared_terms(point.x, False)
        rows, r, y = self.images.rows, self.on_z, point.y
        violation = largest_side = largest_term = error = gap = yr_of_losses = gap_terms = 0.0
        for i in range(self.m):
            kind, sides = self.h.kinds[i], larger(fabs(rows[i]), fabs(point.z[i]))
            terms = larger(sides, sqrt(self.on_z[i]))
            r[i] = rows[i] - point.z[i]
            if is_constraint(kind):
                violation, largest_side = larger(violation, fabs(r[i])), larger(largest_side, sides)
                largest_term = larger(largest_term, terms)
                gap += 0.0 if kind & IN_SET else fabs(y[i] * r[i])
            else:
                yr_of_losses += y[i] * r[i]
            if not kind & LOSS:
                error = larger(error, _entry_error(self, r[i], min(primal_size * self.z_scale[i], 1.0), terms))
            if not kind & IN_SET:
                gap_terms += fabs(y[i]) * larger(sides, fabs(self.images.offset[i]))
        for k in range(count(self.h.blocks)):
            gap += _gap_of_set(cython.cast(Block, item(self.h.blocks, k)), y, r)
        # Terms that cancel may be far larger than any side, and users expect a violation that is small beside those.
        self.allowed_violation = self.eps_abs + self.eps_rel * largest_side + 100 * ROUNDING * largest_term
        error = error if self.is_part else larger(error, ratio(violation, self.allowed_violation))
        side[0] = Side(violation, error, gap + fabs(change_of_h - yr_of_losses), gap_terms)

    def dual_side(self, point: Candidate, side: cython.pointer[Side]) -> Void:
        """Its gap is |x|'|s|."""
        self.estimate_squared_terms(point.y, True)
        s, x, Px = self.on_x, point.x, self.images.Px
        worst = error = gap = gap_terms = 0.0
        for j in range(self.n):
            known = larger(larger(fabs(point.g[j]), fabs(self.f.costs[j])), fabs(Px[j]))
            terms = larger(known, sqrt(self.on_x[j]))
            s[j] = point.g[j] + self.images.Ky[j] + Px[j]
            worst = larger(worst, fabs(s[j]))
            error = larger(error, _entry_error(self, s[j], min(self.dual / self.x_scale[j], 1.0), terms))
            gap += 0.0 if self.f.kinds[j] & IN_SET else fabs(x[j] * s[j])
            gap_terms += fabs(x[j]) * known
        for k in range(count(self.f.blocks)):
            gap += _gap_of_set(cython.cast(Block, item(self.f.blocks, k)), x, s)
        side[0] = Side(worst, error, gap, gap_terms)

    def estimate_squared_terms(self, v: Vector, transposed: bool) -> Void:
        """Set `on_z` to about the sum of the squared terms of each entry of Kv, or `on_x` to that of K'v.

        Only the sparse part's is exact. A block's equilibrated entries are taken to be alike, which saves a pass over
        them. The squared terms of a row or column then sum to its squared norm times the mean square of v, both
        equilibrated.
        """
        n, m, on_x, on_z = self.n, self.m, self.on_x, self.on_z
        if transposed:
            for i in range(m):
                on_z[i] = v[i] * v[i]
            self.images.K_transposed.sparse_row_squares(on_z, on_x)
        else:
            for j in range(n):
                on_x[j] = v[j] * v[j]
            self.images.K.sparse_row_squares(on_x, on_z)
        if not self.has_blocks:
            return 0
        clear(self.totals, max(n, m))
        if transposed:
            for i in range(m):
                on_z[i] *= self.z_scale[i] * self.z_scale[i]
            self.images.K_transposed.add_block_means(on_z, self.totals)
            for j in range(n):
                on_x[j] += self.totals[j] * m / n / (self.x_scale[j] * self.x_scale[j])
        else:
            for j in range(n):
                on_x[j] /= self.x_scale[j] * self.x_scale[j]
            self.images.K.add_block_means(on_x, self.totals)
            for i in range(m):
                on_z[i] += self.totals[i] * (self.z_scale[i] * self.z_scale[i])


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _entry_error(test: Measure, residual: float, unit: float, terms: float) -> float:
    return ratio(fabs(residual), max(test.eps_abs, 10 * ROUNDING) * unit + (test.eps_rel + ROUNDING) * terms)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _gap_of_set(block: Block, factor: Vector, residual: Vector) -> float:
    """A set's inner products are taken whole, since the entries of a cone trade off freely."""
    gap = 0.0
    for g in range(block.groups if block.is_set else 0):
        product = 0.0
        for j in range(block.size):
            i = block.places[j * block.groups + g]
            product += factor[i] * residual[i]
        gap += fabs(product)
    return gap
