"""The methods for Ax = b, set going: as published, or in stages between which their parameters adapt."""

from collections.abc import Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.anderson import Anderson
from cvxpd.algorithms.homotopy import homotopy, smoothing_stage
from cvxpd.algorithms.primal_dual import anchored_primal_dual, douglas_rachford, dual_step, primal_dual
from cvxpd.engine.driver import Step
from cvxpd.engine.metrics import Exact, Metric, Strong
from cvxpd.engine.settings import Homotopy, PrimalDual, Unfit
from cvxpd.engine.weights import LEVEL_STEP, Weights
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array

RELAXATION = 1.5
SHORTEST_STAGE = 10
#: The most iterates that Anderson acceleration combines.
MEMORY = 20


def published_homotopy(metric: Metric, start: Point, settings: Homotopy) -> Iterator[Step[Point]]:
    """The paper's constants are too cautious to be defaults, so an unset mu_0 is 1 and an unset T is 500."""
    stages = homotopy(metric, *metric.enter(start), settings.mu or 1.0, settings.stage_length or 500)
    return (Step(metric.point, stage, mu) for stage, mu, _ in stages)


def published_primal_dual(metric: Metric, start: Point, settings: PrimalDual) -> Iterator[Step[Point]]:
    """An unset alpha gives beta = alpha when there is neither a smooth part nor augmentation."""
    alpha = settings.alpha or 1 / (metric.lipschitz + settings.rho * metric.norm + metric.norm**0.5)
    if dual_step(metric, alpha, settings.rho) <= 0:
        most = 1 / (metric.lipschitz + settings.rho * metric.norm)
        raise Unfit(f"alpha={alpha:g} leaves no room for a dual step. With this rho it must be below {most:.3g}.")
    return (Step(metric.point) for _ in primal_dual(metric, *metric.enter(start), alpha, settings.rho))


def reweighted_primal_dual(metric: Exact, weights: Weights, start: Point, step_ticks: float) -> Iterator[Step[Point]]:
    """Douglas-Rachford splitting, with new weights and a new factorisation for each stage.

    Near a solution the iteration is almost linear. On a polyhedron it spirals, and a long stage ends best on the mean
    of its later iterates. Elsewhere Anderson acceleration does better.
    """
    form, point, done = metric.form, start, 0
    polyhedral = all(block.function.polyhedral for block in form.joint.blocks)
    factor_cost = metric.recipe.factor_ticks / step_ticks
    shortest = max(SHORTEST_STAGE, int((0.7 if polyhedral else 1.3) * factor_cost))
    weights.adapt(point)
    for stage in count():
        _refactor(metric, weights)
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
        if weights.collapsed and shortest < 1000:  # Stages too short to show the dual's progress mislead the weights.
            point, shortest = start, 10 * shortest
            weights.reset()


def dual_ascent(metric: Strong, start: Point) -> Iterator[Step[Point]]:
    """The homotopy method for a strongly convex f, which needs no smoothing. A stage ends when momentum misleads."""
    centre, dual = metric.enter(start)
    for stage in count():
        step = Step(metric.point, stage, 0.0)
        for t, state in enumerate(smoothing_stage(metric, centre, dual, metric.mu)):
            yield step
            previous, dual = dual, state.dual
            if t % 10 == 9 and metric.dual_inner(dual - state.ahead, dual - previous) < 0:
                break


def restarted_primal_dual(metric: Metric, start: Point, settings: PrimalDual) -> Iterator[Step[Point]]:
    """Anchored steps, restarted from the last iterate after a share of the time so far, with the steps rebalanced."""
    (x, dual), done = metric.enter(start), 0
    level = 1 / settings.alpha if settings.alpha else metric.norm**0.5
    for stage in count():
        length, step = max(2 * SHORTEST_STAGE, done // 4), Step(metric.point, stage)
        for state in islice(anchored_primal_dual(metric, x, dual, 1 / (level + metric.lipschitz)), length):  # noqa: B007
            yield step
        level = _rebalanced(level, metric, state[0] - x, state[1] - dual)
        if stage < 4:
            metric.refit()
        (x, dual), done = state, done + length


def restarted_homotopy(metric: Metric, start: Point, settings: Homotopy) -> Iterator[Step[Point]]:
    """Stages that grow with the time so far, with mu = 2 level / T and the level set by how far the iterates moved."""
    (centre, dual), done = metric.enter(start), 0
    shortest = settings.stage_length or SHORTEST_STAGE
    level = settings.mu * shortest / 4 if settings.mu else metric.norm**0.5
    for stage in count():
        length = max(shortest, done // 10)
        step = Step(metric.point, stage, 2 * level / length)
        for state in islice(smoothing_stage(metric, centre, dual, step.smoothing), length):  # noqa: B007
            yield step
        level = _rebalanced(level, metric, state.average - centre, state.dual - dual)
        centre, dual, done = state.average, state.dual, done + length


def reweighted_homotopy(
    metric: Exact, weights: Weights, start: Point, settings: Homotopy, step_ticks: float
) -> Iterator[Step[Point]]:
    """In the exact metric each coordinate has its own smoothing, and the next centre is the last x, projected."""
    (centre, dual), done = metric.enter(start), 0
    shortest = settings.stage_length or max(4, int(metric.recipe.factor_ticks / step_ticks))
    level = settings.mu * shortest / 2 if settings.mu else 1.5
    weights.adapt(start)
    for stage in count():
        _refactor(metric, weights)
        length = max(shortest, done // 10)
        step = Step(metric.point, stage, weights.level * level / length)
        for state in islice(smoothing_stage(metric, centre, dual, level / length), length):  # noqa: B007
            yield step
        centre = state.x - (state.dual - state.ahead) / (level / length * weights.values)
        dual, done = state.dual, done + length
        weights.adapt(Point.of(centre, -dual, metric.form.n))


def _rebalanced(level: float, metric: Metric, primal_move: Array, dual_move: Array) -> float:
    """Halfway, on a logarithmic scale, to the ratio of dual to primal movement."""
    primal, dual = metric.primal_distance(primal_move), metric.norm**0.5 * metric.dual_distance(dual_move)
    change = np.sqrt((dual + 1e-150) / (level * primal + 1e-150))
    return float(np.clip(level * np.clip(change, 1 / LEVEL_STEP, LEVEL_STEP), 1e-12, 1e12))


def _refactor(metric: Exact, weights: Weights) -> None:
    while True:
        try:
            return metric.reweigh(weights.values)
        except np.linalg.LinAlgError:
            if not weights.tame():
                raise


def _prox_point(u: Array, v: Array, weights: Array, n: int) -> Point:
    return Point.of(u, weights * (v - u), n)
