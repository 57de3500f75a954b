"""Two reasons not to adapt the penalties, which only the whole network can see. A sweep reports them a stage late."""

from cvxpd.network.comm.sweep import Background
from cvxpd.network.solver.form import NetworkForm
from cvxpd.network.solver.penalties import NetworkPenalties

#: A primal weight above RUNAWAY suggests that the multipliers diverge, as on an infeasible problem. A certificate needs
#: fixed penalties, so they are then held until the iterations have grown by the factor HOLD. A smaller factor resumes
#: sooner on a problem that was only badly scaled.
RUNAWAY, HOLD = 1e6, 4
#: No penalty rises while the largest violation is below this share of the point's size. At a vertex all would rise
#: without end, and each rise multiplies the dual residual. A violation that stands still needs larger ones, so the
#: brake is released unless that halves as the iterations double.
SETTLED = 1e-3


class Brakes:
    def __init__(self, network: NetworkForm) -> None:
        self._links, self._typical_size = network.links, network.scales.primal
        self._sweep: Background[list[float]] | None = None
        #: The iteration and the violation when the brake on rises was last put on or reviewed.
        self._reviewed: tuple[int, float] | None = None
        #: The iteration until which no penalty changes, and whether any may rise.
        self.held_until, self.may_rise = 0, True

    def ask(self, penalties: NetworkPenalties) -> None:
        """Start a sweep about the last update, unless one is under way."""
        maxima = [penalties.local.primal_weights.max(), penalties.violation, penalties.point_size]
        self._sweep = self._sweep or Background(self._links.reduce(maxima=maxima))

    def read(self, iteration: int) -> None:
        """Act on the sweep, if it has arrived."""
        if self._sweep and self._sweep.is_done(self._links.now):
            (weight, violation, size), self._sweep = self._sweep.answer, None
            self.held_until = HOLD * iteration if weight > RUNAWAY else 0
            if violation > SETTLED * min(size, self._typical_size):
                self.may_rise, self._reviewed = True, None
            elif self._reviewed is None or iteration >= 2 * self._reviewed[0]:
                self.may_rise = self._reviewed is not None and violation > self._reviewed[1] / 2
                self._reviewed = iteration, violation
