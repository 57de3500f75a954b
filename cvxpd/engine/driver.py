"""The one loop that owns limits, stopping and progress. Algorithms only hand it their iterates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from math import inf, log
from time import perf_counter
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from cvxpd.engine.dispatch import Leg
from cvxpd.engine.settings import Settings
from cvxpd.engine.stopping import Residuals

Candidate = TypeVar("Candidate")
#: At the default tolerance, a point with this error has no digit right, and one with a larger error is no worse.
MEANINGLESS = 3e4


class End(Enum):
    """Why a run ended. The values complete the sentence "Stopped because ..."."""

    OPTIMAL = "the residuals and the gap met their tolerances"
    INFEASIBLE = "a certificate shows that no point is feasible"
    DESCENT = "the objective falls without end along a ray"
    STALLED = "progress was too slow"
    FAILED = "the iterates diverged or a factorisation failed"
    ITERATIONS = "the iteration limit was reached"
    TIME = "the time limit was reached"
    CALLBACK = "the callback asked to stop"
    INTERRUPTED = "it was interrupted"


class Step(NamedTuple, Generic[Candidate]):
    """One iteration. Its candidate is put together only if asked for, and only before the next one is drawn."""

    candidate: Callable[[], Candidate]
    stage: int = 0
    smoothing: float = np.nan
    rounds: int | None = None
    #: Whether to test this iterate. None leaves that to the driver.
    due: bool | None = None


class Judge(Protocol[Candidate]):
    def residuals(self, candidate: Candidate) -> Residuals: ...

    def refute(self, candidate: Candidate, earlier: Candidate) -> tuple[End, Candidate] | None:
        """A certificate that there is no solution, if the drift between two candidates gives one."""


@dataclass(frozen=True)
class Ending(Generic[Candidate]):
    end: End
    #: The answer, the certificate, or else the best candidate that was seen.
    candidate: Candidate
    residuals: Residuals


class Observer(Protocol):
    @property
    def wants_all(self) -> bool:
        """Whether to be shown every iteration, and not just those at which the stopping test runs anyway."""

    def begin(self, leg: Leg) -> None:
        """An algorithm is about to start."""

    def __call__(self, iteration: int, step: Step, candidate: Any, residuals: Residuals) -> bool:
        """Look at an iterate. True stops the solve."""


class Driver:
    """Counts iterations and time across all the runs of one solve."""

    def __init__(self, settings: Settings, observer: Observer | None = None, started: float | None = None) -> None:
        self.max_iter, self.observer = settings.max_iter, observer
        self.deadline = (perf_counter() if started is None else started) + settings.time_limit
        self.iterations = 0

    def limit_reached(self) -> End | None:
        if self.iterations >= self.max_iter:
            return End.ITERATIONS
        return End.TIME if perf_counter() >= self.deadline else None

    def run(
        self, steps: Iterator[Step[Candidate]], judge: Judge[Candidate], start: Candidate, patience: float = inf
    ) -> Ending[Candidate]:
        """Follow the steps until there is a verdict, a limit is reached, or they would take more than `patience`."""
        watch = _Watch(judge, start, patience)
        try:
            end = self.limit_reached()
            while end is None:
                step = next(steps)
                self.iterations += 1
                end = self._look(step, watch)
        except KeyboardInterrupt:
            end = End.INTERRUPTED
        except np.linalg.LinAlgError:
            end = End.FAILED
        # A starting point comes from no prox, so its multipliers prove nothing, however small their residual is.
        residuals = watch.best_residuals or replace(judge.residuals(start), dual=inf, gap=inf, error=inf)
        return Ending(end, watch.best, residuals)

    def _look(self, step: Step[Candidate], watch: "_Watch[Candidate]") -> End | None:
        watch.count += 1
        limit = self.limit_reached()
        due = (watch.count >= watch.next_test if step.due is None else step.due) or limit is not None
        if not (due or (self.observer and self.observer.wants_all)):
            return None
        candidate = step.candidate()
        residuals = watch.judge.residuals(candidate)
        if self.observer and self.observer(self.iterations, step, candidate, residuals):
            due, limit = True, End.CALLBACK
        verdict = watch.test(candidate, residuals) if due else None
        return limit if limit and verdict in (None, End.STALLED) else verdict


def supersedes(error: float, earlier: float) -> bool:
    """Whether a later point is the better answer. Errors level off far from the solution, so age breaks near-ties."""
    return error <= 3 * earlier or (earlier >= MEANINGLESS and error < inf)


class _Watch(Generic[Candidate]):
    """The tests of one run: when the next is due, the best candidate so far, and what the trend says."""

    def __init__(self, judge: Judge[Candidate], start: Candidate, patience: float) -> None:
        self.judge, self.patience = judge, patience
        self.best = start
        self.best_residuals: Residuals | None = None
        self.count, self.next_test = 0, 1
        self._tested, self._error, self._least = 0, inf, inf
        self._milestone, self._earlier = 0, start
        self._before: Residuals | None = None

    def test(self, candidate: Candidate, residuals: Residuals) -> End | None:
        if np.isnan(residuals.primal + residuals.dual) or residuals.primal + residuals.dual == inf:
            return End.FAILED
        self._least = min(self._least, residuals.error)
        if supersedes(residuals.error, self._least):
            self.best, self.best_residuals = candidate, residuals
        if residuals.error <= 1:
            return End.OPTIMAL
        self._schedule(residuals.error)
        if self.count >= max(1.25 * self._milestone, self._milestone + 20):
            # Without a solution, one of the two residuals cannot vanish.
            before, self._before = self._before, residuals
            stuck = before and (residuals.primal > before.primal / 2 or residuals.dual > before.dual / 2)
            if stuck and (refuted := self.judge.refute(candidate, self._earlier)):
                self.best, self.best_residuals = refuted[1], residuals
                return refuted[0]
            self._milestone, self._earlier = self.count, candidate
        return End.STALLED if self.count >= self.patience * (1 if residuals.error > 30 else 2) else None

    def _schedule(self, error: float) -> None:
        """Test again when the present rate of progress would be most of the way there, but not too late."""
        wait = longest = max(10.0, min(self.count / 5, 100))
        if error < self._error < inf:
            wait = (self.count - self._tested) * log(error) / log(self._error / error)
        self._tested, self._error = self.count, error
        self.next_test = self.count + int(min(max(wait, 0.4 * longest), longest))
