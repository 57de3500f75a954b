"""What decides how a run ends: the stopping test and the two certificates."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.noise import without_noise
from cvxpd.engine.termination.residuals import Measure
from cvxpd.engine.termination.results import End, Residuals, Result, TestedPoint
from cvxpd.engine.termination.verification import verified
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, largest

if TYPE_CHECKING:
    from cvxpd.engine.termination.certificates import Certificate, Search

#: A point of a rewritten form is tested on the original once its own error is this small.
NEARLY = 10.0
#: It is tried as a certificate on the original if it has grown by this factor since the last check.
GROWTH = 3.0
#: The proximal steps that map it to the original may differ from the usual ones by at most this factor.
MOST_STEP_FACTOR = 1e3
#: Each cleaning of a certificate that fails puts the next off by one more check, up to so many.
MOST_SKIPS = 3

#: From a candidate that has passed, the more accurate ones to try in its place.
Polish = Callable[[Point], Iterator[Point]]


class Termination:
    def __init__(self, workspace: Workspace, settings: Settings, audit: Callable[[Array], float] | None = None) -> None:
        self.workspace, self.settings, self.form, self.scales = workspace, settings, workspace.form, workspace.scales
        self._test, self._audit = Measure(self.form, self.scales, settings), audit
        self._failed_cleanings = self._checks_to_skip = 0

    def residuals(self, candidate: Point) -> Residuals:
        return self._verified(candidate, self._measure(candidate))

    def observe(self, candidate: Point) -> Residuals:
        """The residuals for an observer, on the form that is being iterated on. It takes no prox and keeps no state."""
        return self._test(candidate)

    def examine(self, candidate: Point, polish: Polish | None, has_fallback: bool) -> TestedPoint:
        """If the candidate passes, and passes polished too, the polished one takes its place.

        If an earlier point has passed unpolished and is a fallback, another such is not worth verifying, and fails.
        """
        measured, polish_failed = self._measure(candidate), False
        if self._test.has_large_gradients and measured.primal_error <= 1:
            candidate, measured = self._denoised(candidate) or (candidate, measured)
        if not measured.error <= 1:
            return TestedPoint(candidate, measured)
        for polished in polish(candidate) if polish else ():
            residuals = self.residuals(polished)
            if residuals.error <= 1:
                return TestedPoint(polished, residuals)
            polish_failed = True
        if polish_failed and has_fallback:
            return TestedPoint(candidate, replace(measured, error=np.inf), polish_failed)
        return TestedPoint(candidate, self._verified(candidate, measured), polish_failed)

    def _denoised(self, candidate: Point) -> tuple[Point, Residuals] | None:
        """A feasible candidate without the noise in its multipliers, if that passes in full."""
        if (denoised := without_noise(self.form, self.scales, candidate)) is None:
            return None
        residuals = self.residuals(denoised)
        return (denoised, residuals) if residuals.error <= 1 else None

    def _measure(self, candidate: Point) -> Residuals:
        return self._test(candidate)

    def _verified(self, candidate: Point, measured: Residuals) -> Residuals:
        return verified(self._test, candidate, measured, self._audit)

    def shown(self, candidate: Point) -> Point:
        """The candidate with an x that an observer can read the user's variables from."""
        return candidate

    def check_infeasibility(self, candidate: Point, earlier: Point) -> tuple[End, Point] | None:
        """A certificate that there is no solution, if the drift between two candidates gives one."""
        if self._checks_to_skip:
            self._checks_to_skip -= 1
            return None
        failures = self._failed_cleanings
        for end, search, rough in self._plausible_certificates(candidate, earlier):
            if proof := search.proof(rough):
                return end, proof.normalised(proof.margin) if end is End.INFEASIBLE else proof.point
            self._failed_cleanings, self._checks_to_skip = failures + 1, min(failures, MOST_SKIPS)
        return None

    def _plausible_certificates(self, candidate: Point, earlier: Point) -> "Iterator[tuple[End, Search, Certificate]]":
        from cvxpd.engine.termination.certificates import DescentSearch, SeparationSearch

        form, scales = self.form, self.scales
        if form.constraint_rows.any():
            separation = SeparationSearch(form, scales, candidate)
            for drift in (candidate.y - earlier.y, candidate.y):
                if rough := separation.plausible(drift):
                    yield End.INFEASIBLE, separation, rough
        if not (form.compact or form.f.curvature.all()):
            descent = DescentSearch(form, scales, candidate)
            if rough := descent.plausible(candidate.x - earlier.x):
                yield End.DESCENT, descent, rough

    def conclude(self, result: Result) -> Result:
        """The result of a whole solve, as it is reported."""
        if result.end is End.OPTIMAL and self.form.is_feasibility_problem:
            return replace(result, candidate=result.candidate.without_multipliers())
        return result


class RewrittenTermination(Termination):
    """For points of a rewritten form. Its own tests are cheaper, and only say when to ask the original's."""

    def __init__(self, original: Termination) -> None:
        super().__init__(original.workspace.rewritten(), original.settings)
        self._original, self._restored = original, list[Point]()
        #: A factor on the steps that restore a point, which share its error out between the two residuals. Once a
        #: point has passed it stays, so that the point which is returned is the one that was tested.
        self._step_factor, self._passed = 1.0, False

    def restore(self, point: Point) -> Point:
        """The point of the original form. The last one is kept, since a point that passes is asked for again."""
        if not self._restored or self._restored[0] is not point:
            self._restored = [point, self._restore(point)]
        return self._restored[1]

    def _restore(self, point: Point) -> Point:
        traits = self._original.workspace.traits
        befores = [traits, *(after for _, after in traits.rewritings)]
        for (rewriting, _), before in reversed(list(zip(traits.rewritings, befores))):
            point = rewriting.restore(point, self._step_factor / before.scales.penalties)
        return point

    def shown(self, candidate: Point) -> Point:
        return replace(candidate, x=candidate.x[: self._original.form.n])

    def _measure(self, candidate: Point) -> Residuals:
        rewritten = super()._measure(candidate)
        if not rewritten.error <= NEARLY:
            return rewritten
        measured = self._original._measure(self.restore(candidate))
        self._passed |= measured.error <= 1
        primal, dual = (max(side, rewritten.error) for side in (measured.primal_error, measured.dual_error))
        if not self._passed and 0 < primal + dual < np.inf:
            factor = self._step_factor * (dual / (primal + 1e-300)) ** 0.5
            self._step_factor = min(max(factor, 1 / MOST_STEP_FACTOR), MOST_STEP_FACTOR)
        return measured

    def _verified(self, candidate: Point, measured: Residuals) -> Residuals:
        return self._original._verified(self.restore(candidate), measured) if measured.error <= 1 else measured

    def check_infeasibility(self, candidate: Point, earlier: Point) -> tuple[End, Point] | None:
        """The original may have a certificate first, since it lacks the new variables on which one must be exact."""
        pairs = (candidate.x, earlier.x), (candidate.y, earlier.y)
        growing = earlier.y.any() and any(largest(new) > GROWTH * largest(old) for new, old in pairs)
        if not (growing or any(self._plausible_certificates(candidate, earlier))):
            return None
        return self._original.check_infeasibility(self.restore(candidate), self._restore(earlier))

    def conclude(self, result: Result) -> Result:
        if result.end in (End.INFEASIBLE, End.DESCENT):
            return result
        # Residuals above the tolerance may be the rewritten form's, or those of a point restored with other steps.
        point, stale = self.restore(result.candidate), 1 < result.residuals.error < np.inf
        return Result(result.end, point, self._original.residuals(point) if stale else result.residuals)
