"""Homotopy smoothing, set going: as published, or in stages between which its parameters adapt."""

from collections.abc import Iterator
from itertools import count, islice

from cvxpd.algorithms.homotopy import averaged, homotopy, smoothing_stage
from cvxpd.engine.methods.base import SaddleMethod, Step
from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.metrics.matrix_free import Strong
from cvxpd.engine.settings import Homotopy
from cvxpd.engine.traits import Rule, Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point

SHORTEST_STAGE = 10
#: In the exact metric, shorter stages let the weights adapt sooner, and take more factorisations.
SHORTEST_EXACT_STAGE = 3


class FixedHomotopy(SaddleMethod[Homotopy]):
    """With weights that stay as they are."""

    algorithm = Homotopy
    theorem = (
        "Wei, Yu, Ling and Neely, Theorem 3.2: error eps after O(eps^(-2/(2+beta)) log(1/eps)) iterations, "
        "with their mu and T, if A'lambda is unique at the optimum and the dual has an error bound of exponent beta."
    )

    def refusal(self, traits: Traits) -> str | None:
        if self.metric == "exact" or traits.form.P is None:
            return super().refusal(traits)
        return (
            f"homotopy needs a prox of the whole objective, and quad_form has none in the {self.metric} metric. "
            "Use metric='exact' or algorithm='primal_dual'."
        )

    def guarantee(self, traits: Traits) -> str:
        if traits.form.compact:
            return super().guarantee(traits)
        return "None: the homotopy paper's bounds need a compact X. The stopping test checks the answer all the same."

    def iterate(self, metric: Metric, start: Point) -> Iterator[Step]:
        return (_restarted if self.settings.adaptive else _published)(metric, start, self.settings)


class DualAscent(FixedHomotopy):
    """For a strongly convex f, which needs no smoothing. A stage ends when momentum misleads."""

    metrics, adaptive = ("diagonal",), (True,)

    def refusal(self, traits: Traits) -> str | None:
        return None if traits.strongly_convex and self.settings == Homotopy() else "It needs smoothing."

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        metric = Strong(workspace.form, workspace.scales.weights)
        centre, dual = metric.scale(start)
        for stage in count():
            step = Step(metric.point, stage, 0.0)
            for t, state in enumerate(smoothing_stage(metric, centre, dual, metric.mu)):
                yield step
                previous, dual = dual, state.dual
                if t % 10 == 9 and metric.dual_inner(dual - state.ahead, dual - previous) < 0:
                    break


class ReweightedHomotopy(FixedHomotopy):
    """Each coordinate has its own smoothing, and the next centre is the last x, projected."""

    metrics, adaptive, reweights = ("exact",), (True,), True

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        (metric, weights), settings, point, done = workspace.adaptive_metric(self.rule), self.settings, start, 0
        factor_cost = metric.plan.factor_cost / workspace.traits.exact_step_cost(metric.plan)
        shortest = settings.stage_length or max(SHORTEST_EXACT_STAGE, int(factor_cost))
        level = settings.mu * shortest / 2 if settings.mu else 1.5
        if weights.inherited:
            weights.loosen()
        weights.adapt(start)
        for stage in count():
            length = max(shortest, done // 10)
            mu = level / length
            metric.refactor(weights, point, mu)
            step = Step(metric.point, stage, weights.level * mu, feedback=weights.set_residuals)
            for state in islice(smoothing_stage(metric, *metric.scale(point), mu), length):  # noqa: B007
                yield step
            residual = (state.ahead - state.dual) / (mu * weights.values)
            point, done = metric.unscale(state.x + residual, -state.dual), done + length
            weights.adapt(point if self.rule is Rule.MOVEMENT else metric.point(), residual)


def _published(metric: Metric, start: Point, settings: Homotopy) -> Iterator[Step]:
    """The paper's constants are too cautious to be defaults, so an unset mu_0 is 1 and an unset T is 500."""
    stages = homotopy(metric, *metric.scale(start), settings.mu or 1.0, settings.stage_length or 500)
    return (Step(metric.point, stage, mu) for stage, mu, _ in stages)


def _restarted(metric: Metric, start: Point, settings: Homotopy) -> Iterator[Step]:
    """Stages that grow with the time so far, with mu = 2 level / T and the level set by how far the iterates moved."""
    (centre, dual), done = metric.scale(start), 0
    shortest = settings.stage_length or SHORTEST_STAGE
    level = settings.mu * shortest / 4 if settings.mu else metric.norm**0.5
    for stage in count():
        length = max(shortest, done // 10)
        step = Step(metric.point, stage, 2 * level / length)
        for state, average in averaged(islice(smoothing_stage(metric, centre, dual, step.smoothing), length)):  # noqa: B007
            yield step
        level = metric.rebalanced(level, average - centre, state.dual - dual)
        centre, dual, done = average, state.dual, done + length
