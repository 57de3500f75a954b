"""However a sparse matrix is stored, it means the same and is left as it was."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import solve

import cvxpd

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")

N = 12


def numbers(seed, side=N):
    """Symmetric, diagonally dominant, with even integers, and sparse enough to be kept sparse."""
    rng = np.random.default_rng(seed)
    upper = np.triu(2.0 * rng.integers(-3, 4, (side, side)) * (rng.random((side, side)) < 1.5 / side), 1)
    return upper + upper.T + np.diag(np.abs(upper + upper.T).sum(axis=1) + 2 * rng.integers(1, 4, side))


def scrambled(kind, duplicates=False, zeros=False, dtype=float, index_type=np.int32):
    """Stores an array with its entries in random order."""

    def store(array):
        rng, array = np.random.default_rng(0), array.T if kind in (sp.csc_array, sp.csc_matrix) else array
        rows, columns = np.nonzero((array != 0) | (zeros & (rng.random(array.shape) < 0.3 / len(array))))
        values = array[rows, columns]
        if duplicates:
            rows, columns, values = np.tile(rows, 2), np.tile(columns, 2), np.concatenate([-values / 2, 1.5 * values])
        order = np.lexsort((rng.random(rows.size), rows))
        rows, columns, values = rows[order].astype(index_type), columns[order].astype(index_type), values[order]
        if kind is sp.coo_array:
            return kind((values.astype(dtype), (rows, columns)), array.shape)
        pointers = np.searchsorted(rows, np.arange(len(array) + 1)).astype(index_type)
        data = values.astype(dtype).reshape((-1, 1, 1) if kind is sp.bsr_array else -1)
        return kind((data, columns, pointers), array.shape)

    return store


def with_stale_flag(array):
    """SciPy has found the indices sorted, and remembers that after they have been shuffled."""
    matrix, shuffled = sp.csr_array(array), scrambled(sp.csr_array)(array)
    assert matrix.has_canonical_format
    matrix.indices[:], matrix.data[:] = shuffled.indices, shuffled.data
    return matrix


STORES = {
    **{kind.__name__: kind for kind in (sp.lil_array, sp.dok_array, sp.dia_array, sp.bsr_matrix, sp.csr_array)},
    **{f"unsorted {kind.__name__}": scrambled(kind) for kind in (sp.csr_array, sp.csr_matrix, sp.csc_array)},
    **{
        f"duplicates in {kind.__name__}": scrambled(kind, duplicates=True, zeros=True)
        for kind in (sp.csr_array, sp.csc_matrix, sp.coo_array, sp.bsr_array)
    },
    **{
        f"{np.dtype(dtype)} {kind.__name__}": scrambled(kind, duplicates=True, dtype=dtype)
        for dtype in (np.int16, np.float32, complex)
        for kind in (sp.csr_array, sp.csc_array)
    },
    "64-bit indices": scrambled(sp.csr_array, zeros=True, index_type=np.int64),
    "stale flag": with_stale_flag,
}
REAL_STORES = [name for name in STORES if "complex" not in name]


def arrays_of(matrix):
    """The storage itself, so that a matrix which has been sorted differs."""
    names = "data", "indices", "indptr", "coords", "offsets", "rows"
    return pickle.dumps([getattr(matrix, name, None) for name in names])


def twice_used(M, x):
    """M is read, and is then the argument of atoms for which SciPy sorts in place."""
    fit = cp.sum_squares(M @ x - np.arange(x.size)) + cp.sum(cp.abs(M) @ cp.abs(x)) / 10
    limits = [(M @ M) @ x + cp.abs(cp.multiply(M, M.T)) @ x / 2 <= 30, M[::-1] @ x >= -1]
    return cp.Problem(cp.Minimize(fit + cp.max(cp.abs(M)) * x[0]), limits)


def quadratic(M, x):
    cost = cp.quad_form(x, cp.psd_wrap(M)) - cp.sum(cp.abs(M) @ x)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 1])


def reference(model, array):
    return model(cp.Constant(array), cp.Variable(len(array))).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("model", [twice_used, quadratic])
@pytest.mark.parametrize("name", REAL_STORES)
def test_a_parameter_means_the_same_in_any_storage_at_each_solve(name, model):
    M = cp.Parameter((N, N))
    problem = model(M, cp.Variable(N))
    for array in (numbers(0), 2 * numbers(0), numbers(1)):
        M.value = STORES[name](array)
        before = arrays_of(M.value)
        solve(problem, eps=1e-7)
        assert arrays_of(M.value) == before
        assert problem.solver_stats.extra_stats.value == pytest.approx(reference(model, array), rel=1e-5)


@pytest.mark.parametrize("model", [twice_used, quadratic])
@pytest.mark.parametrize("name", REAL_STORES)
def test_a_constant_means_the_same_in_any_storage(name, model):
    matrix = STORES[name](numbers(0))
    problem = model(cp.Constant(matrix), cp.Variable(N))
    before = arrays_of(matrix)
    report = solve(problem, eps=1e-7)
    assert arrays_of(matrix) == before
    assert report.value == pytest.approx(reference(model, numbers(0)), rel=1e-5)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize("duplicates", [False, True])
def test_a_complex_constant_means_the_same_in_any_storage(kind, duplicates):
    array, z = numbers(0) + 1j * numbers(1), cp.Variable(N, complex=True)
    matrix = scrambled(kind, duplicates, dtype=complex)(array)
    before = arrays_of(matrix)
    for model in ([cp.norm(z), [matrix @ z == 1]], [cp.sum_squares(matrix @ z - 1), []]):
        solve(cp.Problem(cp.Minimize(model[0]), model[1]), eps=1e-8)
        np.testing.assert_allclose(array @ z.value, 1, atol=1e-4)
    assert arrays_of(matrix) == before


@pytest.mark.parametrize("name", [*STORES, "bool"])
def test_an_operator_means_the_same_in_any_storage(name):
    array = numbers(0) if name in STORES else np.triu(numbers(0) != 0)
    matrix, x = STORES.get(name, scrambled(sp.csr_array, dtype=bool))(array), cp.Variable(N)
    before = arrays_of(matrix)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(cvxpd.operator(matrix) @ x - 1))), eps=1e-8)
    assert arrays_of(matrix) == before
    np.testing.assert_allclose(array @ x.value, 1, atol=1e-4)


def test_a_large_unsorted_parameter_that_stays_a_product_is_read_rightly():
    M, X, array = cp.Parameter((90, 90)), cp.Variable((90, 30)), numbers(0, 90)
    M.value = scrambled(sp.csr_array, duplicates=True)(array)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(M @ X + cp.abs(M) @ X - 1))), eps=1e-8)
    np.testing.assert_allclose((array + abs(array)) @ X.value, 1, atol=1e-4)


def test_sorting_a_value_is_not_a_change():
    M = cp.Parameter((N, N), value=scrambled(sp.csr_array)(numbers(0)))
    problem = twice_used(M, cp.Variable(N))
    form = problem.get_problem_data(cvxpd.PDHOMOTOPY)[0]["form"]
    M.value = sp.csc_array(numbers(0))
    assert problem.get_problem_data(cvxpd.PDHOMOTOPY)[0]["form"] is form


def test_a_sparse_bound_is_read_and_left_alone():
    array = np.abs(numbers(0))
    upper = scrambled(sp.coo_array)(array)
    X = cp.Variable((N, N), sparsity=np.nonzero(array), bounds=[0 * upper, upper])
    before = arrays_of(upper)
    assert solve(cp.Problem(cp.Maximize(cp.sum(X)))).value == pytest.approx(array.sum())
    assert arrays_of(upper) == before
