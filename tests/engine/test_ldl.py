from unittest.mock import Mock

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from cvxpd.linalg.ldl import analysis as analysing
from cvxpd.linalg.ldl import envelope, numeric, ordering, symbolic
from cvxpd.linalg.ldl.analysis import analyse
from cvxpd.linalg.ldl.graph import Graph
from cvxpd.linalg.ldl.ordering import eliminate


def ldl_of(upper):
    return numeric.LDL(symbolic.SymbolicFactor(eliminate(upper)))


def kkt_pattern(K, H=None):
    """The upper triangle of [[H, K'], [K, -I]]."""
    H = sp.eye_array(K.shape[1]) if H is None else H
    return sp.triu(sp.block_array([[H, K.T], [K, -sp.eye_array(K.shape[0])]]), format="csc").sorted_indices()


def symmetric(upper):
    return upper + sp.triu(upper, 1).T


def grid(side):
    step, same = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(side - 1, side)), sp.eye_array(side)
    return kkt_pattern(sp.vstack([sp.kron(step, same, format="csr"), sp.kron(same, step, format="csr")]))


def random_links(rows, columns, per_column, seed=0):
    return kkt_pattern(sp.random_array((rows, columns), density=per_column / rows, rng=seed))


def blocks(count, side, rows):
    root = np.random.default_rng(0).standard_normal((side, side))
    K = sp.random_array((rows, count * side), density=3 / (count * side), rng=0)
    return kkt_pattern(K, sp.block_diag([sp.coo_array(root @ root.T / side + np.eye(side))] * count))


