"""The methods, set going on a network. The recurrences and most schedules are those of one machine."""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.homotopy import smoothing_stage
from cvxpd.algorithms.primal_dual import anchored_primal_dual
from cvxpd.engine import linear_runs
from cvxpd.engine.driver import Step
from cvxpd.engine.settings import Homotopy, PrimalDual
from cvxpd.engine.weights import Weights
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array
from cvxpd.network.metrics import NetworkMetric, Projecting

FIRST_STAGE = 10
#: The most that a stage may change the consensus weights together and singly, and how far they may go in all.
LEVEL_STEP, OWN_STEP, SPREAD, RANGE = 5.0, 2.0, 1e2, 1e10
#: After this many stages the changes shrink, so that their sum is finite.
LIVELY_STAGES = 200


def scheduled(metric: NetworkMetric, start: Point, algorithm: Homotopy | PrimalDual) -> Iterator[Step[Point]]:
    """With fixed weights, of which only the common level may adapt."""
    if isinstance(algorithm, Homotopy):
        homotopy = linear_runs.restarted_homotopy if algorithm.adaptive else linear_runs.published_homotopy
        return homotopy(metric, start, algorithm)
    primal_dual = linear_runs.restarted_primal_dual if algorithm.adaptive else linear_runs.published_primal_dual
    return primal_dual(metric, start, algorithm)


def reweighted(
    metric: Projecting, own: Weights, W: Array, point: Point, algorithm: Homotopy | PrimalDual
) -> Iterator[Step[Point]]:
    """Stages between which the agents adapt their own weights, and together those of nu."""
    network, (x, dual), done = metric.network, metric.enter(point), 0
    level, spread = 1.0, np.ones(W.size)
    states: Iterator[tuple[Array, Array]]
    for stage in count():
        metric.reweigh(own.values, level * spread * W)
        length, step = max(FIRST_STAGE, done // 10), Step(metric.point, stage)
        if isinstance(algorithm, Homotopy):
            states = ((state.average, state.dual) for state in smoothing_stage(metric, x, dual, 2 / length))
            step = step._replace(smoothing=2 * level / length)
        else:
            states = anchored_primal_dual(metric, x, dual, 1.0)
        for x, dual in islice(states, length):  # noqa: B007
            yield step
        (earlier, _, earlier_nu), point, done = network.parts(point), metric.point(), done + length
        local, _, nu = network.parts(point)
        own.adapt(local)
        moves = np.hstack([(nu - earlier_nu) ** 2 / metric.W, metric.W * (local.x - earlier.x)[network.copies] ** 2])
        of_nu, of_x = np.split(network.links.mean(moves) + 1e-300, 2)
        damping = min(1.0, (LIVELY_STAGES / (stage + 1)) ** 2)
        level = float(np.clip(level * _towards(of_nu.sum() / of_x.sum(), LEVEL_STEP**damping), 1 / RANGE, RANGE))
        spread = np.clip(spread * _towards(of_nu / of_x, OWN_STEP**damping), 1 / SPREAD, SPREAD)


def _towards(ratio: Array, limit: float) -> Array:
    """The factor that goes halfway to making a ratio of squared movements one."""
    return np.clip(ratio**0.25, 1 / limit, limit)
