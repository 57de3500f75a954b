"""`python -m benchmarks script`: what it captures from a program, and which answers it counts."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The benchmarks need Linux.")
if sys.platform == "linux":
    from benchmarks.measure import OURS, Result
    from benchmarks.script import command, models
    from benchmarks.script.race import Answer, Comparison, Rules, judged, race

LIBRARY = """
import cvxpy as cp

def nearest(point):
    x = cp.Variable(len(point), nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - point))).solve(solver="SCS", eps=1e-2)
"""
PROGRAM = """
import os, sys
import cvxpy as cp, matplotlib, numpy as np
from benchmarks import nearest  # The program's own module of that name.

np.random.seed(0)
x, floor = cp.Variable(2), cp.Parameter(2, value=np.zeros(2))
double = cp.CallbackParam(lambda: 2 * floor.value, 2)
loop = cp.Problem(cp.Minimize(cp.sum(x)), [x >= double])
for step in (1, 2, 2, 3, 4):
    floor.value[:] = step
    print(loop.solve(solver="CLARABEL"))  # loop
for _ in range(5):
    print(nearest(np.random.randn(3) - 2))  # rebuilt
side = cp.Variable(pos=True)
print(cp.Problem(cp.Minimize(side + 4 / side)).solve("SCS", True, False, False, True))  # geometric
print(cp.Problem(cp.Minimize(cp.ceil(x[0])), [x >= 1.5]).solve(solver="CLARABEL", qcp=True))  # quasiconvex
print(cp.Problem(cp.Minimize(0), [x >= 1, x <= 0]).solve())  # infeasible
whole = cp.Variable(integer=True)
print(cp.Problem(cp.Minimize(whole), [whole >= 0.5]).solve(solver="HIGHS"))  # integer
class Local(cp.Variable):
    pass
print(cp.Problem(cp.Minimize(cp.abs(Local()))).solve())  # local
x.note = lambda: None
print(cp.Problem(cp.Minimize(cp.norm(x))).solve())  # unpicklable
print(__name__, sys.argv[1:], cp.Variable().id, np.random.rand(), "cvxpd" in sys.modules, flush=True)
if "CAPTURED" in os.environ:
    matplotlib.use("TkAgg")
    from matplotlib import pyplot
    pyplot.plot([1, 2])
    pyplot.pause(1e4)
    pyplot.show()
