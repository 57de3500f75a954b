"""Certificates, limits and interruptions, and `optimal` on the model as the user wrote it."""

import cvxpy as cp
import numpy as np
import pytest
from reference import lasso, solve

from cvxpd.backend import session
from cvxpd.backend.preparation import Prepared
from cvxpd.canon import compiled
from cvxpd.canon.checking.audit import Audit
from cvxpd.engine.methods import admm

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*being approximated")

rng = np.random.default_rng(0)
A, b = rng.normal(size=(5, 5)), rng.normal(size=5)

INFEASIBLE = {
    "bounds": lambda x: [x >= 1, x <= 0],
    "simplex": lambda x: [x >= 0, cp.sum(x) == -1],
    "rows": lambda x: [A @ x <= b, A.sum(axis=0) @ x >= b.sum() + 1],
    "equations": lambda x: [A @ x == b, (A[0] + A[1]) @ x == 7],
    "cone": lambda x: [cp.SOC(x[0], x[1:]), x[0] + x[1] <= -1],
    "semidefinite": lambda x: [cp.diag(x) + A + A.T >> 0, cp.sum(x) <= -9],
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_duals_prove_infeasibility(name):
    """Weighted by their duals, the constraints add up to a positive constant that would have to be at most zero."""
    x = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + b @ x), INFEASIBLE[name](x))
    assert problem.solve(solver="PDHOMOTOPY") == np.inf
    assert x.value is None
    total = 0
    for constraint in problem.constraints:
        duals = [dual.value for dual in constraint.dual_variables]
        if isinstance(constraint, cp.SOC | cp.PSD):
            room = duals[0] - np.linalg.norm(duals[1]) if len(duals) > 1 else np.linalg.eigvalsh(duals[0])
            total -= sum(cp.vdot(np.reshape(dual, arg.shape), arg) for dual, arg in zip(duals, constraint.args))
        else:
            room = 0 if isinstance(constraint, cp.constraints.Equality) else duals[0]
            total += cp.vdot(duals[0], constraint.expr)
        assert np.min(room) >= -1e-9
    values = []
    for x.value in np.vstack([np.zeros(5), np.eye(5)]):
        values.append(total.value)
    assert values[0] > 0
    np.testing.assert_allclose(values, values[0], rtol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: [cp.norm(x) <= 1, x[0] >= 2],
        lambda x: [cp.norm(x) <= -1],
        lambda x: [cp.sum_squares(x) <= -1],
        lambda x: [cp.sum(cp.exp(x)) <= 1, x >= 0],
        lambda x: [cp.sqrt(x[0]) >= 0, x[0] <= -1],
        lambda x: [cp.geo_mean(x) >= 2, cp.sum(x) <= 5],
    ],
)
def test_infeasible_through_an_atom(build):
    x = cp.Variable(5)
    problem = cp.Problem(cp.Maximize(b @ x), build(x))
    problem.solve(solver="PDHOMOTOPY", max_iter=20_000)
    assert (problem.status, problem.value) == (cp.INFEASIBLE, -np.inf)


@pytest.mark.parametrize(
    "limit", [{"max_iter": 3}, {"time_limit": 1e-9}, {"callback": lambda progress: progress.iteration == 3}]
)
def test_limit_leaves_a_point(limit):
    problem, x = lasso()
    problem.solve(solver="PDHOMOTOPY", **limit)
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.num_iters == (0 if "time_limit" in limit else 3)
    assert np.isfinite([problem.value, *x.value, problem.constraints[0].dual_value]).all()


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_exception_in_the_callback_loses_nothing(error):
    problem, x = lasso()
    options = {"solver": "PDHOMOTOPY", "eps": 1e-12}
    with pytest.raises(error):
        problem.solve(callback=lambda progress: progress.iteration == 30 and raising(error)(), **options)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 30)
    early, value = x.value, problem.value
    assert value == pytest.approx(solve(problem).value, rel=0.2)
    assert np.linalg.norm(early - x.value) < 0.3 * np.linalg.norm(x.value)


@pytest.mark.parametrize("solved_before", [False, True])
@pytest.mark.parametrize(
    "stage", [(compiled.Table, "offsets"), (compiled, "Assembly"), (session, "Workspace"), (admm, "ADMMIteration")]
)
def test_ctrl_c_before_the_first_step_keeps_the_values(monkeypatch, stage, solved_before):
    x, weight = cp.Variable(5, value=b), cp.Parameter(nonneg=True, value=1)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + weight * cp.norm1(x)))
    if solved_before:
        solve(problem, metric="exact")
    before, weight.value = x.value.copy(), 0.1
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(*stage, raising(KeyboardInterrupt))
        solve(problem, metric="exact")
    np.testing.assert_allclose(x.value, before, atol=1e-12)
    assert solve(problem, metric="exact").value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-4)


