"""One solve of a network form, from the plan to the agreed answer. All ranks go through it in step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np
from cvxpy import SolverError

from cvxpd.engine.dispatch import Leg
from cvxpd.engine.driver import Driver, End, Ending, Step
from cvxpd.engine.settings import Homotopy, PrimalDual, Settings, Unfit
from cvxpd.engine.weights import Weights
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.systems import Recipe, direct_recipe
from cvxpd.network import runs
from cvxpd.network.form import NetworkForm
from cvxpd.network.gossip import Gossip
from cvxpd.network.judge import Agreement, NetworkJudge, Settle
from cvxpd.network.metrics import Projecting, Stepping

#: The iterations that the papers' cheap steps get before agents start to solve their own terms exactly.
PATIENCE = 500


@dataclass(frozen=True)
class NetworkOutcome:
    #: In its candidate each agent still has its own copy.
    ending: Ending[Point]
    legs: tuple[Leg, ...]
    #: None if the problem has no solution.
    agreement: Agreement | None


def solve(
    network: NetworkForm, plain: Gossip, settings: Settings, driver: Driver, start: Array, settle: Settle | None
) -> NetworkOutcome:
    """`plain` is the gossip of the scalar metric."""
    outcome = _Solve(network, plain, settings).follow_plan(driver, start, settle)
    if outcome.ending.end is not End.DESCENT:
        return outcome
    # A ray proves nothing about a problem that has no feasible point.
    question = replace(network, local=network.local.without_objective())
    automatic = replace(settings, algorithm=None, metric="auto")
    answer = _Solve(question, plain, automatic).follow_plan(driver, np.zeros(start.size), None)
    return outcome if answer.ending.end is End.OPTIMAL else replace(answer, legs=outcome.legs)


def first_leg(network: NetworkForm, plain: Gossip, settings: Settings) -> Leg:
    return next(_Solve(network, plain, settings).plan())[0]


class _Solve:
    def __init__(self, network: NetworkForm, plain: Gossip, settings: Settings) -> None:
        self.network, self.form, self.links, self.settings = network, network.local, network.links, settings
        algorithm, metric = settings.algorithm, settings.metric
        if algorithm is not None and not isinstance(algorithm, Homotopy | PrimalDual):
            raise Unfit(f"{algorithm.name} does not run on a network. Use 'homotopy', 'primal_dual' or 'chebyshev'.")
        degree, self.adaptive = (algorithm.degree, algorithm.adaptive) if algorithm else (None, True)
        if degree and metric not in ("auto", "chebyshev"):
            raise Unfit(f"A degree belongs to the Chebyshev metric, but metric={metric!r} was asked for. Drop one.")
        self.metric = metric if metric != "auto" else "chebyshev" if degree or self.adaptive else "scalar"
        self.gossip = Gossip.exact(self.links) if self.metric == "exact" else plain
        if self.metric == "chebyshev":
            self.gossip = plain.accelerated(self.links, degree)

    def follow_plan(self, driver: Driver, start: Array, settle: Settle | None) -> NetworkOutcome:
        judge, legs, point = NetworkJudge(self.network, self.settings, settle), [], self.network.start(start)
        for leg, stepping in self.plan():
            legs.append(leg)
            if driver.observer:
                driver.observer.begin(leg)
            ending = driver.run(self._steps(leg, stepping, point), judge, point, leg.patience)
            point = ending.candidate
            if ending.end not in (End.STALLED, End.FAILED):
                break
        if ending.end in (End.INFEASIBLE, End.DESCENT, End.FAILED):
            return NetworkOutcome(ending, tuple(legs), None)
        if not self.adaptive and judge.latest:  # To pick the best iterate would be to look at the whole network.
            point = judge.latest
        agreement = judge.agreement(point)
        return NetworkOutcome(Ending(ending.end, point, agreement.residuals), tuple(legs), agreement)

    def plan(self) -> Iterator[tuple[Leg, bool]]:
        """The legs to try in turn, and whether each takes the papers' steps."""
        form, forced = self.form, self.settings.algorithm
        smooth = not form.h.boxed.any() and all(block.function.lipschitz < inf for block in form.h.blocks)
        coupled, rough = self.links.reduce(maxima=[form.m or form.P is not None, not smooth])
        patience, G = PATIENCE if self.adaptive else inf, f"and they gossip by {self.gossip.description}"
        if not coupled:
            reason = f"every agent's cost has a prox, {G}"
            yield Leg(forced or Homotopy(), self.metric, reason, patience), True
        elif not rough and isinstance(forced, PrimalDual):
            yield Leg(forced, self.metric, f"the costs are smooth plus prox terms, {G}", patience), True
        else:
            yield Leg(forced or PrimalDual(), self.metric, f"agents solve their own equations exactly, {G}"), False
            return
        if self.adaptive:
            yield Leg(forced or PrimalDual(), self.metric, "steps with even weights stalled"), False

    def _steps(self, leg: Leg, stepping: bool, start: Point) -> Iterator[Step[Point]]:
        assert isinstance(leg.algorithm, Homotopy | PrimalDual)
        try:
            if stepping:
                steps = runs.scheduled(Stepping(self.network, self.gossip, self.adaptive), start, leg.algorithm)
            else:
                steps = self._projecting(leg.algorithm, start)
            for step in steps:
                yield step._replace(rounds=self.links.rounds)
        except np.linalg.LinAlgError as error:  # The driver would go on to the next leg, but on this rank alone.
            raise SolverError(f"An agent's factorisation failed: {error}. Check the scale of its data.") from None

    def _projecting(self, algorithm: Homotopy | PrimalDual, start: Point) -> Iterator[Step[Point]]:
        metric, copies = Projecting(self.network, self.gossip, self._recipe), self.network.copies
        own = Weights(self.form, self.network.local_units)
        if not self.adaptive:
            metric.reweigh(own.even(), np.ones(copies.shape[1]))
            return runs.scheduled(metric, start, algorithm)
        W = np.exp(self.links.mean(np.log(self.network.units.weights[copies])))
        return runs.reweighted(metric, own, W, start, algorithm)

    @cached_property
    def _recipe(self) -> Recipe | None:
        form = self.form
        if not form.m and form.P is None:
            return None
        recipe = direct_recipe(form.K, form.P, thorough=True)
        if recipe is None:
            raise Unfit("The agents' factorisations would not fit in memory. Spread the agents over more ranks.")
        return recipe
