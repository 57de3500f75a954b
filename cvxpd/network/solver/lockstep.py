"""The driver for several ranks. A limit, a callback or Ctrl-C on one is reduced over all, so that all stop together."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

import numpy as np

from cvxpd.engine.driver.loop import Driver, Observer
from cvxpd.engine.methods.base import Step
from cvxpd.engine.settings import Settings, Unsupported
from cvxpd.engine.termination.results import End, Residuals, Result
from cvxpd.engine.termination.verdict import Polish, Termination
from cvxpd.forms import Point
from cvxpd.network.comm.links import Links

#: Ranks agree on the time limit and on Ctrl-C once in this many iterations. Fewer stop sooner, and cost reductions.
POLL = 10


class _OutOfStep(BaseException):
    """Carries its cause past the handlers of `Driver.run`, which would go on with this rank alone."""


class Lockstep(Driver):
    #: Early residuals cannot predict the iterations needed, since data take many rounds to cross the network.
    foresees = False

    def __init__(
        self, settings: Settings, observer: Observer, started: float, links: Links, recording: bool, calling: bool
    ) -> None:
        """`recording` and `calling` say whether any rank keeps a history or has a callback."""
        super().__init__(settings, observer, started)
        self._links, self._recording, self._calling = links, recording, calling
        self._stopped = False
        self._is_watched = True  # Another rank may be.

    def run(
        self,
        steps: Iterator[Step],
        termination: Termination,
        start: Point,
        budget: float = inf,
        polish: Polish | None = None,
    ) -> Result:
        try:
            return super().run(steps, termination, start, budget, polish)
        except _OutOfStep as carrier:
            raise carrier.args[0] from None

    def limit_reached(self) -> End | None:
        with self._in_step():
            return self._common_limit()

    def _common_limit(self) -> End | None:
        end, transport = super().limit_reached(), self._links.transport
        interrupted, late = transport.interrupts.raised is not None, end is End.TIME
        if end is End.ITERATIONS:
            return end
        if self._stopped:
            return End.CALLBACK
        if transport.size > 1:
            if self.iterations % POLL:
                return None
            interrupted, late = map(bool, self._links.reduce(maxima=[interrupted, late]))
        return End.INTERRUPTED if interrupted else End.TIME if late else None

    def _next(self, steps: Iterator[Step]) -> Step:
        with self._in_step():
            return next(steps)._replace(rounds=self._links.rounds)

    def _look(self, step: Step, tests: Any) -> End | None:
        with self._in_step():
            return super()._look(step, tests)

    @contextmanager
    def _in_step(self) -> Iterator[None]:
        """An exception inside an iteration leaves messages unsent, so it must end the solve on all ranks."""
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise Unsupported(f"An agent's factorisation failed: {error}. Check the scale of its data.") from None
        except KeyboardInterrupt as error:
            if self._links.transport.size == 1:
                raise
            raise _OutOfStep(error) from None

    def _wants_all(self) -> bool:
        return self._recording or self._calling

    def _show(self, step: Step, candidate: Point, residuals: Residuals) -> bool:
        if not self._calling:
            return super()._show(step, candidate, residuals)
        try:
            stop = super()._show(step, candidate, residuals)
        except KeyboardInterrupt as error:
            stop, self.pending = True, error
        self._stopped = self._links.anywhere(stop)
        return self._stopped
