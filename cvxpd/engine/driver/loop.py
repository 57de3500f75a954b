# cython: binding=True
"""The one loop that owns limits, stopping and progress. Methods only hand it their iterates."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf
from time import perf_counter
from typing import Protocol

import cython
import numpy as np

from cvxpd.engine.driver.run import Run
from cvxpd.engine.driver.run_tests import RunTests
from cvxpd.engine.methods.base import Step
from cvxpd.engine.planning.attempts import Attempt
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.results import End, Residuals, Result
from cvxpd.engine.termination.verdict import Polish, Termination
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point

#: A compiled method runs for about so many seconds at a time, after which Ctrl-C and the time limit have their turn.
SLICE = 0.02


class Observer(Protocol):
    #: If not, it is shown nothing.
    is_watching: bool

    @property
    def wants_all(self) -> bool:
        """Whether to be shown every iteration, and not just those at which the stopping test runs anyway."""

    def begin(self, run: Run) -> None:
        """A method is about to start."""

    def __call__(self, iteration: int, step: Step, candidate: Point, residuals: Residuals) -> bool:
        """Look at an iterate. True stops the solve."""


class Driver:
    """Counts iterations and time across all the runs of one solve."""

    def __init__(self, settings: Settings, observer: Observer, started: float) -> None:
        self.observer, self._is_watched = observer, observer.is_watching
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
        tests = RunTests(termination, start, budget, polish)
        try:
            end, step = self.limit_reached(), None
            most: cython.double = 1
            while end is None:
                began = perf_counter()
                step = self._run_on(step, tests, int(most)) if step and step.run_on else self._next(steps)
                most = 1 + SLICE * step.iterations / (perf_counter() - began + 1e-9)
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

    def _run_on(self, step: Step, tests: RunTests, most: int) -> Step:
        """At most so many iterations at once, up to the next that would be tested or shown."""
        assert step.run_on is not None
        most = 1 if self._wants_all() else min(most, tests.wait(False), self.max_iter - self.iterations)
        return step.run_on(most, tests.wait(True))

    def _wants_all(self) -> bool:
        return self._is_watched and self.observer.wants_all

    def _show(self, step: Step, candidate: Point, residuals: Residuals) -> bool:
        try:
            return self.observer(self.iterations, step, candidate, residuals)
        except Exception as error:
            self.pending = error
            return True

    def _look(self, step: Step, tests: RunTests) -> End | None:
        """Test the step if that is due, and show it to the observer.

        An iterate that is only shown goes through `preview` and `observe`, which change no state. So a solve takes
        the same steps and the same tests whether or not it is watched.
        """
        limit, termination = self.limit_reached(), tests.termination
        due = tests.wait(step.closing) <= 0 if step.due is None else step.due
        if due or limit:
            tested = termination.examine(step.candidate(), tests.polish, has_fallback=bool(tests.passed))
            if self._is_watched and self._show(step, termination.shown(tested.candidate), tested.residuals):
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
        verdict = tests.record(tested.candidate, tested.residuals, tested.polish_failed)
        return limit if limit and verdict in (None, End.STALLED) else verdict
