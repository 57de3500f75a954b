"""A geometric program is solved in logarithms, and `optimal` must still hold once those are exponentiated."""

import cvxpy as cp
import numpy as np
import pytest
from reference import solve

import cvxpd

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


def variables():
    return cp.Variable(pos=True), cp.Variable(4, pos=True)


def fading(y):
    return cp.sum(np.ones((3, 4)) @ y**-1)


#: The objective and the constraints, and the infimum or supremum, which is not attained.
UNATTAINED = {
    "overflow": lambda x, y: (cp.Minimize(x + fading(y)), [x >= 1], 1),
    "underflow": lambda x, y: (cp.Minimize(x + cp.sum(np.ones((3, 4)) @ y)), [x >= 2], 2),
    "constraint": lambda x, y: (cp.Minimize(x), [3 + fading(y) <= x], 3),
    "maximum": lambda x, y: (cp.Maximize(x), [x + fading(y) <= 5], 5),
    "equation": lambda x, y: (cp.Minimize(x + fading(y)), [x >= 1, y[1] == 3 * y[0] ** 2], 1),
    "opposite ways": lambda x, y: (cp.Minimize(x + 1 / y[0] + y[1] + y[2] / y[3]), [x >= 1, y[0] * y[1] == 7], 1),
    "slow fading": lambda x, y: (cp.Minimize(x + cp.sum(y**-0.1)), [x >= 1], 1),
    "high powers": lambda x, y: (cp.Minimize(x + fading(y)), [x >= 1, y[0] ** 9 <= y[1] ** 10], 1),
    "beside a large variable": lambda x, y: (cp.Minimize(x / 1e60 + fading(y)), [x >= 1e60], 1),
}
#: The optimal point or the optimal value is not a floating-point number.
OUT_OF_RANGE = {
    "large variable": lambda x, y: (cp.Minimize(x), [x >= 1e100, y == x**4]),
    "small variable": lambda x, y: (cp.Minimize(x), [x >= 1e100, y <= x**-4]),
    "large value": lambda x, y: (cp.Minimize(x**400), [x >= 10]),
    "small value": lambda x, y: (cp.Maximize(x**-400), [x >= 10]),
    "inf over inf": lambda x, y: (cp.Minimize(x**400 / y[0] ** 400), [x >= 10, y == 10]),
}


def assert_holds(problem, value):
    assert problem.value == pytest.approx(value, rel=1e-4)
    assert problem.solver_stats.extra_stats.value == pytest.approx(value, rel=1e-4)
    for variable in problem.variables():
        assert np.isfinite(np.log(variable.value)).all()
    for constraint in problem.constraints:
        excess = np.log(constraint.args[0].value) - np.log(constraint.args[1].value)
        assert np.all((abs(excess) if isinstance(constraint, cp.constraints.Equality) else excess) < 1e-3)


@pytest.mark.parametrize("far", [False, True])
@pytest.mark.parametrize("name", UNATTAINED)
def test_a_fading_term_leaves_an_optimal_point_finite_and_positive(name, far):
    x, y = variables()
    objective, constraints, value = UNATTAINED[name](x, y)
    problem = cp.Problem(objective, constraints)
    if far:
        y.value = np.full(4, 1e-305 if name == "underflow" else 1e305)
    solve(problem, gp=True, warm_start=True)
    assert_holds(problem, value)


def test_the_multipliers_and_later_solves_are_right_too():
    (x, y), least = variables(), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(x + fading(y)), [x >= least])
    for least.value in (1.0, 4.0, 0.5):
        solve(problem, gp=True)
        assert_holds(problem, least.value)
        assert problem.constraints[0].dual_value == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("name", OUT_OF_RANGE)
def test_a_solution_that_floating_point_cannot_hold_is_not_optimal(name):
    problem = cp.Problem(*OUT_OF_RANGE[name](*variables()))
    problem.solve(solver=cvxpd.PDHOMOTOPY, gp=True, max_iter=5000)
    assert problem.status == cp.USER_LIMIT
    assert "overflows or underflows" in problem.solver_stats.extra_stats.message
    assert problem.solver_stats.num_iters < 1000


def test_a_negligible_term_may_underflow():
    x, _ = variables()
    problem = cp.Problem(cp.Minimize(x + x**-400), [x >= 10])
    solve(problem, gp=True)
    assert_holds(problem, 10)


def test_the_iteration_limit_covers_the_search_for_a_finite_point():
    x, y = variables()
    needed = solve(cp.Problem(cp.Minimize(x + fading(y)), [x >= 1]), gp=True).num_iters
    for limit in range(1, needed, 3):
        x, y = variables()
        problem = cp.Problem(cp.Minimize(x + fading(y)), [x >= 1])
        problem.solve(solver=cvxpd.PDHOMOTOPY, gp=True, max_iter=limit)
        assert problem.solver_stats.num_iters <= limit
        assert problem.status == cp.USER_LIMIT or np.isfinite(np.log(y.value)).all()
