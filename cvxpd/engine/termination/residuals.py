"""The one test of optimality: primal residual, dual residual and gap, at the point that would be returned."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, isfinite

import numpy as np

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.settings import Settings
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.separable import Separable
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Largest, Marks, Total
from cvxpd.linalg.arrays import Array, largest, total

#: No tolerance is taken below this share of the numbers involved, where rounding decides.
ROUNDING = 1e-13
#: The gap's absolute tolerance applies to this share of a typical term of the objective, if that is less than one.
GAP_UNIT = 1e-2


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
    """Each residual must pass twice: as a whole in the user's units, and entry by entry in equilibrated units.

    The first is what users expect of eps_abs and eps_rel. The second does not change when the data is rescaled, and
    does not let one large row or column excuse the others.
    """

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
        self._priced = form.h.covered(lambda block: block.function.finite and not block.function.smooth)
        self._row_units = np.where(self._priced, np.inf, scales.z)
        self._dual_floor = self.eps_abs * scales.dual / scales.x
        self._dual_noise = 100 * ROUNDING * largest(scales.dual / scales.x)

    def __call__(self, point: Point) -> Residuals:
        return self.verified(point, self.measure(point))

    def measure(self, point: Point) -> Residuals:
        """The residuals and the gap alone, taking the point's multipliers on trust."""
        form, scales, x = self.form, self.scales, point.x
        rows, Ky, Px = form.images(point)
        # The data may overstate how large the solution is, and then the point itself says more.
        extent = min(scales.primal, max(_extent(x, scales.x), _extent(point.z, scales.z), 1e-6 * scales.primal))
        primal, primal_error, yr, y_rows = self._primal(point, rows, extent)
        dual, dual_error, xs = self._dual(point, Ky, Px)
        on_x = form.f.value(x) + (0.0 if form.P is None else float(x @ Px) / 2)
        at_z = at_rows = form.h.value(point.z)
        if not self._all_constraints:
            at_rows = form.h.value(np.where(form.constraint_rows, point.z, rows))
        objective, unit = on_x + at_rows + float(form.constant), extent * scales.dual
        noise = ROUNDING * (abs(on_x) + abs(at_rows) + abs(form.constant) + unit + y_rows)
        allowed = self.eps_abs * min(1.0, GAP_UNIT * unit) + self.eps_rel * abs(objective) + noise
        of_r, of_s = abs(at_rows - at_z - yr), abs(xs)  # The two parts of the gap.
        gap, sides = of_r + of_s, (max(primal_error, _ratio(of_r, allowed)), max(dual_error, _ratio(of_s, allowed)))
        errors = primal_error, dual_error, _ratio(gap, allowed)
        error = max(errors) if all(map(isfinite, (objective, *errors))) else inf
        return Residuals(objective, primal, dual, gap, error, allowed, sides)

    def verified(self, point: Point, residuals: Residuals) -> Residuals:
        """With the further errors of a point that has passed so far."""
        if not residuals.error <= 1:
            return residuals
        errors = residuals.error, self._as_subgradient(point, residuals.allowed_gap), self._on_model(point)
        return replace(residuals, error=error if np.isfinite(error := largest(np.array(errors))) else np.inf)

    def _primal(self, point: Point, rows: Array, extent: float) -> tuple[float, float, float, float]:
        """The residual r, its error, y'r and |y|'|Kx + c|."""
        if not rows.size:
            return 0.0, 0.0, 0.0, 0.0
        squares, floor = self.scales.squared_terms(self.form.K, point.x), self.eps_abs * extent + 1e-300
        worst, side, term, each, yr, y_rows = _primal_sizes(
            rows, point.z, point.y, squares, self.form.constraint_rows, self._row_units, floor, self.eps_rel
        )
        allowed = self.eps_abs + self.eps_rel * side + 100 * ROUNDING * term
        return worst, max(_ratio(worst, allowed), each), yr, y_rows

    def _dual(self, point: Point, Ky: Array, Px: Array | float) -> tuple[float, float, float]:
        """The residual s, its error and x's."""
        squares = self.scales.squared_terms(self.form.K, point.y, transposed=True) if self.form.m else 0.0
        worst, term, each, xs = _dual_sizes(
            Ky, point.g, Px, point.x, squares, self._costs, self._dual_floor, self.eps_rel
        )
        return worst, max(_ratio(worst, self.eps_abs + self.eps_rel * term + self._dual_noise), each), xs

    def _as_subgradient(self, point: Point, allowed_gap: float) -> float:
        """All else takes (g, y) for a subgradient, which a prox with an enormous step may have lost to rounding.

        If it is one, the prox with a moderate step leads back to the point. What it misses by is an error in
        (g, y), which far from the origin can be slight and yet hide a large gap.
        """
        errors = [0.0]
        for function, u, g, unit in (
            (self.form.f, point.x, point.g, self.scales.x),
            (self.form.h, point.z, point.y, self.scales.z),
        ):
            if size := largest(u / unit):
                size = max(size, 1e-6 * self.scales.primal)
                slope = max(largest(g * unit), largest(function.cost * unit), self.scales.dual)
                step = size / slope * unit**2
                allowed = size * self._tolerance, 10 * allowed_gap + 1e3 * ROUNDING * size * slope
                if not _is_plainly_subgradient(function, u, g, step, unit * allowed[0], allowed[1]):
                    miss = function.prox(step)(u + step * g) - u
                    errors += [largest(miss / unit) / allowed[0], _ratio(abs(miss / step @ u), allowed[1])]
        return largest(np.array(errors))

    def _on_model(self, point: Point) -> float:
        """Non-linear constraints and domains, judged at Kx itself and not at the nearby z."""
        error, rows = 0.0, self.form.images(point)[0]
        for blocks, u in ((self.form.f.blocks, point.x), (self.form.h.blocks, rows)):
            for block in (block for block in blocks if not block.function.finite):
                error = max(error, largest(block.function.excess(block.argument(u))) / self._tolerance)
        return max(error, self.audit(point.x)) if self.audit and error <= 1 else error


