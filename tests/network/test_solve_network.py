"""solve_network in one process, against Clarabel on the same agents as one problem."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from agent_models import MODELS, build, centralised, chain

import cvxpd
from cvxpd.linalg.arrays import as_array


def median_of(points, graph, **options):
    x = cp.Variable(np.shape(points)[1])
    agents = [cp.Problem(cp.Minimize(cp.norm(x - point))) for point in np.asarray(points, float)]
    return cvxpd.solve_network(agents, graph, shared=x, **options), x


@pytest.mark.parametrize("name", MODELS)
def test_any_agents_reach_the_centralised_optimum(name):
    agents, x = build(name, range(7))
    whole = centralised(agents)
    best = whole.solve(solver="CLARABEL")
    report = cvxpd.solve_network(agents, chain(7), shared=x, eps=1e-7)
    assert report.status == "optimal" and report.num_iters <= 1500
    assert report.value == pytest.approx(best, rel=1e-6, abs=1e-6)
    assert sum(agent.value for agent in agents.values()) == pytest.approx(report.value, rel=1e-10, abs=1e-10)
    assert all(np.max(constraint.violation()) < 1e-5 for constraint in whole.constraints)
    for copy in report.local.values():
        np.testing.assert_allclose(copy, as_array(x.value), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["linear_programme", "utility", "balls", "support_vectors"])
def test_dual_values(name):
    agents, x = build(name, range(4))
    whole = centralised(agents)
    whole.solve(solver="SCS", eps=1e-9)
    expected = [np.copy(constraint.dual_value) for constraint in whole.constraints]
    cvxpd.solve_network(agents, chain(4), shared=x, eps=1e-8)
    for constraint, dual in zip(whole.constraints, expected):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=1e-5)


def test_a_constraint_that_all_hold_gets_the_sum_of_their_multipliers():
    x = cp.Variable()
    cap = x <= 0
    cvxpd.solve_network([cp.Problem(cp.Minimize(cp.square(x - b)), [cap]) for b in (1, 2, 3)], chain(3), x)
    assert cap.dual_value == pytest.approx(12, rel=1e-4)


def test_one_agents_bounds_and_domains_hold_exactly():
    agents, x = build("entropy", range(7))
    cvxpd.solve_network(agents, chain(7), shared=x, eps=1e-3)
    assert x.value.min() >= 0 and x.value.max() == pytest.approx(0.4, abs=1e-3) and x.value.max() <= 0.4
    assert np.isfinite(agents[0].value)


def test_the_answer_is_inside_the_domain_of_an_atom_with_a_mixed_argument():
    x = cp.Variable(3)
    edges = [cp.Problem(cp.Minimize(cp.power(x[i] - x[i + 1] / 3, 1.5))) for i in range(2)]
    fits = [cp.Problem(cp.Minimize(cp.sum_squares(x - [-k, 1, 9 * k]))) for k in (1, 2)]
    report = cvxpd.solve_network(edges + fits, chain(4), x, max_iter=2000)
    assert report.status == "optimal"
    assert all(0 <= edge.value < 1e-5 for edge in edges)
    on_edges = cp.Problem(sum(fit.objective for fit in fits), [x[:2] == x[1:] / 3])
    assert report.value == pytest.approx(on_edges.solve(solver="CLARABEL"), rel=1e-4)


def test_maximisers_among_minimisers_count_as_negative_costs():
    x = cp.Variable()
    agents = [cp.Problem(cp.Minimize(cp.square(x - 2))), cp.Problem(cp.Maximize(5 - cp.square(x)))]
    report = cvxpd.solve_network(agents, chain(2), x)
    assert (x.value, report.value, agents[1].value) == pytest.approx((1, -3, 4), rel=1e-4)


def test_atoms_that_hold_problems_and_parameters():
    x, y, target = cp.Variable(2), cp.Variable(2), cp.Parameter(2, value=[3.0, -1.0])
    inner = cp.transforms.partial_optimize.partial_optimize(
        cp.Problem(cp.Minimize(cp.sum_squares(y - x) + cp.sum_squares(y))), opt_vars=[y]
    )
    agents = [cp.Problem(cp.Minimize(inner)), cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x[0] <= 1])]
    assert cvxpd.solve_network(agents, chain(2), x).status == "optimal"
    assert x.value == pytest.approx([1, -2 / 3], abs=1e-4)


def test_a_long_rollout():
    state = x = cp.Variable()
    for _ in range(100):
        state = 0.99 * (state + 0.01)
    agents = [cp.Problem(cp.Minimize(cp.abs(state - 1))), cp.Problem(cp.Minimize(0.01 * cp.abs(x)))]
    assert cvxpd.solve_network(agents, chain(2), x).status == "optimal"
    assert state.value == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("algorithm", ["homotopy", "primal_dual", "chebyshev"])
@pytest.mark.parametrize("name", ["median", "lasso", "badly_scaled_squares", "quadratic_form"])
def test_forced_algorithms(name, algorithm):
    agents, x = build(name, range(5))
    best = centralised(agents).solve(solver="CLARABEL")
    report = cvxpd.solve_network(agents, chain(5), x, algorithm=algorithm, max_iter=3000)
    assert (report.status, report.algorithm) == ("optimal", algorithm.replace("chebyshev", "primal_dual"))
    assert report.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"metric": name} for name in ("scalar", "diagonal", "chebyshev", "exact")]
    + [{"weights": name} for name in ("laplacian", "max_degree", "metropolis_squared")],
)
def test_metrics_and_weights_on_a_labelled_weighted_graph(options):
    graph = [("a", (1, 2), 2.0), ((1, 2), 7, 0.5), (7, "z", 1.0), ("z", (1, 2), 3.0)]
    agents, x = build("median", range(4))
    best = centralised(agents).solve(solver="CLARABEL")
    report = cvxpd.solve_network(dict(zip(["z", 7, "a", (1, 2)], agents.values())), graph, x, **options)
    assert report.status == "optimal" and report.value == pytest.approx(best, rel=1e-5)
    assert set(report.local) == {"a", (1, 2), 7, "z"}


@pytest.mark.parametrize(
    ("points", "graph", "median"),
    [
        ([[1, 2]], [], [1, 2]),
        ([[1, 2]], nx.empty_graph(1), [1, 2]),
        ([[1, 2], [1, 2]], chain(2), [1, 2]),
        ([[0.1, 0.7]] * 5, nx.complete_graph(5), [0.1, 0.7]),
        ([[1, 0], [0, 1], [-1, 0], [0, -1]], nx.complete_graph(4), [0, 0]),
        ([[3, 3], [3, 3], [3, 3], [0, 9], [8, 1]], chain(5), [3, 3]),
        ([[5, 5], [6, 5], [4, 5.1], [5, 9], [5.2, 0]], nx.star_graph(4), [5, 5]),
    ],
)
def test_degenerate_medians(points, graph, median):
    report, x = median_of(points, graph, eps=1e-7)
    assert report.status == "optimal" and report.num_iters <= 400
    assert x.value == pytest.approx(median, abs=1e-5)


def test_two_agents_settle_between_their_points():
    report, _ = median_of([[0, 0], [3, 4]], chain(2))
    assert report.status == "optimal" and report.value == pytest.approx(5, rel=1e-5)


@pytest.mark.parametrize(
    ("size", "cost", "offset"), [(1e-8, 1, 0), (1e8, 1, 0), (1, 1e-9, 0), (1, 1e9, 0), (1, 1, 1e6)]
)
@pytest.mark.parametrize("constrained", [False, True])
def test_optimal_holds_in_any_units(size, cost, offset, constrained):
    points = np.random.default_rng(0).standard_normal((8, 3))

    def agents_in(x, size, cost, offset):
        limits = [cp.sum(x) >= size + 3 * offset] * constrained
        costs = (cost * cp.norm(x - size * point - offset) for point in points)
        return {node: cp.Problem(cp.Minimize(cost), limits * (node == 5)) for node, cost in enumerate(costs)}

    x = cp.Variable(3)
    best = centralised(agents_in(x, 1, 1, 0)).solve(solver="CLARABEL")
    agents = agents_in(x, size, cost, offset)
    report = cvxpd.solve_network(agents, chain(8), x, max_iter=2000)
    assert report.status == "optimal"
    assert sum(agent.value for agent in agents.values()) / (size * cost) == pytest.approx(best, rel=1e-4)


def test_limits_history_and_callback(capsys):
    agents, x = build("median", range(7))
    report = cvxpd.solve_network(agents, chain(7), x, max_iter=12, history=True, verbose=True)
    assert (report.status, report.num_iters, len(report.history)) == ("user_limit", 12, 12)
    assert report.value == pytest.approx(sum(agent.value for agent in agents.values()))
    assert f"user_limit after 12 iterations and {report.total_rounds} rounds" in capsys.readouterr().out
    assert cvxpd.solve_network(agents, chain(7), x, callback=lambda seen: seen.iteration == 3).num_iters == 3
    assert "time limit" in cvxpd.solve_network(agents, chain(7), x, time_limit=1e-9).message


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_ctrl_c_or_a_failing_callback_leaves_the_best_point(error):
    def interrupt(progress):
        if progress.iteration == 30:
            raise error

    agents, x = build("median", range(7))
    with pytest.raises(error):
        cvxpd.solve_network(agents, chain(7), x, callback=interrupt)
    assert agents[0].status == "user_limit" and x.value.min() > 1


def test_warm_start_begins_at_the_present_value():
    agents, x = build("lasso", range(7))
    best, options = cvxpd.solve_network(agents, chain(7), x).value, {"algorithm": "chebyshev", "max_iter": 1}
    warm, cold = (cvxpd.solve_network(agents, chain(7), x, warm_start=on, **options).value for on in (True, False))
    assert warm - best < 0.2 * (cold - best)


def test_rounds_and_bytes_are_counted():
    """Each iteration is `degree` rounds over 6 edges. A sweep crosses them twice, in a tree of height 3.

    The agents wait for the survey, for the last test and for that of the mean, but not for the 3 tests before those.
    """
    agents, x = build("median", range(7))
    report = cvxpd.solve_network(agents, chain(7), x, algorithm=cvxpd.Homotopy(adaptive=False, degree=4), max_iter=10)
    assert (report.rounds, report.reductions, report.total_rounds) == (10 * 4 + 6, 3, 10 * 4 + 6 + 3 * 6)
    survey, test, poll, means = 18, 9, 1, 2 * x.size
    assert report.bytes_sent == 8 * 2 * 6 * (10 * 4 * x.size + survey + 4 * test + poll + means + 14)
    assert f"64 rounds, 18 of them in waiting for 3 reductions, and {report.bytes_sent:,} bytes" in repr(report)


def spoilt(change):
    agents, x = build("median", range(3))
    return {"agents": agents, "graph": chain(3), "shared": x} | change(agents, x)


def with_agent(make):
    return lambda agents, x: {"agents": agents | {1: make(x)}}


def with_common_variable(agents, x):
    t = cp.Variable(name="t")
    return {"agents": [cp.Problem(cp.Minimize(t), [cp.norm(x - node) <= t]) for node in agents]}


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        (lambda *_: {"graph": chain(4)}, ValueError, "no agent for node 3"),
        (lambda *_: {"graph": chain(2)}, ValueError, "graph has no node 2"),
        (lambda *_: {"graph": nx.empty_graph(3)}, ValueError, "not connected"),
        (lambda *_: {"agents": {}}, ValueError, "no agents"),
        (lambda agents, x: {"agents": agents[0]}, TypeError, "must be a dict"),
        (lambda _, x: {"shared": 2 * x}, TypeError, "one cp.Variable"),
        (lambda *_: {"shared": cp.Variable(6)}, ValueError, "agent 0 does not use the shared variable"),
        (lambda *_: {"weights": "even"}, ValueError, "metropolis, laplacian"),
        (lambda *_: {"epss": 1}, ValueError, "Did you mean 'eps'"),
        (lambda *_: {"comm": 4}, TypeError, "mpi4py communicator"),
        (lambda *_: {"algorithm": "virtual_queue"}, cp.SolverError, "does not run on a network"),
        (lambda *_: {"algorithm": cvxpd.Homotopy(degree=2), "metric": "scalar"}, cp.SolverError, "degree"),
        (lambda *_: {"algorithm": cvxpd.PrimalDual(adaptive=False, alpha=9, rho=1)}, cp.SolverError, "alpha=9"),
        (with_common_variable, ValueError, "Agents 0 and 1 both use the variable t"),
        (with_agent(cp.norm), TypeError, "Agent 1 is a"),
        (with_agent(lambda x: cp.Problem(cp.Maximize(cp.norm(x)))), cp.DCPError, "Agent 1: .*DCP"),
        (with_agent(lambda x: cp.Problem(cp.Minimize(cp.norm(x - np.full(6, np.nan))))), ValueError, "Agent 1: .*NaN"),
        (with_agent(lambda x: cp.Problem(cp.Minimize(x[0] + cp.Variable(integer=True)))), cp.SolverError, "Agent 1"),
        (with_agent(lambda x: cp.Problem(cp.Minimize(x @ cp.Parameter(6)))), cp.error.ParameterError, "agent 1"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(change, kind, words):
    arguments = spoilt(change)
    (x,) = arguments["shared"].variables()
    x.value = np.arange(6.0)
    with pytest.raises(kind, match=words):
        cvxpd.solve_network(**arguments)
    assert np.array_equal(x.value, np.arange(6))
