"""Parameters, what a second solve reuses, and where a solve starts."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import form_of, lasso, solve

from cvxpd.canon import compiled
from cvxpd.engine import workspace

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:Reading from")

rng = np.random.default_rng(0)
A, b = rng.normal(size=(6, 4)), rng.normal(size=6)


def fit(x):
    return cp.sum_squares(A @ x - b)


def scaled(f):
    s = cp.Variable(nonneg=True)
    return cp.perspective(f, s) + cp.square(s - 2)


def support(x):
    y = cp.Variable(4)
    return cp.suppfunc(y, [cp.norm(y) <= 1])(x)


#: The shape of a positive Parameter p, and an objective and constraints in p and x.
USES = {
    "right-hand side": ((6,), lambda p, x: (cp.norm1(A @ x - p), [])),
    "cost": ((4,), lambda p, x: (fit(x) + p @ x, [])),
    "weight": ((), lambda p, x: (fit(x) + p * cp.norm1(x), [])),
    "weights": ((4,), lambda p, x: (fit(x) + p @ cp.abs(x), [])),
    "matrix": ((6, 4), lambda p, x: (cp.norm(p @ x - b), [])),
    "radius": ((), lambda p, x: (fit(x), [cp.norm(x) <= p / 9])),
    "bounds": ((4,), lambda p, x: (fit(x), [x >= p - 1])),
    "bounds of a variable": ((4,), lambda p, x: (fit(x), [x == cp.Variable(4, bounds=[p - 1, p])])),
    "product of Parameters": ((), lambda p, x: (fit(p * p * x - 1 / p) + cp.norm(x) / p, [])),
    "atom of a Parameter": ((4,), lambda p, x: (fit(x - cp.log(p)) + cp.norm(p), [x >= 0])),
    "Huber threshold": ((), lambda p, x: (cp.sum(cp.huber(A @ x - 5 * b, p)), [])),
    "Huber threshold of a constant": ((), lambda p, x: (fit(x), [x >= cp.huber(2, p) / 9])),
    "divisor": ((), lambda p, x: (cp.quad_over_lin(x, p) + fit(x), [])),
    "reference measure": ((4,), lambda p, x: (cp.sum(cp.kl_div(x, p)) + fit(x), [])),
    "inside a coned atom": ((4,), lambda p, x: (cp.sum_largest(x - p, 2) + fit(x), [])),
    "argument of a coned atom": ((4,), lambda p, x: (cp.dotsort(x, p) + fit(x), [])),
    "inside a perspective": ((4,), lambda p, x: (scaled(cp.sum_squares(x - p)) + fit(x), [])),
    "inside a support function": ((4,), lambda p, x: (fit(x), [support(x - p) <= 1])),
    "complex model": ((6,), lambda p, x: (cp.norm(A @ x * (1 + 1j) - p), [])),
    "complex model, not DPP": ((), lambda p, x: (cp.norm(p * p * A @ x * (1 + 1j) - b), [x >= 0.1])),
}


def follows(parameter, values, problem, **how):
    for value in values:
        parameter.value = value
        found = solve(problem, eps=1e-7, **how).value
        fresh = cp.Problem(problem.objective, problem.constraints)
        assert found == pytest.approx(fresh.solve(solver=cp.CLARABEL, ignore_dpp=True, **how), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", USES)
def test_solves_follow_a_parameter(name):
    shape, build = USES[name]
    p = cp.Parameter(shape, pos=True)
    objective, constraints = build(p, cp.Variable(4))
    follows(p, np.random.default_rng(1).uniform(0.5, 2, (3, *shape)), cp.Problem(cp.Minimize(objective), constraints))


def test_parameters_that_change_the_structure():
    x, weight, bound = cp.Variable(4), cp.Parameter(nonneg=True), cp.Parameter(4)
    follows(weight, [1, 0, 2], cp.Problem(cp.Minimize(fit(x) + weight * cp.norm1(A @ x))))
    bounds = [np.zeros(4), np.full(4, np.inf), np.array([np.inf, -1, 0, np.inf])]
    follows(bound, bounds, cp.Problem(cp.Minimize(fit(x)), [A[:4] @ x <= bound]))


def test_parameters_with_attributes():
    x, P, z = cp.Variable(4), cp.Parameter((4, 4), PSD=True), cp.Parameter(6, complex=True)
    follows(P, [A.T @ A, np.eye(4)], cp.Problem(cp.Minimize(cp.quad_form(x, P) + cp.sum(x))))
    follows(z, [b * 1j, b + 1j], cp.Problem(cp.Minimize(cp.norm(A @ cp.Variable(4, complex=True) - z))))
    pattern = [0, 1, 2, 3], [1, 0, 3, 2]
    S = cp.Parameter((4, 4), sparsity=pattern)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(S @ x - 1)))
    for entry in (2.0, 4.0):
        S.value_sparse = sp.coo_array((np.full(4, entry), pattern))
        solve(problem)
        np.testing.assert_allclose(x.value, 1 / entry, atol=1e-4)


@pytest.mark.parametrize("build", [lambda p, x: x[0] ** p * x[1], lambda p, x: p * x[0], lambda p, x: (p * x[0]) ** p])
def test_geometric_program_follows_coefficients_and_exponents(build):
    x, p = cp.Variable(2, pos=True), cp.Parameter(pos=True)
    follows(p, [1.5, 3.0], cp.Problem(cp.Minimize(build(p, x) + 1 / x[0] + 1 / x[1] + x[1])), gp=True)


def test_array_refilled_in_place_is_a_new_matrix():
    rng = np.random.default_rng(3)
    x, matrix = cp.Variable(60), rng.normal(size=(90, 60))
    p = cp.Parameter(matrix.shape, value=matrix)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(p @ x - 1)))
    solve(problem, metric="exact")
    p.value[:] = rng.normal(size=matrix.shape)
    solve(problem, metric="exact", max_iter=500)
    np.testing.assert_allclose(x.value, np.linalg.lstsq(p.value, np.ones(90))[0], atol=1e-4)


def calls_to(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: calls.append(name) or original(*args, **kwargs))
    return calls


def test_second_solve_reuses_the_reading_and_the_factorisation(monkeypatch):
    readings, metrics = calls_to(monkeypatch, compiled, "read_problem"), calls_to(monkeypatch, workspace, "Projection")
    x, target, weight = cp.Variable(4), cp.Parameter(6, value=b), cp.Parameter(nonneg=True, value=1)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - target) + weight * cp.norm1(x)))
    solve(problem, metric="exact")
    form = form_of(problem)
    assert solve(problem, metric="exact").num_iters <= 10
    assert form_of(problem) is form
    target.value = 2 * b
    solve(problem, metric="exact")
    assert len(readings) == 1
    weight.value = 0.5
    solve(problem, metric="exact")
    assert form_of(problem).K is form.K
    assert len(metrics) == 1


def flat_valley(kind):
    """A model with many solutions, of which a solve keeps the one that it starts at."""
    if kind == "gp":
        x = cp.Variable(2, pos=True)
        return cp.Problem(cp.Minimize(1), [x <= 9]), x, np.array([2.0, 3.0])
    x = cp.Variable(2, complex=kind == "complex")
    return cp.Problem(cp.Minimize(0), [cp.abs(x) <= 9]), x, np.array([2, 3j] if kind == "complex" else [2.0, 3.0])


@pytest.mark.parametrize("kind", ["real", "gp", "complex"])
def test_solve_starts_from_values_that_the_user_set(kind):
    problem, x, value = flat_valley(kind)
    for start in (value, 2 * value):
        x.value = start
        solve(problem, gp=kind == "gp")
        np.testing.assert_allclose(x.value, start, atol=1e-2)
    solve(problem, gp=kind == "gp", warm_start=False)
    np.testing.assert_allclose(x.value, 1 if kind == "gp" else 0, atol=1e-2)


def test_value_changed_in_place_counts_as_set():
    problem, x, value = flat_valley("real")
    solve(problem)
    x.value[:] = value
    solve(problem)
    np.testing.assert_allclose(x.value, value, atol=1e-2)


def test_cold_solve_repeats_the_first():
    problem, _ = lasso()
    first, again = solve(problem), solve(problem, warm_start=False)
    assert (first.num_iters, first.value) == (again.num_iters, again.value)


def test_solve_recovers_after_an_infeasible_parameter():
    x, cap = cp.Variable(4), cp.Parameter(value=-1)
    problem = cp.Problem(cp.Minimize(fit(x)), [x >= 0, cp.sum(x) <= cap])
    assert problem.solve(solver="PDHOMOTOPY") == np.inf
    follows(cap, [0.1], problem)
