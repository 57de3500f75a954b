import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import DCPError

import cvxpd


def state(problem):
    """Everything that a solve replaces."""
    held = [variable.value for variable in problem.variables()] + [
        constraint.dual_value for constraint in problem.constraints
    ]
    return [*held, *vars(problem).values(), *vars(problem._cache).values(), *problem._solver_cache.values()]


def raising(error):
    def callback(progress):
        raise error

    return callback


def test_the_default_solvers_agree(pursuit, capfd):
    comparison = cvxpd.compare(pursuit)
    assert [row.solver for row in comparison.rows] == ["PDHOMOTOPY", "SCS", "ECOS", "CLARABEL"]
    for row in comparison.rows:
        assert row.status == "optimal" and row.value == pytest.approx(1.5, abs=1e-4) and row.violation < 1e-4
        assert min(row.num_iters, row.compile_time, row.solve_time) > 0
    lines = [line.split()[:2] for line in str(comparison).splitlines()]
    assert (len(lines), lines[0], lines[2:4]) == (6, ["solver", "method"], [["PDHOMOTOPY", "admm"], ["SCS", "-"]])
    assert [row.method for row in comparison.rows] == ["admm", None, None, None]
    assert capfd.readouterr() == ("", "")


def test_every_kind_of_entry(pursuit):
    entries = ["homotopy", cvxpd.PrimalDual(degree=2), ("virtual_queue", {"history": True}), ("scs", {"max_iters": 5})]
    first, second, third, fourth = cvxpd.compare(pursuit, entries).rows
    assert (first.report.algorithm, second.report.metric) == ("homotopy", "chebyshev")
    assert (second.solver, fourth.solver) == ("PrimalDual(degree=2)", "SCS, max_iters=5")
    assert third.report.history and (fourth.num_iters, fourth.report) == (5, None)
    for single in ("SCS", ("SCS", {"eps": 1e-3}), cvxpd.Homotopy()):
        assert len(cvxpd.compare(pursuit, single).rows) == 1


def test_the_violation_is_that_of_the_answer(pursuit, solved):
    (row,) = cvxpd.compare(pursuit, ("primal_dual", {"max_iter": 2})).rows
    with pytest.warns(UserWarning):
        solved(algorithm="primal_dual", max_iter=2)
    assert row.violation == pursuit.constraints[0].violation().max() > 0


def test_missing_and_failing_solvers_are_rows(pursuit):
    comparison = cvxpd.compare(pursuit, ["<none>", ("auto", {"callback": raising(OSError("<oops>"))}), "SCS"])
    assert [row.status for row in comparison.rows] == ["not installed", "failed", "optimal"]
    assert "OSError: <oops>" in str(comparison)
    html = comparison._repr_html_()
    assert "&lt;oops&gt;" in html and "<NONE>" not in html


@pytest.mark.parametrize("solver", [None, "PDHOMOTOPY", "SCS"])
def test_the_problem_is_left_as_it_was(pursuit, solver):
    if solver:
        pursuit.solve(solver=solver)
    before = state(pursuit)
    cvxpd.compare(pursuit, ["auto", "SCS", ("auto", {"callback": raising(OSError())})])
    with pytest.raises(KeyboardInterrupt):
        cvxpd.compare(pursuit, ["SCS", ("auto", {"callback": raising(KeyboardInterrupt())})])
    assert list(map(id, state(pursuit))) == list(map(id, before))


def test_each_solver_starts_cold(pursuit, solved):
    iterations = solved().num_iters
    assert [row.num_iters for row in cvxpd.compare(pursuit, ["auto", "auto"]).rows] == [iterations] * 2


def test_other_grammars_and_outcomes():
    x, solvers = cp.Variable(pos=True), ["PDHOMOTOPY", "CLARABEL"]
    for problem, options, value in [
        (cp.Problem(cp.Minimize(x + 4 / x)), {"gp": True}, 4),
        (cp.Problem(cp.Minimize(cp.ceil(x)), [x >= 1.5]), {"qcp": True}, 2),
        (cp.Problem(cp.Minimize(x), [x <= -1]), {}, np.inf),
    ]:
        comparison = cvxpd.compare(problem, solvers, **options)
        assert [row.value for row in comparison.rows] == pytest.approx([value] * 2, rel=1e-4)
        assert "None" not in str(comparison) and x.value is None


def test_bad_input(pursuit):
    with pytest.raises(TypeError, match="takes a cvxpy"):
        cvxpd.compare(pursuit.objective)
    with pytest.raises(TypeError, match="is no solver"):
        cvxpd.compare(pursuit, ["SCS", cvxpd.Homotopy])
    with pytest.raises(ValueError, match="empty"):
        cvxpd.compare(pursuit, [])
    with pytest.raises(ValueError, match="Did you mean 'eps'"):
        cvxpd.compare(pursuit, [("homotopy", {"epps": 1})])
    with pytest.raises(DCPError):
        cvxpd.compare(cp.Problem(cp.Maximize(pursuit.objective.expr)))
