"""The quasi-Newton method, set going on a form that has no constraint beyond X, and so needs no queues."""

from collections.abc import Iterator
from functools import partial

from cvxpd.algorithms.quasi_newton import quasi_newton
from cvxpd.engine.methods.base import Step
from cvxpd.engine.methods.virtual_queue import Queues, pivoting_descent
from cvxpd.engine.metrics.oracles import DiagonalOracle, HessianBoundOracle
from cvxpd.engine.settings import VirtualQueue
from cvxpd.engine.termination.schedule import CheckSchedule
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import CompositeForm, Point

#: The steps that are remembered: as many as make up so many numbers, within limits. More of them save iterations, and
#: make each one dearer.
HISTORY, LEAST_MEMORY, MOST_MEMORY = 40_000, 6, 25
#: A barrier's curvature changes without bound, so after so many iterations a product is spent on new weights.
REWEIGH = 20


class DiagonalDescent(Queues):
    """For a smooth objective with kinks and bounds on single variables."""

    def refusal(self, traits: Traits) -> str | None:
        return None if traits.kinked else "It is not smooth apart from kinks and bounds on single variables."

    def splits(self, traits: Traits) -> bool:
        return False

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        assert workspace.traits.kinked is not None
        yield from descent(DiagonalOracle(workspace.traits.kinked, workspace.scales, start.x), self.settings)


class ExactDescent(Queues):
    """The metric is a bound on the whole Hessian, in which the first step solves a quadratic problem."""

    metrics = ("exact",)

    def refusal(self, traits: Traits) -> str | None:
        fault = "virtual_queue takes gradient steps and has no exact metric for this model. Use metric='auto'."
        return None if traits.has_exact_steps else fault

    def iterate(self, form: CompositeForm, workspace: Workspace, start: Point) -> Iterator[Step]:
        if form.linear.f.plain.all() and (kinked := workspace.traits.kinked):
            return descent(
                HessianBoundOracle(kinked, workspace.scales, start.x, workspace.exact_metric()), self.settings
            )
        return pivoting_descent(form, workspace.hessian(form), start, self.settings)


def descent(problem: DiagonalOracle, settings: VirtualQueue) -> Iterator[Step]:
    schedule, length = CheckSchedule(), 0.5 / settings.alpha if settings.alpha else 1.0
    memory = min(max(HISTORY // problem.steps.size, LEAST_MEMORY), MOST_MEMORY)
    for done, (sample, residual) in enumerate(quasi_newton(problem, problem.first, length, memory), start=1):
        yield Step(partial(problem.point, sample), due=schedule.due(residual), feedback=schedule.set_residuals)
        if problem.form.has_barriers and done % REWEIGH == 0:
            problem.reweigh(sample)
