"""The driver for several ranks: whatever would stop one of them is put to all, so that they stop together."""

from collections.abc import Iterator

import numpy as np

from cvxpd.engine.driver.judge import End
from cvxpd.engine.driver.loop import Driver, Observer
from cvxpd.engine.driver.stopping import Residuals
from cvxpd.engine.methods.base import Step
from cvxpd.engine.settings import Settings, Unsupported
from cvxpd.forms import Point
from cvxpd.network.links import Links

#: Ranks compare their clocks, and ask each other about Ctrl-C, once in so many iterations.
POLL = 10


class Lockstep(Driver):
    def __init__(
        self, settings: Settings, observer: Observer, started: float, links: Links, recording: bool, calling: bool
    ) -> None:
        """`recording` and `calling` say whether any rank keeps a history or has a callback."""
        super().__init__(settings, observer, started)
        self._links, self._recording, self._calling, self._stopped = links, recording, calling, False

    def limit_reached(self) -> End | None:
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
        try:
            return next(steps)._replace(rounds=self._links.rounds)
        except np.linalg.LinAlgError as error:  # The driver would go on to the next attempt, but on this rank alone.
            raise Unsupported(f"An agent's factorisation failed: {error}. Check the scale of its data.") from None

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
