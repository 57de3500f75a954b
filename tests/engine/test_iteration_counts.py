"""Kinds of model that need a mechanism of their own to finish in few iterations, each against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import field
from cvxpd.linalg.kkt import dense, gram


def inventory(rng):
    """Some products need no resource, so that the capacities' matrix has columns of zeros."""
    made, stock, owed = (cp.Variable((80, 52), nonneg=True) for _ in range(3))
    demand, use, net = rng.gamma(3, 10, made.shape), rng.random((6, 80)) * (rng.random((6, 80)) < 0.4), stock - owed
    limits = [
        net[:, 0] == made[:, 0] - demand[:, 0],
        cp.diff(net, axis=1) == made[:, 1:] - demand[:, 1:],
        use @ made <= 1.03 * (use @ demand).mean(axis=1, keepdims=True),
    ]
    cost = cp.multiply(rng.uniform(1, 2, made.shape), made) + 0.2 * stock + 2 * owed
    return cp.Problem(cp.Minimize(cp.sum(cost)), limits)


def multiclass_hinge(rng):
    data = rng.standard_normal((200, 8))
    labels = np.eye(4)[(data @ rng.standard_normal((8, 4)) + rng.standard_normal((200, 4))).argmax(axis=1)]
    weights = cp.Variable((8, 4))
    scores = data @ weights
    loss = cp.sum(cp.max(scores + 1 - labels, axis=1)) - cp.sum(cp.multiply(labels, scores))
    return cp.Problem(cp.Minimize(loss + cp.sum_squares(weights)))


def risk_constrained_bets(rng):
    """The lifted form passes long before the original would, if its error all went to the dual residual."""
    returns, bets = np.exp(rng.normal(0.01, 0.15, (400, 20))), cp.Variable(20, nonneg=True)
    returns[:, 0] = 1
    growth = cp.log(returns @ bets)
    limits = [cp.sum(bets) == 1, cp.log_sum_exp(-30 * growth) <= np.log(400)]
    return cp.Problem(cp.Maximize(cp.sum(growth) / 400), limits)


def lap_time(rng):
    bends, squared_speed = rng.uniform(0.001, 0.03, 300), cp.Variable(301, nonneg=True)
    forces = cp.vstack([cp.diff(squared_speed) / 2, cp.multiply(bends, squared_speed[1:])])
    limits = [cp.norm(forces, axis=0) <= 8, squared_speed[0] == 25]
    return cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(cp.sqrt(squared_speed)))), limits)


def reciprocals(rng):
    x, A = cp.Variable(100), rng.random((10, 100))
    return cp.Problem(cp.Minimize(cp.sum(x)), [cp.inv_pos(x[1:]) + cp.inv_pos(x[:-1]) <= 1 + x[1:] / 9, A @ x >= 90])


def gates(rng):
    return field.gate_sizing(rng, 0.7)


def least_deviations(rng, exact=0.0, hidden=0):
    """The share `exact` of the rows fit exactly, and know nothing of the `hidden` columns."""
    A, fitting = rng.standard_normal((2000, 80)), np.arange(2000) < 2000 * exact
    A[fitting, :hidden] = 0
    b = A @ rng.standard_normal(80) + rng.standard_normal(2000) * ~fitting
    return cp.Problem(cp.Minimize(cp.norm1(A @ cp.Variable(80) - b)))


def wide_program(rng):
    A, x = rng.random((80, 2000)), cp.Variable(2000, nonneg=True)
    return cp.Problem(cp.Minimize(rng.random(2000) @ x), [A @ x == A @ rng.random(2000)])


def with_slacks(rng):
    A, x, excess = rng.standard_normal((2000, 80)), cp.Variable(80), cp.Variable(2000, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum(excess) + cp.sum_squares(x)), [excess >= 1 - (A + 0.1) @ x])


def iterations(problem, **options):
    expected = problem.solve(solver=cp.CLARABEL, **options)
    assert problem.solve(solver="PDHOMOTOPY", warm_start=False, **options) == pytest.approx(expected, rel=1e-4)
    assert problem.status == cp.OPTIMAL
    return problem.solver_stats.num_iters


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("build", "most"),
    [
        (inventory, 130),
        (multiclass_hinge, 130),
        (risk_constrained_bets, 260),
        (lap_time, 130),
        (reciprocals, 130),
        (gates, 100),
    ],
)
def test_it_takes_few_iterations(build, most, seed):
    assert iterations(build(np.random.default_rng(seed)), gp=build is gates) <= most


@pytest.mark.parametrize("build", [least_deviations, wide_program, with_slacks])
def test_most_of_a_tall_gram_matrix_is_made_once(build, monkeypatch):
    made = []
    monkeypatch.setattr(dense, "Gram", lambda *given: made.append(gram.Gram(*given)) or made[-1])
    count = iterations(build(np.random.default_rng(0)))
    assert count <= 80
    assert 2000 <= sum(product.rows_added for product in made) <= 0.6 * 2000 * count / 5


@pytest.mark.parametrize("hidden", [0, 40])
def test_loose_rows_never_take_the_weight_of_active_ones(hidden):
    assert iterations(least_deviations(np.random.default_rng(0), exact=0.6, hidden=hidden)) <= 80
