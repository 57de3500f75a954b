"""Homotopy smoothing: as published, or in stages whose smoothing adapts. With no smoothing it is dual ascent."""

from collections.abc import Iterator
from itertools import count, islice
from typing import ClassVar

from cvxpd.algorithms.homotopy import averaged, homotopy, smoothing_stage
from cvxpd.engine.methods.base import Method, Step
from cvxpd.engine.methods.stages import RestartedMethod, Stage, stage_lengths
from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.metrics.exact import ExactMetric
from cvxpd.engine.settings import Homotopy
from cvxpd.engine.traits import Rule, Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array


class FixedHomotopy(RestartedMethod[Homotopy]):
    """With one smoothing mu for all coordinates. Each stage is centred on the last one's average."""

    name = "homotopy"
    algorithm = Homotopy
    citation = "Primal-dual homotopy smoothing, of Wei, Yu, Ling and Neely (2018)."
    theorem = (
        "Error eps after O(eps^(-2/(2+beta)) log(1/eps)) iterations, with the paper's mu and T, if A'lambda is unique "
        "at the optimum and the dual has an error bound of exponent beta (Wei et al., Theorem 3.2)."
    )
    shortest_stage = 10
    growth = 10
    #: A stage of length T with the primal weight w has mu = smoothing_factor * w / T.
    smoothing_factor: ClassVar[float] = 2.0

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

    @property
    def given_weight(self) -> float | None:
        """As in the paper, the first stage runs with half of the given mu."""
        return self.settings.mu and self.settings.mu * self.shortest / (2 * self.smoothing_factor)

    def stage(self, metric: Metric, x: Array, dual: Array, weight: float, length: int) -> Stage:
        mu = self.smoothing_factor * weight / length
        states = averaged(smoothing_stage(metric, x, dual, mu))
        return Stage(((average, state.dual) for state, average in states), mu)

    def published(self, metric: Metric, start: Point) -> Iterator[Step]:
        """The paper's constants are too cautious to be defaults, so an unset mu_0 is 1 and an unset T is 500."""
        states = homotopy(metric, *metric.scale(start), self.settings.mu or 1.0, self.settings.stage_length or 500)
        return (Step(metric.point, stage, mu) for stage, mu, _ in states)


class ReweightedHomotopy(FixedHomotopy):
    """In the exact metric: each coordinate's smoothing is mu times its penalty, which adapts as in ADMM.

    The next centre is the last x, projected onto Ax = b.
    """

    metrics = ("exact",)
    adaptive = (True,)
    adapts_penalties = True
    shortest_stage = 3

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        projection, penalties = workspace.adaptive_metric(self.rule)
        kkt = ExactMetric(projection)
        factor_cost = projection.plan.factor_cost / workspace.traits.exact_step_cost(projection.plan)
        shortest = self.settings.stage_length or max(self.shortest_stage, int(factor_cost))
        mu_times_length = self.settings.mu * shortest / 2 if self.settings.mu else 1.5
        if penalties.inherited:
            penalties.moderate()
        point = start
        penalties.adapt(point)
        for stage, length in enumerate(stage_lengths(shortest, self.growth)):
            mu = mu_times_length / length
            kkt.refactor(penalties, point, mu)
            step = Step(kkt.point, stage, penalties.primal_weight * mu, feedback=penalties.set_residuals)
            for state in islice(smoothing_stage(kkt, *kkt.scale(point), mu), length):  # noqa: B007
                yield step
            residual = (state.extrapolated - state.dual) / (mu * penalties.values)  # From x to its projection.
            point = projection.unscaled(state.x + residual, -state.dual)
            penalties.adapt(point if self.rule is Rule.MOVEMENT else kkt.point(), residual)


class DualAscent(Method[Homotopy]):
    """For a strongly convex f, whose dual function is smooth as it is: a stage of homotopy with no smoothing.

    Every tenth iteration it restarts if the last gradient step opposed the momentum.

    Total-variation denoising of an image too large to factor cheaply solves about 3 times as fast with it.
    """

    name = "dual_ascent"
    algorithm = Homotopy
    citation = (
        "Accelerated proximal gradient ascent on the dual function (Beck and Teboulle, 2014), with the restarts of "
        "O'Donoghue and Candes (2015)."
    )
    metrics = ("diagonal",)

    def refusal(self, traits: Traits) -> str | None:
        return None if traits.strongly_convex and self.settings == Homotopy() else "It needs smoothing."

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        from cvxpd.engine.metrics.matrix_free import StronglyConvex

        metric = StronglyConvex(workspace.form, workspace.scales.penalties)
        centre, dual = metric.scale(start)
        for stage in count():
            step = Step(metric.point, stage, 0.0, preview=metric.preview)
            for t, state in enumerate(smoothing_stage(metric, centre, dual, metric.mu)):
                yield step
                previous, dual = dual, state.dual
                if t % 10 == 9 and metric.dual_inner(dual - state.extrapolated, dual - previous) < 0:
                    break
