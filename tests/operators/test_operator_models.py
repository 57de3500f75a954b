"""Models with an operator give the answers of the same models with its matrix."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import cvxpd
from benchmarks import operators
from cvxpd.linalg.kkt.cg import ConjugateGradients
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock, empty
from cvxpd.linalg.operators.implicit import Implicit

RNG = np.random.default_rng(0)
WIDE, TALL, SQUARE = RNG.standard_normal((8, 12)), RNG.standard_normal((20, 12)), RNG.standard_normal((12, 12))
COMPLEX = TALL + 1j * RNG.standard_normal(TALL.shape)
UNEVEN = TALL * np.logspace(-2, 2, 20)[:, None]
b, c, B = RNG.standard_normal(20), RNG.standard_normal(12), RNG.standard_normal((20, 3))
x, X, z = cp.Variable(12), cp.Variable((12, 3)), cp.Variable(12, complex=True)

#: Each takes the function that turns a matrix into a factor, and gives an objective and constraints.
MODELS = {
    "least squares": lambda op: (cp.sum_squares(op(TALL) @ x - b), []),
    "least norm": lambda op: (cp.sum_squares(x), [op(WIDE) @ x == b[:8]]),
    "lasso": lambda op: (cp.sum_squares(op(WIDE) @ x - b[:8]) + cp.norm1(x), []),
    "basis pursuit": lambda op: (cp.norm1(x), [op(WIDE) @ x == b[:8]]),
    "linear program": lambda op: (c @ x, [op(TALL) @ x <= 1, cp.abs(x) <= 3]),
    "uneven rows": lambda op: (cp.sum_squares(x - 5 * c), [op(UNEVEN) @ x <= np.logspace(-2, 2, 20)]),
    "linear objective": lambda op: (b @ (op(TALL) @ x), [cp.norm(x) <= 1]),
    "ball": lambda op: (cp.tv(x), [cp.norm(op(WIDE) @ x - b[:8]) <= 0.5]),
    "logistic": lambda op: (cp.sum(cp.logistic(op(TALL) @ x)) + cp.sum_squares(x - 1), []),
    "entropy": lambda op: (-cp.sum(cp.entr(op(np.abs(TALL)) @ x)), [x >= 0, cp.sum(x) == 1]),
    "coned atom": lambda op: (cp.sum_largest(op(TALL) @ x - b, 3) + cp.norm(x), []),
    "quad_form": lambda op: (cp.quad_form(op(WIDE) @ x - 1, WIDE @ WIDE.T) + cp.norm1(x), [cp.sum(x) == 1]),
    "semidefinite": lambda op: (cp.lambda_max(cp.diag(op(WIDE) @ x) + WIDE @ WIDE.T), [cp.norm(x) <= 1]),
    "some rows, twice": lambda op: (cp.norm1((op(TALL) @ x)[:5] - (op(TALL) @ x)[5:10] - 1) + cp.sum_squares(x), []),
    "affine argument": lambda op: (cp.norm(op(TALL) @ (SQUARE @ x + x[::-1] - c) - b) + cp.norm1(x), []),
    "chain": lambda op: (cp.sum_squares(-op(WIDE) @ op(SQUARE) @ x - 1) + cp.norm1(2 * op(SQUARE) @ x), []),
    "matrix on the left": lambda op: (cp.norm(WIDE @ op(SQUARE) @ x - 1) + cp.norm(x), []),
    "sparse on the left": lambda op: (cp.norm(sp.csr_array(WIDE) @ op(SQUARE) @ x - 1) + cp.norm(x), []),
    "constant argument": lambda op: (cp.norm1(x - op(SQUARE) @ c) + cp.sum_squares(x), []),
    "columns": lambda op: (cp.sum_squares(op(TALL) @ X - B) + cp.normNuc(X), []),
    "complex operator": lambda op: (cp.sum_squares(op(COMPLEX) @ x - (b + 1j)) + cp.norm1(x), []),
    "complex argument": lambda op: (cp.norm1(op(TALL) @ z - 1j * b - 1), []),
    "both complex": lambda op: (cp.norm1(z), [op(COMPLEX[:6]) @ z == b[:6] + 1j]),
    "complex matrix": lambda op: (cp.sum_squares(op(COMPLEX) @ X - 1j * B), []),
    "complex chain": lambda op: (cp.norm(op(COMPLEX.T) @ op(COMPLEX) @ X - 1j, "fro") + cp.norm1(X), []),
}


def wrapped(matrix):
    return cvxpd.operator(aslinearoperator(matrix))


def built(name, op=wrapped):
    objective, constraints = MODELS[name](op)
    return cp.Problem(cp.Minimize(objective), constraints)


def solved(problem, **options):
    problem.solve(solver="PDHOMOTOPY", warm_start=False, **options)
    assert problem.status == cp.OPTIMAL
    return problem.value


def expected(name):
    return pytest.approx(built(name, cp.Constant).solve(solver="CLARABEL"), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_the_matrix_here_and_in_another_solver(name):
    assert solved(built(name), max_iter=5000) == expected(name)
    assert built(name).solve(solver="CLARABEL") == expected(name)


@pytest.mark.parametrize("name", ["basis pursuit", "lasso"])
@pytest.mark.parametrize(
    "options",
    [{"metric": "exact"}, {"metric": "chebyshev"}, {"algorithm": "homotopy"}, {"algorithm": "virtual_queue"}],
    ids=str,
)
def test_every_method_takes_it(name, options):
    assert solved(built(name), **options) == expected(name)


def test_dual_values():
    ours, theirs = built("linear program"), built("linear program", cp.Constant)
    solved(ours, eps=1e-7)
    theirs.solve(solver="CLARABEL")
    assert ours.constraints[0].dual_value == pytest.approx(theirs.constraints[0].dual_value, abs=1e-4)


def test_models_with_no_solution():
    infeasible = cp.Problem(cp.Minimize(0), [wrapped(TALL) @ x == b])
    unbounded = cp.Problem(cp.Minimize(c @ x), [wrapped(WIDE) @ x == 1])
    assert [problem.solve(solver="PDHOMOTOPY") for problem in (infeasible, unbounded)] == [np.inf, -np.inf]


@pytest.mark.parametrize("name", ["least squares", "least norm"])
def test_a_linear_system_goes_to_conjugate_gradients(name):
    solved(problem := built(name))
    assert problem.solver_stats.extra_stats.metric == "exact" and problem.solver_stats.num_iters <= 12


def test_a_large_linear_system_does_too_but_no_other_large_model():
    A, u = wrapped(sp.diags_array([1.0, 0.9], offsets=[0, 1], shape=(300, 400))), cp.Variable(400)
    for objective, metric in (cp.sum_squares(u), "exact"), (cp.norm(u), "diagonal"):
        solved(problem := cp.Problem(cp.Minimize(objective), [A @ u == 1]))
        assert problem.solver_stats.extra_stats.metric == metric


def test_a_small_model_that_stalls_is_handed_to_conjugate_gradients():
    matrix = np.linalg.qr(TALL)[0] * np.logspace(0, -4, 12) @ np.linalg.qr(SQUARE)[0]
    ours, theirs = (cp.Problem(cp.Minimize(cp.norm1(A @ x - b))) for A in (wrapped(matrix), matrix))
    assert solved(ours, max_iter=3000) == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-4)
    assert ours.solver_stats.extra_stats.metric == "exact"


def test_parameters_are_followed():
    gain, shift, data = cp.Parameter(12), cp.Parameter(12), cp.Parameter(20)
    ours, theirs = (
        cp.Problem(cp.Minimize(cp.sum_squares(A @ (cp.multiply(gain, x) + shift) - A @ shift / 2 - data) + cp.norm1(x)))
        for A in (wrapped(TALL), TALL)
    )
    assert ours.is_dpp()
    gain.value, shift.value, data.value = np.ones(12), np.zeros(12), b
    for parameter in (data, shift, gain):
        parameter.value = np.random.default_rng(1).uniform(1, 2, parameter.shape)
        assert ours.solve(solver="PDHOMOTOPY") == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-4)


def test_values_signs_and_curvature():
    x.value, X.value, z.value = c, B[:12], c + 1j * b[:12]
    for matrix in (TALL, COMPLEX):
        for variable in (x, X, z):
            product = wrapped(matrix) @ variable
            assert product.is_affine() and product.value == pytest.approx(matrix @ variable.value)
    assert not (wrapped(TALL) @ cp.Variable(12, nonneg=True)).is_nonneg()
    assert not (wrapped(TALL) @ cp.abs(x)).is_dcp()
    assert (wrapped(TALL) @ cp.Variable(12)).value is None


def test_small_gradients_are_those_of_the_matrix():
    X.value = B[:12]
    assert (wrapped(TALL) @ X).grad[X].toarray() == pytest.approx((TALL @ X).grad[X].toarray())


def test_large_gradients_are_not_written_out():
    matrix = sp.diags_array([np.arange(5000.0), np.ones(4999)], offsets=[0, 1], format="csr")
    V = cp.Variable((5000, 2), value=np.random.default_rng(0).standard_normal((5000, 2)))
    ours, theirs = (V + A @ (A @ (2 * V)) + A @ V for A in (wrapped(matrix), matrix))
    assert isinstance(ours.grad[V], LinearOperator)
    assert ours.grad[V] @ V.value.ravel() == pytest.approx(theirs.grad[V] @ V.value.ravel())
    assert cp.sum_squares(ours).grad[V].toarray() == pytest.approx(cp.sum_squares(theirs).grad[V].toarray())


def test_pylops_operators_including_one_that_is_linear_only_over_the_reals():
    signal = np.repeat([0.0, 2.0, -1.0, 1.0], 8)
    for transform in (pylops.signalprocessing.FFT(32), pylops.signalprocessing.FFT(32, real=True)):
        A, u = pylops.Restriction(transform.shape[0], np.arange(9), dtype=complex) @ transform, cp.Variable(32)
        roughness = cp.norm1(cvxpd.operator(pylops.FirstDerivative(32, kind="forward")) @ u)
        solved(cp.Problem(cp.Minimize(roughness), [cvxpd.operator(A) @ u == A @ signal]))
        assert u.value == pytest.approx(signal, abs=1e-3)


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_solved_problem_can_be_copied(twin):
    value = solved(problem := built("both complex"))
    assert solved(twin(problem)) == pytest.approx(value)


def test_pickles_name_one_module_of_the_operator():
    stored = pickle.dumps(built("lasso"))
    assert b"cvxpd.canon.operator" in stored and stored.count(b"cvxpd.") == 1


def test_the_teaching_tools_take_it():
    assert "operator(" in str(cvxpd.explain(built("lasso")))
    assert {row.status for row in cvxpd.compare(built("lasso"), ["PDHOMOTOPY", "SCS", "CLARABEL"]).rows} == {"optimal"}
    constraints = [wrapped(np.abs(WIDE)) @ x <= -1, x >= 0, cp.sum(x) <= 5]
    assert len(cvxpd.diagnose(cp.Problem(cp.Minimize(0), constraints)).constraints) == 2


def test_agents_on_a_network_may_hold_operators():
    agents = [cp.Problem(cp.Minimize(cp.sum_squares(wrapped(TALL[k::2]) @ x - b[k::2]))) for k in range(2)]
    assert cvxpd.solve_network(agents, np.array([[0, 1], [1, 0]]), shared=x).status == cp.OPTIMAL
    assert x.value == pytest.approx(np.linalg.lstsq(TALL, b)[0], abs=1e-3)


@pytest.mark.parametrize(("build", "most"), [(operators.fourier, 2200), (operators.tomography, 500)])
def test_reconstructions_take_few_iterations(build, most):
    scan = build(0, side=32)
    value = solved(problem := scan.problem(), max_iter=most)
    assert value == pytest.approx(scan.objective(problem.variables()[0].value.ravel()))


def test_basis_pursuit_recovers_its_signal():
    problem, signal = operators.basis_pursuit(0, n=4096)
    solved(problem, max_iter=500)
    assert problem.variables()[0].value == pytest.approx(signal, abs=1e-4)


def implicit(matrix, calls):
    return Implicit(lambda u: calls.append(1) or matrix @ u, lambda v: matrix.T @ v, matrix.shape)


def test_orthogonal_rows_are_measured_exactly_and_solved_in_one_step():
    lengths, calls = np.arange(1.0, 9), []
    matrix = lengths[:, None] * np.linalg.qr(WIDE.T)[0].T
    K = implicit(matrix, calls)
    assert K.row_squares(np.ones(12)) == pytest.approx(lengths**2)
    system = ConjugateGradients(
        BlockMatrix(empty(8, 12), (MatrixBlock(K, np.arange(8), np.arange(12)),)), None, by_rows=True
    )
    system.factor(np.full(12, 2.0), lengths)
    u, y = np.split(system.solve(np.r_[c, b[:8]]), [c.size])
    assert 2 * u + matrix.T @ y == pytest.approx(c) and matrix @ u - lengths * y == pytest.approx(b[:8])
    assert len(calls) == 4  # Two probes, the right-hand side and one step.


def test_probes_find_uneven_rows_and_leave_even_ones_equal():
    ratios = implicit(UNEVEN, []).row_squares(np.ones(12)) / (UNEVEN**2).sum(axis=1)
    assert ratios.min() > 0.1 and ratios.max() < 20
    assert np.ptp(implicit(np.sign(TALL), []).row_squares(np.ones(12))) == 0
