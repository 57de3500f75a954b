"""Agents that cannot agree, or that can gain without end."""

import cvxpy as cp
import numpy as np
import pytest
from agent_models import UNSOLVABLE, build, chain

import cvxpd


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_the_verdict_is_proved(name):
    agents, x = build(name, range(6))
    x.value = np.ones(x.shape)
    report = cvxpd.solve_network(agents, chain(6), x, max_iter=3000)
    assert report.status == agents[0].status == UNSOLVABLE[name][1]
    assert report.value == (np.inf if report.status == "infeasible" else -np.inf)
    assert x.value is None and report.local is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("limit", [lambda r: r <= -0.3, lambda r: cp.norm(r) <= 1, lambda r: r[0] == 0])
def test_random_sets_with_no_common_point(limit, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    residuals = [rng.standard_normal((3, 4)) @ x - rng.standard_normal(3) for _ in range(16)]
    agents = [
        cp.Problem(cp.Minimize(cp.norm1(cost)), [limit(residual)]) for cost, residual in zip(residuals, residuals[8:])
    ]
    assert sum(agents).solve(solver="SCS") == np.inf
    assert cvxpd.solve_network(agents, chain(8), x, max_iter=2000).status == "infeasible"


def test_the_dual_values_name_the_agents_at_odds():
    agents, x = build("opposed_planes", range(6))
    cvxpd.solve_network(agents, chain(6), x)
    multipliers = [float(agent.constraints[0].dual_value) for agent in agents.values()]
    assert multipliers == pytest.approx([1, 0, 0, 0, 0, 1], abs=1e-4)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_sets_that_only_touch_are_feasible(size):
    x = cp.Variable(2)
    limits = [x[0] >= size], [cp.sum(x) <= 5 * size], [x[0] <= size]
    agents = [cp.Problem(cp.Minimize(cp.norm1(x + size)), constraints) for constraints in limits]
    assert cvxpd.solve_network(agents, chain(3), x).status == "optimal"
    assert x.value / size == pytest.approx([1, -1], abs=1e-4)


def test_each_agent_alone_may_be_unbounded():
    x = cp.Variable()
    agents = [cp.Problem(cp.Minimize(-x)), cp.Problem(cp.Minimize(-2 * x)), cp.Problem(cp.Minimize(0 * x), [x <= 1e5])]
    assert cvxpd.solve_network(agents, chain(3), x).value == pytest.approx(-3e5, rel=1e-5)
