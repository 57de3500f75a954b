"""A history, a callback or the log changes neither the iterates nor their number."""

from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from small_benchmarks import AGENT_COSTS, MODELS, keywords, star_of_agents
from test_iteration_counts import risk_constrained_bets

import cvxpd
from cvxpd.backend import monitor

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:geo_mean is being approximated")


def outcome(problem, **options):
    """Bit for bit, and for a second solve too, which starts from whatever the first has left behind."""
    found = []
    for eps in (1e-5, 1e-7):
        problem.solve(solver="PDHOMOTOPY", **{"max_iter": 400, "eps": eps} | options)
        values = [variable.value for variable in problem.variables()]
        found.append(
            (problem.status, problem.solver_stats.num_iters, [np.asarray(v, complex).tobytes() for v in values])
        )
    return found


def scribble(progress):
    for name in {name for _, name in progress._iterate()}:
        np.asarray(progress.value_of(name))[...] = 7.0


@pytest.mark.parametrize("name", MODELS)
def test_a_history_changes_nothing(name):
    assert outcome(MODELS[name](), history=True, **keywords(name)) == outcome(MODELS[name](), **keywords(name))


def bets():
    return risk_constrained_bets(np.random.default_rng(0))


def nearest_in_a_set():
    """Strongly convex, with a prox that is a warm-started search for a multiplier."""
    rng, x = np.random.default_rng(0), cp.Variable(40)
    limits = [cp.sum(cp.exp(x)) <= 30, rng.normal(size=(6, 40)) @ x == 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - rng.normal(size=40))), limits)


@pytest.mark.parametrize("metric", ["auto", "diagonal"])
@pytest.mark.parametrize("algorithm", ["homotopy", "primal_dual", "virtual_queue"])
@pytest.mark.parametrize("build", [nearest_in_a_set, MODELS["structured.quadratic_constraints"], bets])
def test_nor_does_it_for_a_forced_algorithm(build, algorithm, metric):
    options = {"algorithm": algorithm, "metric": metric, "max_iter": 90}
    assert outcome(build(), history=True, **options) == outcome(build(), **options)


def test_nor_does_a_log_of_every_iteration(monkeypatch):
    monkeypatch.setattr(monitor, "perf_counter", count(step=2 * monitor.PAUSE).__next__)
    assert outcome(bets(), verbose=True) == outcome(bets())


@pytest.mark.parametrize("name", ["structured.lasso", "structured.basis_pursuit", "structured.quadratic_constraints"])
def test_nor_does_a_callback_that_writes_into_what_it_is_shown(name):
    assert outcome(MODELS[name](), callback=scribble) == outcome(MODELS[name]())


def test_nor_does_it_in_a_bisection():
    def ratio():
        rng, x = np.random.default_rng(0), cp.Variable(6, nonneg=True)
        error = cp.norm(rng.normal(size=(9, 6)) @ x - 1)
        return cp.Problem(cp.Minimize(error / cp.sum(x)), [x <= 2, cp.sum(x) >= 0.1])

    options = {"qcp": True, "max_iter": 5000}
    assert outcome(ratio(), history=True, **options) == outcome(ratio(), **options)


@pytest.mark.parametrize("algorithm", ["auto", "primal_dual", cvxpd.Homotopy(adaptive=False)], ids=str)
@pytest.mark.parametrize("cost", AGENT_COSTS)
def test_nor_does_it_on_a_network(cost, algorithm):
    found = []
    for history in (False, True):
        agents, graph, x = star_of_agents(AGENT_COSTS[cost])
        report = cvxpd.solve_network(agents, graph, x, algorithm=algorithm, history=history, max_iter=200)
        found.append((report.status, report.num_iters, report.rounds, report.bytes_sent, x.value.tobytes()))
    assert found[0] == found[1]
