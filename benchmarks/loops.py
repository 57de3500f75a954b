"""Ten small models with Parameters, each solved once and then again and again, as in control or in a backtest.

A builder returns a problem and a function that gives its Parameters their next values, whatever the last answer was.
"""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from time import perf_counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator

import cvxpd

Loop = tuple[cp.Problem, Callable[[], None]]
#: The solves after the first, and the turns of which each solver is given its best.
STEPS, TURNS = 40, 3
#: An answer counts if it is optimal and this close to Clarabel's, relatively.
ACCURACY = 1e-3


def drifting(rng: Generator, *parameters: cp.Parameter, size: float = 0.1) -> Callable[[], None]:
    """Each Parameter wanders about its first value, and keeps its signs."""
    firsts, offsets = [parameter.value for parameter in parameters], [0.0] * len(parameters)

    def step() -> None:
        for k, parameter in enumerate(parameters):
            offsets[k] = 0.7 * offsets[k] + size * rng.normal(size=parameter.shape)
            parameter.value = firsts[k] * np.exp(offsets[k])

    return step


def markowitz(rng: Generator) -> Loop:
    factor, w = rng.normal(size=(20, 20)) / 20**0.5, cp.Variable(20)
    mean, aversion = cp.Parameter(20, value=rng.normal(0.1, 0.1, 20)), cp.Parameter(nonneg=True, value=1.0)
    utility = mean @ w - aversion * cp.sum_squares(factor @ w)
    return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w >= 0, w <= 0.3]), drifting(rng, mean, aversion, size=0.2)


def linear_mpc(rng: Generator) -> Loop:
    A, B = np.eye(6) + 0.1 * rng.normal(size=(6, 6)), 0.3 * rng.normal(size=(6, 3))
    x, u, now = cp.Variable((6, 16)), cp.Variable((3, 15)), cp.Parameter(6, value=rng.normal(size=6))
    rules = [x[:, 0] == now, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 0.5]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), rules), drifting(rng, now, size=0.3)


def production_plan(rng: Generator) -> Loop:
    needs, made = rng.uniform(size=(50, 30)), cp.Variable(30, nonneg=True)
    stock = cp.Parameter(50, value=rng.uniform(5, 10, 50))
    return cp.Problem(cp.Maximize(rng.uniform(size=30) @ made), [needs @ made <= stock]), drifting(rng, stock)


def safety_filter(rng: Generator) -> Loop:
    """The nearest input that keeps eight barriers, whose gradients change at every step."""
    u, wish = cp.Variable(4), cp.Parameter(4, value=3 * rng.normal(size=4))
    slopes, room = cp.Parameter((8, 4), value=rng.normal(size=(8, 4))), cp.Parameter(8, value=rng.uniform(0.1, 1, 8))
    problem = cp.Problem(cp.Minimize(1 + cp.sum_squares(u - wish)), [slopes @ u <= room, cp.abs(u) <= 2])
    return problem, drifting(rng, wish, slopes, room)


def robust_design(rng: Generator) -> Loop:
    x, cost = cp.Variable(10), cp.Parameter(10, value=rng.normal(size=10))
    cones = [cp.norm(rng.normal(size=(5, 10)) @ x + rng.normal(size=5)) <= 6 + x[k] / 10 for k in range(4)]
    return cp.Problem(cp.Minimize(cost @ x), cones), drifting(rng, cost, size=0.3)


def lasso_path(rng: Generator) -> Loop:
    A, x, weight = rng.normal(size=(60, 25)), cp.Variable(25), cp.Parameter(nonneg=True, value=100.0)
    b = A[:, :5] @ rng.normal(size=5) + rng.normal(size=60)

    def step() -> None:
        weight.value = 0.85 * weight.value

    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.norm1(x))), step


