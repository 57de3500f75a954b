"""What the compiled KKT solvers add to their formulas: reuse of an analysis, guards, and Ctrl-C."""

import signal

import numpy as np
import pytest
import scipy.sparse as sp

from cvxpd.linalg.kkt import cholesky, choose, gram, sparse
from cvxpd.linalg.kkt.choose import plan_factorisation
from cvxpd.linalg.kkt.dense import Cholesky, RowCholesky
from cvxpd.linalg.kkt.sparse import SparseLDL
from cvxpd.linalg.operators.base import Dense
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock, empty
from cvxpd.linalg.scaling import ScaledBlock, Scaling
from cvxpd.linalg.scaling_maps import Boosts

SOLVERS = [SparseLDL, Cholesky, RowCholesky]


def matrices(seed, m=12, n=9, density=0.3):
    K, root = (sp.random_array((rows, n), density=density, rng=seed, format="csr") for rows in (m, 4))
    return K, sp.csr_array(root.T @ root)


def assert_solves(system, K, P):
    (m, n), rng = K.shape, np.random.default_rng(0)
    h, e, right = rng.lognormal(size=n), rng.lognormal(size=m), rng.standard_normal(n + m)
    system.factor(h, e)
    x, y = np.split(system.solve(right.copy()), [n])
    np.testing.assert_allclose(np.r_[h * x + K.T @ y + (0 if P is None else P @ x), K @ x - e * y], right, atol=1e-9)


def test_new_values_repeat_no_analysis_and_a_new_pattern_does(monkeypatch):
    K, P = matrices(0)
    plan = plan_factorisation(BlockMatrix(K), BlockMatrix(P), thorough=True)
    first = plan.build(BlockMatrix(K), BlockMatrix(P))
    with monkeypatch.context() as patch:
        patch.setattr(sparse, "analyse", None)
        patch.setattr(sparse, "eliminate", None)
        assert_solves(plan.build(BlockMatrix(K.power(2)), BlockMatrix(3 * P)), K.power(2), 3 * P)
    assert_solves(first, K, P)
    for other_K, other_P in [(matrices(1)[0], P), (K, matrices(1)[1])]:
        assert_solves(plan.build(BlockMatrix(other_K), BlockMatrix(other_P)), other_K, other_P)


@pytest.mark.parametrize("small_array", [0, 1000])
def test_dense_blocks_may_overlap_the_sparse_part_and_each_other(small_array, monkeypatch):
    monkeypatch.setattr(sparse, "SMALL_ARRAY", small_array)
    (K, P), rng = matrices(0), np.random.default_rng(0)
    root, rows = np.triu(rng.standard_normal((4, 4))), np.array([7, 2, 3, 0])
    blocks = MatrixBlock(Dense(root.T), rows, rows + 1, left=rows + 1.0), MatrixBlock(Dense(root), rows + 1, rows)
    K, P = BlockMatrix(K, blocks), BlockMatrix(P, (MatrixBlock(Dense(root.T @ root), rows, rows),))
    assert_solves(SparseLDL(K, P), K.matrix(), P.matrix())


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    "scales", [(None, None), (np.full(9, 2.0), None), (np.full(9, 3.0),) * 2, (np.arange(9.0),) * 2]
)
def test_a_dense_quadratic_term_keeps_its_factors(scales, order):
    K, array = matrices(0)[0], np.asarray(matrices(0, density=1)[1].toarray(), order=order)
    P = BlockMatrix(empty(9, 9), (MatrixBlock(Dense(array), np.arange(9), np.arange(9), *scales),))
    assert_solves(Cholesky(BlockMatrix(K), P), K, P.matrix())


@pytest.mark.parametrize("seed", range(8))
def test_the_short_cut_for_small_models_changes_no_plan(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    K = BlockMatrix(matrices(seed, *rng.integers(5, 150, 2), rng.uniform(0.02, 0.6))[0])
    quick, floor = plan_factorisation(K, None, thorough=True), choose._least_cholesky_cost(K)
    monkeypatch.setattr(choose, "_least_cholesky_cost", lambda K: 0.0)
    full = plan_factorisation(K, None, thorough=True)
    assert (quick.build.func, quick.typical_cost) == (full.build.func, full.typical_cost)
    assert floor <= choose._dense_plan(K, None, Scaling(), lambda operator: np.inf).typical_cost


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("K", [sp.csr_array((0, 3)), sp.csr_array((2, 3)), sp.eye_array(3, format="csr")])
def test_a_system_may_have_no_rows_or_only_slacks(solver, K):
    assert_solves(solver(BlockMatrix(K), None), K, None)


@pytest.mark.parametrize("solver", SOLVERS)
def test_wrong_lengths_and_another_layout_are_refused(solver):
    system = solver(BlockMatrix(matrices(0)[0]), None)
    block = ScaledBlock(np.array([[0], [1]]), np.ones((2, 1)), Boosts(2, 1))
    with pytest.raises(ValueError, match="9 entries"):
        system.factor(np.ones(8), np.ones(12))
    with pytest.raises(ValueError, match="21 entries"):
        system.solve(np.ones(20))
    with pytest.raises(ValueError, match="not laid out"):
        system.factor(np.ones(9), np.ones(12), Scaling((block,)))


def test_cholesky_by_panels_is_the_same(monkeypatch):
    monkeypatch.setattr(cholesky, "LONG_SIDE", 0)
    monkeypatch.setattr(cholesky, "PANEL", 7)
    K, P = matrices(0, 40, 30, 0.8)
    assert_solves(Cholesky(BlockMatrix(K), BlockMatrix(P)), K, P)
    assert not cholesky.factor_in_place(np.asfortranarray(np.diag(np.r_[np.ones(20), -1.0])))


@pytest.mark.parametrize("view", [np.s_[::2, ::-3], np.s_[:, 5:25], np.s_[:0]])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_gram_matrix_takes_any_strides_and_signs(order, view):
    rng = np.random.default_rng(0)
    array = np.asarray(rng.standard_normal((8000, 30)), order=order)[view]
    weights, columns = rng.integers(-1, 3, len(array)), 1 + 2 * np.arange(array.shape[1])
    matrix, expected = np.zeros((61, 61), order="F"), np.zeros((61, 61))
    gram.Gram(array, columns, updates=False).add_to(matrix, weights)
    expected[np.ix_(columns, columns)] = np.tril(array.T @ (weights[:, None] * array))
    np.testing.assert_allclose(matrix, expected, atol=1e-9)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_a_long_sparse_factorisation_is_interrupted_and_the_next_is_right():
    K = sp.random_array((5500, 5500), density=6 / 5500, rng=0, format="csr")
    system, calls = SparseLDL(BlockMatrix(K), None), []

    def interrupt(*_):
        calls.append(1)
        if len(calls) == 2:  # A handler that ran only after the factorisation would run once.
            raise InterruptedError

    usual = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, 1e-3, 1e-3)
    try:
        with pytest.raises(InterruptedError):
            system.factor(np.ones(5500), np.ones(5500))
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)
    assert_solves(system, K, None)