os._exit(3)
"""
ONE_PEER = ["CLARABEL"]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    folder = tmp_path_factory.mktemp("program")
    (folder / "benchmarks.py").write_text(LIBRARY)
    (folder / "program.py").write_text(PROGRAM)
    return [str(folder / "program.py"), "--limit", "x"]


@pytest.fixture(scope="module")
def recording(program, tmp_path_factory):
    folder, capture = tmp_path_factory.mktemp("recording"), Path(models.__file__).with_name("capture.py")
    words, environment = [sys.executable, "-P", capture, folder, "2", *program], os.environ | {"CAPTURED": "1"}
    return folder, subprocess.run(words, capture_output=True, text=True, timeout=120, env=environment)


@pytest.fixture(scope="module")
def captured(recording):
    """The models, each under the comment on its line."""
    lines = PROGRAM.splitlines()
    found = models.read(recording[0])
    named = {lines[int(model.place.removeprefix("program.py:")) - 1].split("# ")[1]: model for model in found}
    assert len(named) == len(found)
    return named


def test_the_program_gives_the_results_that_it_gives_alone(program, recording):
    alone = subprocess.run([sys.executable, *program], capture_output=True, text=True, timeout=120)
    assert (recording[1].returncode, recording[1].stdout) == (3, alone.stdout), recording[1].stderr


def test_a_parameter_loop_is_replayed_up_to_the_limit_without_repeats_or_answers(captured):
    (copy,) = captured["loop"].copies
    assert captured["loop"].solves == 5
    assert [problem.solve(solver="CLARABEL") for problem in copy.replay()] == pytest.approx([4, 8, 12])
    assert next(captured["infeasible"].copies[0].replay()).variables()[0].value is None


def test_a_model_that_a_library_rebuilds_is_merged(captured):
    assert (captured["rebuilt"].solves, len(captured["rebuilt"].copies)) == (5, 2)


def test_what_cannot_be_raced_is_skipped(captured):
    reasons = {name: model.skipped.split(":")[0] for name, model in captured.items() if model.skipped}
    assert reasons == {"integer": "mixed-integer", "local": "cannot be copied", "unpicklable": "cannot be copied"}


@pytest.mark.parametrize(
    ("name", "values"), [("loop", [4, 8]), ("geometric", [4]), ("quasiconvex", [2]), ("infeasible", [np.inf])]
)
def test_first_and_later_solves_are_raced_apart(captured, name, values):
    comparisons = race(captured[name], Rules(ONE_PEER, limit=60))
    assert [comparison.ours.value for comparison in comparisons] == pytest.approx(values, rel=1e-4)
    assert all(comparison.ratio > 0 for comparison in comparisons)


def test_a_peer_that_refuses_does_not_count(captured):
    (comparison,) = race(captured["geometric"], Rules(["OSQP"], limit=60))
    assert comparison.ratio is None and not comparison.ours.failure and "SolverError" in comparison.peer.failure


def test_a_solve_that_hangs_or_crashes_ends_only_itself(captured, monkeypatch):
    def solve(problem, solver):
        while solver == OURS:
            pass
        os._exit(1)

    monkeypatch.setattr(cp.Problem, "solve", solve)
    (comparison,) = race(captured["rebuilt"], Rules(ONE_PEER, limit=0.5))
    assert (comparison.ours.failure, comparison.peer.failure) == ("no answer in 0.5 s", "crashed")


@pytest.mark.parametrize(
    ("values", "right"),
    [
        ([1, 1.0005, 1.01], [True, True, False]),
        ([2, 1, 1], [False, True, True]),
        ([1, 2], [True, False]),
        ([np.inf, -np.inf, 1e9, np.inf], [True, False, False, True]),
        ([0, 1e-7, np.nan], [True, True, False]),
    ],
)
def test_the_answer_of_most_solvers_is_right(values, right):
    assert [not result.failure for result in judged([Answer("", value=value) for value in values])] == right


@pytest.mark.parametrize(
    ("violation", "maximises", "right"), [(1e-12, False, True), (1e-6, False, False), (1e-12, True, False)]
)
def test_a_feasible_point_with_a_better_value_is_not_outvoted(violation, maximises, right):
    lower = Answer(OURS, value=0, violation=violation, maximises=maximises)
    assert (not judged([Answer("SCS", value=1e-3), lower])[1].failure) == right


def test_the_summary_is_by_size_and_counts_what_it_leaves_out(capsys):
    ours, peer = Result(OURS, seconds=0.001), Result("SCS")
    comparisons = [Comparison(False, ours, replace(peer, seconds=seconds)) for seconds in (0.002, 0.008, 0.5)]
    command.print_summary([*comparisons, Comparison(False, replace(ours, failure="crashed"), peer)])
    printed = " ".join(capsys.readouterr().out.split())
    assert "| under 10 ms | 2 | 4 | 2 |" in printed and "| any | 3 | 20 | 2 |" in printed
    assert "1 where only a peer is right" in printed


def test_the_command_reports_on_a_program_that_raises(tmp_path):
    (tmp_path / "fit.py").write_text(LIBRARY + "nearest([1, -1])\nraise KeyError('late')\n")
    words = [sys.executable, "-m", "benchmarks", "script", "--peers", "clarabel", tmp_path / "fit.py", "--seed"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120, cwd=Path(__file__).parents[1])
    assert done.returncode == 0 and "KeyError: 'late'" in done.stderr
    assert all(part in done.stdout for part in ("ended with status 1", "| fit.py:6 ", "| CLARABEL ", "Geometric mean"))


@pytest.mark.parametrize(
    "words", [["missing.py"], ["--peers", "NONE", __file__], ["--limit", "0", __file__], ["--steps=-1", __file__]]
)
def test_bad_arguments_are_refused(words, capsys):
    with pytest.raises(SystemExit):
        command.parse(words)
    assert "error:" in capsys.readouterr().err
