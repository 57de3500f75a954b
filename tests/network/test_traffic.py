"""What crosses the transport, against what the Report says."""

from functools import partial

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from agent_models import build, chain
from coupled_models import COUPLED, SIZE, UNSOLVABLE
from random_networks import random_network
from threaded_ranks import counts, solve_on_ranks

import cvxpd


def sharing(name, nodes):
    agents, x = build(name, nodes)
    return {"agents": agents, "graph": chain(SIZE), "shared": x}


CASES = {
    **{name: (COUPLED[name], {}) for name in ("dispatch", "tie_lines", "relayed")},
    "infeasible": (UNSOLVABLE["overloaded feeder"][0], {}),
    "median": (partial(sharing, "median"), {}),
    "curvature": (partial(sharing, "robust_fit"), {}),
    "exact": (partial(sharing, "median"), {"metric": "exact"}),
    "limit": (partial(sharing, "lasso"), {"max_iter": 23}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_report_counts_what_the_transport_carries(case):
    """With one agent a rank, every edge joins two ranks. A round is one step in the longest chain of messages."""
    model, options = CASES[case]
    reports, transports = solve_on_ranks(model, [[node] for node in range(SIZE)], **options)
    expected = cvxpd.solve_network(**model(range(SIZE)), **options)
    assert {counts(report) for report in reports} == {counts(expected)}
    assert sum(size for transport in transports for _, size in transport.messages) == expected.bytes_sent
    assert max(transport.clock for transport in transports) == expected.total_rounds
    assert expected.total_rounds == expected.rounds + expected.reductions * 6 and expected.reductions <= 3
    for transport in transports:
        receivers = [receiver for receiver, _ in transport.messages]
        assert set(receivers) <= {transport.rank - 1, transport.rank + 1}
        assert max(map(receivers.count, set(receivers))) <= expected.total_rounds
        # All collective calls come before the first iteration, which follows the survey's 6 rounds.
        assert max(transport.collectives) <= 6


@pytest.mark.parametrize("seed", range(4))
def test_counts_and_answers_do_not_depend_on_who_holds_which_agent(seed):
    whole = random_network(seed)
    expected, size = cvxpd.solve_network(**whole), len(whole["graph"])
    for holdings in [range(0, size, 2), range(1, size, 2)], [[], range(2, size), range(2)]:
        reports, _ = solve_on_ranks(partial(random_network, seed), holdings)
        assert {counts(report) for report in reports} == {counts(expected)}
        assert [report.value for report in reports] == pytest.approx([expected.value] * len(holdings), rel=1e-9)


def test_a_lone_agent_sends_nothing_though_an_idle_rank_learns_its_answer():
    def lone(nodes):
        return sharing("lasso", nodes) | {"graph": []}

    reports, _ = solve_on_ranks(lone, [[], [0]])
    assert {counts(report) for report in reports} == {counts(cvxpd.solve_network(**lone([0])))}
    assert (reports[0].status, reports[0].reductions, reports[0].bytes_sent) == ("optimal", 0, 0)


def regions(size, load=1.0):
    rng, flows = np.random.default_rng(0), [cp.Variable(2, bounds=[-2, 2]) for _ in range(size - 1)]
    agents = []
    for inflow, outflow in zip([0, *flows], [*flows, 0]):
        made = cp.Variable(2, nonneg=True)
        balance = made == load * rng.uniform(2, 6, 2) + outflow - inflow
        agents.append(cp.Problem(cp.Minimize(rng.uniform(1, 4) * cp.sum_squares(made)), [balance]))
    return agents, nx.path_graph(size), flows


def test_a_long_chain_iterates_while_its_tests_travel():
    """A reduction takes 60 rounds. The answer is the iterate that was tested, and not the last."""
    agents, graph, flows = regions(61)
    report = cvxpd.solve_network(agents, graph, flows)
    assert report.status == "optimal" and report.reductions == 2 and report.total_rounds <= 200 + 3 * 60
    assert f"That was at iteration {report.num_iters - 60}," in report.message

    values = [flow.value for flow in flows]
    stopped = cvxpd.solve_network(agents, graph, flows, max_iter=report.num_iters - 60)
    assert stopped.status == "optimal" and np.array_equal([flow.value for flow in flows], values)


def test_a_limit_waits_for_the_tests_that_are_under_way():
    agents, graph, flows = regions(61)
    full = cvxpd.solve_network(agents, graph, flows)
    report = cvxpd.solve_network(agents, graph, flows, max_iter=full.num_iters - 1)
    assert (report.status, report.value, report.reductions) == ("optimal", full.value, 3)


def test_a_second_solve_is_not_misled_by_the_iterations_after_the_answer():
    load = cp.Parameter()
    arguments = regions(151, load)
    cold, warm = (cvxpd.solve_network(*arguments).num_iters - 150 for load.value in (1.0, 1.01))
    assert warm < 0.8 * cold


def test_a_history_counts_its_own_reductions_but_does_not_plot_them():
    model = partial(sharing, "median", range(SIZE))
    plain, watched = (cvxpd.solve_network(**model(), history=on) for on in (False, True))
    assert watched.reductions == plain.reductions + plain.num_iters
    assert watched.total_rounds == watched.rounds + 6 * watched.reductions
    assert [record.total_rounds - record.rounds for record in watched.history] == [6] * plain.num_iters
