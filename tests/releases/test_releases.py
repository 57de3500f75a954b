"""Programs written for a release still run, and what they stored still opens whole."""

import pickle
from dataclasses import fields
from pathlib import Path

import numpy as np
import program_1
import program_2
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cvxpd

SOLUTION = [2.0, -1.0, 0.0]


@pytest.fixture(params=["stored", "made now"])
def made(request):
    stored = Path(__file__).with_name("stored_1.pickle")
    return pickle.loads(stored.read_bytes() if request.param == "stored" else pickle.dumps(program_1.run()))


def test_a_solved_problem_keeps_its_answer_and_solves_again(made):
    problem = made["problem"]
    x, target = problem.var_dict["x"], problem.param_dict["target"]
    assert (problem.status, problem.value) == ("optimal", pytest.approx(4.04))
    assert_allclose(x.value, SOLUTION, atol=1e-6)
    assert_allclose(problem.constraints[0].dual_value, 1, atol=1e-6)
    assert problem.solver_stats.extra_stats is made["report"]
    target.value = np.array([1.0, 0.0, 0.0])
    assert problem.solve(solver="PDHOMOTOPY") == pytest.approx(1, abs=1e-4)


def test_a_consensus_constraint_keeps_its_graph(made):
    assert made["rows"].solve(solver="PDHOMOTOPY", warm_start=False) == pytest.approx(30, rel=1e-4)
    assert made["rows"].solver_stats.extra_stats.rounds > 0


def test_reports_keep_every_field(made):
    report, network = made["report"], made["network"]
    for record in (report, network, *report.history, made["seen"]):
        assert set(vars(record)) == {field.name for field in fields(record)}
    assert len(report.history) == report.num_iters
    assert_allclose([report.history[-1].value_of("x"), made["seen"].value_of("x")], [SOLUTION] * 2, atol=1e-6)
    assert_allclose(list(network.local.values()), [[1, 2]] * 3, atol=1e-3)
    assert network.rounds >= network.history[-1].rounds > 0
    assert "optimal" in repr(report)


def test_settings_keep_their_values(made):
    assert made["settings"] == program_1.SETTINGS
    made["problem"].solve(solver=cvxpd.PDHOMOTOPY, algorithm=made["settings"][0], warm_start=False)
    assert made["problem"].solver_stats.extra_stats.metric == "chebyshev"


def test_a_problem_with_an_operator_keeps_its_answer_and_solves_again():
    """It is the least squares problem for diag(1, 2, 4) x = 4, with the matrix wrapped by `cvxpd.operator`."""
    problem = pickle.loads(Path(__file__).with_name("stored_1_operator.pickle").read_bytes())
    assert_allclose(problem.var_dict["x"].value, [4, 2, 1], atol=1e-4)
    problem.var_dict["x"].value = None
    problem.solve(solver="PDHOMOTOPY")
    assert_allclose(problem.var_dict["x"].value, [4, 2, 1], atol=1e-4)


@pytest.fixture(params=["stored", "made now"])
def second(request):
    stored = Path(__file__).with_name("stored_2.pickle")
    return pickle.loads(stored.read_bytes() if request.param == "stored" else pickle.dumps(program_2.run()))


def test_the_second_release_s_problems_keep_their_answers_and_solve_again(second):
    for name, (solution, options) in program_2.SOLUTIONS.items():
        problem, x = second[name], second[name].var_dict["x"]
        assert_allclose(x.value, solution, atol=1e-3)
        assert problem.solver_stats.extra_stats.status == "optimal"
        x.value = None
        problem.solve(solver="PDHOMOTOPY", warm_start=False, **options)
        assert_allclose(x.value, solution, atol=1e-3)
        assert problem.solver_stats.extra_stats.method in ("admm", "pdhg", "lbfgs")


def test_the_second_release_s_records_keep_their_values(second):
    assert second["settings"] == program_1.SETTINGS
    assert (second["by position"].rounds, second["by position"].method) == (9, None)
    assert second["network"].value == pytest.approx(2, rel=1e-3) and second["network"].rounds > 0


@pytest.mark.parametrize("name", ["stored_1.pickle", "stored_2.pickle"])
def test_a_report_from_before_method_existed_gives_its_algorithm_instead(name):
    report = pickle.loads(Path(__file__).with_name(name).read_bytes())["network"]
    assert {report.method, *(progress.method for progress in report.history)} == {None}
    assert f"method      {report.algorithm} on the" in str(report) and "None" not in str(report)
    assert cvxpd.plot(report, ax=Figure().subplots()).get_legend().get_texts()[0].get_text() == report.algorithm


@pytest.mark.parametrize("is_stored", [True, False], ids=["stored", "made now"])
def test_a_layer_keeps_its_problem_and_options_and_a_report_its_whole_cost(is_stored):
    torch = pytest.importorskip("torch")
    import program_3

    stored = Path(__file__).with_name("stored_3.pickle")
    third = pickle.loads(stored.read_bytes() if is_stored else pickle.dumps(program_3.run()))
    layer, network = third["layer"], third["network"]
    assert layer.statuses == ["optimal", "infeasible"]
    scores = torch.tensor([1.0, 0.8, -0.2], requires_grad=True)
    (x,) = layer(scores, torch.tensor([1.0, -1.0]))
    x[0, 0].backward()
    assert_allclose(x.detach(), [[0.6, 0.4, 0.0], [np.nan] * 3], atol=1e-6)
    assert_allclose(scores.grad, [0.5, -0.5, 0.0], atol=1e-6)
    assert network.total_rounds > network.rounds and network.history[-1].total_rounds > 0
