"""The primal-dual method, set going: as published, or in stages between which its parameters adapt."""

from collections.abc import Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.anderson import Anderson
from cvxpd.algorithms.primal_dual import anchored_primal_dual, douglas_rachford, dual_step, primal_dual
from cvxpd.engine.methods.base import SaddleMethod, Step
from cvxpd.engine.methods.workspace import Workspace
from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.settings import PrimalDual, Unsupported
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array

RELAXATION = 1.5
SHORTEST_STAGE = 10
#: The most iterates that Anderson acceleration combines.
MEMORY = 20


class FixedPrimalDual(SaddleMethod[PrimalDual]):
    """With weights that stay as they are."""

    algorithm = PrimalDual
    theorem = (
        "Seidman, Fazlyab, Pappas and Preciado, Theorem 1: the average of t iterates has a gap of O(1/t), "
        "if multipliers exist."
    )

    def iterate(self, metric: Metric, start: Point) -> Iterator[Step]:
        return (_restarted if self.settings.adaptive else _published)(metric, start, self.settings)


class DouglasRachford(FixedPrimalDual):
    """In the exact metric, with new weights and a new factorisation for each stage.

    Near a solution the iteration is almost linear. On a polyhedron it spirals, and a long stage ends best on the mean
    of its later iterates. Elsewhere Anderson acceleration does better.
    """

    metrics, adaptive = ("exact",), (True,)

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        form, metric, weights, point, done = workspace.form, workspace.exact_metric(), workspace.weights(), start, 0
        if self.settings.alpha:
            weights.reset(level=1 / self.settings.alpha)
        polyhedral = all(block.function.polyhedral for block in form.joint.blocks)
        factor_cost = workspace.traits.solves_per_factorisation
        shortest = max(SHORTEST_STAGE, int((0.7 if polyhedral else 1.3) * factor_cost))
        weights.adapt(point)
        for stage in count():
            metric.follow(weights)
            D, length = weights.values, max(shortest, done // (20 if polyhedral else 10))
            if stage < 6 and not polyhedral and factor_cost < 3:  # The first weights are only a guess.
                length //= 2
            prox, settled = form.joint.prox(1 / D), np.zeros(D.size)
            advance = np.add if polyhedral else Anderson(D, min(length, MEMORY))
            v = point.u + point.subgradient / D
            u = prox(v) if point is start else point.u
            steps = douglas_rachford(prox, metric.projector(point), u, v, RELAXATION, advance)
            averaged = length // 2 if polyhedral and length >= 2 * SHORTEST_STAGE else 0
            for left, (u, v) in zip(range(length, 0, -1), steps):
                if left <= averaged:
                    settled += v / averaged
                yield Step(partial(_prox_point, u, v, D, form.n), stage)
            point = _prox_point(prox(settled), settled, D, form.n) if averaged else _prox_point(u, v, D, form.n)
            weights.adapt(point)
            done += length
            if (
                weights.collapsed and shortest < 1000
            ):  # Stages too short to show the dual's progress mislead the weights.
                point, shortest = start, 10 * shortest
                weights.reset()


def _published(metric: Metric, start: Point, settings: PrimalDual) -> Iterator[Step]:
    """An unset alpha gives beta = alpha when there is neither a smooth part nor augmentation."""
    alpha = settings.alpha or 1 / (metric.lipschitz + settings.rho * metric.norm + metric.norm**0.5)
    if dual_step(metric, alpha, settings.rho) <= 0:
        most = 1 / (metric.lipschitz + settings.rho * metric.norm)
        raise Unsupported(f"alpha={alpha:g} leaves no room for a dual step. With this rho it must be below {most:.3g}.")
    return (Step(metric.point) for _ in primal_dual(metric, *metric.enter(start), alpha, settings.rho))


def _restarted(metric: Metric, start: Point, settings: PrimalDual) -> Iterator[Step]:
    """Anchored steps, restarted from the last iterate after a share of the time so far, with the steps rebalanced."""
    (x, dual), done = metric.enter(start), 0
    level = 1 / settings.alpha if settings.alpha else metric.norm**0.5
    for stage in count():
        length, step = max(2 * SHORTEST_STAGE, done // 4), Step(metric.point, stage)
        for state in islice(anchored_primal_dual(metric, x, dual, 1 / (level + metric.lipschitz)), length):  # noqa: B007
            yield step
        level = metric.rebalanced(level, state[0] - x, state[1] - dual)
        if stage < 4:
            metric.refit()
        (x, dual), done = state, done + length


def _prox_point(u: Array, v: Array, weights: Array, n: int) -> Point:
    return Point.of(u, weights * (v - u), n)
