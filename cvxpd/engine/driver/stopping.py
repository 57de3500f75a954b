"""The one test of optimality: primal residual, dual residual and gap, at the point that would be returned."""

from collections.abc import Callable
from dataclasses import dataclass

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
        objective, gap, allowed = self._gap(point, rows, Px, r, s, extent)
        error = largest(
            np.array([primal_error, dual_error, _ratio(gap, allowed) if np.isfinite(objective) else np.inf])
        )
        if error <= 1:
            error = largest(np.array([error, self._as_subgradient(point, allowed), self._on_model(point, rows)]))
        return Residuals(objective, primal, dual, gap, error if np.isfinite(error) else np.inf)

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
    ) -> tuple[float, float, float]:
        """The objective, the gap and its tolerance. The gap is that which (g, y) would give, plus the effect of s."""
        form, x = self.form, point.x
        on_x = form.f.value(x) + (0.0 if Px is None else x @ Px / 2)
        at_z = at_rows = form.h.value(point.z)
        if not form.constraint_rows.all():
            at_rows = form.h.value(np.where(form.constraint_rows, point.z, rows))
        objective = on_x + at_rows + form.constant
        gap = abs(at_rows - at_z - point.y @ r) + abs(x @ s)
        unit = extent * self.units.dual
        noise = ROUNDING * (abs(on_x) + abs(at_rows) + abs(form.constant) + unit + np.abs(point.y) @ np.abs(rows))
        allowed = self.eps_abs * min(1.0, GAP_UNIT * unit) + self.eps_rel * abs(objective) + noise
        return float(objective), float(gap), allowed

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
                slope = max(largest(g * unit), largest(function.cost * unit), self.units.dual)
                step = size / slope * unit**2
                miss = function.prox(step)(u + step * g) - u
                errors.append(largest(miss / unit) / (size * self._tolerance))
                errors.append(_ratio(abs(miss / step @ u), 10 * allowed_gap + 1e3 * ROUNDING * size * slope))
        return largest(np.array(errors))

    def _on_model(self, point: Point, rows: Array) -> float:
        """Non-linear constraints and domains, judged at Kx itself and not at the nearby z."""
        error = 0.0
        for blocks, u in ((self.form.f.blocks, point.x), (self.form.h.blocks, rows)):
            for block in (block for block in blocks if not block.function.finite):
                error = max(error, largest(block.function.excess(block.argument(u))) / self._tolerance)
        return max(error, self.audit(point.x)) if self.audit and error <= 1 else error


def _ratio(residual: float, allowed: float) -> float:
    return float(residual / (allowed + 1e-300))
