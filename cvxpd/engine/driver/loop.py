"""The one loop that owns limits, stopping and progress. Methods only hand it their iterates."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf
from time import perf_counter
from typing import Protocol

import numpy as np

from cvxpd.engine.driver.run import Run
from cvxpd.engine.methods.base import Step
from cvxpd.engine.planning.attempts import Attempt
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.results import End, Residuals, Result
from cvxpd.engine.termination.schedule import CheckSchedule, StallDetector
from cvxpd.engine.termination.verdict import Polish, Termination
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point

#: At the default tolerance, a point with this error has no digit right, and one with a larger error is no worse.
MEANINGLESS = 3e4
#: The further iterations that are spent on a point that passes, but not once it is polished.
GRACE = 20
#: A compiled method runs for about so many seconds at a time, after which Ctrl-C and the time limit have their turn.
SLICE = 0.02


class Observer(Protocol):
    @property
    def wants_all(self) -> bool:
        """Whether to be shown every iteration, and not just those at which the stopping test runs anyway."""

    def begin(self, run: Run) -> None:
        """A method is about to start."""

    def __call__(self, iteration: int, step: Step, candidate: Point, residuals: Residuals) -> bool:
        """Look at an iterate. True stops the solve."""


class Driver:
    """Counts iterations and time across all the runs of one solve."""

    #: Whether a run's rate of progress decides when it has stalled. If not, it simply uses its budget up.
    foresees = True

    def __init__(self, settings: Settings, observer: Observer, started: float) -> None:
        self.observer = observer
        self.max_iter = settings.max_iter
        self.started, self.deadline = started, started + settings.time_limit
        self.iterations = 0
        #: Those that the Report tells of.
        self.runs: list[Run] = []
        #: What a callback raised. It stops the solve in order, and is for the caller to raise afterwards.
        self.pending: BaseException | None = None

    def begin(self, attempt: Attempt, workspace: Workspace, start: Point) -> Run:
        """The record of the steps from now on."""
        self._run = Run(attempt, workspace, start)
        self.observer.begin(self._run)
        return self._run

    def limit_reached(self) -> End | None:
        if self.iterations >= self.max_iter:
            return End.ITERATIONS
        return End.TIME if perf_counter() >= self.deadline else None

    def run(
        self,
        steps: Iterator[Step],
        termination: Termination,
        start: Point,
        budget: float = inf,
        polish: Polish | None = None,
    ) -> Result:
        """Follow the steps until there is a verdict, a limit is reached, or over `budget` more are foreseen."""
        tests = _Tests(termination, start, budget, self.foresees, polish)
        try:
            end, step, most = self.limit_reached(), None, 1
            while end is None:
                began = perf_counter()
                step = self._run_on(step, tests, most) if step and step.run_on else self._next(steps)
                most = 1 + int(SLICE * step.iterations / (perf_counter() - began + 1e-9))
                self.iterations += step.iterations
                tests.iteration += step.iterations
                if step.method:
                    self._run.note(step.method)
                end = self._look(step, tests)
        except KeyboardInterrupt:
            end = End.INTERRUPTED
        except np.linalg.LinAlgError:
            end = End.FAILED
        if tests.passed:
            return Result(end if end in (End.CALLBACK, End.INTERRUPTED) else End.OPTIMAL, *tests.passed)
        # A starting point comes from no prox, so its multipliers prove nothing, however small their residual is.
        residuals = tests.best_residuals or replace(termination.residuals(start), dual=inf, gap=inf, error=inf)
        return Result(end, tests.best, residuals)

    def _next(self, steps: Iterator[Step]) -> Step:
        return next(steps)

    def _run_on(self, step: Step, tests: "_Tests", most: int) -> Step:
        """At most so many iterations at once, up to the next that would be tested or shown."""
        assert step.run_on is not None
        to_test, to_closing_test = tests.schedule.waits(tests.iteration)
        most = 1 if self._wants_all() else min(most, to_test, self.max_iter - self.iterations)
        return step.run_on(most, to_closing_test)

    def _wants_all(self) -> bool:
        return self.observer.wants_all

    def _show(self, step: Step, candidate: Point, residuals: Residuals) -> bool:
        try:
            return self.observer(self.iterations, step, candidate, residuals)
        except Exception as error:
            self.pending = error
            return True

    def _look(self, step: Step, tests: "_Tests") -> End | None:
        """Test the step if that is due, and show it to the observer.

        An iterate that is only shown goes through `preview` and `observe`, which change no state. So a solve takes
        the same steps and the same tests whether or not it is watched.
        """
        limit, termination = self.limit_reached(), tests.termination
        due = tests.schedule.is_due(tests.iteration, step.closing) if step.due is None else step.due
        if due or limit:
            tested = termination.examine(step.candidate(), tests.polish, has_fallback=bool(tests.passed))
            if self._show(step, termination.shown(tested.candidate), tested.residuals):
                limit = End.CALLBACK
        elif self._wants_all():
            candidate = (step.preview or step.candidate)()
            if not self._show(step, termination.shown(candidate), termination.observe(candidate)):
                return None
            tested, limit = termination.examine(candidate, None, has_fallback=False), End.CALLBACK
        else:
            return None
        if step.feedback:
            step.feedback(tested.residuals.primal_error, tested.residuals.dual_error)
        verdict = tests.test(*tested)
        return limit if limit and verdict in (None, End.STALLED) else verdict


def supersedes(error: float, earlier: float) -> bool:
    """Whether a later point is the better answer. Errors level off far from the solution, so age breaks near-ties."""
    return error <= 3 * earlier or (earlier >= MEANINGLESS and error < inf)


class _Tests:
    """The tests of one run: their verdicts, and the best candidate so far."""

    def __init__(
        self, termination: Termination, start: Point, budget: float, foresees: bool, polish: Polish | None
    ) -> None:
        self.termination, self.polish = termination, polish
        self.schedule = CheckSchedule()
        self._progress = StallDetector(budget, foresees)
        self.iteration = 0
        self.best = start
        self.best_residuals: Residuals | None = None
        #: The latest point that has passed, and the iteration at which it is returned even if unpolished.
        self.passed: tuple[Point, Residuals] | None = None
        self._last_chance = inf
        #: The candidate and its residuals at the last infeasibility check.
        self._earlier = start
        self._earlier_residuals: Residuals | None = None

    def test(self, candidate: Point, residuals: Residuals, polish_failed: bool) -> End | None:
        iteration, error = self.iteration, residuals.error
        if error <= 1:
            self.passed = candidate, residuals
            self._last_chance = min(self._last_chance, iteration + GRACE)
        if self.passed:
            self.schedule.test_at(iteration + GRACE // 2)
            return End.OPTIMAL if iteration >= self._last_chance or (error <= 1 and not polish_failed) else None
        if not residuals.primal + residuals.dual < inf:
            return End.FAILED

        self.schedule.record(iteration, error)
        self._progress.record(iteration, error)
        if supersedes(error, self._progress.least_error):
            self.best, self.best_residuals = candidate, residuals
        if self.schedule.takes_infeasibility_check(iteration) and (end := self._no_solution(candidate, residuals)):
            return end
        return End.STALLED if self._progress.has_stalled(iteration, error) else None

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
