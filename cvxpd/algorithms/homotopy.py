"""Primal-dual homotopy smoothing.

X. Wei, H. Yu, Q. Ling and M. J. Neely, "Solving non-smooth constrained programs with lower complexity than
O(1/epsilon): a primal-dual homotopy smoothing approach", NeurIPS 2018.
"""

from collections.abc import Iterable, Iterator
from itertools import count, islice
from math import sqrt
from typing import NamedTuple

from cvxpd.algorithms.saddle import Saddle
from cvxpd.linalg.arrays import Array, along


class Smoothed(NamedTuple):
    x: Array
    theta: float
    dual: Array
    #: The multiplier after the momentum step, for which x is the minimiser.
    extrapolated: Array


def smoothing_stage(problem: Saddle, centre: Array, dual: Array, mu: float) -> Iterator[Smoothed]:
    """Algorithm 1: accelerated ascent on the dual function, smoothed by adding mu/2 |x - centre|^2.

    The paper's dual step is mu, which assumes |A| <= 1. Its smooth part f must be zero.
    """
    previous = dual
    theta = previous_theta = 1.0
    while True:
        extrapolated = along(dual, previous, -theta * (1 / previous_theta - 1))
        x = problem.minimise(centre, extrapolated, mu)
        previous, dual = dual, problem.ascend(extrapolated, x, mu / problem.norm)
        yield Smoothed(x, theta, dual, extrapolated)
        previous_theta, theta = theta, (sqrt(theta**4 + 4 * theta**2) - theta**2) / 2


def averaged(states: Iterable[Smoothed]) -> Iterator[tuple[Smoothed, Array]]:
    """Each state, with the mean of the x so far, in the weights 1 / theta."""
    average = None
    total_weight = 0.0
    for state in states:
        total_weight += 1 / state.theta
        average = state.x if average is None else along(average, state.x, 1 / (state.theta * total_weight))
        yield state, average


def homotopy(problem: Saddle, centre: Array, dual: Array, mu: float, T: int) -> Iterator[tuple[int, float, Array]]:
    """Algorithm 2: stages of T steps, each centred on the last one's average, with half its smoothing."""
    for stage in count():
        mu /= 2
        for state, average in averaged(islice(smoothing_stage(problem, centre, dual, mu), T)):  # noqa: B007
            yield stage, mu, average
        centre, dual = average, state.dual
