"""Real MPI jobs on this machine, against the same solves in one process."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import mpi_jobs
import numpy as np
import pytest
from coupled_models import COUPLED, UNSOLVABLE
from threaded_ranks import counts

ROOT = Path(__file__).parents[2]
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}")
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="needs mpiexec: pip install mpi4py mpich")


def mpiexec(ranks, script, *arguments):
    """A job that hangs is ended by mpiexec, and then has not written its results."""
    environment = os.environ | {"MPIEXEC_TIMEOUT": "300", "OPENBLAS_NUM_THREADS": "1"}
    command = [MPIEXEC, "-n", str(ranks), sys.executable, script, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)


@pytest.fixture(scope="module", params=[2, 3])
def ranks(request, tmp_path_factory):
    """Each rank's result of each job. One process runs them all, so it must also recover from each failure."""
    folder = tmp_path_factory.mktemp("mpi")
    job = mpiexec(request.param, mpi_jobs.__file__, folder, *mpi_jobs.JOBS)
    assert (job.returncode, job.stderr) == (0, "")
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(request.param)]


@pytest.mark.parametrize("job", [*mpi_jobs.SOLVES, "idle rank"])
def test_ranks_match_the_in_process_answer(ranks, job):
    expected, x = mpi_jobs.solve(None, *mpi_jobs.SOLVES.get(job, mpi_jobs.SOLVES["median"]))
    reports, values = zip(*(results[job] for results in ranks))
    assert {counts(report) for report in reports} == {counts(expected)}
    assert len({report.value for report in reports}) == 1
    assert all(np.array_equal(value, values[0]) for value in values)
    assert reports[0].value == pytest.approx(expected.value, rel=1e-7)
    np.testing.assert_allclose(values[0], x, atol=1e-6)
    assert sorted(node for report in reports for node in report.local) == list(mpi_jobs.GRAPH)


@pytest.mark.parametrize("job", COUPLED)
def test_ranks_match_the_in_process_prices_and_ties(ranks, job):
    expected, prices, values = mpi_jobs.JOBS[job](None)
    reports, of_ranks, held = zip(*(results[job] for results in ranks))
    assert {counts(report) for report in reports} == {counts(expected)}
    assert len({report.value for report in reports}) == 1
    assert reports[0].status == "optimal" and reports[0].value == pytest.approx(expected.value, rel=1e-6)
    for wanted, *found in [*zip(prices, *of_ranks), *zip(values, *held)]:
        found = [value for value in found if value is not None]
        assert all(np.array_equal(value, found[0]) for value in found)
        np.testing.assert_allclose(found[0], wanted, atol=1e-4)
    assert all(price is not None for of_rank in of_ranks for price in of_rank)


def test_ranks_with_much_smooth_data_descend_together(ranks):
    expected, _, (x,) = mpi_jobs.JOBS["heavy fits"](None)
    for report, _, (value,) in (results["heavy fits"] for results in ranks):
        assert (report.status, report.metric) == (expected.status, expected.metric) == ("optimal", "exact")
        assert report.num_iters <= 25
        np.testing.assert_allclose(value, x, atol=1e-5)


def test_a_tie_stays_on_the_ranks_that_use_it(ranks):
    held = [[value is not None for value in results["tie_lines"][2]] for results in ranks]
    assert held == ([[True] * 5] * 2 if len(ranks) == 2 else [[0, 0, 0, 0, 0], [1, 1, 1, 0, 0], [0, 0, 1, 1, 1]])


@pytest.mark.parametrize("job", UNSOLVABLE)
def test_ranks_prove_that_couplings_have_no_solution(ranks, job):
    assert {results[job][0].status for results in ranks} == {UNSOLVABLE[job][1]}


def test_ranks_go_on_from_their_last_solve(ranks):
    for first, second in (results["again"] for results in ranks):
        assert second.status == "optimal" and second.rounds < 0.7 * first.rounds


def test_a_rank_without_data_takes_the_units_of_the_others(ranks):
    assert {results["relaying rank"][0].status for results in ranks} == {"optimal"}