PATTERNS = {
    "one node": sp.csc_array([[2.0]]),
    "diagonal": kkt_pattern(sp.csr_array((3, 4))),
    "grid": grid(30),
    "random": random_links(400, 900, 5),
    "blocks": blocks(3, 150, 40),
    "dense rows": kkt_pattern(sp.csr_array(np.random.default_rng(0).standard_normal((140, 300)))),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_refactoring_solves_each_system_and_leaves_the_arguments_alone(name):
    upper, rng = PATTERNS[name], np.random.default_rng(1)
    factors, original, diagonal = ldl_of(upper), upper.data.copy(), upper.indptr[1:] - 1
    for spread in (0, 4):
        matrix, b = upper.copy(), rng.standard_normal(upper.shape[0])
        matrix.data[diagonal] += np.sign(upper.diagonal()) * 10 ** rng.uniform(-spread, spread, b.size)
        factors.factor(matrix.data)
        np.testing.assert_allclose(symmetric(matrix) @ factors.solve(b), b, atol=1e-9)
    np.testing.assert_array_equal(upper.data, original)


def test_diagonals_may_span_twenty_orders_of_magnitude():
    upper, rng = random_links(200, 900, 5), np.random.default_rng(2)
    upper.data[upper.indptr[1:] - 1] *= 10 ** rng.uniform(-10, 10, upper.shape[0])
    matrix, factors = symmetric(upper), ldl_of(upper)
    b = rng.standard_normal(upper.shape[0])
    factors.factor(upper.data)
    x = factors.solve(b)
    assert np.linalg.norm(matrix @ x - b) < 1e-6 * np.linalg.norm(abs(matrix) @ abs(x))


@pytest.mark.parametrize("bad", [[1.0, 1.0, 1.0], [1.0, np.nan, -1.0]])
def test_a_failed_factorisation_raises_and_the_next_one_recovers(bad):
    factors = ldl_of(sp.csc_array(np.triu(np.ones((2, 2)))))
    for _ in range(2):
        with pytest.raises(np.linalg.LinAlgError):
            factors.factor(np.array(bad))
        factors.factor(np.array([1.0, 1.0, -1.0]))
        np.testing.assert_allclose(factors.solve(np.array([2.0, 0.0])), [1, 1])


@pytest.mark.parametrize("seed", range(30))
def test_counts_and_narrow_supernodes_agree_with_dense_algebra(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    for name, top in {"MAX_WIDTH": 9, "SIMPLICIAL_COUNT": 6, "FREE_ZEROS": 5}.items():
        monkeypatch.setattr(symbolic, name, int(rng.integers(1, top)))
    monkeypatch.setattr(symbolic, "PADDING", rng.uniform(0, 0.7))
    monkeypatch.setattr(numeric, "LARGE_PRODUCT", rng.integers(60))
    monkeypatch.setattr(numeric, "BLOCK_WIDTH", int(rng.integers(1, 4)))
    upper = random_links(*rng.integers(5, 40, 2), rng.uniform(0.3, 4), seed)
    matrix, found = symmetric(upper).toarray(), eliminate(upper)
    filled = matrix[np.ix_(found.order, found.order)] != 0
    for j in range(len(filled)):
        filled[j:, j:] |= np.outer(filled[j:, j], filled[j:, j])
    np.testing.assert_array_equal(found.counts, np.tril(filled, -1).sum(axis=0))
    factors, b = numeric.LDL(symbolic.SymbolicFactor(found)), rng.standard_normal(len(matrix))
    factors.factor(upper.data)
    np.testing.assert_allclose(factors.solve(b), np.linalg.solve(matrix, b), atol=1e-10)


@pytest.mark.parametrize("upper", [grid(10), grid(40), grid(120), random_links(900, 12_000, 3.6)])
def test_the_fill_is_about_that_of_approximate_minimum_degree_alone(upper):
    assert analyse(upper, thorough=True).fill <= 1.1 * qdldl.Solver(upper, upper=True).factors()[0].nnz


@pytest.mark.parametrize("upper", [grid(14), random_links(150, 200, 4), blocks(3, 40, 30), random_links(50, 30, 50)])
def test_a_small_graph_is_ordered_as_well_without_qdldl(upper, monkeypatch):
    fill = qdldl.Solver(upper, upper=True).factors()[0].nnz
    monkeypatch.setattr(qdldl, "Solver", None)
    assert eliminate(upper).fill <= 1.1 * fill


def test_a_wide_band_needs_no_search_for_an_order(monkeypatch):
    monkeypatch.setattr(ordering, "fill_reducing_order", None)
    upper = kkt_pattern(sp.diags_array(np.ones(61), offsets=range(-60, 1), shape=(2060, 2000)))
    assert analyse(upper, thorough=True).fill < 2 * upper.nnz


def test_large_diagonal_blocks_are_not_joined_into_one():
    upper = blocks(3, 600, 900)
    padded = eliminate(upper).counts.sum()
    assert padded < 0.8 * qdldl.Solver(upper, upper=True).factors()[0].nnz


@pytest.mark.parametrize("upper", [grid(10), random_links(900, 3000, 5)])
def test_an_analysis_spares_the_ordering_and_serves_two_factorisations(upper, monkeypatch):
    analysis, b = analyse(upper, thorough=True), np.ones(upper.shape[0])
    with monkeypatch.context() as patch:
        patch.setattr(qdldl, "Solver", None)
        first = numeric.LDL(analysis.symbolic_factor)
        first.factor(upper.data)
    second = numeric.LDL(analysis.symbolic_factor)
    second.factor(2 * upper.data)
    np.testing.assert_allclose(first.solve(b), 2 * second.solve(b), atol=1e-10)


def test_a_graph_without_separators_is_never_ordered(monkeypatch):
    monkeypatch.setattr(envelope, "CLUSTERS", 1000)
    monkeypatch.setattr(analysing, "MANY_ENTRIES", 0)
    assert analyse(grid(120), thorough=True).elimination is not None
    tangled = random_links(10_000, 10_000, 5)
    analysis = analyse(tangled, thorough=True)
    assert analysis.elimination is None
    assert 1 < analysis.fill / eliminate(tangled).counts.sum() < 10


@pytest.mark.parametrize("upper", [grid(12), random_links(60, 200, 2), blocks(3, 20, 5)])
def test_the_envelope_bounds_the_factor_in_its_order(upper):
    order, counts = envelope.envelope(Graph.of(upper))
    assert sorted(order) == list(range(upper.shape[0]))
    assert eliminate(upper, order).counts.sum() <= counts.sum()


def test_a_chain_is_eliminated_from_both_ends_without_fill():
    upper = kkt_pattern(sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(19_999, 20_000)))
    analysis = analyse(upper, thorough=False)
    assert analysis.fill == upper.nnz - upper.shape[0]
    assert np.unique(analysis.elimination.parent).size == upper.shape[0] - 1  # Just one column has two children.


def test_a_few_dense_rows_are_kept_from_the_search_and_go_last(monkeypatch):
    block_diagonal = sp.kron(sp.eye_array(300), np.ones((8, 8)))
    upper = kkt_pattern(sp.hstack([block_diagonal, sp.vstack([sp.eye_array(8)] * 300)]))
    searched = Mock(wraps=ordering._approximate_minimum_degree)
    monkeypatch.setattr(ordering, "_approximate_minimum_degree", searched)
    assert sorted(eliminate(upper).order[-8:]) == list(range(2400, 2408))
    assert np.diff(searched.call_args.args[0].lists[1]).max() < 20
