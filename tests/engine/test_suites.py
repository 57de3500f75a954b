"""The benchmark models at small sizes: right answers, by the intended method, within a ceiling on iterations."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpd
from benchmarks import reported, structured
from cvxpd.engine.methods.unconstrained import active_set

SCALES = {
    "robust_pca": 0.2,
    "fused_signal": 0.02,
    "network_utility": 0.05,
    "maximum_entropy": 0.05,
    "network_median": 0.3,
}


def solve_and_compare(name, seed, scale=None, **options):
    problem, reference = (structured.build(name, seed, scale or SCALES.get(name, 0.1)) for _ in range(2))
    problem.solve(solver="PDHOMOTOPY", **options)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(reference.solve(solver="CLARABEL"), rel=1e-4)
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) <= 1e-4 * (1 + max(np.abs(side.value).max() for side in constraint.args))
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize("name", structured.BUILDERS)
def test_structured_models_solve_at_default_settings(name):
    assert solve_and_compare(name, seed=0).num_iters <= 250


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "algorithm", "ceiling"),
    [
        ("network_median", "homotopy", 150),
        ("basis_pursuit", "homotopy", 200),
        ("quadratic_constraints", "virtual_queue", 200),
        ("norm_constrained_portfolio", "virtual_queue", 1000),
    ],
)
def test_a_forced_algorithm_finishes_its_own_models(name, algorithm, ceiling, seed):
    report = solve_and_compare(name, seed, algorithm=algorithm)
    assert (report.algorithm, report.num_iters <= ceiling) == (algorithm, True)


@pytest.mark.parametrize(
    ("name", "form", "algorithm"),
    [
        ("network_median", "linear", "homotopy"),
        ("quadratic_constraints", "composite", "virtual_queue"),
        ("fused_signal", "composite", "virtual_queue"),
        ("median_regression", "linear", "primal_dual"),
    ],
)
def test_auto_follows_the_form(name, form, algorithm):
    report = solve_and_compare(name, seed=1)
    assert (report.form, report.algorithm) == (form, algorithm)


@pytest.mark.parametrize("metric", ["scalar", "diagonal", "chebyshev", "exact"])
@pytest.mark.parametrize("algorithm", ["homotopy", "primal_dual"])
@pytest.mark.parametrize("name", ["network_median", "basis_pursuit", "group_lasso", "image_denoising"])
def test_both_linear_methods_run_in_every_metric(name, algorithm, metric):
    report = solve_and_compare(name, seed=2, scale=0.06, algorithm=algorithm, metric=metric, max_iter=20_000)
    assert (report.algorithm, report.metric) == (algorithm, metric)


@pytest.mark.parametrize(
    ("name", "settings", "metric"),
    [
        ("network_median", cvxpd.Homotopy(adaptive=False, mu=0.2, stage_length=300), "scalar"),
        ("network_median", cvxpd.Homotopy(adaptive=False, mu=0.2, stage_length=50), "exact"),
        ("network_median", cvxpd.PrimalDual(adaptive=False, alpha=1.0, rho=0.02), "scalar"),
        ("network_median", cvxpd.PrimalDual(adaptive=False, degree=4), "chebyshev"),
        ("lasso", cvxpd.VirtualQueue(adaptive=False), "scalar"),
        ("quadratic_constraints", cvxpd.VirtualQueue(adaptive=False, beta=12.0), "scalar"),
    ],
)
def test_the_published_methods_reach_the_answer(name, settings, metric):
    report = solve_and_compare(name, seed=0, scale=0.05, algorithm=settings, metric=metric, max_iter=50_000)
    assert (report.algorithm, report.metric) == (settings.name, metric)


@pytest.mark.parametrize("shape", [(60, 8), (8, 60)])
@pytest.mark.parametrize("outputs", [(), (40,)])
def test_least_squares_takes_a_step_or_two_however_it_is_conditioned(shape, outputs):
    rng = np.random.default_rng(0)
    A, b = (
        np.vander(np.linspace(1, 3, shape[0]), 5) @ rng.normal(size=(5, shape[1])),
        rng.normal(size=(shape[0], *outputs)),
    )
    x = cp.Variable((shape[1], *outputs))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 1e-3 * cp.sum_squares(x)))
    problem.solve(solver="PDHOMOTOPY")
    best = np.linalg.solve(A.T @ A + 1e-3 * np.eye(shape[1]), A.T @ b)
    assert problem.value == pytest.approx(np.sum((A @ best - b) ** 2) + 1e-3 * np.sum(best**2), rel=1e-6)
    assert (problem.solver_stats.extra_stats.algorithm, problem.solver_stats.num_iters <= 11) == ("virtual_queue", True)


@pytest.mark.parametrize("seed", range(20))
def test_pivoting_solves_a_bounded_elastic_net_in_one_step(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(80, 25)) + rng.normal(size=(80, 1)) * rng.normal(size=25)
    x = cp.Variable(25, bounds=[-rng.random(25), rng.random(25)])
    cost = cp.sum_squares(A @ x - 5 * rng.normal(size=80)) + seed * cp.sum_squares(x - 0.1) + 20 * cp.norm1(x)
    problem = cp.Problem(cp.Minimize(cost))
    best = problem.solve(solver="CLARABEL")
    assert problem.solve(solver="PDHOMOTOPY", warm_start=False) == pytest.approx(best, rel=1e-7)
    assert problem.solver_stats.num_iters == 1


@pytest.mark.parametrize("algorithm", ["auto", "virtual_queue"])
@pytest.mark.parametrize(("name", "scale"), [("lasso", 0.7), ("sparse_logistic", 0.1)])
def test_pivoting_that_does_not_settle_is_recovered_from(name, scale, algorithm, monkeypatch):
    best = structured.build(name, 0, scale).solve(solver="PDHOMOTOPY")
    monkeypatch.setattr(active_set, "MAX_PIVOTS", 1)
    problem = structured.build(name, 0, scale)
    assert problem.solve(solver="PDHOMOTOPY", algorithm=algorithm) == pytest.approx(best, rel=1e-5)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("name", ["lasso", "group_lasso"])
def test_working_sets_give_the_same_sparse_answer(name):
    screened, whole = (structured.build(name, 0, 0.8) for _ in range(2))
    screened.solve(solver="PDHOMOTOPY", eps=1e-7, history=True)
    whole.solve(solver="PDHOMOTOPY", eps=1e-7, algorithm="primal_dual")
    assert screened.solver_stats.extra_stats.history[-1].stage >= 2
    np.testing.assert_allclose(screened.variables()[0].value, whole.variables()[0].value, atol=1e-4)


@pytest.mark.parametrize("build", reported.EXPECTED, ids=lambda build: build.__name__)
def test_reported_models(build):
    problem, expected = build(), reported.EXPECTED[build]
    if expected == "refused":
        with pytest.raises(ValueError, match="NaN"):
            problem.solve(solver="PDHOMOTOPY")
        return
    problem.solve(solver="PDHOMOTOPY", max_iter=1000)
    if isinstance(expected, str):
        assert problem.status == expected
    else:
        assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(expected, rel=5e-5, abs=0))
