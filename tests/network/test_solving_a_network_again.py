"""A second solve of the same agents reuses what the first compiled and found."""

import gc
import weakref
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from agent_models import chain, data
from coupled_models import SIZE, pooled, tie_lines, vehicles

import cvxpd
from cvxpd.backend.network.copies import Copies


def fits(nodes, target):
    x = cp.Variable(4)
    costs = {node: cp.norm1(data(node, 8, 4)[0] @ x - target) + cp.sum_squares(x - node) for node in nodes}
    return {
        "agents": {node: cp.Problem(cp.Minimize(cost)) for node, cost in costs.items()},
        "graph": chain(SIZE),
        "shared": x,
    }


@pytest.mark.parametrize(("model", "value", "share"), [(vehicles, 14.0, 0.7), (tie_lines, 5.0, 0.7), (fits, 1.0, 1)])
def test_new_parameter_values_need_no_compiling_and_fewer_rounds(model, value, share):
    parameter = cp.Parameter(value=value)
    arguments = model(range(SIZE), parameter)
    cvxpd.solve_network(**arguments)
    parameter.value = 1.001 * value
    with mock.patch.object(Copies, "compiled", side_effect=AssertionError):
        warm, same = cvxpd.solve_network(**arguments), cvxpd.solve_network(**arguments, warm_start=True)
        cold = cvxpd.solve_network(**arguments, warm_start=False)
    assert warm.status == same.status == cold.status == "optimal"
    assert warm.value == pytest.approx(pooled(arguments).solve(solver="CLARABEL"), rel=1e-4)
    assert same.rounds < warm.rounds < share * cold.rounds


def test_a_parameter_may_take_the_network_out_of_its_feasible_set_and_back():
    limit = cp.Parameter()
    arguments = vehicles(range(SIZE), limit)
    for limit.value, status in ((14.0, "optimal"), (9.0, "infeasible"), (30.0, "optimal"), (11.0, "optimal")):
        report = cvxpd.solve_network(**arguments, max_iter=2000)
        assert report.status == status
        assert report.value == pytest.approx(pooled(arguments).solve(solver="CLARABEL"), rel=1e-4)


def test_another_agent_or_limit_is_noticed():
    arguments = vehicles(range(SIZE), cp.Parameter(value=14.0))
    cvxpd.solve_network(**arguments)
    agents, (feeder,) = arguments["agents"], arguments["coupling"]
    dearer = cp.Problem(3 * agents[4].objective, agents[4].constraints)
    for change in ({"coupling": [feeder.args[0] <= 12]}, {"agents": agents | {4: dearer}}):
        value = cvxpd.solve_network(**arguments | change, warm_start=True).value
        assert value == pytest.approx(pooled(arguments | change).solve(solver="CLARABEL"), rel=1e-4)


def test_new_bounds_on_a_shared_variable_are_noticed():
    floor = cp.Parameter(value=0.0)
    x = cp.Variable(2, bounds=[floor, np.ones(2)])
    agents = [cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([-9, 9]))))] * 2
    cvxpd.solve_network(agents, chain(2), x)
    floor.value = -1.0
    cvxpd.solve_network(agents, chain(2), x)
    assert x.value == pytest.approx([-1, 1])
    x.bounds[1][:] = 2
    cvxpd.solve_network(agents, chain(2), x)
    assert x.value == pytest.approx([-1, 2])


def test_nothing_outlives_the_agents():
    arguments = vehicles(range(SIZE), cp.Parameter(value=14.0))
    cvxpd.solve_network(**arguments, max_iter=2)
    variable = weakref.ref(arguments["agents"][0].variables()[0])
    del arguments
    gc.collect()
    gc.collect()
    assert variable() is None


def test_the_data_goes_with_the_agents_and_waits_for_no_collection():
    x, data = cp.Variable(3), cp.Constant(np.eye(3))
    agents, kept = [cp.Problem(cp.Minimize(cp.norm1(data @ x - node))) for node in range(2)], weakref.ref(data)
    gc.disable()
    try:
        cvxpd.solve_network(agents, chain(2), x)
        del agents, data
        assert kept() is None
    finally:
        gc.enable()


def test_by_default_the_same_call_gives_the_same_run():
    arguments = fits(range(SIZE), cp.Parameter(value=1.0))
    first, second = (cvxpd.solve_network(**arguments) for _ in range(2))
    assert first.rounds == second.rounds and np.isclose(first.value, second.value, rtol=1e-12)
