"""No index reaches a compiled loop unchecked. A guard that is missing could crash, so each case has a process."""

import multiprocessing
import sys
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import solve

import cvxpd
from cvxpd.canon.reading.affine import Affine
from cvxpd.canon.reading.tape import Kind, Tape, Triplets
from cvxpd.canon.shaping.rows import Rows, add_products, renumbered
from cvxpd.functions.cones import SecondOrderCone
from cvxpd.linalg.kkt.gram import Gram
from cvxpd.linalg.ldl.analysis import analyse
from cvxpd.linalg.ldl.numeric import LDL
from cvxpd.linalg.ldl.ordering import eliminate
from cvxpd.linalg.operators.base import Sparse
from cvxpd.linalg.operators.compressed import StencilMap
from cvxpd.linalg.packing import pack, unpack
from cvxpd.linalg.scaling import ScaledBlock, Scaling

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning", "ignore::RuntimeWarning")

FAR = 2**30
ARRAY = np.eye(20) + np.eye(20, k=1)


def refuses(work, message):
    """Asserts that it raises ValueError with this message."""

    def check():
        with pytest.raises(ValueError, match=message):
            work()

    if sys.platform != "linux":  # Elsewhere a fork is missing or unsafe.
        return check()
    child = multiprocessing.get_context("fork").Process(target=check)
    child.start()
    child.join()
    assert child.exitcode == 0


def put(name, place, value):
    return lambda matrix: getattr(matrix, name).__setitem__(place, value)


def shorten(name):
    return lambda matrix: setattr(matrix, name, getattr(matrix, name)[:-1])


COMPRESSED_DAMAGE = {
    "large index": put("indices", 3, FAR),
    "index at the edge": put("indices", 3, 20),
    "negative index": put("indices", 3, -1),
    "decreasing indptr": put("indptr", 3, FAR),
    "negative indptr": put("indptr", 0, -FAR),
    "indptr beyond the end": put("indptr", -1, FAR),
    "short indptr": shorten("indptr"),
    "short indices": shorten("indices"),
    "short data": shorten("data"),
    "64-bit index": lambda matrix: setattr(matrix, "indices", matrix.indices.astype(np.int64) + 2**32),
}
DAMAGE = {
    **{
        f"{kind.__name__}, {name}": (kind, damage)
        for kind in (sp.csr_array, sp.csc_matrix, sp.bsr_array)
        for name, damage in COMPRESSED_DAMAGE.items()
    },
    "coo, large row": (sp.coo_array, put("row", 3, FAR)),
    "coo, negative column": (sp.coo_array, put("col", 3, -1)),
    "coo, short data": (sp.coo_array, shorten("data")),
    "lil, large index": (sp.lil_array, put("rows", 3, [3, FAR])),
    "lil, short data": (sp.lil_array, put("data", 3, [1.0])),
    "dia, short data": (sp.dia_array, shorten("data")),
    "dia, repeated offset": (sp.dia_array, put("offsets", 1, 0)),
}


def fit(matrix):
    x = cp.Variable(20, name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - 1))), x


@pytest.mark.parametrize("solved_before", [False, True])
@pytest.mark.parametrize("name", DAMAGE)
def test_a_malformed_parameter_is_named_and_earlier_values_stay(name, solved_before):
    kind, damage = DAMAGE[name]
    M = cp.Parameter((20, 20), name="M", value=kind(ARRAY))
    problem, x = fit(M)
    if solved_before:
        solve(problem)
    earlier = x.value
    damage(M.value)

    def work():
        try:
            solve(problem)
        finally:
            assert x.value is earlier

    refuses(work, "the Parameter M.*malformed")


@pytest.mark.parametrize("name", COMPRESSED_DAMAGE)
def test_a_malformed_constant_is_refused(name):
    problem, _ = fit(constant := cp.Constant(sp.csc_array(ARRAY)))
    COMPRESSED_DAMAGE[name](constant.value)
    refuses(partial(solve, problem), "a constant.*malformed")


def test_indices_that_scipy_accepts_on_construction_are_refused():
    matrix = sp.csc_array(([1.0] * 20, [FAR] * 20, np.arange(21)), shape=(20, 20))
    refuses(lambda: solve(fit(matrix)[0]), "outside the range from 0 to 19")
    refuses(lambda: cvxpd.operator(matrix), "malformed")
    refuses(lambda: cvxpd.operator(ARRAY) @ matrix.T, "malformed")
    refuses(lambda: cvxpd.operator(ARRAY).__rmatmul__(matrix.T), "malformed")


def test_an_operators_matrix_that_is_damaged_later_is_refused():
    problem, _ = fit(cvxpd.operator(matrix := sp.csr_array(ARRAY)))
    matrix.indices[3] = FAR
    refuses(partial(solve, problem), "operator's matrix.*malformed")


def test_a_malformed_bound_or_starting_value_is_refused():
    upper = sp.coo_array(ARRAY)
    X = cp.Variable((20, 20), name="X", sparsity=upper.coords, bounds=[0 * upper, upper])
    X.bounds[1].row[3] = FAR
    refuses(partial(solve, cp.Problem(cp.Maximize(cp.sum(X)))), "A bound of the variable X.*malformed")
    Y = cp.Variable((20, 20), name="Y", value=sp.csr_array(ARRAY))
    Y.value.indices[3] = FAR
    refuses(partial(solve, cp.Problem(cp.Minimize(cp.sum_squares(Y))), warm_start=True), "the variable Y.*malformed")


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_a_value_that_is_resized_in_place_is_refused(store):
    M = cp.Parameter((20, 20), name="M", value=store(ARRAY))
    problem, _ = fit(M)
    solve(problem)
    M.value.resize((20, 25), **({"refcheck": False} if store is np.array else {}))
    refuses(partial(solve, problem), r"the Parameter M has shape \(20, 25\)")


