"""PDHOMOTOPY sees the graph behind a consensus constraint."""

import copy

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxpd

GRAPH = nx.Graph([("a", "b", {"weight": 2.0}), ("b", "c"), ("c", "d", {"weight": 0.5}), ("d", "e"), ("e", "c")])
POINTS = np.random.default_rng(0).uniform(0, 10, (5, 3))


def median(X, *more):
    return cp.Problem(cp.Minimize(cp.sum(cp.norm(X - POINTS, axis=1))), [cvxpd.consensus(X, GRAPH), *more])


@pytest.mark.parametrize("limits", [lambda X: [], lambda X: [cp.sum(X[0]) <= 5, X[4, 0] >= 4 + X[2, 1]]])
def test_the_answer_and_the_multipliers_are_those_of_scs(limits):
    X = cp.Variable((5, 3))
    problem = median(X, *limits(X))
    best, expected = problem.solve(solver="SCS", eps=1e-9), X.value
    differences = problem.constraints[0].args[0].args[0].value
    forces = differences.T @ problem.constraints[0].dual_value
    assert problem.solve(solver="PDHOMOTOPY", eps=1e-7, warm_start=False) == pytest.approx(best, rel=1e-6)
    report = problem.solver_stats.extra_stats
    assert (problem.status, report.metric) == ("optimal", "chebyshev") and report.num_iters < report.rounds < 3000
    assert not np.ptp(X.value, axis=0).any()
    np.testing.assert_allclose(X.value, expected, atol=1e-4)
    np.testing.assert_allclose(report.local["d"], expected[3], atol=1e-4)
    np.testing.assert_allclose(differences.T @ problem.constraints[0].dual_value, forces, atol=1e-4)


def test_explain_tells_what_solve_does():
    problem = copy.deepcopy(median(cp.Variable((5, 3))))
    explanation = cvxpd.explain(problem)
    problem.solve(solver="PDHOMOTOPY")
    assert explanation.algorithm == problem.solver_stats.extra_stats.algorithm == "homotopy"
    assert "5 agents and 5 edges" in str(explanation) and problem.solver_stats.extra_stats.rounds


def test_maximising_with_parameters_and_one_number_for_each_node():
    x, target = cp.Variable(5), cp.Parameter(5)
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(x - target)), [cvxpd.consensus(x, GRAPH)])
    for target.value in POINTS.T:
        assert problem.solve(solver="PDHOMOTOPY") == pytest.approx(-5 * target.value.var(), rel=1e-5)
        assert x.value == pytest.approx(target.value.mean(), rel=1e-4) and problem.solver_stats.extra_stats.rounds


def test_rows_that_cannot_agree():
    X = cp.Variable((5, 3))
    assert median(X, X[0] >= 1, X[4] <= 0).solve(solver="PDHOMOTOPY") == np.inf


@pytest.mark.parametrize(("scale", "options"), [(2, {}), (None, {"metric": "exact"})])
def test_otherwise_it_is_an_ordinary_equation(scale, options):
    X = cp.Variable((5, 3))
    problem = median(scale * X if scale else X)
    assert problem.solve(solver="PDHOMOTOPY", **options) == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-4)
    problem.solve(solver="PDHOMOTOPY", **options)
    assert problem.solver_stats.extra_stats.rounds is None
