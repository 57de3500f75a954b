"""Shared resources and local couplings in one process, against the pooled problem."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from agent_models import chain
from coupled_models import COUPLED, SIZE, UNSOLVABLE, pooled, relayed, tie_lines, vehicles

import cvxpd
from cvxpd import total

ALL = range(SIZE)


@pytest.mark.parametrize("name", COUPLED)
def test_values_and_prices_are_those_of_the_pooled_problem(name):
    arguments = COUPLED[name](ALL)
    whole = pooled(arguments)
    best = whole.solve(solver="SCS", eps=1e-9)
    values, duals = [variable.value for variable in whole.variables()], [c.dual_value for c in whole.constraints]
    report = cvxpd.solve_network(**arguments, eps=1e-7, max_iter=1000)
    assert report.status == "optimal" and report.value == pytest.approx(best, rel=1e-6)
    for variable, value in zip(whole.variables(), values):
        np.testing.assert_allclose(variable.value, value, atol=1e-4)
    for constraint, dual in zip(whole.constraints, duals):
        assert np.shape(constraint.dual_value) == np.shape(dual)
        np.testing.assert_allclose(constraint.dual_value, dual, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "exact"},
        {"metric": "scalar"},
        {"weights": "metropolis_squared"},
        {"algorithm": "chebyshev"},
        {"algorithm": cvxpd.PrimalDual(adaptive=False)},
    ],
)
@pytest.mark.parametrize("model", [vehicles, tie_lines])
def test_other_methods(model, options):
    arguments = model(ALL)
    report = cvxpd.solve_network(**arguments, **options, max_iter=4000)
    assert report.status == "optimal"
    assert report.value == pytest.approx(pooled(arguments).solve(solver="CLARABEL"), rel=1e-4)


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_no_solution(name):
    model, status = UNSOLVABLE[name]
    arguments = model(ALL)
    assert cvxpd.solve_network(**arguments, max_iter=2000).status == status
    assert all(variable.value is None for variable in pooled(arguments).variables())


def test_the_certificate_prices_every_hour_alike():
    """The vehicles need 39 in all, and the feeder has 4 * 9 - 4 to give."""
    arguments = vehicles(ALL, limit=9.0)
    cvxpd.solve_network(**arguments)
    price = arguments["coupling"][0].dual_value
    needs = [-agent.constraints[0].dual_value for agent in arguments["agents"].values()]
    assert price.min() >= max(needs) - 1e-6 and price @ (9 - np.array([3, 0, 1, 0])) < np.dot(needs, 4 + np.arange(6))


def test_small_errors_of_many_agents_do_not_add_up():
    sold = {node: cp.Variable() for node in range(200)}
    agents = [cp.Problem(cp.Minimize(cp.square(amount - 1))) for amount in sold.values()]
    graph = [(node, (node + step) % 200) for node in sold for step in (1, 14)]
    assert cvxpd.solve_network(agents, graph, coupling=[total(sold) <= 0], eps=1e-3).status == "optimal"
    assert sum(amount.value for amount in sold.values()) <= 1e-3


def test_totals_on_both_sides_and_limits_at_infinity():
    made, used = ({node: cp.Variable(2) for node in nodes} for nodes in ((0, 1), (2,)))
    agents = [
        cp.Problem(cp.Minimize(cp.sum_squares(amount - 3 * (node == 2)))) for node, amount in (made | used).items()
    ]
    coupling = [total(made) == 2 * total(used), total(used) <= np.array([np.inf, 0.5])]
    assert cvxpd.solve_network(agents, chain(3), coupling=coupling, eps=1e-7).status == "optimal"
    assert used[2].value == pytest.approx([1, 0.5], abs=1e-5)
    assert coupling[1].dual_value == pytest.approx([0, 3], abs=1e-4)


def test_only_users_hold_a_variable():
    arguments, seen = relayed(ALL), []
    far, everywhere, alone = arguments["shared"]
    report = cvxpd.solve_network(**arguments, callback=seen.append)
    held = {node: [variable.id for variable in copies] for node, copies in report.local.items()}
    assert (held[0], held[1], held[3], held[5]) == (
        [far.id, everywhere.id],
        [everywhere.id],
        [],
        [everywhere.id, alone.id],
    )
    returned = [report.local[node][far] for node in (0, 2)]
    (tested,) = (progress for progress in seen if np.array_equal(progress.value_of(far), returned))
    assert f"That was at iteration {tested.iteration}," in report.message
    np.testing.assert_allclose(report.local[2][far], far.value, atol=1e-4)


@pytest.mark.parametrize(("model", "rounds", "numbers"), [(vehicles, 1, 2 * 5 * 4), (tie_lines, 1, 2 * 12)])
def test_only_prices_and_ties_travel(model, rounds, numbers):
    """A price of 4 numbers crosses all 5 edges. The lines' 12 numbers cross one each, and all in the same round."""
    algorithm = cvxpd.PrimalDual(adaptive=False)
    short, long = (cvxpd.solve_network(**model(ALL), algorithm=algorithm, max_iter=count) for count in (3, 4))
    assert (long.rounds - short.rounds, long.bytes_sent - short.bytes_sent) == (rounds, 8 * numbers)


