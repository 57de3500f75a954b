"""The primal-dual method, set going: as published, or in stages between which its parameters adapt."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.primal_dual import anchored_primal_dual, douglas_rachford, dual_step, primal_dual
from cvxpd.algorithms.relaxation import Anderson, Relaxed
from cvxpd.engine.methods.base import SaddleMethod, Step
from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.metrics.exact import ExactMetric
from cvxpd.engine.settings import PrimalDual, Unsupported
from cvxpd.engine.traits import Rule
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array

SHORTEST_STAGE = 10
#: The most iterates that Anderson acceleration combines, and the iterations before it starts. Until then the weights
#: change too much for it to learn anything.
MEMORY, WARM_UP = 20, 10


class FixedPrimalDual(SaddleMethod[PrimalDual]):
    """With weights that stay as they are."""

    algorithm = PrimalDual
    theorem = (
        "Seidman, Fazlyab, Pappas and Preciado, Theorem 1: the average of t iterates has a gap of O(1/t), "
        "if multipliers exist."
    )

    def iterate(self, metric: Metric, start: Point) -> Iterator[Step]:
        if not self.settings.adaptive:
            return _published(metric, start, self.settings)
        return restarted(anchored_primal_dual, metric, start, self.settings, shortest=2 * SHORTEST_STAGE, growth=4)


class ADMM(FixedPrimalDual):
    """In the exact metric, with new weights and a new factorisation for each stage.

    Near a solution the iteration is almost linear. On a polyhedron it spirals, and a long stage ends best on the mean
    of its later iterates. Elsewhere Anderson acceleration does better.
    """

    metrics, adaptive, reweights = ("exact",), (True,), True

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        (metric, weights), function = workspace.adaptive_metric(self.rule), workspace.form.joint
        if self.settings.alpha:
            weights.reset(level=1 / self.settings.alpha)
        polyhedral = all(block.function.polyhedral for block in function.blocks)
        factor_cost = metric.plan.factor_cost / workspace.traits.exact_step_cost(metric.plan)
        shortest, growth = _stages(self.rule, polyhedral, factor_cost)
        gradient = np.where(function.plain, function.plain_gradient(start.u), start.subgradient)
        point = start = Point.of(start.u, gradient, workspace.form.n)
        # With these, a problem that has only quadratics and equations is solved at once.
        first, done = [np.where(function.plain & (function.curvature > 0), 2.0, 1.0)] * 2, 0
        if weights.inherited:  # If the active set has not changed, the old factorisation finishes at once.
            metric.refactor(weights, start)
            prox, (u, nu) = metric.primal.function.prox(1 / weights.values), metric.scale(start)
            steps = douglas_rachford(prox, metric.project, u, u - nu / weights.values, Relaxed(weights.values, first))
            # On a curved cone, only a problem that has hardly changed is done so soon, and one step shows that.
            for t, v, _ in islice(steps, 1 if self.rule is Rule.SHAPED else 2):
                yield Step(partial(_prox_point, metric, t, v), due=True)
            weights.loosen()
        weights.adapt(point)
        for stage in count():
            metric.refactor(weights, point)
            D, length, (t, nu) = weights.values, max(shortest, done // growth), metric.scale(point)
            prox, settled, v = metric.primal.function.prox(1 / D), np.zeros(D.size), t - nu / D
            advance: Callable[[Array, Array], Array] = Relaxed(D, first if stage == 0 else ())
            if not polyhedral and done >= WARM_UP:
                advance = Anderson(D, min(length, MEMORY), bold=self.rule is Rule.MOVEMENT)
            steps = douglas_rachford(prox, metric.project, prox(v) if point is start else t, v, advance)
            averaged = length // 2 if polyhedral and length >= 2 * SHORTEST_STAGE else 0
            for left, (t, v, residual) in zip(range(length, 0, -1), steps):  # noqa: B007
                if left <= averaged:
                    settled += v / averaged
                if left > 1:
                    yield Step(partial(_prox_point, metric, t, v), stage, feedback=weights.set_residuals)
            point = _prox_point(metric, t, v)
            yield Step(lambda: point, stage, closing=True, feedback=weights.set_residuals)  # noqa: B023
            if averaged:
                point = _prox_point(metric, prox(settled), settled)
            weights.adapt(point, residual)
            done += length
            if weights.collapsed and shortest < 1000:  # Stages too short to show the dual's progress mislead weights.
                point, shortest = start, 10 * shortest
                weights.reset()


def _stages(rule: Rule, polyhedral: bool, factor_cost: float) -> tuple[int, int]:
    """The shortest stage, and what the iterations so far are divided by for a longer one. The cost is in iterations."""
    if rule is Rule.MOVEMENT:
        return max(SHORTEST_STAGE, int((0.7 if polyhedral else 1.3) * factor_cost)), 20 if polyhedral else 10
    return int(np.clip(0.7 * factor_cost, 5, 30)), 15 if polyhedral or rule is Rule.SHAPED else 10


def _published(metric: Metric, start: Point, settings: PrimalDual) -> Iterator[Step]:
    """An unset alpha gives beta = alpha when there is neither a smooth part nor augmentation."""
    alpha = settings.alpha or 1 / (metric.lipschitz + settings.rho * metric.norm + metric.norm**0.5)
    if dual_step(metric, alpha, settings.rho) <= 0:
        most = 1 / (metric.lipschitz + settings.rho * metric.norm)
        raise Unsupported(f"alpha={alpha:g} leaves no room for a dual step. With this rho it must be below {most:.3g}.")
    return (Step(metric.point) for _ in primal_dual(metric, *metric.scale(start), alpha, settings.rho))


def restarted(
    recurrence: Callable[[Metric, Array, Array, float], Iterator[tuple[Array, Array]]],
    metric: Metric,
    start: Point,
    settings: PrimalDual,
    shortest: int,
    growth: int,
) -> Iterator[Step]:
    """Restarts from the last iterate after 1 / `growth` of the time so far, with the steps rebalanced."""
    (x, dual), done = metric.scale(start), 0
    level = 1 / settings.alpha if settings.alpha else metric.norm**0.5
    for stage in count():
        length, step = max(shortest, done // growth), Step(metric.point, stage)
        for state in islice(recurrence(metric, x, dual, 1 / (level + metric.lipschitz)), length):  # noqa: B007
            yield step
        level = metric.rebalanced(level, state[0] - x, state[1] - dual)
        if stage < 4:
            metric.refit()
        (x, dual), done = state, done + length


def _prox_point(metric: ExactMetric, t: Array, v: Array) -> Point:
    return metric.unscale(t, metric.primal.weights * (v - t))