def test_published_iterates_and_counts_do_not_depend_on_the_transport(ranks):
    expected, _ = mpi_jobs.solve(None, *mpi_jobs.SOLVES["published"])
    for report, _ in (results["published"] for results in ranks):
        assert (report.rounds, report.bytes_sent) == (expected.rounds, expected.bytes_sent)
        for node, copy in report.local.items():
            np.testing.assert_allclose(copy, expected.local[node], rtol=1e-12)


@pytest.mark.parametrize(("job", "status"), [("opposed_planes", "infeasible"), ("slope", "unbounded")])
def test_ranks_prove_together_that_there_is_no_solution(ranks, job, status):
    assert {(results[job][0].status, results[job][1]) for results in ranks} == {(status, None)}


@pytest.mark.parametrize(("job", "iterations"), [("callback stops", 7), ("time limit", 0)])
def test_ranks_stop_together(ranks, job, iterations):
    assert {(results[job][0].status, results[job][0].num_iters) for results in ranks} == {("user_limit", iterations)}


def test_one_ranks_clock_stops_all_when_the_next_poll_arrives(ranks):
    reports = [results["fast clock"][0] for results in ranks]
    assert len({counts(report) for report in reports}) == 1
    assert all("time limit" in report.message and 25 < report.num_iters <= 35 for report in reports)


def test_the_only_collective_calls_open_and_close_the_communicator(ranks):
    for report, calls in (results["recorded"] for results in ranks):
        assert set(calls) == {"Dup", "Free", "Get_rank", "Get_size", "isend", "improbe"}
        assert calls["Dup"] == calls["Free"] == 1 and report.reductions == 2


@pytest.mark.parametrize(
    ("job", "kind", "words"),
    [
        ("callback fails", Exception, "disk full"),
        ("broken prox", Exception, "no room"),
        ("ctrl-c", KeyboardInterrupt, ""),
        ("unwatched ctrl-c", KeyboardInterrupt, ""),
        ("torn iteration", KeyboardInterrupt, ""),
        ("other limit", ValueError, "differ in the limit or the relation of coupling 0"),
        ("other relation", ValueError, "differ in the limit or the relation of coupling 0"),
        ("other shape", ValueError, "differ in the shape of coupling 0"),
        ("foreign part", ValueError, "uses the variable theirs"),
        ("fewer couplings", ValueError, "differ in the number of couplings"),
        ("other order", ValueError, "differ in the shape of shared variable 0"),
        ("bad data", ValueError, "contains NaN"),
        ("bad option", ValueError, "eps must be"),
        ("other option", ValueError, "differ in the options"),
        ("other graph", ValueError, "differ in the graph"),
        ("two owners", ValueError, "Agent 0 is owned by two ranks"),
        ("no owner", ValueError, "no rank owns an agent"),
    ],
)
def test_an_error_on_one_rank_reaches_all(ranks, job, kind, words):
    for results in ranks:
        assert isinstance(results[job], kind) and words in str(results[job])


def test_the_example(tmp_path):
    job = mpiexec(2, ROOT / "examples/mpi_median.py", tmp_path, "--small")
    points = np.array([np.random.default_rng(node).uniform(0, 10, 3) for node in range(12)])
    away = points - np.loadtxt(tmp_path / "median.txt")
    assert job.returncode == 0 and job.stdout.count("optimal") == 1
    assert np.linalg.norm((away / np.linalg.norm(away, axis=1, keepdims=True)).sum(axis=0)) < 1e-4


def test_the_benchmark_with_delays():
    job = mpiexec(2, ROOT / "benchmarks/network_delays.py", "--small")
    assert job.returncode == 0, job.stderr
    assert [line.split()[0] for line in job.stdout.splitlines()] == ["metric", "scalar", "chebyshev"]


def test_a_failing_rank_ends_the_job(tmp_path):
    job = mpiexec(3, mpi_jobs.__file__, tmp_path, "broken prox")
    assert job.returncode != 0
    assert job.stderr.count("Rank 2 failed with MemoryError: no room") == 2