def home_battery(rng: Generator) -> Loop:
    hours = np.arange(48) / 2
    price = cp.Parameter(48, nonneg=True, value=0.25 + 0.1 * np.sin(hours / 2) + 0.02 * rng.uniform(size=48))
    load = cp.Parameter(48, value=1 - 2.5 * np.sin(hours * np.pi / 24) ** 4 + 0.3 * rng.normal(size=48))
    charge, discharge, bought = (cp.Variable(48, nonneg=True) for _ in range(3))
    stored = 3 + cp.cumsum(0.95 * charge - discharge / 0.95) / 2
    rules = [charge <= 3, discharge <= 3, stored >= 1, stored <= 6, bought >= load + charge - discharge]
    return cp.Problem(cp.Minimize(1 + price @ bought), [*rules, stored[-1] >= 3]), drifting(rng, price, load)


def kelly_bets(rng: Generator) -> Loop:
    returns, stakes = rng.lognormal(0, 0.4, (40, 8)), cp.Variable(8, nonneg=True)
    odds = cp.Parameter(40, nonneg=True, value=rng.dirichlet(np.ones(40)))
    growth = 1 + odds @ cp.log(returns @ stakes)
    return cp.Problem(cp.Maximize(growth), [cp.sum(stakes) == 1]), drifting(rng, odds, size=0.3)


def decay_certificate(rng: Generator) -> Loop:
    """The best conditioned Lyapunov function of a plant that changes."""
    A = cp.Parameter((5, 5), value=np.triu(rng.normal(size=(5, 5)), 1) - np.diag(rng.uniform(0.5, 1.5, 5)))
    P, bound = cp.Variable((5, 5), symmetric=True), cp.Variable()
    rules = [np.eye(5) << P, bound * np.eye(5) >> P, -0.1 * np.eye(5) >> A.T @ P + P @ A]
    return cp.Problem(cp.Minimize(bound), rules), drifting(rng, A)


def moving_horizon(rng: Generator) -> Loop:
    """Position and speed from the last thirty readings, some of them wild."""
    truth = np.cumsum(np.cumsum(0.1 * rng.normal(size=200)))
    readings = truth + 0.3 * rng.standard_t(2, 200)
    position, speed, seen = cp.Variable(30), cp.Variable(30), cp.Parameter(30, value=readings[:30])
    misfit, starts = cp.sum(cp.huber(position - seen, 0.5)) + 10 * cp.sum_squares(cp.diff(speed)), iter(range(1, 170))

    def step() -> None:
        seen.value = readings[next(starts) :][:30]

    return cp.Problem(cp.Minimize(misfit), [cp.diff(position) == speed[:-1], cp.abs(speed) <= 1]), step


BUILDERS: dict[str, Callable[[Generator], Loop]] = {
    builder.__name__: builder
    for builder in (
        markowitz,
        linear_mpc,
        production_plan,
        safety_filter,
        robust_design,
        lasso_path,
        home_battery,
        kelly_bets,
        decay_certificate,
        moving_horizon,
    )
}


class Times(NamedTuple):
    """Seconds of the whole `solve` call: the first on a fresh problem, and the mean of the later ones."""

    first: float
    again: float


def race(name: str, peers: Iterable[str], seed: int) -> dict[str, Times]:
    """The times of cvxpd and of the peers, leaving out any solver that has an answer that does not count."""
    times = {}
    with warnings.catch_warnings(action="ignore"):
        reference = _turn(name, "CLARABEL", seed)[1]
        known = np.isfinite(reference)
        for solver in (cvxpd.PDHOMOTOPY, *peers):
            with suppress(cp.SolverError):
                seconds, values = np.stack([_turn(name, solver, seed) for _ in range(TURNS)], axis=1)
                if np.allclose(values[:, known], reference[known], rtol=ACCURACY, atol=0):
                    times[solver] = Times(seconds[:, 0].min(), seconds[:, 1:].mean(axis=1).min())
    return times


def _turn(name: str, solver: str, seed: int) -> np.ndarray:
    """A row of each solve's seconds, and a row of its value, which is NaN unless the status is optimal."""
    (problem, step), solves = BUILDERS[name](np.random.default_rng(seed)), []
    for _ in range(1 + STEPS):
        started = perf_counter()
        problem.solve(solver=solver)
        solves.append((perf_counter() - started, problem.value if problem.status == cp.OPTIMAL else np.nan))
        step()
    return np.array(solves).T
