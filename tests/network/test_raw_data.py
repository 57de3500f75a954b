"""Data as it comes, unscaled and correlated, and agents too large to factor."""

from unittest import mock

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from agent_models import build, centralised, chain
from sklearn import datasets

import cvxpd
from cvxpd.network.solver import local_kkt, penalties, workspace


def dealt(features, target, count=16):
    """Each agent's rows, with a column of ones. Sorting first makes the agents' data differ."""
    features = np.column_stack([features, np.ones(len(target))])
    return [(features[rows], target[rows]) for rows in np.array_split(np.argsort(target, kind="stable"), count)]


def diabetes():
    return dealt(*datasets.load_diabetes(return_X_y=True, scaled=False))


def wine():
    features, labels = datasets.load_wine(return_X_y=True)
    return dealt(features, np.where(labels == 1, 1, -1))


def factors():
    generator = np.random.default_rng(0)
    features = 3 * generator.standard_normal((320, 5)) @ generator.standard_normal((5, 80))
    features += generator.standard_normal(features.shape)
    return dealt(features * np.logspace(-1, 2, 80), features.sum(axis=1) + generator.standard_normal(320))


def least_squares(A, b, x):
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))


def least_deviations(A, b, x):
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - b)))


def logistic(A, y, x):
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(y, A @ x))) + cp.sum_squares(x) / 32))


def margins(A, y, x):
    slack = cp.Variable(len(y), nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum(slack) + cp.sum_squares(x) / 32), [cp.multiply(y, A @ x) >= 1 - slack])


def solved(parts, model, **options):
    x = cp.Variable(parts[0][0].shape[1])
    agents = {node: model(A, b, x) for node, (A, b) in enumerate(parts)}
    report = cvxpd.solve_network(agents, nx.cycle_graph(16), x, max_iter=1000, **options)
    assert report.value == pytest.approx(centralised(agents).solve(solver="CLARABEL"), rel=1e-4)
    return report


@pytest.mark.parametrize(
    ("data", "model", "rounds"),
    [(diabetes, least_squares, 600), (diabetes, least_deviations, 2500), (wine, logistic, 800), (wine, margins, 2500)],
)
def test_scale_and_correlation_cost_no_rounds(data, model, rounds):
    report = solved(data(), model)
    assert report.status == "optimal" and report.rounds <= rounds


@pytest.mark.parametrize("longest", [1200, 50], ids=["full", "low rank"])
def test_a_long_variable(longest):
    with mock.patch.multiple(penalties, LONGEST=longest, RANK=12):
        report = solved(factors(), least_squares)
    assert report.status == "optimal" and report.rounds <= 1500


@pytest.mark.parametrize(("data", "model", "steps"), [(diabetes, least_squares, 12), (wine, logistic, 100)])
def test_where_rounds_cost_less_than_steps_smooth_agents_descend_together(data, model, steps):
    with mock.patch.multiple(workspace, LATENCY=1.0, NUMBER_COST=0.0):
        report = solved(data(), model)
    assert (report.status, report.metric) == ("optimal", "exact") and report.num_iters <= steps
    assert report.rounds == 16 * (report.num_iters + 2)


def test_features_that_an_agent_never_sees():
    """Some pixels are blank in all of one agent's digits, and some in everyone's."""
    pixels, digits = datasets.load_digits(return_X_y=True)
    x = cp.Variable(65)
    agents = {node: least_deviations(A, b, x) for node, (A, b) in enumerate(dealt(pixels[:400], digits[:400], 2))}
    report = cvxpd.solve_network(agents, chain(2), x, max_iter=1500)
    assert report.status == "optimal"
    assert report.value == pytest.approx(centralised(agents).solve(solver="CLARABEL"), rel=1e-4)


def test_such_agents_may_be_unbounded():
    x = cp.Variable(3)
    agents = [cp.Problem(cp.Minimize(cp.sum_squares(x[:2] - x[1:] - node) + cp.sum(x))) for node in range(3)]
    with mock.patch.multiple(workspace, LATENCY=1.0, NUMBER_COST=0.0):
        report = cvxpd.solve_network(agents, chain(3), x, max_iter=1000)
    assert report.status == "unbounded" and "quasi-Newton" in report.message


def test_the_curvature_is_counted():
    """Before the first iteration two sweeps carry the weights' logarithms with a flag, and then the matrix."""
    x = cp.Variable(11)
    agents = [least_squares(A, b, x) for A, b in diabetes()]
    report = cvxpd.solve_network(agents, chain(16), x, algorithm=cvxpd.Homotopy(degree=1), max_iter=1)
    sweeps, reductions = (11 + 1) + 11**2 + 2 * 11, 18 + 9 + 14
    assert (report.rounds, report.bytes_sent) == (1 + 3 * 16, 8 * 2 * 15 * (11 + sweeps + reductions))


def test_a_band_too_narrow_for_the_data_is_infeasible():
    def band(A, b, x):
        return cp.Problem(cp.Minimize(0), [cp.abs(A @ x - b) <= 60])

    assert solved(diabetes(), band).status == "infeasible"


@pytest.mark.parametrize("name", ["lasso", "support_vectors", "quadratic_form", "robust_fit"])
@pytest.mark.parametrize("large", [1, 3], ids=["all", "some"])
def test_agents_with_no_room_to_factor_go_matrix_free(name, large):
    plan, calls = local_kkt.plan_factorisation, iter(range(10**6))

    def for_some(*arguments, **options):
        return plan(*arguments, **options) if next(calls) % large else None

    agents, x = build(name, range(5))
    with mock.patch.multiple(local_kkt, plan_factorisation=for_some, LARGE_AGENT=1):
        report = cvxpd.solve_network(agents, chain(5), x, max_iter=3000)
    assert report.status == "optimal" and next(calls) > 0
    assert report.value == pytest.approx(centralised(agents).solve(solver="CLARABEL"), rel=1e-4)
