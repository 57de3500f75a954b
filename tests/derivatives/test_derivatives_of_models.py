"""Every way for a Parameter to get into a model, against differences."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from differencing import check, differences, direction, given, norm
from scipy.sparse.linalg import aslinearoperator

import cvxpd

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
MODELS = {}


def model(build):
    MODELS[build.__name__] = build


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def near(x, rng):
    return cp.sum_squares(x - given(rng.standard_normal(x.shape)))


def definite(rng, side):
    root = rng.standard_normal((side, side))
    return root @ root.T + np.eye(side)


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


@model
def not_dpp(rng):
    x, A, B, c = cp.Variable(4), given(rng.normal(size=(5, 3))), given(rng.normal(size=(3, 4))), given(2.0, pos=True)
    return least(c * c * cp.norm(A @ (B @ x) - 1) + cp.sum_squares((A @ B).T @ A @ B @ x / c) + near(x, rng))


@model
def affine_functions_of_a_parameter(rng):
    X, p, M = cp.Variable((2, 3)), given(rng.standard_normal(4)), given(rng.standard_normal((3, 2)))
    target = rng.standard_normal((3, 4)) @ p / 2 + p[:3] - 1
    return least(cp.sum_squares(X @ (2 * M + 1)) + cp.sum_squares(X[0] - target) + cp.sum_squares(X - M.T))


@model
def zeros_that_shaping_drops(rng):
    x, A = cp.Variable(40), given(np.eye(40) + np.eye(40, k=3))
    return least(cp.sum_squares(A @ x - 1) + given(np.zeros(40)) @ x + near(x, rng), given(np.eye(40)[0]) @ x == 2)


@model
def a_matrix_of_zeros(rng):
    x = cp.Variable(3)
    return least(cp.sum_squares(given(np.zeros((2, 3))) @ x - 1) + near(x, rng))


@model
def quad_forms(rng):
    x, P, Q = cp.Variable(4), given(definite(rng, 4), PSD=True), given(-definite(rng, 3), NSD=True)
    cost = given(0.5, nonneg=True) * cp.quad_form(x - 1, P) - cp.quad_form(x[1:] + x[:3], Q)
    return least(cost + near(x, rng), cp.quad_form(x + 2, given(definite(rng, 4), PSD=True)) <= given(3.0))


@model
def quad_form_that_is_diagonal_for_now(rng):
    x = cp.Variable(3)
    return least(cp.quad_form(x, given(np.diag([1.0, 2, 3]), PSD=True)) + near(x, rng))


@model
def large_products(rng):
    X, A, B = cp.Variable((70, 3)), given(rng.normal(size=(80, 70)) / 8), given(rng.normal(size=(80, 60)) / 8)
    fit = cp.sum(cp.huber((A @ X).T @ B - 1)) + cp.sum_squares(A @ X[:, 0])
    return least(fit + near(X, rng), cp.norm(A @ X[:, 1]) <= 1, cp.norm1(X) <= given(20.0))


@model
def sparse_and_diagonal_parameters(rng):
    pattern = (rng.random((6, 5)) < 0.5).nonzero()
    values = np.zeros((6, 5))
    values[pattern] = np.arange(pattern[0].size) / 5  # The first is a stored zero.
    x, A, D = cp.Variable(5), given(values, sparsity=pattern), given(np.diag(rng.uniform(1, 2, 5)), diag=True)
    return least(cp.norm(A @ x - 1) + cp.sum_squares(D @ x) + cp.sum_squares(A.T @ (2 * A) @ x) + near(x, rng))


@model
def structured_variables(rng):
    S, D = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), diag=True)
    Z = cp.Variable((3, 3), sparsity=([0, 1, 2], [1, 1, 0]))
    return least(near(S, rng) + near(D, rng) + near(Z, rng) + cp.trace(given(definite(rng, 3) / 9, symmetric=True) @ S))


@model
def complex_data(rng):
    z, A, b = cp.Variable(3, complex=True), given(complex_normal(rng, 5, 3), complex=True), complex_normal(rng, 5)
    turn, target = given(0.3j, imag=True), given(complex_normal(rng, 3), complex=True)
    fit = cp.sum_squares(A @ z - given(b, complex=True)) + cp.norm1(z) + cp.sum_squares(turn * z - cp.conj(target))
    return least(fit, cp.sum(z) == given(1.0))


@model
def hermitian_data(rng):
    X, C = cp.Variable((3, 3), hermitian=True), complex_normal(rng, 3, 3)
    return least(cp.sum_squares(X - given(C + C.conj().T, hermitian=True)), X >> 0, cp.real(cp.trace(X)) == given(2.0))


@model
def complex_parameters_in_a_real_model(rng):
    x, p, M = (
        cp.Variable(3),
        given(complex_normal(rng, 3), complex=True),
        given(complex_normal(rng, 3, 3), complex=True),
    )
    return least(cp.sum_squares(x - cp.abs(M @ p) - cp.imag(cp.multiply(p, p)) - cp.norm(p)))


@model
def bounds(rng):
    x = cp.Variable(6, bounds=[given(-0.3), given(rng.uniform(0.1, 0.4, 6))])
    return least(near(x, rng), x <= np.array([np.inf, 0.05, np.inf, 1, 1, 1]), cp.abs(x[:2]) <= given([0.01, 9]))


@model
def convolutions(rng):
    x, short, long = cp.Variable(30), given([1.0, 0.0, -2.0]), given(rng.standard_normal(120) / 10)
    return least(cp.norm(cp.convolve(short, x) - 1) + cp.sum_squares(cp.convolve(long, x) - 1) + near(x, rng))


@model
def operators(rng):
    x, F = cp.Variable(30), cvxpd.operator(aslinearoperator(rng.standard_normal((20, 30))))
    fit = cp.sum_squares(F @ cp.multiply(given(rng.uniform(1, 2, 30)), x) - F @ given(rng.standard_normal(30)))
    return least(fit + given(8.0, nonneg=True) * cp.norm1(x) + near(x, rng), (F @ x)[0] == given(1.0))


@model
def thresholds_and_divisors(rng):
    x, p = cp.Variable(5), given(rng.uniform(0.5, 2, 5), nonneg=True)
    entropies = cp.sum(cp.rel_entr(p, x + 3) + cp.kl_div(x + 3, p))
    losses = cp.sum(cp.huber(x + 1, given(0.7, nonneg=True))) + cp.quad_over_lin(x / p, given(2.0, pos=True))
    return least(entropies + losses + cp.sum_squares(cp.multiply(p, cp.pos(x))) + near(x, rng))


@model
def total_variation_of_a_chain(rng):
    x = cp.Variable(40)
    return least(near(x, rng) + given(rng.uniform(0.5, 1.5, 39), nonneg=True) @ cp.abs(cp.diff(x)))


@model
def lifted_sums_and_atoms(rng):
    x, w = cp.Variable(300), given(rng.uniform(0.5, 1, 300) / 300)
    limit = x[:12] + given(0.2, nonneg=True) * cp.norm(x[12:20]) <= 0.5
    return least(cp.sum_squares(x - w @ x) + near(x, rng), limit)


@model
def exponents_of_a_cone(rng):
    x, alpha = cp.Variable(3), given(0.3)
    return least(cp.sum_squares(x - given([1.0, 0.5, 2.0])), cp.PowCone3D(x[0], x[1], x[2], alpha))


@model
def a_parameter_inside_a_perspective(rng):
    x, s, p = cp.Variable(2), cp.Variable(nonneg=True), given([1.0, 2.0])
    return least(cp.perspective(cp.sum_squares(x - p), s) + cp.square(s - 2) + near(x, rng))


@model
def no_rows(rng):
    x = cp.Variable(3)
    return least(cp.quad_form(x, definite(rng, 3)) + given(rng.standard_normal(3)) @ x)


@model
def a_vertex(rng):
    x = cp.Variable(4)
    A, b = given(rng.standard_normal((12, 4))), given(rng.uniform(1, 2, 12))
    return least(given(rng.standard_normal(4)) @ x, A @ x <= b, cp.abs(x) <= 5)


@pytest.mark.parametrize("name", MODELS)
def test_against_differences(name):
    check(MODELS[name](np.random.default_rng(0)))


def test_a_geometric_program():
    x, y = cp.Variable(3, pos=True), cp.Variable(pos=True)
    A, c, power = given(np.arange(1.0, 7).reshape(2, 3), pos=True), given(2.0, pos=True), given(-0.7)
    cost = cp.sum(A @ x) + c / cp.prod(x) + (c + 1) * y**power + y
    check(least(cost, x[0] * y <= given(0.3, pos=True), x[1] == c * x[2]), gp=True)


@pytest.mark.parametrize("name", ["not_dpp", "quad_forms", "complex_data", "bounds"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_against_differences_of_clarabel(name):
    rng = np.random.default_rng(0)
    problem = MODELS[name](rng)
    changes = [direction(parameter, rng) for parameter in problem.parameters()]
    for parameter, change in zip(problem.parameters(), changes):
        parameter.delta = change
    problem.solve(solver=cvxpd.PDHOMOTOPY, requires_grad=True)
    problem.derivative()

    def solution():
        problem.solve(solver=cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        return [variable.value for variable in problem.variables()]

    expected = differences(problem, changes, 1e-3, solution)
    assert norm([x.delta - true for x, true in zip(problem.variables(), expected)]) < 5e-3 * norm(expected)


def test_new_values_reuse_the_structure_but_not_its_numbers():
    rng = np.random.default_rng(0)
    problem = MODELS["zeros_that_shaping_drops"](rng)
    for seed in range(3):
        check(problem, seed=seed)
        for parameter in problem.parameters():
            parameter.value = parameter.value + 0.2 * direction(parameter, rng) * (rng.random() < 0.7)


def peak_of_backward(problem):
    problem.solve(solver=cvxpd.PDHOMOTOPY, requires_grad=True)
    tracemalloc.start()
    problem.backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_memory_is_a_few_copies_of_a_dense_parameter():
    rng, x = np.random.default_rng(0), cp.Variable(1000)
    A = given(rng.standard_normal((400, 1000)))
    problem = least(cp.sum_squares(A @ x - rng.standard_normal(400)) + 60 * cp.norm1(x))
    assert peak_of_backward(problem) < 5 * A.value.nbytes


def test_a_large_sparse_parameter_has_a_sparse_gradient():
    matrix = sp.diags_array([np.full(4000, 2.0), np.ones(3999)], offsets=[0, 1]).tocoo()
    A, x = cp.Parameter(matrix.shape, sparsity=matrix.coords), cp.Variable(4000)
    A.value_sparse = matrix
    assert peak_of_backward(least(cp.sum_squares(x @ A - 1))) < 10e6
    assert sp.issparse(A.gradient) and A.gradient.nnz == matrix.nnz
    assert A.gradient.sum() == pytest.approx(-4000 * 2 / 9, rel=1e-3)


def test_a_geometric_program_with_a_parameter_for_a_bound():
    x = cp.Variable(2, pos=True, bounds=[0.1, given(0.7, pos=True)])
    check(least(given([1.0, 9.0], pos=True) @ x + 1 / cp.prod(x)), gp=True)
