"""Problems solved with qcp=True."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.dqcp2dcp.dqcp2dcp import Dqcp2Dcp
from cvxpy.reductions.solvers.bisection import bisect

import cvxpd
from cvxpd.backend.quasiconvex import hook

limited = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
MIN, MAX = cp.Minimize, cp.Maximize
MATRIX = np.array([[2.0, 1.0], [1.0, 8.0]])


def solve(problem, **options):
    return problem.solve(solver=cvxpd.PDHOMOTOPY, qcp=True, **options)


def model(build):
    """`build` takes a free vector and a non-negative one."""
    objective, *constraints = build(cp.Variable(2), cp.Variable(2, nonneg=True))
    return cp.Problem(objective, constraints)


def fraction():
    """The optimum is sqrt(1/2) * exp(-1/2), at x = 1/2."""
    x = cp.Variable(nonneg=True, name="x")
    return cp.Problem(MAX(cp.sqrt(x) / cp.exp(x)), [x <= 5]), x


OPTIMA = {
    "linear fraction": (lambda x, p: (MIN((p[0] + 2) / p[1]), p[0] >= 1, cp.sum(p) <= 5), 0.75),
    "negative denominator": (lambda x, p: (MAX(x[0] / -p[0]), x[0] == 12, p <= 6), -2),
    "several ratios": (lambda x, p: (MAX(cp.min(p / (p[::-1] + 1))), cp.sum(p) <= 4), 2 / 3),
    "huge ratio": (lambda x, p: (MAX(x[0] / p[0]), x[0] <= 1e6, p >= 1e-5), 1e11),
    "huge least ratio": (lambda x, p: (MIN(x[0] / p[0]), x[0] >= 1e6, p <= 1e-4), 1e10),
    "tiny ratio": (lambda x, p: (MIN(x[0] / p[0]), x[0] >= 1e-4, p <= 1e5), 1e-9),
    "zero ratio": (lambda x, p: (MIN(cp.abs(x[0] - 3) / p[0]), p <= 2, p >= 1), 0),
    "zero of no sign": (lambda x, p: (MIN(x[0] / (p[0] + 1)), x[0] >= x[1], x[1] >= 0, p <= 2), 0),
    "cancelling shift": (lambda x, p: (MIN(x[0] / p[0] - 1000), x[0] >= 2001, p <= 2), 0.5),
    "rectangle": (lambda x, p: (MAX(cp.sqrt(x[0]) * cp.sqrt(x[1])), cp.sum(x) <= 3), 1.5),
    "tiny product": (lambda x, p: (MAX(p[0] * p[1]), cp.sum(p) <= 1e-4), 2.5e-9),
    "huge product": (lambda x, p: (MAX(p[0] * p[1]), cp.sum(p) <= 1e6), 2.5e11),
    "lopsided product": (lambda x, p: (MAX(p[0] * p[1]), p[0] / 1e5 + 1e3 * p[1] <= 2), 100),
    "zero product": (lambda x, p: (MAX(p[0] * p[1]), p[0] == 0, p[1] <= 1), 0),
    "negative product": (lambda x, p: (MIN(p[0] * -p[1]), p <= [7, 6]), -42),
    "least ceil": (lambda x, p: (MIN(cp.ceil(cp.sum(x))), x >= [1.5, 2.5]), 4),
    "most ceil": (lambda x, p: (MAX(cp.min(cp.ceil(x))), x >= 1, x <= [6.5, 9.2]), 7),
    "most ceil on a step": (lambda x, p: (MAX(cp.ceil(cp.sum(x))), x[0] + 2 * x[1] <= 9, 2 * x[0] + x[1] <= 12), 7),
    "least floor on a step": (lambda x, p: (MIN(cp.floor(cp.sum(x))), cp.norm(x - [5, 3]) <= 2**0.5), 6),
    "most floor on a step": (lambda x, p: (MAX(cp.floor(cp.sum(x))), x[0] + 2 * x[1] <= 9, 2 * x[0] + x[1] <= 12), 7),
    "a ratio beside a step": (lambda x, p: (MIN(cp.maximum(cp.ceil(x[0]), 9 / p[0])), x >= 2, p <= 4), 2.25),
    "huge ceil": (lambda x, p: (MAX(cp.ceil(cp.sum(x))), x <= 1e7 + 0.25), 2e7 + 1),
    "sign at zero": (lambda x, p: (MIN(cp.sign(p[0])), p <= 1), -1),
    "sign never positive": (lambda x, p: (MAX(cp.sign(cp.sum(x))), x[0] + 2 * x[1] <= 3, 2 * x[0] + x[1] <= -3), -1),
    "sign barely positive": (lambda x, p: (MAX(cp.sign(x[0])), x <= 1e-8), 1),
    "length": (lambda x, p: (MIN(cp.length(cp.hstack([x, p]))), x[0] + p[0] == 1, x[0] <= 0.5), 3),
    "length zero": (lambda x, p: (MIN(cp.length(x)), cp.norm(x - 1) <= 2), 0),
    "dist_ratio": (lambda x, p: (MIN(cp.dist_ratio(x, np.ones(2), np.zeros(2))), x <= 0.8), 0.25),
    "dist_ratio zero": (lambda x, p: (MIN(cp.dist_ratio(x, np.zeros(2), np.array([3, 0]))), cp.norm(x) <= 2), 0),
    "gen_lambda_max": (lambda x, p: (MIN(cp.gen_lambda_max(cp.diag(x), MATRIX)), cp.diag(x) >> MATRIX), 5 / 3),
    "condition_number": (lambda x, p: (MIN(cp.condition_number(MATRIX + cp.diag(p))), p <= [6, 0]), 9 / 7),
    "exp with a shift": (lambda x, p: (MIN(cp.exp(cp.ceil(x[0])) - 5), x >= 0.5), np.e - 5),
    "log of a product": (lambda x, p: (MAX(cp.log(p[0] * p[1])), cp.sum(p) <= 1), np.log(0.25)),
    "two constants": (lambda x, p: (MIN(1 + cp.ceil(x[0]) + 2), x >= 0.5), 4),
    "any monotone atom": (lambda x, p: (MAX(cp.huber(cp.pos(x[0] / p[0]))), x <= 6, p >= 2), 5),
    "concave, minimised": (lambda x, p: (MIN(cp.sqrt(x[0] - x[1])), x[1] == 1), 0),
    "reciprocal": (lambda x, p: (MAX(1 / x[0]), x >= 4), 0.25),
    "infimum not attained": (lambda x, p: (MIN(1 / p[0]),), 0),
    "infimum of one": (lambda x, p: (MIN((p[0] + 1) / p[0]),), 1),
    "a ray of a bounded ratio": (lambda x, p: (MAX((1e6 * p[0]) / (p[0] + 1e6)),), 1e6),
    "ratio constraint": (lambda x, p: (MIN(cp.sum_squares(p - [4, 0])), p[0] / (p[1] + 1) <= 1), 4.5),
    "product constraints": (lambda x, p: (MIN(cp.sum(p)), cp.multiply(p, p[::-1] + 0) >= [4, -1]), 4),
    "floor constraint": (lambda x, p: (MIN(x[0] / p[0]), cp.floor(x) <= 3, x >= 3.5, p <= 1), 3.5),
    "ceil constraint": (lambda x, p: (MAX(cp.sum(x)), cp.ceil(x) <= [2.5, -1]), 1),
}


@pytest.mark.parametrize(("build", "optimum"), OPTIMA.values(), ids=OPTIMA)
def test_optimum(build, optimum):
    problem = model(build)
    assert solve(problem) == pytest.approx(optimum, rel=1e-4, abs=0 if optimum else 1e-5)
    assert problem.status == cp.OPTIMAL and problem.value == problem.objective.value
    assert problem.solver_stats.num_iters < 3000
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) <= 1e-5 * (1 + np.abs(constraint.args[0].value).max())


NO_OPTIMUM = {
    "convex constraints": (lambda x, p: (MIN(x[0] / p[0]), cp.sum(p) <= -1), np.inf),
    "ratio constraint": (lambda x, p: (MAX(cp.ceil(x[0])), x[0] / p[0] <= 1, x >= 3, p <= 2), -np.inf),
    "step constraint": (lambda x, p: (MIN(x[0]), cp.ceil(x) >= 1, x <= 0), np.inf),
    "range of an atom": (lambda x, p: (MIN(0), cp.exp(cp.ceil(x[0])) <= -5), np.inf),
    "domain": (lambda x, p: (MAX(cp.sqrt(x[0]) * p[0]), x <= -1), -np.inf),
    "ceil": (lambda x, p: (MIN(cp.ceil(x[0])), x <= 3), -np.inf),
    "numerator": (lambda x, p: (MAX(x[0] / p[0]), p >= 1), np.inf),
    "denominator": (lambda x, p: (MAX((x[0] + 1) / p[0]), cp.abs(x) <= 1, p <= 1), np.inf),
    "product": (lambda x, p: (MAX(p[0] * p[1]), p[0] == p[1]), np.inf),
    "one factor": (lambda x, p: (MAX(p[0] * p[1]), p[1] <= 1), np.inf),
    "eigenvalue": (lambda x, p: (MIN(cp.gen_lambda_max(cp.diag(x), MATRIX)),), -np.inf),
    "logarithm": (lambda x, p: (MIN(cp.log(p[0])),), -np.inf),
    "convex objective": (lambda x, p: (MIN(x[0]), cp.ceil(x) <= 3), -np.inf),
}


@pytest.mark.parametrize(("build", "value"), NO_OPTIMUM.values(), ids=NO_OPTIMUM)
def test_no_optimum(build, value):
    problem = model(build)
    assert solve(problem) == value
    assert problem.status == (cp.INFEASIBLE if (value > 0) == isinstance(problem.objective, MIN) else cp.UNBOUNDED)
    assert all(variable.value is None for variable in problem.variables())


TRAPS = {
    "unbounded with no ray": (lambda x, p: (MAX(cp.sqrt(p[0]) * p[1]), p[1] <= 1), np.inf),
    "unbounded at 0 / 0": (lambda x, p: (MAX(cp.sqrt(p[0]) / p[0]), p <= 1), np.inf),
    "unbounded far away": (lambda x, p: (MAX(cp.sqrt(p[0]) / (p[1] + 1)),), np.inf),
    "0 / 0 is feasible": (lambda x, p: (MIN((p[0] + 3 * p[1]) / cp.sum(p)), p[0] <= p[1], cp.sum(p) <= 1), 2),
    "a ray that levels off": (lambda x, p: (MIN(cp.exp(cp.ceil(x[0])) - 1),), -1),
    "a denominator near zero": (lambda x, p: (MAX(1 / p[0]), p[0] >= 1e-9 * p[1], p[1] >= 1), 1e9),
}


@limited
@pytest.mark.parametrize(("build", "value"), TRAPS.values(), ids=TRAPS)
def test_no_false_status(build, value):
    problem = model(build)
    solve(problem, max_iter=3000)
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(value, rel=1e-4)


def test_parameters_are_followed():
    x, most, weight = cp.Variable(2), cp.Parameter(value=0.8), cp.Parameter(nonneg=True, value=1)
    problem = cp.Problem(MIN(weight * cp.dist_ratio(x, np.ones(2), np.zeros(2))), [x <= most])
    assert solve(problem) == pytest.approx(0.25, rel=1e-4)
    most.value, weight.value = 2 / 3, 3
    assert solve(problem) == pytest.approx(1.5, rel=1e-4)
    weight.value = 0
    assert solve(problem) == 0 and problem.status == cp.OPTIMAL


@pytest.mark.parametrize(
    "options",
    [
        {"low": 0, "high": 1},
        {"low": 0.45},
        {"high": 0.1},
        {"max_iters": 30, "max_iters_interval_search": 30},
        {"warm_start": False, "ignore_dpp": True},
        {"algorithm": "primal_dual", "metric": "diagonal"},
    ],
    ids=str,
)
def test_options_leave_the_answer(options):
    problem, _ = fraction()
    assert solve(problem, **options) == pytest.approx((2 * np.e) ** -0.5, rel=1e-4)
    assert problem.status == cp.OPTIMAL


def test_eps_and_the_report():
    problem, _ = fraction()
    assert solve(problem, eps=1e-9) == pytest.approx((2 * np.e) ** -0.5, abs=2e-9)
    report = pickle.loads(pickle.dumps(problem)).solver_stats.extra_stats
    assert (report.status, report.value, report.num_iters) == ("optimal", problem.value, problem.solver_stats.num_iters)
    assert 0 <= report.gap <= 2e-9 and problem.solver_stats.solver_name == cvxpd.PDHOMOTOPY


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_iter": 1}, "iteration limit"),
        ({"max_iter": 60}, "iteration limit"),
        ({"time_limit": 1e-9}, "time limit"),
        ({"max_iters": 1}, "max_iters"),
        ({"callback": lambda progress: progress.stage > 2}, "callback"),
    ],
)
def test_limits_hold_for_the_whole_search(options, reason):
    problem, x = fraction()
    with pytest.warns(UserWarning, match="inaccurate"):
        solve(problem, **options)
    assert problem.status == cp.USER_LIMIT and reason in problem.solver_stats.extra_stats.message
    assert 0 <= x.value <= 5 and problem.solver_stats.num_iters <= options.get("max_iter", np.inf)


def test_watching(capsys):
    (problem, x), seen = fraction(), []
    solve(problem, history="iterates", verbose=True, callback=lambda step: seen.append((step.iteration, x.value)))
    assert seen == [(iteration + 1, None) for iteration in range(problem.solver_stats.num_iters)]
    last = problem.solver_stats.extra_stats.history[-1]
    assert last.iteration == len(seen) and last.value_of("x") == pytest.approx(0.5, abs=1e-2)
    assert last.objective == pytest.approx(problem.value, rel=1e-4)
    assert "margin" in capsys.readouterr().out


@limited
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interruption_leaves_the_best_point(error):
    def interrupt(progress):
        if progress.iteration == 60:
            raise error

    problem, x = fraction()
    with pytest.raises(error):
        solve(problem, callback=interrupt)
    assert problem.status == cp.USER_LIMIT and 0 < x.value <= 5 and problem.value == problem.objective.value


@pytest.mark.parametrize(
    ("build", "options", "error", "message"),
    [
        (lambda x, p: (MIN(x[0] / p[0]),), {"max_itr": 5}, ValueError, "Did you mean 'max_iter'"),
        (lambda x, p: (MIN(x[0] / p[0]),), {"low": 2, "high": 1}, ValueError, "above high"),
        (lambda x, p: (MIN(x[0] / p[0]),), {"low": "0"}, ValueError, "low must be a number"),
        (lambda x, p: (MIN(x[0] / p[0]),), {"gp": True}, ValueError, "At most one"),
        (lambda x, p: (MIN((x[0] + np.nan) / p[0]),), {}, ValueError, "NaN.*objective"),
        (lambda x, p: (MIN(x[0] / p[0]), cp.ceil(x) <= 1, p <= np.nan), {}, ValueError, "constraint 1"),
        (lambda x, p: (MIN(x[0] / p[0] + cp.Parameter()),), {}, cp.error.ParameterError, "value"),
        (lambda x, p: (MIN(x[0] * x[1]),), {}, cp.error.DQCPError, "not DQCP"),
        (lambda x, p: (MIN(1 / x[0]), cp.abs(x) <= 1), {}, cp.error.DQCPError, "may be negative"),
        (lambda x, p: (MIN(cp.Variable(integer=True) / p[0]),), {}, cp.SolverError, "integer"),
    ],
)
def test_an_error_leaves_the_values(build, options, error, message):
    problem = model(build)
    for variable in problem.variables():
        variable.value = np.full(variable.shape, 7.0)
    with pytest.raises(error, match=message):
        solve(problem, **options)
    assert problem.status is None and all(np.all(variable.value == 7) for variable in problem.variables())


def test_solver_path_and_positional_arguments():
    problem = model(OPTIMA["most ceil"][0])
    assert problem.solve(solver_path=[(cvxpd.PDHOMOTOPY, {"eps": 1e-6})], qcp=True) == 7
    assert problem.solve("pdhomotopy", True, False, False, False, True) == 7


def test_other_solvers_are_untouched():
    problem = model(OPTIMA["least ceil"][0])
    assert problem.solve(solver=cp.CLARABEL, qcp=True) == 4
    assert problem.solver_stats is None
    with warnings.catch_warnings(record=True, action="always") as caught:
        model(lambda x, p: (MIN(cp.norm(x - 1) + cp.sum(p)), x <= p)).solve(solver=cp.SCS, max_iters=1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("ignore")
def test_cvxpys_bisect_does_not_take_a_limit_for_feasibility(monkeypatch):
    reduced = Dqcp2Dcp(model(OPTIMA["linear fraction"][0])).reduce()
    assert bisect(reduced, solver=cvxpd.PDHOMOTOPY, eps=1e-3).opt_val == pytest.approx(0.75, abs=1e-3)
    monkeypatch.setattr(hook, "QUERY_ITERATIONS", 1)
    with pytest.raises(cp.SolverError, match="Solver failed"):
        bisect(reduced, solver=cvxpd.PDHOMOTOPY)


def test_a_staircase_is_bisected():
    x = cp.Variable(200)
    problem = cp.Problem(MIN(cp.length(x)), [x[:60] >= 1, cp.sum(x) == 500])
    x.value = np.ones(200)
    assert solve(problem, max_iters=25) == 60 and problem.status == cp.OPTIMAL


@limited
def test_a_start_far_out_is_not_taken_for_an_optimum():
    problem = model(TRAPS["unbounded with no ray"][0])
    problem.variables()[0].value = np.array([1e10, 1])
    solve(problem, max_iter=1500)
    assert problem.status == cp.USER_LIMIT