def test_a_total_is_an_ordinary_sum():
    x, y = cp.Variable(2), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + y**2), [total({"a": x, "b": y, "c": 1}) >= 4])
    for solver in ("CLARABEL", "PDHOMOTOPY"):
        assert pickle.loads(pickle.dumps(problem)).solve(solver=solver) == pytest.approx(6, rel=1e-4)
    assert total({}).value == 0


@pytest.mark.parametrize(
    ("ties", "kind", "words"),
    [
        (lambda v: {}, ValueError, "Nothing ties"),
        (lambda v: {"coupling": [total({0: v[1]}) <= 1]}, ValueError, "agent 0 uses the variable v1.*agent 1"),
        (lambda v: {"coupling": [total({0: cp.Variable()}) <= 1]}, ValueError, "not in its problem"),
        (lambda v: {"coupling": [total({7: v[1]}) <= 1]}, ValueError, "part for node 7"),
        (lambda v: {"coupling": [v[0] + v[1] <= 1]}, ValueError, "v0 outside its total"),
        (lambda v: {"coupling": [total({0: v[0]}) <= v[1]]}, ValueError, "v1 outside its total"),
        (lambda v: {"coupling": [cp.norm(total({0: v[0]})) <= 1]}, ValueError, "not affine"),
        (lambda v: {"coupling": [total({0: cp.square(v[0])}) == 1]}, cp.DCPError, "affine in an equation"),
        (lambda v: {"coupling": [total({0: v[0]})]}, TypeError, "coupling 0 is a"),
        (lambda v: {"coupling": [total({0: v[0]}) <= np.nan]}, ValueError, "NaN"),
        (lambda v: {"coupling": [total({0: v[0]}) <= cp.Parameter()]}, cp.error.ParameterError, "coupling 0"),
        (lambda v: {"coupling": [total({0: 1j * v[0]}) == 1]}, ValueError, "complex"),
        (lambda v: {"coupling": [total({0: v[0]}) <= 1], "algorithm": "homotopy"}, cp.SolverError, "primal_dual"),
        (lambda v: {"coupling": [total(v)]}, TypeError, "dict"),
        (lambda v: {"coupling": [total({0: "v"})]}, TypeError, "node 0 is a str"),
        (lambda v: {"coupling": [total({0: v[0], 1: cp.Variable(3)})]}, ValueError, "nodes 0 and 1 have shapes"),
        (lambda v: {"shared": [v[0], v[0]]}, ValueError, "v0 twice"),
        (lambda v: {"shared": [v[0], cp.Variable(name="w")]}, ValueError, "No agent uses the shared variable w"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(ties, kind, words):
    variables = [cp.Variable(2, name=f"v{node}", value=np.ones(2)) for node in range(3)]
    agents = [cp.Problem(cp.Minimize(cp.sum_squares(variable))) for variable in variables]
    with pytest.raises(kind, match=words):
        cvxpd.solve_network(agents, chain(3), **ties(variables))
    assert all(variable.value.tolist() == [1, 1] for variable in variables) and agents[0].status is None
