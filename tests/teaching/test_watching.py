"""The history, the callback, the log and the Report."""

import pickle
from itertools import count, pairwise

import cvxpy as cp
import numpy as np
import pytest

import cvxpd
from cvxpd.backend import history, monitor
from cvxpd.backend.preparation import Prepared

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
#: Settings with which no solve ends before its limit.
ENDLESS = {"algorithm": cvxpd.Homotopy(adaptive=False, mu=1e4, stage_length=70), "eps": 1e-14}


def record(iteration, stage):
    return cvxpd.Progress(iteration, 0.0, 0.0, 0.0, 0.0, 0.0, "homotopy", stage, 1.0)


@pytest.mark.parametrize("algorithm", ["homotopy", "virtual_queue", "primal_dual"])
def test_history_ends_at_the_answer_and_changes_nothing(solved, pursuit, algorithm):
    plain, watched = solved(algorithm=algorithm), solved(algorithm=algorithm, history="iterates")
    assert plain.history == []
    assert (watched.num_iters, watched.value) == (plain.num_iters, plain.value)
    first, last, (x,) = watched.history[0], watched.history[-1], pursuit.variables()
    assert (first.iteration, last.iteration, last.algorithm) == (1, watched.num_iters, algorithm)
    assert np.array_equal(last.value_of(x), x.value)
    for progress in watched.history:
        assert np.abs(progress.value_of("x")).sum() == pytest.approx(progress.objective)


def test_history_is_in_the_users_terms():
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Maximize(x[0] * x[1]), [x[0] + 2 * x[1] <= 4])
    problem.solve(solver="PDHOMOTOPY", gp=True, history="iterates")
    last = problem.solver_stats.extra_stats.history[-1]
    assert last.objective == pytest.approx(2, rel=1e-4)
    assert last.value_of(x) == pytest.approx([2, 1], rel=1e-3)


def test_values_are_worked_out_only_on_request(solved, monkeypatch):
    calls, values_at, seen = [], Prepared.values_at, []
    monkeypatch.setattr(Prepared, "values_at", lambda *args: calls.append(1) or values_at(*args))
    solved(history=True, callback=seen.append)
    assert not calls
    assert np.abs(seen[3].value_of("x")).sum() == pytest.approx(seen[3].objective)
    assert len(calls) == 1


def test_value_of_says_what_is_wrong(solved, pursuit):
    with pytest.raises(ValueError, match="history='iterates'"):
        solved(history=True).history[0].value_of("x")
    progress = solved(history="iterates").history[0]
    for stranger in ("y", cp.Variable(20, name="x")):
        with pytest.raises(ValueError, match="0 variables"):
            progress.value_of(stranger)
    with pytest.raises(TypeError, match="Variable or its name"):
        progress.value_of(2 * pursuit.variables()[0])
    with pytest.raises(ValueError, match="True, False or 'iterates'"):
        solved(history="all")


def test_only_true_stops_a_solve(solved):
    stopped = solved(callback=lambda progress: np.int64(progress.iteration) == 3)
    assert (stopped.status, stopped.num_iters) == ("user_limit", 3)
    assert solved(callback=lambda progress: progress.iteration).status == "optimal"


def test_reports_and_progress_can_be_pickled(solved, pursuit):
    seen, (x,) = [], pursuit.variables()
    for kind in (True, "iterates"):
        report = solved(history=kind, callback=lambda progress: seen.append(progress))
        copy, last = pickle.loads(pickle.dumps((report, seen[-1])))
        assert [progress.gap for progress in copy.history] == [progress.gap for progress in report.history]
        assert np.array_equal(last.value_of(x), x.value)
    assert np.array_equal(copy.history[-1].value_of(x), x.value)


def test_thinning_keeps_the_ends_and_the_stages():
    kept = history.History()
    for iteration in range(1, 30_002):
        kept.add(record(iteration, (iteration - 1) // 333))
    iterations = [progress.iteration for progress in kept.records()]
    assert history.MOST_RECORDS / 3 < len(iterations) <= history.MOST_RECORDS
    assert {*range(1, 100), *range(1, 30_002, 333), 30_001} <= set(iterations)
    assert all(early < late <= 1.02 * early + 1 for early, late in pairwise(iterations))


@pytest.mark.parametrize("stage_length", [1, 3, 1000])
@pytest.mark.parametrize(("size", "room"), [(0, 2000), (10**7, 20), (10**12, 8)])
def test_memory_is_bounded_whatever_the_stages(stage_length, size, room):
    kept = history.History()
    for iteration in range(1, 5002):
        kept.add(record(iteration, iteration // stage_length), {(0, "x"): np.broadcast_to(0.0, size // 8)})
    records = kept.records()
    assert 2 < len(records) <= room
    assert (records[0].iteration, records[-1].iteration) == (1, 5001)


def test_large_iterates_leave_room_for_fewer_records(solved, monkeypatch):
    monkeypatch.setattr(history, "MOST_BYTES", 10_000)
    records = solved(history="iterates", max_iter=300, **ENDLESS).history
    assert sum(progress.value_of("x").nbytes for progress in records) <= 10_000
    assert {1, 71, 141, 211, 281, 300} <= {progress.iteration for progress in records}


def logged_iterations(text):
    return [int(line.split()[0]) for line in text.splitlines() if line[:10].strip().isdigit()]


def test_a_quiet_solve_prints_nothing(solved, capfd):
    solved(history=True)
    assert capfd.readouterr() == ("", "")


def test_the_log_names_the_method_and_ends_at_the_limit(solved, capsys):
    solved(verbose=True, max_iter=300, **ENDLESS)
    log = capsys.readouterr().out
    assert "homotopy on the linear form" in log
    assert logged_iterations(log)[0] == 1 and logged_iterations(log)[-1] == 300


def test_the_log_keeps_pace_with_slow_iterations(solved, capsys, monkeypatch):
    monkeypatch.setattr(monitor, "perf_counter", count(step=2 * monitor.PAUSE).__next__)
    solved(verbose=True, max_iter=30, **ENDLESS)
    assert logged_iterations(capsys.readouterr().out) == list(range(1, 31))


def test_a_report_prints_briefly(solved):
    report = solved(history="iterates", algorithm="homotopy")
    lines = str(report).splitlines()
    assert lines[0].split() == ["status", "optimal"]
    assert "homotopy on the linear form" in repr(report) and "None" not in repr(report)
    assert len(lines) < 15 and max(map(len, lines)) <= 100
