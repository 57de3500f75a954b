"""The primal-dual hybrid gradient method (PDHG): as published, or restarted with a primal weight that adapts."""

from collections.abc import Iterator

from cvxpd.algorithms.primal_dual import anchored_primal_dual, dual_step, primal_dual, relaxed_primal_dual
from cvxpd.engine.methods.base import Step
from cvxpd.engine.methods.stages import RestartedMethod, Stage
from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.settings import PrimalDual, Unsupported
from cvxpd.engine.traits import Traits
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array


class PDHG(RestartedMethod[PrimalDual]):
    """Adaptively, each stage is Halpern's iteration, anchored at the stage's start."""

    name = "pdhg"
    algorithm = PrimalDual
    citation = (
        "The primal-dual hybrid gradient method of Chambolle and Pock (2011), in the form of Seidman, Fazlyab, Pappas "
        "and Preciado, which the chebyshev metric accelerates."
    )
    theorem = (
        "The average of t iterates has a gap of O(1/t), if multipliers exist (Seidman et al., Theorem 1, for "
        "consensus, and Chambolle and Pock, 2016, in general)."
    )
    shortest_stage = 20
    growth = 4
    refits = 4

    @property
    def given_weight(self) -> float | None:
        return self.settings.alpha and 1 / self.settings.alpha

    def stage(self, metric: Metric, x: Array, dual: Array, weight: float, length: int) -> Stage:
        return Stage(anchored_primal_dual(metric, x, dual, 1 / (weight + metric.lipschitz)))

    def published(self, metric: Metric, start: Point) -> Iterator[Step]:
        """An unset alpha gives beta = alpha when there is neither a smooth part nor augmentation."""
        rho = self.settings.rho
        curvature = metric.lipschitz + rho * metric.norm
        alpha = self.settings.alpha or 1 / (curvature + metric.norm**0.5)
        if dual_step(metric, alpha, rho) <= 0:
            raise Unsupported(
                f"alpha={alpha:g} leaves no room for a dual step. With this rho it must be below {1 / curvature:.3g}."
            )
        return (Step(metric.point) for _ in primal_dual(metric, *metric.scale(start), alpha, rho))


class OverRelaxedPDHG(PDHG):
    """For imaging models: an implicit operator, and functions that are not all polyhedral.

    On a linear program the iterates circle the solution, which Halpern's anchor damps. Curvature damps them too, and
    the anchor then only slows the iteration, so this variant has none.
    """

    metrics = ("diagonal",)
    adaptive = (True,)
    shortest_stage = 10
    growth = 8

    def refusal(self, traits: Traits) -> str | None:
        form = traits.form
        linear_program = form.P is None and not form.joint.curved and traits.polyhedral
        return "The anchored steps suit this model better." if form.is_explicit or linear_program else None

    def stage(self, metric: Metric, x: Array, dual: Array, weight: float, length: int) -> Stage:
        return Stage(relaxed_primal_dual(metric, x, dual, 1 / (weight + metric.lipschitz)))
