"""The compiled products agree with their matrices, in every layout and in several threads."""

import threading
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sp

from cvxpd.linalg.operators.base import Dense, Kronecker, Product, Sparse, same
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock, empty
from cvxpd.linalg.operators.implicit import Implicit
from cvxpd.runtime import parallel

rng = np.random.default_rng(0)
A = rng.standard_normal((20, 6))
S = sp.random_array((30, 25), density=0.04, rng=rng, format="csr")
LEFT, RIGHT = rng.standard_normal(20), rng.standard_normal(6)


def placed(rows, columns, left=None, right=None):
    operator = BlockMatrix(empty(30, 25), (MatrixBlock(Dense(A), rows, columns, left, right),))
    matrix = np.zeros((30, 25))
    matrix[np.ix_(rows, columns)] = (1.0 if left is None else left[:, None]) * A * (1.0 if right is None else right)
    return operator, matrix


EXACT = {
    "strided": (Dense(A[::2, ::2]), A[::2, ::2]),
    "integers": (Dense(np.arange(6).reshape(2, 3)), np.arange(6.0).reshape(2, 3)),
    "no columns": (Dense(np.zeros((3, 0))), np.zeros((3, 0))),
    "by columns": (Sparse(S.tocsc()), S.toarray()),
    "no entries": (empty(3, 4), np.zeros((3, 4))),
    "consecutive block": placed(np.arange(5, 25), np.arange(3, 9)),
    "scaled block": placed(np.arange(5, 25), np.arange(3, 9), LEFT, RIGHT),
    "scattered block": placed(rng.permutation(30)[:20], rng.permutation(25)[:6], LEFT),
}
for name, factor in {"C": A, "Fortran": np.asfortranarray(A), "sparse": S}.items():
    array = factor.toarray() if name == "sparse" else factor
    EXACT[f"{name} factor on columns"] = Kronecker(factor, 3, False), np.kron(array, np.eye(3))
    EXACT[f"{name} factor on rows"] = Kronecker(factor, 3, True), np.kron(np.eye(3), array)


@pytest.mark.parametrize("name", EXACT)
def test_products_squares_and_terms_are_those_of_the_matrix(name):
    operator, array = EXACT[name]
    for K, matrix in ((operator, array), (operator.T, array.T)):
        x = np.random.default_rng(1).standard_normal(2 * matrix.shape[1])[::2]
        np.testing.assert_allclose(K.apply(x), matrix @ x, atol=1e-13)
        np.testing.assert_allclose(K.row_squares(x**2), matrix**2 @ x**2, atol=1e-12)
        for rows in (np.arange(len(matrix)), np.arange(len(matrix))[7:8]):
            np.testing.assert_allclose(K.term_sizes(x, rows) ** 2, (matrix**2 @ x**2)[rows], atol=1e-12)


def test_the_terms_of_a_chain_are_estimated_from_below_their_absolute_sum():
    B, x = np.random.default_rng(2).standard_normal((6, 200)), np.random.default_rng(3).standard_normal(200)
    sizes = Product(Dense(A), Dense(B)).term_sizes(x, np.arange(20))
    assert (sizes <= np.abs(A @ B) @ np.abs(x)).all()
    assert 0.5 < np.median(sizes / np.sqrt((A @ B) ** 2 @ x**2)) < 1.5


def test_a_python_operator_runs_inside_a_block_and_its_errors_come_through():
    x, rows, columns = np.arange(25.0), np.arange(20), np.arange(6)
    K = BlockMatrix(S, (MatrixBlock(Implicit(A.dot, A.T.dot, A.shape), rows, columns),))
    np.testing.assert_allclose(K.apply(x), S @ x + np.r_[A @ x[:6], np.zeros(10)])
    for forward, error in ((Mock(side_effect=KeyError), KeyError), (np.copy, ValueError)):
        with pytest.raises(error):
            BlockMatrix(S, (MatrixBlock(Implicit(forward, A.T.dot, A.shape), rows, columns, LEFT),)).apply(x)


@pytest.mark.parametrize("rows", [np.arange(11, 31), np.arange(-1, 19), np.arange(19)])
def test_a_block_that_does_not_fit_is_refused(rows):
    with pytest.raises(ValueError, match=r"outside|entries"):
        BlockMatrix(S, (MatrixBlock(Dense(A), rows, np.arange(6)),)).apply(np.ones(25))


def test_csr_arrays_are_shared_and_need_no_scipy_matrix():
    K = Sparse.from_csr(S.data, S.indices, S.indptr, S.shape)
    doubled = K.with_data(2 * S.data)
    np.testing.assert_allclose(doubled.T.apply(np.ones(30)), 2 * S.sum(axis=0))
    np.testing.assert_array_equal(K.diagonal(), S.diagonal())
    np.testing.assert_array_equal(K.T.row_counts(), np.diff(S.tocsc().indptr))
    assert same((K.T.data, K.T.indices, K.T.indptr), (S.tocsc().data, S.tocsc().indices, S.tocsc().indptr))
    assert K.data is S.data and doubled.indices is S.indices and "array" not in vars(K) | vars(doubled)
    assert doubled.has_pattern_of(K) and not doubled.equals(K) and K.equals(Sparse(S.copy()))


def test_unsorted_and_repeated_indices_are_put_in_order_on_a_copy():
    data, indices = np.array([1.0, 2.0, 4.0]), np.array([2, 0, 2])
    K = Sparse.from_csr(data, indices, np.array([0, 3]), (1, 3))
    assert (K.data.tolist(), K.indices.tolist()) == ([2, 5], [0, 2])
    assert (data.tolist(), indices.tolist()) == ([1, 2, 4], [2, 0, 2])


@pytest.mark.parametrize(
    "indices, indptr",
    [
        ([0, 3], [0, 1, 2]),
        ([0, -1], [0, 1, 2]),
        ([0, 2**32], [0, 1, 2]),
        ([0.0, 1.0], [0, 1, 2]),
        ([0, 1], [0, 3, 2]),
        ([0, 1], [1, 1, 2]),
        ([0, 1], [0, 2]),
        ([0, 1, 2], [0, 1, 3]),
    ],
)
def test_malformed_csr_arrays_are_refused(indices, indptr):
    with pytest.raises(ValueError, match="malformed"):
        Sparse.from_csr(np.ones(2), np.array(indices), np.array(indptr), (2, 3))


@pytest.mark.parametrize("threads", [1, 3, "none to be had"])
def test_long_products_give_the_same_in_several_threads(threads, monkeypatch):
    monkeypatch.setattr(parallel, "threads_for_entries", lambda _: 1 if threads == 1 else 3)
    if threads == "none to be had":
        monkeypatch.setattr(threading.Thread, "start", Mock(side_effect=RuntimeError))
    rng, n = np.random.default_rng(0), 2 * parallel.LEAST_SHARE + 7
    u, v = rng.standard_normal((2, n))
    scattered = sp.csr_array((u, (rng.integers(1000, size=n), np.arange(n))))
    banded = sp.diags_array([1.0, -2.0, 3.0], offsets=[-5, 0, 700], shape=(n - 100, n), format="csr")
    for matrix in (scattered, banded, sp.csr_array(u[None])):
        K, y = Sparse(matrix), u[: matrix.shape[0]]
        np.testing.assert_allclose(K.apply(v), matrix @ v, atol=1e-8)
        np.testing.assert_allclose(K.T.apply(y), matrix.T @ y, atol=1e-10)
