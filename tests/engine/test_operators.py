import numpy as np
import pytest
import scipy.sparse as sp

from cvxpd.engine.metrics.penalty.equilibration import equilibrate
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import as_array
from cvxpd.linalg.kkt import gram
from cvxpd.linalg.kkt.choose import plan_factorisation
from cvxpd.linalg.kkt.dense import Cholesky, RowCholesky, SharedInverse
from cvxpd.linalg.kkt.sparse import SparseLDL
from cvxpd.linalg.operators.base import Convolution, Dense, Kronecker, Product, Sparse
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock, empty
from cvxpd.linalg.operators.compressed import StencilMap
from cvxpd.linalg.spectrum import Chebyshev, largest_eigenvalue
from cvxpd.runtime import memory

rng = np.random.default_rng(0)
A, B = rng.standard_normal((7, 5)), rng.standard_normal((5, 9))
S = sp.random_array((12, 9), density=0.3, rng=rng, format="csr")
KERNEL = rng.standard_normal(4)
ROWS, COLUMNS, LEFT, RIGHT = rng.permutation(12)[:7], rng.permutation(9)[:5], rng.random(7), rng.random(5)
ASSEMBLED = S.toarray()
ASSEMBLED[np.ix_(ROWS, COLUMNS)] += LEFT[:, None] * A * RIGHT
WITH_SLACKS = BlockMatrix(
    sp.csr_array(np.c_[np.zeros((7, 5)), np.eye(7)]), (MatrixBlock(Dense(A), np.arange(7), np.arange(5)),)
)

#: Each operator, and the matrix that it should be.
OPERATORS = {
    "dense": (Dense(A), A),
    "dense in Fortran order": (Dense(np.asfortranarray(A)), A),
    "sparse": (Sparse(S), S.toarray()),
    "kronecker on columns": (Kronecker(A, 3, to_rows=False), np.kron(A, np.eye(3))),
    "kronecker on rows": (Kronecker(S, 3, to_rows=True), np.kron(np.eye(3), S.toarray())),
    "convolution": (Convolution(KERNEL, 6), np.array([np.convolve(KERNEL, unit) for unit in np.eye(6)]).T),
    "product": (Product(Dense(A), Dense(B)), A @ B),
    "block matrix": (BlockMatrix(S, (MatrixBlock(Dense(A), ROWS, COLUMNS, LEFT, RIGHT),)), ASSEMBLED),
    "block matrix with slacks": (WITH_SLACKS, np.c_[A, np.eye(7)]),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_and_its_adjoint_are_their_matrices(name):
    operator, matrix = OPERATORS[name]
    for K, expected in ((operator, matrix), (operator.T, matrix.T)):
        x = np.random.default_rng(1).standard_normal(expected.shape[1])
        np.testing.assert_allclose(K.apply(x), expected @ x, atol=1e-13)
        np.testing.assert_allclose(as_array(K.matrix()), expected, atol=1e-13)
        if name not in ("product", "block matrix"):  # These two only estimate, having cross terms.
            np.testing.assert_allclose(K.row_squares(x**2), expected**2 @ x**2, atol=1e-12)


@pytest.mark.parametrize("name", ["block matrix", "block matrix with slacks"])
def test_a_block_matrix_gives_its_columns_and_dense_parts(name):
    block_matrix, matrix = OPERATORS[name]
    kept = np.array([0, 2, 3, 7])
    np.testing.assert_allclose(block_matrix.columns(kept).toarray(), matrix[:, kept])
    np.testing.assert_allclose(block_matrix.T.toarray(), matrix.T)


@pytest.mark.parametrize("name", ["block matrix", "block matrix with slacks"])
@pytest.mark.parametrize("solver", [SparseLDL, Cholesky, RowCholesky])
def test_every_factorisation_solves_the_saddle_point_system(name, solver):
    (K, matrix), rng = OPERATORS[name], np.random.default_rng(2)
    m, n = K.shape
    P = np.zeros((n, n))
    if solver is not RowCholesky:
        P[:5, :5] = A.T @ A
    system = RowCholesky(K) if solver is RowCholesky else solver(K, BlockMatrix(sp.csr_array(P)))
    for _ in range(2):  # The second time refactors.
        h, e, p, q = rng.lognormal(0, 2, n), rng.lognormal(0, 2, m), rng.standard_normal(n), rng.standard_normal(m)
        system.factor(h, e)
        x, y = np.split(system.solve(np.r_[p, q]), [p.size])
        np.testing.assert_allclose((P + np.diag(h)) @ x + matrix.T @ y, p, atol=1e-8)
        np.testing.assert_allclose(matrix @ x - e * y, q, atol=1e-8)


@pytest.mark.parametrize("name", ["kronecker on columns", "kronecker on rows"])
def test_a_kronecker_product_needs_one_small_inverse(name):
    (K, matrix), rng = OPERATORS[name], np.random.default_rng(3)
    h, e = (K.unfold(np.repeat(rng.lognormal(size=(side, 1)), 3, axis=1)) for side in K.factor.shape[::-1])
    p, q = rng.standard_normal(h.size), rng.standard_normal(e.size)
    system = SharedInverse(BlockMatrix(empty(*K.shape), (MatrixBlock(K, np.arange(e.size), np.arange(h.size)),)))
    system.factor(h, e)
    x, y = np.split(system.solve(np.r_[p, q]), [p.size])
    np.testing.assert_allclose(h * x + matrix.T @ y, p, atol=1e-10)
    np.testing.assert_allclose(matrix @ x - e * y, q, atol=1e-10)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_gram_matrix_redoes_only_the_rows_whose_weights_have_not_changed_alike(order):
    rng = np.random.default_rng(6)
    array, usual = np.asarray(rng.standard_normal((1000, 40)), order=order), rng.lognormal(size=1000)
    product = gram.Gram(array)
    for stage in range(20):
        weights = usual * 0.2**stage * np.where(rng.random(1000) < 0.9, 1.0, 10 ** rng.uniform(-2, 2, 1000))
        matrix = np.zeros((40, 40), order="F")
        product.add_to(matrix, weights)
        expected = np.tril(array.T @ (weights[:, None] * array))
        np.testing.assert_allclose(matrix, expected, atol=1e-10 * np.abs(expected).max())
    assert product.rows_added < 5000


def test_a_stencil_multiplies_like_its_matrix():
    step = sp.diags_array([1.0, -2.0], offsets=[0, 1], shape=(199, 200))
    grid = sp.vstack(
        [sp.kron(step, sp.eye_array(200)), sp.kron(sp.eye_array(200), step), np.arange(40_000)[None] < 500]
    )
    x, y = (np.random.default_rng(7).standard_normal(size) for size in grid.shape[::-1])
    for matrix, operator in ((grid, Sparse(grid)), (grid.T, Sparse(grid).T)):
        assert isinstance(operator.products, StencilMap)
        v = x if matrix is grid else y
        np.testing.assert_allclose(operator.apply(v), matrix @ v, atol=1e-10)
        np.testing.assert_allclose(operator.row_squares(v**2), matrix**2 @ v**2, atol=1e-10)
    shuffled = grid.tocsr()[np.random.default_rng(8).permutation(grid.shape[0])]
    assert not isinstance(Sparse(shuffled).products, StencilMap)


def test_a_large_dense_matrix_is_never_written_out_as_sparse(monkeypatch):
    monkeypatch.setattr(BlockMatrix, "matrix", None)
    array = np.broadcast_to(1.0, (2000, 20_000))
    wide = BlockMatrix(empty(*array.shape), (MatrixBlock(Dense(array), np.arange(2000), np.arange(20_000)),))
    assert plan_factorisation(wide, None, thorough=True).build.func is RowCholesky


def test_the_cost_model_factors_the_small_side_of_a_dense_matrix():
    tall = BlockMatrix(empty(2000, 50), (MatrixBlock(Dense(np.ones((2000, 50))), np.arange(2000), np.arange(50)),))
    assert isinstance(plan_factorisation(tall, None, thorough=False).build(tall, None), Cholesky)
    assert isinstance(plan_factorisation(tall.T, None, thorough=False).build(tall.T, None), RowCholesky)
    chain = BlockMatrix(sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(49_999, 50_000), format="csr"))
    assert isinstance(plan_factorisation(chain, None, thorough=False).build(chain, None), SparseLDL)


