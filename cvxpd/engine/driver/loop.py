"""The one loop that owns limits, stopping and progress. Algorithms only hand it their iterates."""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import replace
from math import inf, log
from time import perf_counter
from typing import Protocol

import numpy as np

from cvxpd.engine.methods.base import Step
from cvxpd.engine.planning.attempts import Attempt
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.residuals import Residuals
from cvxpd.engine.termination.verdict import End, Result, Termination
from cvxpd.forms import Point

#: At the default tolerance, a point with this error has no digit right, and one with a larger error is no worse.
MEANINGLESS = 3e4
#: The further iterations that are spent on a point that passes, but not once it is polished.
GRACE = 20
#: Below this error, one good stage may be enough, so the end of each is tested.
NEAR = 1e3


class Observer(Protocol):
    @property
    def wants_all(self) -> bool:
        """Whether to be shown every iteration, and not just those at which the stopping test runs anyway."""

    def begin(self, attempt: Attempt) -> None:
        """An algorithm is about to start."""

    def __call__(self, iteration: int, step: Step, candidate: Point, residuals: Residuals) -> bool:
        """Look at an iterate. True stops the solve."""


class Driver:
    """Counts iterations and time across all the runs of one solve."""

    #: Whether a run's rate of progress decides when it has stalled. If not, it simply uses its budget up.
    foresees = True

    def __init__(self, settings: Settings, observer: Observer, started: float) -> None:
        self.max_iter, self.observer, self.started = settings.max_iter, observer, started
        self.deadline = started + settings.time_limit
        self.iterations, self.attempts = 0, list[Attempt]()
        #: What a callback raised. It stops the solve in order, and is for the caller to raise afterwards.
        self.pending: BaseException | None = None

    def limit_reached(self) -> End | None:
        if self.iterations >= self.max_iter:
            return End.ITERATIONS
        return End.TIME if perf_counter() >= self.deadline else None

    def run(self, steps: Iterator[Step], termination: Termination, start: Point, budget: float = inf) -> Result:
        """Follow the steps until there is a verdict, a limit is reached, or over `budget` more are foreseen."""
        tests = _Tests(termination, start, budget, self.foresees)
        try:
            end = self.limit_reached()
            while end is None:
                step = self._next(steps)
                self.iterations += 1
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

    def _wants_all(self) -> bool:
        return self.observer.wants_all

    def _show(self, step: Step, candidate: Point, residuals: Residuals) -> bool:
        try:
            return self.observer(self.iterations, step, candidate, residuals)
        except Exception as error:
            self.pending = error
            return True

    def _look(self, step: Step, tests: "_Tests") -> End | None:
        tests.count += 1
        limit = self.limit_reached()
        due = (tests.is_due(step.closing) if step.due is None else step.due) or limit is not None
        if not (due or self._wants_all()):
            return None
        polish = step.polish if due else None
        candidate, residuals, rough = tests.termination.examine(step.candidate(), polish, spare=bool(tests.passed))
        if self._show(step, tests.termination.shown(candidate), residuals):
            due, limit = True, End.CALLBACK
        if due and step.feedback:
            step.feedback(*residuals.sides)
        verdict = tests.test(candidate, residuals, rough) if due else None
        return limit if limit and verdict in (None, End.STALLED) else verdict


def supersedes(error: float, earlier: float) -> bool:
    """Whether a later point is the better answer. Errors level off far from the solution, so age breaks near-ties."""
    return error <= 3 * earlier or (earlier >= MEANINGLESS and error < inf)


class _Tests:
    """The tests of one run: when the next is due, the best candidate so far, and what the trend says."""

    def __init__(self, termination: Termination, start: Point, budget: float, foresees: bool) -> None:
        self.termination, self._budget, self._foresees = termination, budget, foresees
        self.best = start
        self.best_residuals: Residuals | None = None
        self.passed: tuple[Point, Residuals] | None = None
        self.count, self.next_test, self._last_chance = 0, 1, inf
        self._tested, self._error, self._least = 0, inf, inf
        self._trend: list[tuple[float, float]] = []
        self._milestone, self._earlier = 0, start
        self._before: Residuals | None = None

    def is_due(self, closing: bool) -> bool:
        """A test at the end of a stage may save the next one's set-up, and so is worth having a little early."""
        return self.count >= self.next_test or (closing and (self._error < NEAR or self.count + 2 >= self.next_test))

    def test(self, candidate: Point, residuals: Residuals, rough: bool) -> End | None:
        if residuals.error <= 1:
            self.passed, self._last_chance = (candidate, residuals), min(self._last_chance, self.count + GRACE)
        if self.passed:
            self.next_test = self.count + GRACE // 2
            return End.OPTIMAL if self.count >= self._last_chance or (residuals.error <= 1 and not rough) else None
        if np.isnan(residuals.primal + residuals.dual) or residuals.primal + residuals.dual == inf:
            return End.FAILED
        self._least = min(self._least, residuals.error)
        if supersedes(residuals.error, self._least):
            self.best, self.best_residuals = candidate, residuals
        self._schedule(residuals.error)
        if self.count >= max(1.25 * self._milestone, self._milestone + 20):
            # Without a solution, one of the two residuals cannot vanish.
            before, self._before = self._before, residuals
            stuck = before and (residuals.primal > before.primal / 2 or residuals.dual > before.dual / 2)
            if stuck and (refuted := self.termination.check_infeasibility(candidate, self._earlier)):
                self.best, self.best_residuals = refuted[1], residuals
                return refuted[0]
            self._milestone, self._earlier = self.count, candidate
        self._trend.append((self.count, self._least))
        return End.STALLED if self._stalled(residuals.error) else None

    def _stalled(self, error: float) -> bool:
        if self._foresees:
            return self.count >= self._budget / 4 and self._foreseen() > self._budget
        return self.count >= self._budget * (1 if error > 30 else 2)

    def _foreseen(self) -> float:
        """How many more iterations the rate over the later half of the run would take."""
        then, error = self._trend[max(0, bisect(self._trend, (self.count / 2, inf)) - 1)]
        gain = log(error / self._least) if self._least < error < inf else 0.0
        return (self.count - then) * log(2 * self._least) / gain if gain else inf

    def _schedule(self, error: float) -> None:
        """Test again when the present rate of progress would be most of the way there, but not too late."""
        wait = longest = max(10.0, min(self.count / 5, 100))
        if error < self._error < inf:
            wait = (self.count - self._tested) * log(error) / log(self._error / error)
        self._tested, self._error = self.count, error
        self.next_test = self.count + int(min(max(wait, 0.4 * longest), longest))
