"""What a script may do with any CVXPY solver."""

import copy
import gc
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from reference import agrees_with_clarabel, lasso, solve

import cvxpd
from cvxpd.forms import LinearForm


def test_solver_is_listed_and_named_in_any_case():
    problem, _ = lasso()
    problem.solve(solver="PDHomotopy")
    stats = problem.solver_stats
    assert cvxpd.PDHOMOTOPY in cp.installed_solvers()
    assert (stats.solver_name, problem.status) == (cvxpd.PDHOMOTOPY, cp.OPTIMAL)
    assert isinstance(stats.extra_stats, cvxpd.Report)
    assert stats.num_iters == stats.extra_stats.num_iters > 0
    assert stats.extra_stats.value == pytest.approx(problem.value)


def test_other_solvers_and_defaults_are_unchanged():
    script = """
import cvxpy as cp
def results():
    x = cp.Variable(2)
    for objective in cp.sum(x), cp.sum_squares(x), cp.norm(x), cp.log_sum_exp(x), cp.lambda_max(cp.diag(x)):
        for solver in None, "SCS":
            problem = cp.Problem(cp.Minimize(objective), [x >= 1])
            yield problem.solve(solver=solver), problem.solver_stats.solver_name
before = list(results())
import cvxpd
assert list(results()) == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_no_other_solver_is_called(monkeypatch):
    def refuse(self, *args, **kwargs):
        raise AssertionError(f"{self.name()} was called")

    for name, solver in cp.reductions.solvers.defines.SOLVER_MAP_CONIC.items():
        if name != cvxpd.PDHOMOTOPY:
            monkeypatch.setattr(type(solver), "solve_via_data", refuse)
    x, y, s = cp.Variable(2), cp.Variable(2), cp.Variable(nonneg=True)
    support = cp.suppfunc(y, [cp.norm(y) <= 1])(x)
    solve(cp.Problem(cp.Maximize(cp.geo_mean(x)), [support <= 2, cp.perspective(cp.norm(x) + 1, s) <= 2]))
    np.testing.assert_allclose(x.value, np.sqrt(2), atol=1e-3)


def test_switching_solvers_on_one_problem():
    problem, _ = lasso()
    values = [problem.solve(solver=name) for name in (cvxpd.PDHOMOTOPY, cp.CLARABEL, cvxpd.PDHOMOTOPY)]
    np.testing.assert_allclose(values, values[1], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_solver_path_moves_on_only_when_it_must():
    problem, _ = lasso()
    problem.solve(solver_path=[(cvxpd.PDHOMOTOPY, {"max_iter": 1}), cp.CLARABEL])
    assert problem.solver_stats.solver_name == cp.CLARABEL
    problem.solve(solver_path=[cvxpd.PDHOMOTOPY, cp.CLARABEL])
    assert problem.solver_stats.solver_name == cvxpd.PDHOMOTOPY
    whole = cp.Variable(integer=True)
    assert cp.Problem(cp.Minimize(whole), [whole >= 0.5]).solve(solver_path=[cvxpd.PDHOMOTOPY, cp.SCIPY]) == 1


def test_problem_data_can_be_solved_and_unpacked_by_hand():
    problem, _ = lasso()
    data, chain, inverse = problem.get_problem_data(cvxpd.PDHOMOTOPY)
    assert isinstance(data["form"], LinearForm)
    problem.unpack_results(chain.solve_via_data(problem, data), chain, inverse)
    assert problem.value == pytest.approx(lasso()[0].solve(solver=cp.CLARABEL), rel=1e-4)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_solved_problem_can_be_copied_and_solved_again(duplicate):
    problem, x = lasso()
    value = solve(problem, history=True).value
    twin = duplicate(problem)
    twin.variables()[0].value = None
    before = x.value.copy()
    assert solve(twin).value == pytest.approx(value, rel=1e-4)
    np.testing.assert_allclose(twin.variables()[0].value, before, atol=1e-3)
    np.testing.assert_array_equal(x.value, before)


def test_verbose_names_the_form_and_algorithm(capsys):
    report = solve(lasso()[0], verbose=True)
    printed = capsys.readouterr().out
    assert all(word in printed for word in (report.form, report.algorithm, "iteration", "optimal"))


def test_threads_get_the_answers_that_they_would_alone():
    def value(seed):
        return solve(lasso(seed)[0], algorithm="primal_dual").value

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(value, range(8))) == pytest.approx(list(map(value, range(8))), rel=1e-9)


@pytest.mark.parametrize("switch", [gc.enable, gc.disable])
def test_garbage_collector_is_left_as_it_was(switch):
    x = cp.Variable()
    try:
        switch()
        solve(cp.Problem(cp.Minimize(cp.abs(x))))
        with pytest.raises(cp.DCPError):
            solve(cp.Problem(cp.Maximize(cp.abs(x))))
        assert gc.isenabled() == (switch is gc.enable)
    finally:
        gc.enable()


def test_geometric_program():
    x, X = cp.Variable(3, pos=True, bounds=[0.1, 3]), cp.Variable((2, 2), pos=True)
    constraints = [cp.sum(x) + x[0] * x[1] <= 6, x[2] / x[1] == 2, cp.prod(X) == x[0], cp.sum(X) <= 5]
    agrees_with_clarabel(cp.Problem(cp.Maximize(cp.prod(x) / cp.pf_eigenvalue(X) / cp.sum(X)), constraints), gp=True)


def test_infeasible_geometric_program():
    x = cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x), [x + 1 / x <= 1])
    problem.solve(solver=cvxpd.PDHOMOTOPY, gp=True)
    assert problem.status == cp.INFEASIBLE
