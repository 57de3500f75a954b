"""ADMM as a method of the planner's table. `admm_iteration.py` has its recurrence."""

from collections.abc import Iterator

from cvxpd.engine.methods.admm_iteration import ADMMIteration
from cvxpd.engine.methods.base import NO_FACTORISATION, Method, Step
from cvxpd.engine.settings import PrimalDual
from cvxpd.engine.traits import Rule, Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point


def _stage_rule(rule: Rule, polyhedral: bool, factor_cost: float) -> tuple[int, int]:
    """The shortest stage and a divisor. A stage has max(shortest, iterations so far / divisor) iterations.

    `factor_cost` is in iterations, so a stage about that long spends as much on iterating as on factoring.
    The numbers are measured. Shorter stages adapt the penalties sooner, and factor more often. Polyhedral models
    gain most by that, since their penalties only have to find the active set. The rule on movements needs the
    longest stages, since it reads differences over a whole stage.
    """
    if rule is Rule.MOVEMENT and polyhedral:
        return max(10, int(0.7 * factor_cost)), 20
    if rule is Rule.MOVEMENT:
        return max(10, int(1.3 * factor_cost)), 10
    shortest = int(min(max(0.7 * factor_cost, 5), 30))
    if rule is Rule.CONE_SCALED:
        return shortest, 20
    return shortest, 15 if polyhedral else 10


class ADMM(Method[PrimalDual]):
    """What the primal-dual method becomes in the exact metric."""

    name = "admm"
    algorithm = PrimalDual
    citation = (
        "The alternating direction method of multipliers, as Douglas-Rachford splitting (Douglas and Rachford, 1956; "
        "Lions and Mercier, 1979), with Anderson acceleration (1965) unless the model is polyhedral."
    )
    metrics = ("exact",)
    adapts_penalties = True

    def refusal(self, traits: Traits) -> str | None:
        return NO_FACTORISATION if traits.factorisation is None else None

    def guarantee(self, traits: Traits) -> str:
        return (
            "None for this version, whose penalties adapt. The stopping test checks its answer. With a fixed penalty "
            "and no acceleration, ADMM converges if multipliers exist (Eckstein and Bertsekas, 1992)."
        )

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        kkt, penalties = workspace.adaptive_metric(self.rule)
        polyhedral, alpha = workspace.traits.polyhedral, self.settings.alpha
        factor_cost = kkt.plan.factor_cost / workspace.traits.exact_step_cost(kkt.plan)
        iteration = ADMMIteration(
            kkt,
            penalties,
            start,
            *_stage_rule(self.rule, polyhedral, factor_cost),
            polyhedral,
            regularised=self.rule is not Rule.MOVEMENT,
            # One step shows that a problem has not changed. With a cone scaling no other is done in two.
            trial_length=1 if workspace.is_unchanged or self.rule is Rule.CONE_SCALED else 2,
            primal_weight=1 / alpha if alpha else 0.0,
        )
        while True:
            yield iteration.run(1, 1)
