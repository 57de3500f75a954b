"""The driver for several ranks: whatever would stop one of them is put to all, so that they stop together."""

from cvxpd.engine.dispatch import Leg
from cvxpd.engine.driver import Driver, End, Observer, Step
from cvxpd.engine.settings import Settings
from cvxpd.engine.stopping import Residuals
from cvxpd.network.links import Links

#: Ranks compare their clocks, and ask each other about Ctrl-C, once in so many iterations.
POLL = 10


class Lockstep(Driver):
    """It is its own observer, and stands before the real one to share out a callback's wish to stop."""

    def __init__(
        self, settings: Settings, observer: Observer, started: float, links: Links, recording: bool, calling: bool
    ) -> None:
        """`recording` and `calling` say whether any rank keeps a history or has a callback."""
        super().__init__(settings, self, started)
        self._inner, self._links, self._calling = observer, links, calling
        self.wants_all = bool(recording or calling)
        #: What this rank's callback raised. It stops the solve in order, and is for the caller to raise afterwards.
        self.pending: BaseException | None = None
        self._stopped = False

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

    def begin(self, leg: Leg) -> None:
        self._inner.begin(leg)

    def __call__(self, iteration: int, step: Step, candidate: object, residuals: Residuals) -> bool:
        if not self._calling:
            return self._inner(iteration, step, candidate, residuals)
        try:
            stop = self._inner(iteration, step, candidate, residuals)
        except (Exception, KeyboardInterrupt) as error:
            stop, self.pending = True, error
        self._stopped = self._links.anywhere(stop)
        return self._stopped