def _is_plainly_subgradient(function: Separable, u: Array, g: Array, step: Array, reach: Array, gap: float) -> bool:
    """A stricter form of that test, which takes the gradients of smooth terms, since their prox may be far dearer."""
    smooth = [block for block in function.blocks if block.function.smooth or block.function.barrier]
    if not smooth:
        return False
    rest = g.copy()
    for block in smooth:
        values, slopes = block.function.value_and_gradient(block.argument(u))
        if not np.isfinite(values).all():
            return False
        block.write(rest, block.read(g) - block.pull_back(slopes))
    others = function.with_blocks(tuple(block for block in function.blocks if block not in smooth))
    miss = others.prox(step)(u + step * rest) - u
    return largest(miss / reach) <= 1 and bool(np.abs(miss / step) @ np.abs(u) <= gap)


def _ratio(residual: float, allowed: float) -> float:
    return float(residual / (allowed + 1e-300))


@entrywise
def _extent(u: Array, scales: Array) -> Largest:
    return largest(u / scales)


@entrywise
def _primal_sizes(
    rows: Array, z: Array, y: Array, squares: Array, binding: Marks, scales: Array, floor: float, eps_rel: float
) -> tuple[Largest, Largest, Largest, Largest, Total, Total]:
    """The constraints' largest residual, side and term, the largest error of any row, and two parts of the gap."""
    r, sides = rows - z, np.maximum(np.abs(rows), np.abs(z))
    terms = np.maximum(sides, np.sqrt(squares))
    return (
        largest(np.where(binding, r, 0.0)),
        largest(np.where(binding, sides, 0.0)),
        largest(np.where(binding, terms, 0.0)),
        largest(_own_error(r, floor * scales, terms, eps_rel)),
        total(y * r),
        total(np.abs(y * rows)),
    )


@entrywise
def _dual_sizes(
    Ky: Array, g: Array, Px: Array | float, x: Array, squares: Array | float, costs: Array, floor: Array, eps_rel: float
) -> tuple[Largest, Largest, Largest, Total]:
    """The largest residual, term and error, and the residual's part of the gap."""
    s = g + Ky + Px
    terms = np.maximum(np.maximum(np.abs(g), costs), np.maximum(np.sqrt(squares), np.abs(Px)))
    return largest(s), largest(terms), largest(_own_error(s, floor, terms, eps_rel)), total(x * s)


def _own_error(residual: Array, floor: Array, terms: Array, eps_rel: float) -> Array:
    return residual / (floor + (eps_rel + ROUNDING) * terms + 1e-300)
