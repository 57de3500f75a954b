"""The one test of optimality: primal residual, dual residual and gap, at the point that would be returned."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxpd.engine.metrics.units import Units
from cvxpd.engine.settings import Settings
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array, as_slice, largest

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
        self, form: LinearForm, units: Units, settings: Settings, audit: Callable[[Array], float] | None = None
    ) -> None:
        """`audit` gives a further error for x, and is asked only about points that pass everything else."""
        self.form, self.units, self.audit = form, units, audit
        self.eps_abs, self.eps_rel = settings.eps_abs, settings.eps_rel
        self._tolerance = (self.eps_abs + self.eps_rel) / 2 + 100 * ROUNDING
        self._constraints = as_slice(np.flatnonzero(form.constraint_rows))
        # A finite, non-smooth term constrains nothing. It is evaluated at Kx, so its residual shows in the gap.
        self._priced = form.h.covered(lambda block: block.function.finite and not block.function.smooth)
        self._row_units = np.where(self._priced, np.inf, units.z)
        self._dual_floor = self.eps_abs * units.dual / units.x

    def __call__(self, point: Point) -> Residuals:
        return self.verified(point, self.measure(point))

    def measure(self, point: Point) -> Residuals:
        """The residuals and the gap alone, taking the point's multipliers on trust."""
        form = self.form
        rows = form.rows(point.x)
        Px = None if form.P is None else form.P.apply(point.x)
        r = rows - point.z
        s = point.g + form.K.T.apply(point.y)
        if Px is not None:
            s += Px
        # The data may overstate how large the solution is, and then the point itself says more.
        extent = max(largest(point.x / self.units.x), largest(point.z / self.units.z))
        extent = min(self.units.primal, max(extent, 1e-6 * self.units.primal))
        primal, primal_error = self._primal(point, rows, np.abs(r), extent)
        dual, dual_error = self._dual(point, Px, np.abs(s))
        objective, (of_r, of_s), allowed = self._gap(point, rows, Px, r, s, extent)
        gap, sides = of_r + of_s, (max(primal_error, _ratio(of_r, allowed)), max(dual_error, _ratio(of_s, allowed)))
        error = largest(
            np.array([primal_error, dual_error, _ratio(gap, allowed) if np.isfinite(objective) else np.inf])
        )
        return Residuals(objective, primal, dual, gap, error if np.isfinite(error) else np.inf, allowed, sides)

    def verified(self, point: Point, residuals: Residuals) -> Residuals:
        """With the further errors of a point that has passed so far."""
        if not residuals.error <= 1:
            return residuals
        errors = residuals.error, self._as_subgradient(point, residuals.allowed_gap), self._on_model(point)
        return replace(residuals, error=error if np.isfinite(error := largest(np.array(errors))) else np.inf)

    def _primal(self, point: Point, rows: Array, r: Array, extent: float) -> tuple[float, float]:
        if not r.size:
            return 0.0, 0.0
        sides = np.maximum(np.abs(rows), np.abs(point.z))
        terms = np.maximum(sides, self.units.term_sizes(self.form.K, point.x))
        own = self._constraints
        worst = largest(r[own])
        allowed = self.eps_abs + self.eps_rel * largest(sides[own]) + 100 * ROUNDING * largest(terms[own])
        return worst, max(
            _ratio(worst, allowed), self._entrywise(r, (self.eps_abs * extent + 1e-300) * self._row_units, terms)
        )

    def _dual(self, point: Point, Px: Array | None, s: Array) -> tuple[float, float]:
        terms = np.maximum(np.abs(point.g), np.abs(self.form.f.cost))
        if self.form.m:
            np.maximum(terms, self.units.term_sizes(self.form.K, point.y, transposed=True), out=terms)
        if Px is not None:
            np.maximum(terms, np.abs(Px), out=terms)
        worst = largest(s)
        allowed = (
            self.eps_abs + self.eps_rel * largest(terms) + 100 * ROUNDING * largest(self.units.dual / self.units.x)
        )
        return worst, max(_ratio(worst, allowed), self._entrywise(s, self._dual_floor, terms))

    def _entrywise(self, residual: Array, floor: Array, terms: Array) -> float:
        return largest(residual / (floor + (self.eps_rel + ROUNDING) * terms + 1e-300))

    def _gap(
        self, point: Point, rows: Array, Px: Array | None, r: Array, s: Array, extent: float
    ) -> tuple[float, tuple[float, float], float]:
        """The objective, the gap and its tolerance. The gap has two parts: the effects of r and of s."""
        form, x = self.form, point.x
        on_x = form.f.value(x) + (0.0 if Px is None else x @ Px / 2)
        at_z = at_rows = form.h.value(point.z)
        if not form.constraint_rows.all():
            at_rows = form.h.value(np.where(form.constraint_rows, point.z, rows))
        objective = on_x + at_rows + form.constant
        gap = float(abs(at_rows - at_z - point.y @ r)), float(abs(x @ s))
        unit = extent * self.units.dual
        noise = ROUNDING * (abs(on_x) + abs(at_rows) + abs(form.constant) + unit + np.abs(point.y) @ np.abs(rows))
        allowed = self.eps_abs * min(1.0, GAP_UNIT * unit) + self.eps_rel * abs(objective) + noise
        return float(objective), gap, allowed

    def _as_subgradient(self, point: Point, allowed_gap: float) -> float:
        """All else takes (g, y) for a subgradient, which a prox with an enormous step may have lost to rounding.

        If it is one, the prox with a moderate step leads back to the point. What it misses by is an error in
        (g, y), which far from the origin can be slight and yet hide a large gap.
        """
        errors = [0.0]
        for function, u, g, unit in (
            (self.form.f, point.x, point.g, self.units.x),
            (self.form.h, point.z, point.y, self.units.z),
        ):
            if size := largest(u / unit):
                size = max(size, 1e-6 * self.units.primal)
                slope = max(largest(g * unit), largest(function.cost * unit), self.units.dual)
                step = size / slope * unit**2
                miss = function.prox(step)(u + step * g) - u
                errors.append(largest(miss / unit) / (size * self._tolerance))
                errors.append(_ratio(abs(miss / step @ u), 10 * allowed_gap + 1e3 * ROUNDING * size * slope))
        return largest(np.array(errors))

    def _on_model(self, point: Point) -> float:
        """Non-linear constraints and domains, judged at Kx itself and not at the nearby z."""
        error, rows = 0.0, self.form.rows(point.x)
        for blocks, u in ((self.form.f.blocks, point.x), (self.form.h.blocks, rows)):
            for block in (block for block in blocks if not block.function.finite):
                error = max(error, largest(block.function.excess(block.argument(u))) / self._tolerance)
        return max(error, self.audit(point.x)) if self.audit and error <= 1 else error


def _ratio(residual: float, allowed: float) -> float:
    return float(residual / (allowed + 1e-300))