def test_index_arrays_and_patterns_that_change_afterwards_keep_their_first_meaning():
    index, pattern = np.array([2, 0]), (np.array([0, 1], np.int32), np.array([1, 2], np.int32))
    x, X, P = cp.Variable(3), cp.Variable((3, 3), sparsity=pattern), cp.Parameter((3, 3), sparsity=pattern)
    P.value_sparse = sp.coo_array(([4.0, 5.0], pattern), (3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(X - P)), [x[index] == [1, 2]])
    index[:] = pattern[0][:] = pattern[1][:] = FAR
    solve(problem)
    np.testing.assert_allclose(x.value, [2, 0, 1], atol=1e-5)
    np.testing.assert_allclose(X.value_sparse.toarray(), np.diag([4, 5], 1), atol=1e-5)


def rows_of(rows, columns, values=(1.0,), height=2):
    return Rows.of(Triplets(np.array(rows), np.array(columns), np.array(values)), height, 2)


def upper_triangle(side=5):
    return sp.csc_array(4 * np.eye(side) + np.eye(side, k=1))


def changed_triangle(damage):
    damage(upper := upper_triangle())
    return upper


def factored():
    (ldl := LDL(analyse(upper_triangle(), False).symbolic_factor)).factor(upper_triangle().data)
    return ldl


def stencil(first_column):
    return StencilMap((20, 20), np.array([0]), np.array([first_column]), np.array([20]), np.ones(1))


def scaling(index):
    return Scaling((ScaledBlock(np.array(index), np.ones((2, 1)), SecondOrderCone().cone_scaling(2, 1).map),))


GUARDS = {
    "too many columns": (lambda: Tape().columns((2**16, 2**15), Kind.VARIABLE), "too large"),
    "too many rows": (lambda: Tape().record(Affine((2**31,), [])), "too large"),
    "huge variable": (lambda: solve(cp.Problem(cp.Minimize(cp.sum(cp.Variable(2**31))))), "too large"),
    "too many entries": (lambda: Rows.of(Triplets.of(np.ones((1, 2**16))), 1, 2**16)[np.zeros(2**15, int)], "large"),
    "negative height": (lambda: Rows(-1, 2), "negative number"),
    "square of no variable": (
        lambda: rows_of([0], [1]).completed_squares(np.array([0]), np.zeros(2), np.ones(1), 1),
        "outside the range",
    ),
    "column without a number": (lambda: renumbered(Triplets.of(np.eye(3)), np.zeros(2, np.int32)), "outside the range"),
    "step beyond the memory": (lambda: add_products(np.ones(2), *np.array([[0], [1], [2]])), "outside the range"),
    "tall matrix": (lambda: rows_of([0], [0], height=2**31), "too large"),
    "entry in no row": (lambda: rows_of([2], [0]), "outside the range"),
    "entry in no column": (lambda: rows_of([0], [-1]), "outside the range"),
    "index that would wrap": (lambda: rows_of([2**32], [0]), "outside the range"),
    "fewer indices than values": (lambda: rows_of([0], [0], [1.0, 2.0]), "differ in length"),
    "negative row": (lambda: rows_of([0], [0])[np.array([-2])], "outside the range"),
    "product out of range": (lambda: Sparse(changed_triangle(put("indices", 1, FAR))).apply(np.ones(5)), "malformed"),
    "short vector for a product": (lambda: Sparse(upper_triangle()).apply(np.ones(4)), "5 columns"),
    "long Gram weights": (lambda: Gram(np.eye(5)).add_to(np.zeros((5, 5), order="F"), np.ones(99)), "5 entries"),
    "small Gram matrix": (lambda: Gram(np.eye(5)).add_to(np.zeros((2, 2), order="F"), np.ones(5)), "not fit"),
    "stencil that runs off": (lambda: stencil(1), "outside the range"),
    "short vector for a stencil": (lambda: stencil(0).apply(np.ones(19)), "20 columns"),
    "pattern out of range": (lambda: eliminate(changed_triangle(put("indices", 1, FAR))), "malformed"),
    "unsorted pattern": (lambda: eliminate(changed_triangle(put("indices", slice(1, 3), [1, 0]))), "sorted CSC"),
    "lower triangle": (lambda: eliminate(sp.csc_array(upper_triangle().T)), "upper triangle"),
    "no diagonal": (lambda: eliminate(sp.csc_array(np.eye(5, k=1))), "its diagonal"),
    "one entry a column": (lambda: analyse(sp.csc_array(np.eye(5)[::-1]), False), "its diagonal"),
    "no permutation": (lambda: eliminate(upper_triangle(), np.zeros(5, int)), "each node once"),
    "long data for LDL": (lambda: factored().factor(np.ones(10)), "9 entries"),
    "short right side": (lambda: factored().solve(np.ones(4)), "5 entries"),
    "packing an oblong": (lambda: pack(np.ones((1, 5, 2))), "not square"),
    "unpacking no triangle": (lambda: unpack(np.ones((8, 1))), "upper triangle"),
    "scaling of another shape": (lambda: scaling([[0], [1], [2]]), "differ in shape"),
    "scaling beyond the vector": (lambda: scaling([[0], [FAR]]).apply(np.ones(2)), "needs a vector"),
    "adjoint beyond the vector": (lambda: scaling([[0], [2]]).adjoint(np.ones(2)), "needs a vector"),
    "scaling before the vector": (lambda: scaling([[0], [-1]]).apply(np.ones(2)), "negative index"),
}


@pytest.mark.parametrize("name", GUARDS)
def test_what_feeds_a_compiled_loop_is_checked(name):
    refuses(*GUARDS[name])