def test_no_factorisation_is_offered_beyond_the_memory_budget(monkeypatch):
    K = BlockMatrix(sp.random_array((5000, 10_000), density=0.001, rng=0, format="csr"))
    assert plan_factorisation(K, None, thorough=True) is not None
    monkeypatch.setattr(memory, "memory_budget", lambda: 1e7)
    assert plan_factorisation(K, None, thorough=True) is None


def test_equilibration_undoes_the_units_of_rows_and_columns():
    rng = np.random.default_rng(4)
    matrix = rng.standard_normal((30, 20)) * (rng.random((30, 20)) < 0.6)
    balanced = []
    for spread in (0, 4):
        scaled = 10 ** rng.uniform(-spread, spread, (30, 1)) * matrix * 10 ** rng.uniform(-spread, spread, 20)
        scale = equilibrate(BlockMatrix(sp.csr_array(scaled)), Separable.zero(20), Separable.zero(30))
        balanced.append(scaled * scale[:20] / scale[20:, None])
    np.testing.assert_allclose(np.linalg.norm(balanced[1], axis=1), 1)
    np.testing.assert_allclose(balanced[1], balanced[0], atol=0.02)


def test_the_largest_eigenvalue_is_slightly_overestimated():
    matrix = np.random.default_rng(5).standard_normal((300, 200))
    assert 1 <= largest_eigenvalue(lambda v: matrix.T @ (matrix @ v), 200) / np.linalg.norm(matrix, 2) ** 2 < 1.1


@pytest.mark.parametrize("degree", [1, 4, 5, None])
def test_the_chebyshev_metric_is_the_papers_polynomial(degree):
    step = np.diff(np.eye(40), axis=0)
    laplacian = step.T @ step
    values = np.linalg.eigvalsh(laplacian)
    polynomial = Chebyshev.fitted(values[1], values[-1], degree)
    T, c1, c2 = np.polynomial.Chebyshev.basis(polynomial.degree), polynomial.c1, 2 / (values[1] + values[-1])
    found = np.linalg.eigvalsh(polynomial.solve(lambda x: laplacian @ x, laplacian))
    np.testing.assert_allclose(found, np.sort(1 - T(c1 * (1 - c2 * values)) / T(c1)), atol=1e-10)
    assert found[-1] <= polynomial.norm + 1e-12
    assert degree or found[-1] / found[1] < 3
