"""Primal-dual homotopy smoothing.

X. Wei, H. Yu, Q. Ling and M. J. Neely, "Solving non-smooth constrained programs with lower complexity than
O(1/epsilon): a primal-dual homotopy smoothing approach", NeurIPS 2018.
"""

from collections.abc import Iterator
from itertools import count, islice
from math import sqrt
from typing import NamedTuple

from cvxpd.algorithms.saddle import Saddle
from cvxpd.linalg.arrays import Array, along


class Smoothed(NamedTuple):
    x: Array
    #: The mean of this stage's x, with weights 1 / theta.
    average: Array
    dual: Array
    #: The tentative multiplier, for which x is the minimiser.
    ahead: Array


def smoothing_stage(problem: Saddle, centre: Array, dual: Array, mu: float) -> Iterator[Smoothed]:
    """Algorithm 1: accelerated ascent on the dual function, smoothed by adding mu/2 |x - centre|^2.

    The paper's dual step is mu, which assumes |A| <= 1. Its smooth part f must be zero.
    """
    previous, theta, previous_theta = dual, 1.0, 1.0
    average, S = centre, 0.0
    while True:
        ahead = along(dual, previous, -theta * (1 / previous_theta - 1))
        x = problem.minimise(centre, ahead, mu)
        previous, dual = dual, problem.ascend(ahead, x, mu / problem.norm)
        S += 1 / theta
        average = along(average, x, 1 / (theta * S))
        previous_theta, theta = theta, (sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        yield Smoothed(x, average, dual, ahead)


def homotopy(problem: Saddle, centre: Array, dual: Array, mu: float, T: int) -> Iterator[tuple[int, float, Smoothed]]:
    """Algorithm 2: stages of T steps, each centred on the last one's average, with half its smoothing."""
    for stage in count():
        mu /= 2
        for state in islice(smoothing_stage(problem, centre, dual, mu), T):
            yield stage, mu, state
        centre, dual = state.average, state.dual
