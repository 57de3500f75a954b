"""The methods for Ax = b, set going: as published, or in stages between which their parameters adapt."""

from collections.abc import Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.homotopy import homotopy, smoothing_stage
from cvxpd.algorithms.primal_dual import anchored_primal_dual, douglas_rachford, dual_step, primal_dual
from cvxpd.engine.driver import Step
from cvxpd.engine.metrics import Exact, Metric
from cvxpd.engine.settings import Homotopy, PrimalDual, Unfit
from cvxpd.engine.weights import LEVEL_STEP, Weights
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array

RELAXATION = 1.6
FIRST_STAGE = 20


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


def reweighted_primal_dual(metric: Exact, weights: Weights, point: Point, step_ticks: float) -> Iterator[Step[Point]]:
    """Douglas-Rachford splitting, with new weights and a new factorisation for each stage."""
    form, done = metric.form, 0
    shortest = max(FIRST_STAGE, int(metric.recipe.factor_ticks / step_ticks))
    for stage in count():
        _refactor(metric, weights)
        D, length = metric.primal.weights, max(shortest, done // 20)
        steps = douglas_rachford(form.joint.prox(1 / D), metric.project, point.u + point.subgradient / D, RELAXATION)
        for u, v in islice(steps, length):
            step = Step(partial(_prox_point, u, v, D, form.n), stage)
            yield step
        point, done = step.candidate(), done + length
        weights.adapt(point)


def restarted_primal_dual(metric: Metric, start: Point, settings: PrimalDual) -> Iterator[Step[Point]]:
    """Anchored steps, restarted from the last iterate after a share of the time so far, with the steps rebalanced."""
    (x, dual), done = metric.enter(start), 0
    level = 1 / settings.alpha if settings.alpha else metric.norm**0.5
    for stage in count():
        length, step = max(FIRST_STAGE, done // 4), Step(metric.point, stage)
        for state in islice(anchored_primal_dual(metric, x, dual, 1 / (level + metric.lipschitz)), length):  # noqa: B007
            yield step
        level = _rebalanced(level, metric, state[0] - x, state[1] - dual)
        (x, dual), done = state, done + length


def restarted_homotopy(
    metric: Metric, start: Point, settings: Homotopy, weights: Weights | None = None
) -> Iterator[Step[Point]]:
    """Stages that grow with the time so far, with mu = 2 level / T and the level set by how far the iterates moved.

    In the exact metric, `weights` adapt each coordinate's smoothing as well.
    """
    (centre, dual), done = metric.enter(start), 0
    shortest = settings.stage_length or 10
    level = settings.mu * shortest / 4 if settings.mu else metric.norm**0.5
    for stage in count():
        if weights is not None and isinstance(metric, Exact):
            _refactor(metric, weights)
        length = max(shortest, done // 10)
        mu = 2 * level / length
        step = Step(metric.point, stage, mu * (weights.level if weights else 1.0))
        for state in islice(smoothing_stage(metric, centre, dual, mu), length):  # noqa: B007
            yield step
        if weights is None:
            level = _rebalanced(level, metric, state.average - centre, state.dual - dual)
        else:
            weights.adapt(Point.of(state.average, -state.dual, metric.form.n))
        centre, dual, done = state.average, state.dual, done + length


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
