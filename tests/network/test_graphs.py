"""Reading graphs, their weights and their spectra."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpd.network.graph import SMALL_GRAPH, Graph, extreme_eigenvalues

PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


@pytest.mark.parametrize(
    "spelling",
    [
        nx.path_graph(3),
        nx.Graph([(2, 1), (1, 0), (1, 1)]),
        nx.path_graph(3).edges,
        nx.path_graph(3).edges(data=True),
        [(0, 1), (1, 2)],
        [[0, 1], [1, 2]],
        [(0, 1), (1, 0), (2, 1, 1.0), (0, 2, 0.0)],
        np.array([[0, 1], [1, 2]]),
        PATH,
        PATH.tolist(),
        PATH > 0,
        PATH + np.eye(3),
        sp.csr_matrix(PATH),
        sp.coo_array(PATH),
    ],
)
def test_every_spelling_gives_the_same_laplacian(spelling):
    assert np.array_equal(Graph.read(spelling).laplacian.toarray(), np.diag([1, 2, 1]) - PATH)


def test_labels_and_weights_are_kept():
    graph = Graph.read([("a", (1, 2), 3.0), ((1, 2), frozenset(), 0.5), (frozenset(), "z", 1)])
    assert graph.nodes == ("a", (1, 2), frozenset(), "z")
    assert graph.laplacian.diagonal().tolist() == [3, 3.5, 1.5, 1]


def test_mixing_matrices_follow_their_definitions():
    network = nx.lollipop_graph(4, 3)
    degree, graph = network.degree, Graph.read(network)
    metropolis, max_degree = (graph.weighted(rule).laplacian.toarray() for rule in ("metropolis", "max_degree"))
    for u, v in network.edges:
        assert metropolis[u, v] == pytest.approx(-1 / (1 + max(degree[u], degree[v])))
        assert max_degree[u, v] == pytest.approx(-1 / 5)
    assert np.abs(metropolis.sum(axis=1)).max() < 1e-15


@pytest.mark.parametrize(
    ("graph", "words"),
    [
        ([(0, 1), (2, 3)], "not connected.*node 0 to node 2"),
        (nx.empty_graph(2), "not connected"),
        ([(0, 1, 1.0), (1, 2, 0.0)], "not connected"),
        (nx.DiGraph([(0, 1), (1, 0)]), "directed.*to_undirected"),
        (np.triu(np.ones((4, 4)), 1), "directed"),
        ([(0, 1, 1.0), (1, 0, 2.0)], "two weights"),
        ([(0, 1, -1.0)], "not negative"),
        ([(0, 1, np.nan)], "finite"),
        (np.where(PATH, np.nan, 0), "finite"),
        ([(0, 1, 2, 3)], "not an edge"),
        (nx.Graph(), "no nodes"),
        (sp.eye_array(3, 4), "square"),
        ({0: [1]}, "cannot be a dict"),
        (None, "NetworkX graph"),
    ],
)
def test_bad_graphs_are_named(graph, words):
    with pytest.raises((ValueError, TypeError), match=words):
        Graph.read(graph)


@pytest.mark.parametrize(
    "network",
    [nx.grid_2d_graph(20, 30), nx.random_regular_graph(3, 600, 0), nx.star_graph(400), nx.barbell_graph(60, 500)],
)
def test_large_spectra_need_no_dense_decomposition(network, monkeypatch):
    graph = Graph.read(network)
    values = np.linalg.eigvalsh(graph.laplacian.toarray())
    monkeypatch.delattr(np.linalg, "eigvalsh")
    low, high = extreme_eigenvalues(graph)
    assert graph.size > SMALL_GRAPH
    assert low == pytest.approx(values[1], rel=0.05)
    assert values[-1] * (1 - 1e-12) <= high <= 1.02 * values[-1]


def test_a_chain_of_ten_thousand():
    graph = Graph.read(nx.path_graph(10_000))
    assert extreme_eigenvalues(graph) == pytest.approx((2 - 2 * np.cos(np.pi / 10_000), 4), rel=1e-3)
    assert graph.depths.max() == 5000


def test_a_malformed_sparse_adjacency_matrix_is_refused():
    matrix = sp.csr_array(PATH)
    matrix.indices[0] = 7
    with pytest.raises(ValueError, match="malformed"):
        Graph.read(matrix)
