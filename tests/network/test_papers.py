"""The papers' experiments: the default at full size, and the examples and the benchmark at their small sizes."""

import re
import runpy
import sys
from itertools import islice
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from matplotlib.image import imread

import cvxpd

ROOT = Path(__file__).parents[2]
PAPERS = ROOT / "examples/papers"
instances, baselines = (runpy.run_path(str(PAPERS / f"{name}.py")) for name in ("instances", "baselines"))


@pytest.fixture
def run(monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments), "--small"])
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    return run


def solve_median(graph, dimension):
    points = instances["median_points"](len(graph), dimension)
    agents, x = instances["median_agents"](points)
    report, median = cvxpd.solve_network(agents, graph, shared=x, eps=1e-6), instances["weiszfeld"](points)
    assert (report.status, report.algorithm, report.metric) == ("optimal", "homotopy", "chebyshev")
    assert np.linalg.norm([x.value, *report.local.values()] - median, axis=1).max() <= 1e-5 * np.linalg.norm(median)
    return report


@pytest.mark.parametrize("network", [*instances["MEDIAN_NETWORKS"], "chain"], ids=str)
def test_the_median_needs_no_tuning(network):
    report = solve_median(nx.path_graph(100) if network == "chain" else instances["median_network"](*network), 100)
    assert report.num_iters <= 200 and report.total_rounds <= (12_000 if network == "chain" else 1000)


@pytest.mark.filterwarnings("error")
def test_ten_thousand_agents():
    report = solve_median(nx.random_regular_graph(6, 10_000, seed=0), 2)
    assert report.num_iters <= 500 and report.total_rounds <= 2000


@pytest.mark.parametrize(
    ("method", "value", "error"),
    [
        ("subgradient", 1.0, 2e-2),
        ("pg_extra", 3.0, 1e-8),
        ("jacobian_admm", 0.3, 1e-8),
        ("fixed_smoothing", 1e-3, 2e-2),
    ],
)
def test_the_baselines_converge(method, value, error):
    points, W = instances["median_points"](8, 5), baselines["metropolis"](nx.wheel_graph(8))
    (last,) = islice(baselines[method](W, points, value), 1999, 2000)
    median = instances["weiszfeld"](points)
    assert np.abs(np.array(last) - median).max() <= error * np.linalg.norm(median)


def test_the_median_example(run, tmp_path):
    printed = run(PAPERS / "geometric_median.py", tmp_path)
    assert int(re.search(r"cvxpd default +(\d+) \(", printed)[1]) <= 150 and printed.count("p=") == 12
    assert all(imread(tmp_path / f"median_{axis}.png").std() > 0.05 for axis in ("iterations", "rounds"))


def test_the_sparse_recovery_example(run, tmp_path):
    on_the_chain = re.findall(
        r"^(?:K = \d|cvxpd default) +(\d+) \(", run(PAPERS / "sparse_recovery.py", tmp_path), re.M
    )
    plain, accelerated, default = map(int, on_the_chain[:3])
    assert default < accelerated < plain and imread(tmp_path / "sparse_recovery.png").std() > 0.05


def test_the_default_needs_at_most_twice_the_rounds_of_tuned_pg_extra(monkeypatch):
    monkeypatch.syspath_prepend(PAPERS)
    Experiment = runpy.run_path(str(PAPERS / "geometric_median.py"))["Experiment"]
    for size, connectivity in instances["MEDIAN_NETWORKS"]:
        experiment = Experiment(instances["median_network"](size, connectivity), instances["median_points"](size), 260)
        runs = experiment.all_runs(small=False, quick=True)
        default, tuned = (min(of_method, key=lambda run: run.score(0)) for of_method in runs.values())
        assert default.rounds[default.reaching(1e-5, 0) - 1] <= 2 * tuned.reaching(1e-5, 0)


def test_bytes_a_round_are_linear_in_the_agents(run):
    _, _, *lines = run(ROOT / "benchmarks/network_rounds.py").splitlines()
    few_vehicles, vehicles, few_regions, regions = (int(line.split()[-1]) for line in lines)
    assert 0 < vehicles <= 1.1 * few_vehicles and 0 < regions <= 1.1 * few_regions


def test_memory_is_linear_in_the_network(run):
    smaller, larger = (int(line.split()[-1]) for line in run(ROOT / "benchmarks/network_scaling.py").splitlines()[2:])
    assert 0 < larger <= 1.1 * smaller
