"""Networks against their pooled problems, in value and in iterations."""

import cvxpy as cp
import numpy as np
import pytest
from agent_models import chain
from coupled_models import pooled
from random_networks import random_network

import cvxpd


def check(arguments):
    whole = pooled(arguments)
    whole.solve(solver="PDHOMOTOPY")
    most, best = 30 * whole.solver_stats.num_iters, whole.solve(solver="CLARABEL")
    report = cvxpd.solve_network(**arguments, max_iter=most)
    assert report.status == whole.status
    assert report.value == pytest.approx(best, rel=1e-4, abs=1e-4)
    return whole


@pytest.mark.parametrize("seed", range(40))
def test_a_random_network_agrees_within_thirty_times_the_pooled_iterations(seed):
    whole = check(random_network(seed))
    assert all(np.max(constraint.violation()) < 1e-3 for constraint in whole.constraints)
    assert any(np.isclose(variable.value, side).any() for variable in whole.variables() for side in variable.bounds)


def test_a_linear_program_whose_shared_variable_ends_at_its_bound():
    x, u, v = cp.Variable(nonneg=True), cp.Variable(), cp.Variable()
    agents = {0: cp.Problem(cp.Minimize(u + x), [u - x >= 1]), 1: cp.Problem(cp.Minimize(v + 2 * x), [v - x >= 2])}
    check({"agents": agents, "graph": chain(2), "shared": x})


@pytest.mark.parametrize("seed", range(3))
def test_couplings_that_conflict_with_a_ball(seed):
    (a, b), u, v = np.random.default_rng(seed).normal(size=(2, 3)), cp.Variable(3), cp.Variable(3)
    agents = {
        0: cp.Problem(cp.Minimize(cp.norm(u - a)), [cp.norm(u) <= 0.5]),
        1: cp.Problem(cp.Minimize(cp.norm(v - b))),
    }
    limit = np.array([-0.5, -2.0, -0.8])
    coupling = [3 * cvxpd.total({0: u, 1: v}) >= limit, cvxpd.total({1: v}) <= limit]
    assert check({"agents": agents, "graph": chain(2), "coupling": coupling}).status == "infeasible"


@pytest.mark.parametrize("seed", range(10, 16))
def test_linear_programs_whose_solution_is_a_vertex(seed):
    """Nothing moves once it is reached, so every penalty would rise at every stage."""
    rng, agents = np.random.default_rng(seed), {}
    x = cp.Variable(rng.integers(1, 4))
    for node in range(rng.integers(2, 6)):
        u = cp.Variable(2, nonneg=True)
        cost = rng.uniform(1, 2, 2) @ u + rng.normal(size=x.size) @ x
        rows = u - rng.normal(size=(2, x.size)) @ x >= rng.normal(size=2)
        agents[node] = cp.Problem(cp.Minimize(cost), [rows, x >= 0, x <= rng.uniform(1, 5)])
    check({"agents": agents, "graph": chain(len(agents)), "shared": x})
