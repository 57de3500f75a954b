"""The tests of one run on a network. Each keeps its iterate while its numbers travel, and the iterations go on.

All of it depends on iteration counts and on what sweeps have delivered, so all ranks decide alike, in the same round.
"""

from collections import deque
from math import inf, nan
from typing import NamedTuple

from cvxpd.engine.driver.run_tests import supersedes
from cvxpd.engine.methods.base import Step
from cvxpd.engine.termination.results import End, Residuals, Result
from cvxpd.forms import Point
from cvxpd.network.comm.sweep import Background, Inquiry
from cvxpd.network.solver.certificates import find_certificate
from cvxpd.network.solver.termination import NetworkTermination

#: Tests are this many iterations apart, or this share of all so far if that is more. Closer ones end the solve sooner,
#: and cost arithmetic, bytes and, while they are under way, memory.
LEAST_SPACING, SPACING = 4, 1 / 12
#: A certificate is sought each time that the iterations have grown by this factor, and by this number.
SEARCH_GROWTH, SEARCH_SPACING = 1.25, 20
#: A run with an error below this gets twice its budget.
PROMISING = 30.0


class Tested(NamedTuple):
    iteration: int
    step: Step
    candidate: Point
    residuals: Residuals


class Checks:
    def __init__(self, termination: NetworkTermination, start: Point, budget: float) -> None:
        self._termination, self._links, self._budget = termination, termination.network.links, budget
        self._iteration, self._last_test, self._next_test = 0, 0, 1
        #: What is under way. Each gives the result of the run, or None.
        self._tests: deque[Background[Result | None]] = deque()
        self._searches: deque[Background[Result | None]] = deque()
        #: The tests that have come back since the driver last emptied this list.
        self.arrived: list[Tested] = []
        #: The best candidate so far. A starting point comes from no prox, so its residuals would prove nothing.
        self.best = Result(End.STALLED, start, Residuals(nan, inf, inf, inf, inf))
        self._least_error = inf
        self.has_stalled = False
        #: The test at which a certificate was last considered.
        self._searched: Tested | None = None
        self._has_failed_agreement = False

    def after(self, step: Step, iteration: int) -> Result | None:
        """Start a test of this step if one is due, and act on those that have come back."""
        self._iteration += 1
        if self._iteration >= self._next_test:
            self._start(step, iteration)
        return self._first_result(self._tests) or self._first_result(self._searches)

    def close(self, step: Step | None, iteration: int) -> Result | None:
        """The iterations have ended, with this step if it is whole. Wait for its test and for the earlier ones."""
        if step and self._last_test < self._iteration:
            self._start(step, iteration)
        while self._tests:
            sweeps = [test.needs for test in self._tests if test.needs]
            if sweeps:
                self._links.wait(max(sweeps, key=lambda sweep: sweep.due))
            if result := self._first_result(self._tests):
                return result
        return None

    def _start(self, step: Step, iteration: int) -> None:
        self._last_test = self._iteration
        self._next_test = self._iteration + max(LEAST_SPACING, int(SPACING * self._iteration))
        self._termination.latest = candidate = step.candidate()
        self._tests.append(Background(self._test(step, candidate, iteration, self._iteration)))

    def _first_result(self, inquiries: deque[Background[Result | None]]) -> Result | None:
        """Each is out of the queue while it runs, so that Ctrl-C cannot leave a broken one in it."""
        for _ in range(len(inquiries)):
            if not (inquiry := inquiries.popleft()).is_done(self._links.now):
                inquiries.append(inquiry)
            elif inquiry.answer:
                return inquiry.answer
        return None

    def _test(self, step: Step, candidate: Point, iteration: int, of_run: int) -> Inquiry[Result | None]:
        termination, agreed = self._termination, None
        residuals = yield from termination.screen(candidate)
        if residuals.error <= 1:
            # The first point to get this far nearly always passes, so further iterations would only waste arithmetic.
            agreement = termination.agreement(candidate, residuals.allowed_gap)
            agreed = (yield from agreement) if self._has_failed_agreement else self._links.finish(agreement)
            residuals, self._has_failed_agreement = agreed.residuals, True
        self.arrived.append(tested := Tested(iteration, step, candidate, residuals))
        if agreed and residuals.error <= 1:
            return agreed
        if not residuals.primal + residuals.dual < inf:
            return Result(End.FAILED, self.best.candidate, self.best.residuals)
        self._least_error = min(self._least_error, residuals.error)
        if supersedes(residuals.error, self._least_error):
            self.best = Result(End.STALLED, candidate, residuals)
        # Early residuals cannot predict the iterations needed, since data take many rounds to cross the network.
        self.has_stalled |= of_run >= self._budget * (1 if residuals.error > PROMISING else 2)
        self._consider_search(tested)
        return None

    def _consider_search(self, tested: Tested) -> None:
        """Without a solution one residual cannot vanish, so a certificate is sought if either has failed to halve."""
        earlier, last = self._searched, self._searched.iteration if self._searched else 0
        if tested.iteration < max(SEARCH_GROWTH * last, last + SEARCH_SPACING):
            return
        self._searched, now = tested, tested.residuals
        if earlier and (now.primal > earlier.residuals.primal / 2 or now.dual > earlier.residuals.dual / 2):
            self._searches.append(Background(self._search(tested, earlier.candidate)))

    def _search(self, tested: Tested, earlier: Point) -> Inquiry[Result | None]:
        certified = yield from find_certificate(self._termination.network, tested.candidate, earlier)
        return certified and Result(*certified, tested.residuals)
