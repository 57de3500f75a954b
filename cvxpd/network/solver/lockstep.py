"""The driver of a network. Every decision rests on a sweep, and all ranks take it in the round in which that arrives.

The iteration limit needs no message. A rank's clock and its Ctrl-C are polled by a sweep that no one waits for.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from cvxpd.engine.driver.loop import Driver, Observer
from cvxpd.engine.methods.base import Step
from cvxpd.engine.settings import Settings, Unsupported
from cvxpd.engine.termination.results import End, Residuals, Result
from cvxpd.engine.termination.verdict import Polish, Termination
from cvxpd.forms import Point
from cvxpd.network.comm.links import Links
from cvxpd.network.comm.sweep import Background
from cvxpd.network.solver.checks import Checks
from cvxpd.network.solver.termination import NetworkTermination

#: A poll leaves once in this many iterations. Fewer stop sooner, and cost bytes.
POLL = 10
#: What a poll can report. It carries the largest index.
ALARMS = None, End.TIME, End.INTERRUPTED


class Lockstep(Driver):
    def __init__(self, settings: Settings, observer: Observer, started: float, links: Links) -> None:
        super().__init__(settings, observer, started)
        self._links = links
        self._recording = self._calling = False
        self._polls: deque[Background[list[float]]] = deque()
        #: Why all ranks have agreed to stop.
        self._alarm: End | None = None
        #: The iteration of the last point that has passed the test.
        self.passed_at = 0

    def join(self, recording: bool, calling: bool) -> None:
        """Tell the other ranks whether this one keeps a history, has a callback, or is out of time already."""
        of_ranks = self._links.transport.everyone((recording, calling, ALARMS.index(self._own_alarm())))
        recording, calling, alarm = map(max, zip(*of_ranks))
        self._recording, self._calling, self._alarm = recording, calling, ALARMS[alarm]

    def limit_reached(self) -> End | None:
        """One process has no other rank to agree with, and need not wait for its poll."""
        if self.iterations >= self.max_iter:
            return End.ITERATIONS
        while self._polls and self._polls[0].is_done(self._links.now):
            reported = ALARMS[int(self._polls.popleft().answer[0])]
            self._alarm = self._alarm or reported
        return self._alarm or (self._own_alarm() if self._links.transport.size == 1 else None)

    def run(
        self,
        steps: Iterator[Step],
        termination: Termination,
        start: Point,
        budget: float = inf,
        polish: Polish | None = None,
    ) -> Result:
        """At a limit or a stall the agents wait for the tests that are under way, and any of them may still pass."""
        assert isinstance(termination, NetworkTermination)
        checks, step, result = Checks(termination, start, budget), None, None
        try:
            end = self.limit_reached()
            while not (end or result):
                step = self._next(steps)
                stopped = self._watch(step, termination)
                result = checks.after(step, self.iterations)
                self._log(checks)
                end = End.CALLBACK if stopped else self.limit_reached() or (End.STALLED if checks.has_stalled else None)
            result = result or checks.close(step, self.iterations)
        except np.linalg.LinAlgError as error:
            raise Unsupported(f"An agent's factorisation failed: {error}. Check the scale of its data.") from None
        except KeyboardInterrupt:
            if self._links.transport.size > 1:  # A torn round leaves messages unsent, so it must end all ranks' solves.
                raise
            end = End.INTERRUPTED
            result = replace(checks.close(None, self.iterations) or checks.best, end=end)
        self._log(checks)
        return result or replace(checks.best, end=end or End.STALLED)

    def _own_alarm(self) -> End | None:
        if self._links.transport.interrupts.raised is not None:
            return End.INTERRUPTED
        return End.TIME if super().limit_reached() is End.TIME else None

    def _next(self, steps: Iterator[Step]) -> Step:
        step, links = next(steps), self._links
        self.iterations += 1
        if self.iterations % POLL == 0:
            self._polls.append(Background(links.reduce(maxima=[ALARMS.index(self._own_alarm())])))
        return step._replace(rounds=links.rounds, total_rounds=links.now)

    def _watch(self, step: Step, termination: NetworkTermination) -> bool:
        """A history or a callback on any rank sees every iterate at once, so all wait for its residuals."""
        if not (self._recording or self._calling):
            return False
        candidate = step.candidate()
        residuals = termination.observe(candidate)
        if not self._calling:
            return self._show(step, candidate, residuals)
        return bool(self._links.observe(maxima=[self._call_back(step, candidate, residuals)])[0])

    def _call_back(self, step: Step, candidate: Point, residuals: Residuals) -> bool:
        try:
            return self._show(step, candidate, residuals)
        except KeyboardInterrupt as error:
            self.pending = error
            return True

    def _log(self, checks: Checks) -> None:
        """A log alone is shown the tests as they come back."""
        for tested in checks.arrived:
            self.passed_at = tested.iteration if tested.residuals.error <= 1 else self.passed_at
            if not (self._recording or self._calling):
                self.observer(*tested)
        checks.arrived.clear()
