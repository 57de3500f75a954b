"""What the tests of one run have found, and when that ends it."""

from __future__ import annotations

import cython
from cython.cimports.cvxpd.core.c import Size
from cython.cimports.libc.math import INFINITY

from cvxpd.engine.termination.results import End, Residuals
from cvxpd.engine.termination.schedule import CheckSchedule, StallDetector
from cvxpd.engine.termination.verdict import Polish, Termination
from cvxpd.forms import Point

#: At the default tolerance, a point with this error has no digit right, and one with a larger error is no worse.
MEANINGLESS = cython.declare(cython.double, 3e4)
#: The further iterations that are spent on a point that passes, but not once it is polished.
GRACE = cython.declare(Size, 20)


def supersedes(error: float, earlier: float) -> bool:
    """Whether a later point is the better answer. Errors level off far from the solution, so age breaks near-ties."""
    return error <= 3 * earlier or (earlier >= MEANINGLESS and error < INFINITY)


class RunTests:
    """Their schedule, their verdicts, and the best candidate so far."""

    def __init__(self, termination: Termination, start: Point, budget: float, polish: Polish | None) -> None:
        self.termination, self.polish = termination, polish
        self.schedule = CheckSchedule()
        self._progress = StallDetector(budget)
        self.iteration = 0
        self.best = start
        self.best_residuals: Residuals | None = None
        #: The latest point that has passed, and the iteration at which it is returned even if unpolished.
        self.passed: tuple[Point, Residuals] | None = None
        self._last_chance = INFINITY
        #: The candidate and its residuals at the last infeasibility check.
        self._earlier = start
        self._earlier_residuals: Residuals | None = None

    def wait(self, ends_stage: bool) -> int:
        """The iterations until a test is due, anywhere or at the end of a stage."""
        return self.schedule.wait(self.iteration, ends_stage)

    def record(self, candidate: Point, residuals: Residuals, polish_failed: bool) -> End | None:
        iteration = self.iteration
        error: float = residuals.error
        if error <= 1:
            self.passed = candidate, residuals
            self._last_chance = min(self._last_chance, iteration + GRACE)
        if self.passed:
            self.schedule.test_at(iteration + GRACE // 2)
            return End.OPTIMAL if iteration >= self._last_chance or (error <= 1 and not polish_failed) else None
        if not residuals.primal + residuals.dual < INFINITY:
            return End.FAILED

        self.schedule.record(iteration, error)
        self._progress.record(iteration, error)
        if supersedes(error, self._progress.least_error):
            self.best, self.best_residuals = candidate, residuals
        if self.schedule.takes_infeasibility_check(iteration) and (end := self._no_solution(candidate, residuals)):
            return end
        return End.STALLED if self._progress.has_stalled(iteration) else None

    def _no_solution(self, candidate: Point, residuals: Residuals) -> End | None:
        """Without a solution one residual cannot vanish, so a certificate is sought if either has failed to halve."""
        earlier, before = self._earlier, self._earlier_residuals
        self._earlier, self._earlier_residuals = candidate, residuals
        stuck = before and (residuals.primal > before.primal / 2 or residuals.dual > before.dual / 2)
        if not (stuck and (certified := self.termination.check_infeasibility(candidate, earlier))):
            return None
        end, self.best = certified
        self.best_residuals = residuals
        return end
