"""A list of models solved by a pool of threads in one process."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import cvxpy as cp

import cvxpd
from benchmarks import field

#: The pools take so many turns, and each is given its least time.
TURNS = 3


def race(names: Sequence[str], pool_sizes: Sequence[int], seed: int, scale: float = 1.0) -> list[float]:
    """For each size of pool, the seconds in which it solves fresh copies of these everyday models."""
    turns = [[_seconds(names, size, seed, scale) for size in pool_sizes] for _ in range(TURNS)]
    return [min(times) for times in zip(*turns)]


def _seconds(names: Sequence[str], pool_size: int, seed: int, scale: float) -> float:
    problems = [field.build(name, seed, scale) for name in names]
    started = perf_counter()
    with ThreadPoolExecutor(pool_size) as pool:
        list(pool.map(_solve, names, problems))
    return perf_counter() - started


def _solve(name: str, problem: cp.Problem) -> None:
    problem.solve(solver=cvxpd.PDHOMOTOPY, **field.KEYWORDS.get(name, {}))
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"{name} ended with {problem.status}")
