"""consensus is an ordinary constraint."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxpd


@pytest.mark.parametrize("solver", ["SCS", "PDHOMOTOPY"])
@pytest.mark.parametrize("shape", [(4,), (4, 2), (4, 2, 3), (1, 2)])
@pytest.mark.filterwarnings("ignore:.*backend")
def test_any_solver_makes_the_rows_agree(solver, shape):
    X, data = cp.Variable(shape), np.random.default_rng(0).standard_normal(shape)
    cp.Problem(cp.Minimize(cp.sum_squares(X - data)), [cvxpd.consensus(X, nx.path_graph(shape[0]))]).solve(solver)
    np.testing.assert_allclose(X.value, np.broadcast_to(data.mean(axis=0), shape), atol=1e-4)


@pytest.mark.parametrize(
    ("graph", "gaps"), [([(2, 0), (0, 1, 4.0)], [-9, -2]), ([("z", "y"), ("y", "x", 4.0)], [-1, -16])]
)
def test_rows_follow_the_nodes_and_are_weighed_by_the_edges(graph, gaps):
    assert cvxpd.consensus(cp.Variable(3, value=[0, 1, 9]), graph).expr.value.tolist() == gaps


@pytest.mark.parametrize(
    ("X", "graph", "words"),
    [
        (cp.Variable((2, 3)), nx.path_graph(3), r"shape \(2, 3\), but the graph has 3 nodes"),
        (cp.Variable(), nx.path_graph(3), "one row for each node"),
        (np.zeros(3), nx.path_graph(3), "CVXPY expression"),
        (cp.Variable(3), nx.empty_graph(3), "not connected"),
    ],
)
def test_bad_input(X, graph, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cvxpd.consensus(X, graph)
