"""Where the compiler does for itself what CVXPY or SciPy would do, the results are the same."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import form_of, solve

from cvxpd.canon.reading.curvature import Curvatures
from cvxpd.canon.reading.tape import Triplets
from cvxpd.canon.reading.tree import variables_in
from cvxpd.canon.shaping.block_entries import entries_of
from cvxpd.canon.shaping.blocks import assemble_blocks
from cvxpd.canon.shaping.rows import Rows
from cvxpd.linalg.operators.base import Dense, Kronecker, Product, Sparse
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock

pytestmark = pytest.mark.filterwarnings("ignore")

SIGNED = np.array([[2.0, -1], [-1, 2]])
STEPS = [
    *(cp.abs, cp.square, cp.sqrt, cp.exp, cp.log, cp.entr, cp.pos, cp.inv_pos, cp.cumsum, cp.huber),
    *(lambda e, factor=factor: factor * e for factor in (2, -2, 0, cp.Parameter(), cp.Parameter(nonpos=True))),
    *(lambda e, P=P: cp.quad_form(e, P) + np.ones(2) for P in (SIGNED, -SIGNED, SIGNED + 2, SIGNED - 2)),
    lambda e: -e,
    lambda e: e**0,
    lambda e: e[::-1] / -3,
    lambda e: SIGNED @ e,
    lambda e: cp.sum(e[:0]) + np.ones(2),
    lambda e: cp.norm(e) * np.ones(2),
]
JOINS = [cp.maximum, cp.minimum, cp.multiply, cp.rel_entr, lambda e, f: e + f, lambda e, f: e - f, lambda e, f: e / f]


@pytest.mark.parametrize("seed", range(4))
def test_curvatures_are_cvxpys(seed):
    rng, curvatures = np.random.default_rng(seed), Curvatures()
    pool = [cp.Variable(2), cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Constant([1.0, 2])]
    for _ in range(200):
        e, f = (pool[number] for number in rng.integers(len(pool), size=2))
        new = STEPS[rng.integers(len(STEPS))](e) if rng.random() < 0.7 else JOINS[rng.integers(len(JOINS))](e, f)
        for problem in (
            cp.Problem(cp.Maximize(cp.sum(new))),
            *(cp.Problem(cp.Minimize(0), [c]) for c in (new <= 0, new == 0)),
        ):
            assert curvatures.is_dcp(problem) == problem.is_dcp()
        assert curvatures.is_constant(new) == new.is_constant()
        pool += [new] * new.is_dcp()


C = np.random.default_rng(0).uniform(0.5, 2, (3, 3))
POSYNOMIALS = {
    "broadcast sum": lambda X: X + X[0] + 2 + X[:, :1],
    "sum by columns": lambda X: cp.sum(X, axis=0),
    "sum by rows, kept": lambda X: cp.sum(X, axis=1, keepdims=True),
    "sum of one": lambda X: cp.sum(X[0, 0]) + cp.sum(X[:1], axis=0),
    "norms": lambda X: cp.norm(X, axis=1) + cp.norm(X, axis=0) + cp.pnorm(X, 3),
    "products": lambda X: C[:2] @ X @ X.T,
    "products of vectors": lambda X: X @ C[0] + C[1] @ X + X[0] @ X[1],
    "outer product": lambda X: X[:, :1] @ X[:1, :2],
    "sum over two axes": lambda X: cp.sum(cp.reshape(cp.vstack([X, X**2]), (3, 2, 3), order="F"), axis=(0, 2)),
    "trace": lambda X: cp.trace(X + C),
    "quadratics": lambda X: cp.quad_form(X[0], C + C.T) + cp.quad_over_lin(X[1:], X[0, 0]),
    "shared": lambda X: (lambda shared: cp.multiply(shared, shared) + shared)(cp.maximum(X + 1, C)),
    "constants": lambda X: cp.multiply(cp.sum(C, axis=0) + cp.exp(C), X),
}


@pytest.mark.parametrize("name", POSYNOMIALS)
def test_posynomial_keeps_its_value_in_a_geometric_program(name):
    X = cp.Variable((3, 3), pos=True, value=C.T**2)
    posynomial = POSYNOMIALS[name](X)
    expected, bound = posynomial.value, cp.Variable(posynomial.shape, pos=True)
    X.value = None
    solve(
        cp.Problem(cp.Minimize(cp.prod(bound) ** (1 / bound.size)), [posynomial <= bound, X == C.T**2]),
        gp=True,
        eps=1e-7,
    )
    np.testing.assert_allclose(bound.value, expected, rtol=1e-4)


def entries(rng, count, height, width):
    """With repeats, zeros and sums that cancel."""
    rows, columns = rng.integers(height, size=count), rng.integers(width, size=count)
    values = rng.integers(-2, 3, count) / 1
    return Triplets(rows, columns, values), sp.coo_array((values, (rows, columns)), shape=(height, width)).toarray()


@pytest.mark.parametrize("count", [0, 1, 300, 40_000])
def test_rows_agree_with_dense_arithmetic(count):
    rng = np.random.default_rng(count)
    (first, M), (second, W) = entries(rng, count, 150, 200), entries(rng, count, 90, 150)
    rows, picked, v = Rows.of(first, 150, 200), rng.integers(150, size=400), rng.normal(size=200)
    pairs = [(rows, M), (rows[picked], M[picked]), (rows.mixed(second, 90), W @ M), (rows.left_of(70), M[:, :70])]
    for found, expected in [*pairs, (rows.above(rows), np.vstack([M, M]))]:
        np.testing.assert_array_equal(found.scipy.toarray(), expected)
        assert found.scipy.has_canonical_format and found.data.all()
    np.testing.assert_allclose(rows @ v, M @ v, atol=1e-10)
    np.testing.assert_allclose(rows.left_times(v[:150]), v[:150] @ M, atol=1e-10)


@pytest.mark.parametrize("seed", range(16))
def test_assembled_matrix_is_the_same_and_no_dearer(seed):
    rng = np.random.default_rng(seed)
    height, width, (m, n) = 1500, 600, rng.choice([4, 40, 150], 2)
    block = Dense(rng.normal(size=(m, n)))
    kinds = [block, Kronecker(block.array, 2, True), Product(Sparse(sp.eye_array(m, format="csr")), block)]
    blocks, rows, columns = [], rng.permutation(height), rng.permutation(width)
    for number in range(4):
        operator = kinds[rng.integers(3) if seed % 2 else 0]
        i, j = (
            np.roll(order, -number * size * rng.integers(2))[:size]
            for order, size in zip((rows, columns), operator.shape)
        )
        blocks.append(
            MatrixBlock(
                operator, i, j, *(rng.normal(size=size) if rng.random() < 0.5 else None for size in operator.shape)
            )
        )
    sparse, x = Rows.of(entries(rng, 50 * (seed % 3), height, width)[0], height, width), rng.normal(size=width)
    plain, tidy = BlockMatrix(sparse.scipy, tuple(blocks)), assemble_blocks(sparse, blocks)
    np.testing.assert_allclose(tidy.apply(x), plain.apply(x), atol=1e-9)
    assert tidy.cost <= 1.2 * plain.cost


@pytest.mark.parametrize("to_rows", [False, True])
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array, lambda array: sp.csr_array(array.T).T])
def test_entries_of_a_block_are_those_of_its_matrix(store, to_rows):
    rng = np.random.default_rng(0)
    copies = Kronecker(store(entries(rng, 9, 3, 5)[1]), 4, to_rows)
    inner = BlockMatrix(
        sp.eye_array(20, format="csr"), (MatrixBlock(copies, np.arange(12), np.arange(20), rng.normal(size=12)),)
    )
    for operator in (copies, Product(copies, inner), Product(Dense(rng.normal(size=(12, 12))), copies)):
        block = MatrixBlock(
            operator, rng.permutation(30)[:12], rng.permutation(20), rng.normal(size=12), rng.normal(size=20)
        )
        found = Rows.of(entries_of(block), 30, 20).scipy.toarray()
        np.testing.assert_allclose(found, block.spread((30, 20)).toarray(), atol=1e-12)


def test_variables_are_found_in_the_order_of_cvxpy():
    x, y, z, w = (cp.Variable(2) for _ in range(4))
    shared = cp.hstack([z, x]) - 1
    problem = cp.Problem(cp.Minimize(cp.norm(y) + cp.sum(shared)), [shared <= 1, w + x == y])
    assert [variable.id for variable in variables_in(problem)] == [variable.id for variable in problem.variables()]


@pytest.mark.parametrize("side", [1, 2, 5])
def test_hermitian_variable_is_split_and_joined(side):
    real, imaginary = np.random.default_rng(side).normal(size=(2, side, side))
    target, X = real + real.T + 1j * (imaginary - imaginary.T), cp.Variable((side, side), hermitian=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)))
    for X.value in (None, target.conj()):
        solve(problem)
        np.testing.assert_allclose(X.value, target, atol=1e-4)


def test_small_blocks_on_the_same_variables_become_one():
    rng, x, y = np.random.default_rng(0), cp.Variable(100), cp.Variable(72)
    terms = [cp.norm(rng.normal(size=(60, 100)) @ x + rng.normal(size=(60, 72)) @ y - 1) for _ in range(9)]
    K = form_of(cp.Problem(cp.Minimize(sum(terms)))).K
    assert (K.sparse.entries, [block.operator.shape for block in K.blocks]) == (0, [(540, 172)])


def test_large_operator_is_never_written_out():
    large = Kronecker(np.ones((40, 40)), 1000, True)
    large.matrix = None
    chain = Product(Sparse(sp.eye_array(2, 40_000, format="csr")), large, Dense(np.ones((40_000, 2))))
    block = MatrixBlock(chain, np.arange(2), np.arange(2))
    assert assemble_blocks(Rows.of(Triplets.of(np.eye(2)), 2, 2), [block]).blocks == (block,)
