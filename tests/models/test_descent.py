"""Models with no constraint beyond bounds: right answers, and ceilings on the iterations of the quasi-Newton method."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import agrees_with_clarabel, solve

import cvxpd
from benchmarks import field, structured
from cvxpd.forms import cache_blocking

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIDE = 12
BAND = np.nonzero(np.triu(np.ones((SIDE, SIDE)), 3))


def covariance(correlation, side=SIDE):
    truth = correlation ** np.abs(np.subtract.outer(range(side), range(side)))
    return np.cov(np.random.default_rng(0).multivariate_normal(np.zeros(side), truth, 5 * side), rowvar=False)


def precision_model(C, penalty=lambda S: 0.1 * cp.sum(cp.abs(S)), constraints=lambda S: [], kind="symmetric"):
    S = cp.Variable(C.shape, **{kind: True})
    return cp.Problem(cp.Minimize(cp.trace(C @ S) - cp.log_det(S) + penalty(S)), constraints(S))


@pytest.mark.parametrize(
    "spelling",
    [
        {},
        {"kind": "PSD"},
        {"penalty": lambda S: 0.1 * cp.sum(cp.abs(cp.multiply(1 - np.eye(SIDE), S)))},
        {"penalty": lambda S: 0.1 * cp.sum(cp.abs(S)) + 0.2 * cp.sum_squares(S)},
        {"penalty": lambda S: 0.1 * cp.sum(cp.abs(S - np.eye(SIDE)))},
        {"penalty": lambda S: 0.3 * cp.sum(cp.neg(S))},
        {"penalty": lambda S: 0, "constraints": lambda S: [S[BAND] == 0]},
    ],
)
def test_graphical_models_need_no_eigendecompositions(spelling):
    problem = precision_model(covariance(0.3), **spelling)
    report = solve(problem)
    assert report.algorithm == "virtual_queue" and report.num_iters <= 25
    agrees_with_clarabel(precision_model(covariance(0.3), **spelling))


def test_several_graphical_models_in_one():
    parts = [precision_model(covariance(correlation, 6)).objective for correlation in (0.1, 0.3, -0.4)]
    assert agrees_with_clarabel(cp.Problem(sum(parts))).algorithm == "virtual_queue"


def test_the_units_of_a_covariance_do_not_matter():
    units = np.logspace(-4, 4, SIDE)
    weights = 0.1 * np.outer(units, units)
    scaled = precision_model(
        covariance(0.3) * np.outer(units, units), lambda S: cp.sum(cp.abs(cp.multiply(weights, S)))
    )
    assert solve(scaled).num_iters <= 30
    assert scaled.value == pytest.approx(precision_model(covariance(0.3)).solve(solver=cp.CLARABEL), rel=1e-5)


def test_an_ill_conditioned_covariance_is_soon_handed_over():
    def build():
        return precision_model(covariance(0.95, 30), lambda S: 0.01 * cp.sum(cp.abs(S)))

    report = solve(build())
    assert report.algorithm == "primal_dual"
    assert report.num_iters <= solve(build(), algorithm="primal_dual").num_iters + 20


def test_a_new_penalty_starts_from_the_last_answer():
    weight = cp.Parameter(nonneg=True, value=0.1)
    problem = precision_model(covariance(0.4), lambda S: weight * cp.sum(cp.abs(S)))
    cold = solve(problem).num_iters
    weight.value = 0.101
    assert solve(problem).num_iters < cold
    assert problem.value == pytest.approx(cp.Problem(problem.objective).solve(solver=cp.CLARABEL), rel=1e-5)


def test_a_barrier_that_falls_without_end_is_not_called_optimal():
    problem = precision_model(covariance(0.3) - 2 * np.eye(SIDE))
    problem.solve(solver=cvxpd.PDHOMOTOPY, max_iter=2000)
    assert problem.status == cp.UNBOUNDED


def test_logarithms_of_affine_expressions_stay_in_their_domain():
    rng, x = np.random.default_rng(0), cp.Variable(10)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(rng.uniform(0.1, 2, 60) - rng.standard_normal((60, 10)) @ x))))
    assert solve(problem, algorithm="virtual_queue").num_iters <= 50
    assert problem.value == pytest.approx(cp.Problem(problem.objective).solve(solver=cp.CLARABEL), rel=1e-6)


def test_the_weights_forget_a_start_near_the_edge():
    rng, x = np.random.default_rng(0), cp.Variable(300)
    A = sp.random_array((1200, 300), density=0.02, rng=rng, data_sampler=rng.standard_normal)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(rng.uniform(1e-4, 2, 1200) - A @ x)) - 0.01 * cp.sum_squares(x)))
    assert solve(problem, algorithm="virtual_queue").num_iters <= 150
    assert problem.value == pytest.approx(cp.Problem(problem.objective).solve(solver=cp.CLARABEL), rel=1e-6)


def test_a_poisson_likelihood_that_is_expensive_to_factor():
    rng, x = np.random.default_rng(0), cp.Variable(4000, nonneg=True)
    A = sp.random_array((12_000, 4000), density=0.002, rng=rng, format="csr")
    counts = 1.0 + rng.poisson(A @ rng.exponential(5, 4000))
    problem = cp.Problem(cp.Minimize(cp.sum(A @ x) - counts @ cp.log(A @ x + 1)))
    report = solve(problem)
    assert report.algorithm == "virtual_queue" and report.num_iters <= 60
    slope = A.T @ (1 - counts / (A @ x.value + 1))
    assert np.abs(np.minimum(x.value, slope)).max() < 1e-3


@pytest.mark.parametrize("loss", [cp.square, cp.huber, cp.logistic, cp.exp])
@pytest.mark.parametrize("kink", [cp.abs, cp.pos, lambda x: cp.abs(0.3 - 2 * x), lambda x: cp.pos(x) + 2 * cp.neg(x)])
def test_kinks_and_bounds_on_single_variables(loss, kink):
    rng, x = np.random.default_rng(0), cp.Variable(30)
    A = sp.random_array((60, 30), density=0.3, rng=rng, data_sampler=rng.standard_normal)
    cost = cp.sum(loss(A @ x - rng.standard_normal(60))) + 0.3 * cp.sum(kink(x))
    report = agrees_with_clarabel(cp.Problem(cp.Minimize(cost), [x[:10] >= -0.2, x[5:20] <= 0.4]))
    assert report.algorithm == "virtual_queue" and report.num_iters <= 70


def test_two_kinks_on_one_variable_are_left_to_the_general_method():
    rng, x = np.random.default_rng(0), cp.Variable(8)
    cost = cp.sum_squares(rng.standard_normal((12, 8)) @ x - 1) + cp.norm1(x) + cp.norm1(x - 0.2)
    assert agrees_with_clarabel(cp.Problem(cp.Minimize(cost))).algorithm == "primal_dual"


def test_collinear_features_go_on_in_the_exact_metric():
    rng, X = np.random.default_rng(0), cp.Variable((10, 4))
    logits = np.vander(rng.random(400), 10) @ X
    loss = cp.sum(cp.log_sum_exp(logits, axis=1)) - cp.sum(cp.multiply(np.eye(4)[rng.integers(4, size=400)], logits))
    problem = cp.Problem(cp.Minimize(loss + 1e-5 * cp.sum_squares(X)))
    report = solve(problem)
    assert (report.algorithm, report.metric) == ("virtual_queue", "exact") and report.num_iters <= 150
    assert problem.value == pytest.approx(cp.Problem(problem.objective).solve(solver=cp.CLARABEL), rel=1e-5)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("suite", "name", "ceiling"),
    [(structured, "graphical_lasso", 22), (field, "text_classification", 55), (field, "softmax_regression", 90)],
)
def test_iteration_ceilings(suite, name, ceiling, seed):
    report = solve(suite.build(name, seed))
    assert report.algorithm == "virtual_queue" and report.num_iters <= ceiling


@pytest.mark.parametrize("networked", [False, True])
def test_tall_data_in_strips_gives_the_same_answer(networked, monkeypatch):
    rng, x = np.random.default_rng(0), cp.Variable(30)
    (A, B), b, signs = rng.standard_normal((2, 5003, 30)), rng.standard_normal(5003), rng.choice([-1.0, 1.0], 5003)
    costs = [cp.sum(cp.logistic(cp.multiply(signs, A @ x) + b)), cp.sum(cp.huber(B @ (2 * x) - b)) / 3]

    def solved():
        if networked:
            cvxpd.solve_network([cp.Problem(cp.Minimize(cost)) for cost in costs], [(0, 1)], x)
        else:
            cp.Problem(cp.Minimize(sum(costs))).solve(solver="PDHOMOTOPY", warm_start=False)
        return x.value

    whole, made, strip = solved(), [], cache_blocking._strip
    monkeypatch.setattr(cache_blocking, "UNCACHED", 0)
    monkeypatch.setattr(cache_blocking, "STRIP", 20_000)
    monkeypatch.setattr(cache_blocking, "_strip", lambda *given: made.append(1) or strip(*given))
    np.testing.assert_allclose(solved(), whole, atol=1e-9)
    assert len(made) == 16


def test_a_step_that_keeps_doubling_cannot_make_an_iteration_endless():
    """Near 1e17 the iterates cannot resolve the bend, so no step meets curvature, and 1024 doublings overflow."""
    x = cp.Variable(3000)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(x - 1e17)) - 0.3 * cp.sum(x)))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=cvxpd.PDHOMOTOPY, algorithm="virtual_queue", metric="diagonal", eps=1e-15, max_iter=1500)
    report = problem.solver_stats.extra_stats
    assert (report.method, report.num_iters) == ("lbfgs", 1500)
    assert problem.value == pytest.approx(-9e19)