#: Each is a convex function of u, with its least value at the edge of its domain or closer to it than any tolerance.
EDGES = {
    "sqrt": lambda u: 1e4 * cp.sum(u) - cp.sum(cp.sqrt(u)),
    "entr": lambda u: 40 * cp.sum(u) - cp.sum(cp.entr(u)),
    "power": lambda u: cp.sum(u + cp.power(u, 1.5)),
    "geo_mean": lambda u: cp.sum(u) - cp.geo_mean(u),
    "pnorm": lambda u: 9 * cp.sum(u) - cp.pnorm(u, 0.5),
    "rel_entr": lambda u: 2 * cp.norm1(u) + cp.sum(cp.rel_entr(u[:2], u[2:4])),
    "rel_entr twice": lambda u: 3 * cp.sum(u) + cp.sum(cp.rel_entr(u[1:], u[:-1])),
    "quad_over_lin": lambda u: cp.sum(cp.abs(u)) + cp.quad_over_lin(u[1:], u[0]),
}
ARGUMENTS = {"variable": lambda x: x, "shifted": lambda x: cp.multiply(A[0], x) / 3 + b, "affine": lambda x: A @ x + b}


@pytest.mark.parametrize(("argument", "as_constraint"), [*((name, False) for name in ARGUMENTS), ("variable", True)])
@pytest.mark.parametrize("name", EDGES)
def test_value_is_finite_at_the_edge_of_a_domain(name, argument, as_constraint):
    x, t = cp.Variable(5), cp.Variable()
    u = ARGUMENTS[argument](x)
    function, pull = EDGES[name](u), cp.sum_squares(u + 1) / 9
    problem = cp.Problem(cp.Minimize(pull + (t if as_constraint else function)), [function <= t] * as_constraint)
    solve(problem)
    least = 5 / 9 - (5 / 4e4 if name == "sqrt" else 0)
    assert [problem.value, (pull + function).value] == pytest.approx([least, least], abs=1e-4)
    assert all(np.all(limit.expr.value <= 0) for limit in function.domain)


@pytest.mark.parametrize(("atom", "best"), [(cp.sqrt, 2), (cp.entr, np.log(4))])
@pytest.mark.parametrize("pin", [lambda u: u == 0, lambda u: u <= 0])
def test_variable_pinned_to_the_edge_of_a_domain(atom, best, pin):
    x = cp.Variable(5)
    problem = cp.Problem(cp.Maximize(cp.sum(atom(x))), [pin(x[0]), cp.sum(x) <= 1])
    solve(problem)
    assert (problem.value, x.value[0]) == (pytest.approx(best, abs=1e-4), 0)


def test_bound_on_the_edge_of_a_domain_keeps_its_multiplier():
    u = cp.multiply(A[0], cp.Variable(5)) + b
    bound = u >= 0
    solve(cp.Problem(cp.Minimize(cp.sum(u**1.5 + 2 * u)), [bound]))
    np.testing.assert_allclose(bound.dual_value, 2, atol=1e-3)


def test_domain_holds_at_a_limit_too():
    x = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(EDGES["entr"](A @ x + b)))
    assert np.isfinite(problem.solve(solver="PDHOMOTOPY", max_iter=3))


def test_constraint_on_running_sums_holds_as_written():
    """The running sums are variables of their own, whose small errors would add up."""
    x = cp.Variable(300)
    path = np.sin(np.arange(300) / 9)
    bound = cp.cumsum(x) <= path
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 0.1)), [bound])
    solve(problem, eps=1e-3, metric="diagonal")
    assert bound.violation().max() <= 2.1e-3


def test_audit_judges_the_users_model_and_leaves_its_variables_alone():
    x = cp.Variable(2, value=[7.0, 7.0])
    objective = Prepared(cp.Problem(cp.Minimize(cp.exp(cp.norm1(x))))).compiled
    constraint = Prepared(cp.Problem(cp.Minimize(0), [cp.exp(cp.norm1(x)) <= np.exp(2)])).compiled
    assert Audit(objective, 1e-5, 1e-5)(np.array([1, 1, 2.0])) <= 1
    assert Audit(objective, 1e-5, 1e-5)(np.array([1, 1, 1.999])) > 1
    assert Audit(constraint, 1e-5, 1e-5)(np.array([1, 1, 2.0])) <= 1
    assert Audit(constraint, 1e-5, 1e-5)(np.array([1, 1.001, 2.0])) > 1
    np.testing.assert_array_equal(x.value, 7)


def test_a_part_of_a_complex_variable_that_the_model_never_uses_is_zero():
    z, y, t, seen = cp.Variable(complex=True), cp.Variable(2), cp.Variable(2), []
    problem = cp.Problem(cp.Minimize(cp.square(cp.imag(z) - 2) + cp.norm1(cp.imag(y + 1j * t) - 1)))
    problem.solve(solver="PDHOMOTOPY", history=True, callback=lambda progress: seen.append(progress.value_of(z)))
    assert z.value == pytest.approx(2j, abs=1e-4) and seen[-1] == pytest.approx(2j, abs=1e-4)
    np.testing.assert_array_equal(y.value, np.zeros(2), strict=True)


@pytest.mark.parametrize(
    ("build", "algorithm"),
    [
        (lambda x: (cp.lambda_max(cp.diag(x)), x >= 1e200), "auto"),
        (lambda x: (cp.norm(x - 1e200), cp.sum(x) <= 1), "virtual_queue"),
    ],
)
def test_data_whose_squares_overflow_give_a_solver_error(build, algorithm):
    objective, constraint = build(cp.Variable(2))
    with pytest.raises(cp.SolverError, match="Check the scale of the data"):
        solve(cp.Problem(cp.Minimize(objective), [constraint]), algorithm=algorithm)
