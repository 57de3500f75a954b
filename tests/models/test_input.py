"""Data as people pass it, data that is wrong, and models of awkward size."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from reference import form_of, solve

from cvxpd.canon.reading.walk import Walk

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::PendingDeprecationWarning")

rng = np.random.default_rng(0)
A, b = (rng.random((80, 60)) < 0.4).astype(float), rng.integers(0, 2, 80).astype(float)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def with_duplicates(array):
    entries = sp.coo_array(array / 2)
    return sp.coo_array((np.tile(entries.data, 2), np.tile(entries.coords, 2)), array.shape)


def unsorted(array):
    flipped = sp.csr_array(array[:, ::-1])
    return sp.csr_array((flipped.data, array.shape[1] - 1 - flipped.indices, flipped.indptr), array.shape)


DENSE = {
    **{kind.__name__: lambda array, kind=kind: array.astype(kind) for kind in (int, bool, np.uint8, np.float32)},
    "read-only": read_only,
    "Fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "list": lambda array: array.T.tolist(),  # CVXPY reads nested lists by columns.
    "pandas": lambda array: (pd.DataFrame if array.ndim > 1 else pd.Series)(array).to_numpy(),
}
MATRICES = {
    **{
        name: getattr(sp, name)
        for form in ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]
        for name in (f"{form}_array", f"{form}_matrix")
    },
    "np.matrix": np.matrix,
    "sparse integers": lambda array: sp.csr_array(array.astype(np.int8)),
    "duplicate entries": with_duplicates,
    "unsorted indices": unsorted,
}


def regression(matrix, vector):
    x, matrix, vector = cp.Variable(60), cp.Constant(matrix), cp.Constant(vector)
    objective = cp.sum_squares(matrix @ x - vector) + cp.norm1(cp.multiply(vector[:60], x))
    return cp.Problem(
        cp.Minimize(objective + cp.sum(cp.multiply(matrix, x[0])) / 1e3), [-matrix[:5] @ x <= -vector[:5]]
    )


@pytest.fixture(scope="module")
def clean_value():
    return regression(A, b).solve(solver=cp.CLARABEL)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("name", DENSE | MATRICES)
def test_any_storage_gives_the_same_answer(name, clean_value):
    problem = regression((DENSE | MATRICES)[name](A), DENSE.get(name, np.array)(b))
    assert solve(problem).value == pytest.approx(clean_value, rel=1e-4)


def test_small_integers_do_not_overflow():
    x = cp.Variable(2)
    solve(cp.Problem(cp.Minimize(cp.sum(x)), [x >= np.full(2, 200, np.uint8), x >= -cp.Constant(np.ones(2, np.uint8))]))
    np.testing.assert_allclose(x.value, 200)


@pytest.mark.parametrize("store", [np.array, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("algorithm", ["auto", "primal_dual", "homotopy"])
def test_callers_arrays_are_unchanged(store, algorithm):
    matrix, gram, vector, start = store(A), store(A.T @ A), b.copy(), np.ones(60)
    x = cp.Variable(60, value=start, bounds=[-start, start])
    objective = cp.norm1(matrix @ x - vector) + cp.quad_form(x, gram, assume_PSD=True)
    cp.Problem(cp.Minimize(objective), [matrix @ x <= vector]).solve(
        solver="PDHOMOTOPY", algorithm=algorithm, max_iter=50
    )
    for given, original in (matrix, A), (gram, A.T @ A), (vector, b), (start, 1):
        np.testing.assert_array_equal(given.toarray() if sp.issparse(given) else given, original)


@pytest.mark.parametrize("far", [np.inf, 1e12, 1e20])
def test_redundant_rows_and_far_bounds_change_nothing(far):
    x = cp.Variable(60)
    objective, rows = cp.Minimize(cp.sum_squares(x - 1)), np.vstack([A[:5], A[:5], 3 * A[:2], np.zeros((2, 60))])
    clean = cp.Problem(objective, [A[:5] @ x == 0]).solve(solver=cp.CLARABEL)
    problem = cp.Problem(objective, [rows @ x == 0, rows @ x <= 1, x <= far, A @ x >= -far, cp.norm1(x) <= far])
    assert solve(problem).value == pytest.approx(clean, rel=1e-4)


def spoilt(array, value=np.nan):
    array = array.copy()
    array[(3, 2)[: array.ndim]] = value
    return array


BAD = {
    "NaN in a matrix": (lambda x: (cp.norm(spoilt(A) @ x), []), ValueError, r"NaN at index \[3, 2\].*the objective"),
    "NaN in a sparse matrix": (
        lambda x: (0, [x >= 0, sp.csc_array(spoilt(A)) @ x <= b]),
        ValueError,
        r"NaN at index \[3, 2\].*constraint 1",
    ),
    "NaN in a labelled constraint": (
        lambda x: (0, [(A @ x == spoilt(b)).set_label("demand")]),
        ValueError,
        r"NaN at index \[3\].*demand",
    ),
    "NaN in a coned atom": (lambda x: (cp.sum_largest(x - spoilt(b[:60]), 3), []), ValueError, r"NaN at index \[3\]"),
    "NaN computed": (lambda x: (cp.norm(x - cp.sqrt(-1)), []), ValueError, "NaN as the value of Power"),
    "Inf in a matrix": (lambda x: (cp.norm(spoilt(A, np.inf) @ x), []), ValueError, "Inf.*the objective"),
    "Inf in an equation": (lambda x: (0, [A @ x == spoilt(b, np.inf)]), ValueError, "Inf in constraint 0"),
    "wrong infinity": (lambda x: (0, [x <= 1, x >= np.inf]), ValueError, "Inf in constraint 1.*no point could"),
    "integer": (lambda x: (cp.sum(x) + cp.Variable(name="n", integer=True), []), cp.SolverError, "n is integer"),
    "partly boolean": (lambda x: (x[0] + cp.Variable(2, boolean=[(0,)])[0], []), cp.SolverError, "integer or boolean"),
    "finite set": (lambda x: (0, [cp.FiniteSet(x, [0, 1])]), cp.SolverError, "FiniteSet"),
    "not convex": (lambda x: (-cp.norm(x), []), cp.error.DCPError, "does not follow DCP"),
    "quasiconvex": (lambda x: (cp.ceil(x[0]), []), cp.error.DCPError, "qcp=True"),
    "unset Parameter": (lambda x: (cp.norm(x - cp.Parameter(name="p")), []), cp.error.ParameterError, "'p'"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_model_is_refused_and_values_stay(name):
    build, error, message = BAD[name]
    x = cp.Variable(60, value=np.ones(60))
    objective, constraints = build(x)
    with pytest.raises(error, match=message):
        cp.Problem(cp.Minimize(objective), constraints).solve(solver="PDHOMOTOPY")
    np.testing.assert_array_equal(x.value, 1)


def test_unset_parameter_is_named_when_only_compiling():
    with pytest.raises(cp.error.ParameterError, match="price has no value"):
        form_of(cp.Problem(cp.Minimize(cp.Parameter(name="price") * cp.Variable())))


@pytest.mark.parametrize("use", [lambda p, x: x - p, cp.multiply])
def test_nan_that_arrives_in_a_parameter_is_located(use):
    x, p = cp.Variable(5), cp.Parameter(5, name="load", value=np.ones(5))
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [use(p, x) >= 1])
    value = solve(problem).value
    p.value[3] = np.nan
    with pytest.raises(ValueError, match=r"NaN at index \[3\] of the Parameter load.*constraint 0"):
        solve(problem)
    p.value[3] = 1
    assert solve(problem).value == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_itr": 5}, ValueError, "Did you mean 'max_iter'"),
        ({"algorithm": "homotpy"}, ValueError, "Did you mean 'homotopy'"),
        ({"eps": -1}, ValueError, "eps must be a positive number"),
        ({"algorithm": "virtual_queue"}, cp.SolverError, "is a cone.*primal_dual"),
        ({"gp": True}, cp.error.DGPError, "leave out gp=True"),
    ],
)
def test_wrong_option_is_refused_and_values_stay(options, error, message):
    x = cp.Variable(60)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.SOC(A[0] @ x - 90, A[1:4] @ x)])
    value, before = solve(problem).value, x.value.copy()
    with pytest.raises(error, match=message):
        problem.solve(solver="PDHOMOTOPY", **options)
    np.testing.assert_array_equal(x.value, before)
    assert solve(problem).value == pytest.approx(value, rel=1e-4)


def test_sum_of_many_terms_is_read_once_and_becomes_one_function(monkeypatch):
    nodes, read = [], Walk._node
    monkeypatch.setattr(Walk, "_node", lambda walk, node: nodes.append(node) or read(walk, node))
    x = cp.Variable(1000)
    terms = [cp.abs(x[i] - i) for i in range(1000)]
    problem = cp.Problem(cp.Minimize(AddExpression(terms * 20)))
    form = form_of(problem)
    assert len(nodes) <= 3 * 1000 + 2
    assert (form.m, len(form.f.blocks)) == (0, 1)
    np.testing.assert_allclose(form.f.blocks[0].weight, 20)


NESTINGS = {
    "affine": (lambda x: x, lambda inner, x: 0.5 * (inner + x)),
    "negations": (lambda x: x, lambda inner, x: -inner),
    "convex": (cp.abs, lambda inner, x: cp.maximum(inner, x)),
    "constant": (lambda x: cp.Constant(1), lambda inner, x: cp.abs(inner)),
    "Parameter": (lambda x: cp.Parameter(value=1), lambda inner, x: cp.abs(inner)),
}


def deepest(first, wrap, x):
    """The deepest problem, to within a few levels, that CVXPY can construct and evaluate."""
    for depth in range(480, 0, -20):
        with suppress(RecursionError):
            expression = first(x)
            for _ in range(depth):
                expression = wrap(expression, x)
            problem = cp.Problem(cp.Minimize(expression + x), [x >= 1])
            problem.parameters(), problem.variables(), problem.objective.value
            return problem, depth


@pytest.mark.parametrize("name", NESTINGS)
def test_nesting_as_deep_as_cvxpy_can_evaluate(name):
    problem, depth = deepest(*NESTINGS[name], cp.Variable(value=3))
    assert depth >= 100
    assert solve(problem).value == pytest.approx(2, abs=1e-3)
