"""Data whose scale misleads: tiny entries, huge placeholders, growth along chains, and small parts beside large."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import cvxpd
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.residuals import Measure
from cvxpd.engine.termination.verification import verified
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.separable import Separable
from cvxpd.linalg.operators.block_matrix import BlockMatrix

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

rng = np.random.default_rng(0)
A, b = rng.standard_normal((30, 8)), rng.standard_normal(30)
LOSSES = {
    "norm1": cp.norm1,
    "norm2": cp.norm2,
    "norm_inf": cp.norm_inf,
    "squares": cp.sum_squares,
    "huber": lambda residual: cp.sum(cp.huber(residual, 0.3)),
}


def solved(objective, *constraints, max_iter=3000):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(solver=cvxpd.PDHOMOTOPY, max_iter=max_iter, warm_start=False)
    return problem


def reference(objective, *constraints):
    return cp.Problem(objective, list(constraints)).solve(solver="CLARABEL")


def assert_optimal(problem, value):
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(value, rel=1e-4, abs=1e-5))


def gaussians(points, centres, width):
    return np.exp(-((points[:, None] - centres) ** 2) / (2 * width**2))


# Tiny entries


@pytest.mark.parametrize("tiny", [np.cos(np.pi / 2), 1e-10, 1e-200])
def test_a_tiny_coefficient_sets_no_unit(tiny):
    x = cp.Variable(3, bounds=[0, 5])
    assert_optimal(solved(cp.Minimize(cp.sum(x)), np.array([1, tiny, -tiny]) @ x >= 3, max_iter=100), 3)


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
@pytest.mark.parametrize(("points", "peaks"), [(np.linspace(0.45, 0.55, 60), 50), (np.linspace(-1, 2, 200), 15)])
def test_peaks_and_points_that_are_far_from_each_other(points, peaks, loss):
    """In the second, some rows have one entry, of 1e-170."""
    basis = gaussians(points, np.linspace(0, 1, peaks), 0.01)
    measured = 3 * basis[:, peaks // 2] + 0.05 * np.random.default_rng(1).standard_normal(points.size)
    heights = cp.Variable(peaks)
    objective = cp.Minimize(loss(basis @ heights - measured) + 0.1 * cp.norm1(heights))
    assert_optimal(solved(objective, max_iter=400), reference(objective))


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_the_sine_at_the_nyquist_frequency_counts_as_zero(loss):
    phases = np.outer(np.arange(30), np.pi * np.arange(1, 7) / 6)
    basis = np.hstack([np.cos(phases), np.sin(phases)])
    clean, weights, signal = np.where(np.abs(basis) < 1e-10, 0, basis), cp.Variable(12), cp.Variable(30)
    best = reference(cp.Minimize(loss(clean @ weights - b)))
    assert_optimal(solved(cp.Minimize(loss(basis @ weights - b)), max_iter=200), best)
    best = reference(cp.Minimize(loss(signal - b)), clean.T @ signal == 0)
    assert_optimal(solved(cp.Minimize(loss(signal - b)), basis.T @ signal == 0, max_iter=200), best)


def test_the_worst_squared_error_of_a_filter_up_to_the_nyquist_frequency():
    frequency, taps = np.linspace(0, np.pi, 100), cp.Variable(12)
    phases = np.outer(frequency, np.arange(12))
    errors = (wave(phases) @ taps - wave(5.7 * frequency) for wave in (np.cos, np.sin))
    objective = cp.Minimize(cp.max(sum(error**2 for error in errors)))
    assert_optimal(solved(objective, max_iter=200), reference(objective))


def test_a_free_column_of_rounding_errors_opens_no_ray():
    rows, x = np.array([[1, 3e-12, 2e-12], [2e-12, 1, 1e-12]]), cp.Variable(3, nonneg=True)
    assert_optimal(solved(cp.Minimize(-x[0] - x[1]), -rows * [1, 1, -1] @ x >= -1, max_iter=200), -2)


def test_cuts_whose_slopes_and_heights_are_all_rounding_errors():
    draws = np.random.default_rng(1)
    slopes, absent = draws.uniform(1e3, 1e5, (20, 4)), draws.random((20, 4)) < 0.8
    slopes = np.where(absent, -1e-11 * draws.normal(size=slopes.shape), slopes)
    heights = slopes @ draws.uniform(500, 2000, 4) * draws.uniform(0.8, 1.2, 20)
    built, running = cp.Variable(4, bounds=[0, 3000]), cp.Variable(nonneg=True)
    cost = cp.Minimize(draws.uniform(1e4, 4e4, 4) @ built + running)
    assert_optimal(solved(cost, running >= heights - slopes @ built, max_iter=200), 100_500_493)


@pytest.mark.parametrize("seed", range(4))
def test_a_trust_region_around_a_plan_with_speeds_that_are_only_noise(seed):
    """The speeds of 1e-9 are both coefficients and the centres of kinks."""
    draws, resting = np.random.default_rng(seed), np.abs(np.linspace(-1, 1, 30)) < 0.35
    planned, spin = np.where(resting, 2e-9 * draws.uniform(-1, 1, 30), 0.1), draws.uniform(-0.5, 0.5, 30)
    heading = np.r_[0, np.cumsum(spin) / 2]
    cos, sin = np.cos(heading[:-1]), np.sin(heading[:-1])
    guess = np.vstack([0.6 * np.pad(np.cumsum(planned * [cos, sin], axis=1), [(0, 0), (1, 0)]), heading])
    pose, drive, defect = cp.Variable((3, 31)), cp.Variable((2, 30)), cp.Variable((3, 30))
    turn = pose[2, :-1] - heading[:-1] + (drive[1] - spin) / 4
    east = cp.multiply(cos, drive[0]) - cp.multiply(planned * sin, turn)
    north = cp.multiply(sin, drive[0]) + cp.multiply(planned * cos, turn)
    rules = [
        cp.diff(pose, axis=1) == cp.vstack([east, north, drive[1]]) / 2 + defect,
        pose[:, [0, -1]] == guess[:, [0, -1]],
        drive[0] >= 0,
        drive[0] <= 0.1,
        cp.norm(pose - guess, 1) + cp.norm(drive - np.array([planned, spin]), 1) <= 0.05,
    ]
    objective = cp.Minimize(1e5 * cp.norm(defect, 1))
    assert_optimal(solved(objective, *rules, max_iter=300), reference(objective, *rules))


def test_costs_that_tie_but_for_rounding():
    noise = 1e-12 * np.random.default_rng(2).standard_normal((4, 4))
    X = cp.Variable((4, 4), PSD=True)
    problem = solved(cp.Maximize(cp.trace((np.diag([1, 1, 0, 0]) + noise) @ X)), cp.trace(X) == 1, max_iter=100)
    assert_optimal(problem, 1)


@pytest.mark.parametrize("unit", [1e-9, 1e-12])
def test_a_row_in_tiny_units_still_binds(unit):
    x = cp.Variable(2, nonneg=True)
    assert_optimal(solved(cp.Maximize(x[0] + x[1]), x[0] + 2 * x[1] <= 4, unit * (3 * x[0] + x[1]) <= 7 * unit), 3)


@pytest.mark.parametrize("unit", [1e-8, 1e-10, 1e-12])
def test_a_trace_pollutant_with_a_variable_of_its_own(unit):
    blend, emitted = cp.Variable(3, nonneg=True), cp.Variable()
    rules = cp.sum(blend) == 1, emitted == unit * np.array([5, 2, 0]) @ blend, emitted <= unit
    assert_optimal(solved(cp.Minimize(np.array([1, 2, 3]) @ blend), *rules, max_iter=200), 2.5)


@pytest.mark.parametrize("unit", [1e-8, 1e-10])
def test_a_conflict_among_traces_is_infeasible(unit):
    x = cp.Variable(3, nonneg=True)
    rules = x[0] + x[1] >= 1, x[2] >= 2 * unit, x[2] <= unit * x[0], x[0] <= 1
    assert solved(cp.Minimize(cp.sum(x)), *rules).status == cp.INFEASIBLE


@pytest.mark.parametrize("unit", [1e-8, 1e-10])
def test_the_balance_of_a_trace_species_holds(unit):
    moles = cp.Variable(3)
    rules = moles[0] + moles[1] == 1, moles[2] + unit * moles[1] == 2 * unit
    assert_optimal(solved(cp.Maximize(cp.sum(cp.entr(moles))), *rules), np.log(2))
    assert moles.value[2] == pytest.approx(1.5 * unit, rel=1e-2, abs=0)


def test_tiny_columns_behind_an_operator():
    basis = gaussians(np.linspace(0.3, 0.7, 40), np.linspace(0, 1, 15), 0.03)
    beams = cp.Variable(15, nonneg=True)
    problem = solved(cp.Minimize(cp.sum(beams)), cvxpd.operator(aslinearoperator(basis)) @ beams >= 60)
    assert_optimal(problem, reference(cp.Minimize(cp.sum(beams)), basis @ beams >= 60))


def test_tiny_columns_on_a_network():
    basis = gaussians(np.linspace(0.3, 0.7, 24), np.linspace(0, 1, 10), 0.04)
    heights = cp.Variable(10, nonneg=True)
    residuals = [basis[rows] @ heights - (1 + b[:24][rows] / 9) for rows in np.split(np.arange(24), 3)]
    agents = [cp.Problem(cp.Minimize(cp.norm1(residual) + 0.1 * cp.sum(heights))) for residual in residuals]
    best = sum(agents).solve(solver="CLARABEL")
    heights.value = None
    report = cvxpd.solve_network(agents, [(0, 1), (1, 2)], heights, max_iter=3000)
    assert (report.status, report.value) == (cp.OPTIMAL, pytest.approx(best, rel=1e-4))


# Huge numbers that stand for "never" and "no limit"


@pytest.mark.parametrize("never", [1e9, 1e20, 1e30])
@pytest.mark.parametrize("share", [0.2, 0.9])
def test_forbidden_pairs_in_an_assignment(share, never):
    draws = np.random.default_rng(3)
    costs, forbidden = draws.uniform(1, 9, (10, 10)), (draws.random((10, 10)) < share) & ~np.eye(10, dtype=bool)
    plan = cp.Variable((10, 10), nonneg=True)
    rules = cp.sum(plan, axis=0) == 1, cp.sum(plan, axis=1) == 1
    best = reference(cp.Minimize(cp.vdot(costs, plan)), *rules, plan[forbidden] == 0)
    assert_optimal(solved(cp.Minimize(cp.vdot(np.where(forbidden, never, costs), plan)), *rules, max_iter=200), best)


NO_LIMITS = {
    "row": lambda x, limit: cp.sum(x) <= limit,
    "ball": lambda x, limit: cp.norm(x) <= limit,
    "sum": lambda x, limit: cp.norm1(A @ x) <= limit,
    "cone": lambda x, limit: cp.SOC(limit + x[0], A @ x),
    "matrix": lambda x, limit: cp.reshape(x[:4], (2, 2), order="F") << limit * np.eye(2),
    "log_sum_exp": lambda x, limit: cp.log_sum_exp(x) <= limit,
}


@pytest.mark.parametrize("limit", [1e15, 1e30])
@pytest.mark.parametrize("constraint", NO_LIMITS.values(), ids=NO_LIMITS)
def test_no_limit_changes_nothing(constraint, limit):
    x = cp.Variable(8)
    objective = cp.Minimize(cp.norm_inf(A @ x - b))
    assert_optimal(solved(objective, x >= -0.1, constraint(x, limit), max_iter=200), reference(objective, x >= -0.1))


def test_a_penalty_that_starts_at_no_limit_leaves_the_variable_its_digits():
    x = cp.Variable(8)
    fit = cp.norm1(A @ x - b)
    assert_optimal(solved(cp.Minimize(fit + cp.sum(cp.pos(x - 1e20))), max_iter=200), reference(cp.Minimize(fit)))


@pytest.mark.parametrize("kink", [1e9, 1e13])
def test_a_far_kink_that_binds(kink):
    x = cp.Variable(2, nonneg=True)
    objective = cp.Minimize(x[0] - 1.1 * x[1] + cp.pos(x[0] - kink))
    assert_optimal(solved(objective, x[1] <= x[0] + 1), -0.1 * kink)


@pytest.mark.parametrize("big", [1e6, 1e7, 1e9])
def test_big_m_constraints_that_are_switched_on_hold(big):
    x, on = cp.Variable(2, nonneg=True), cp.Variable(2, bounds=[0, 1])
    rules = x[0] <= 2 + big * (1 - on[0]), cp.sum(x) >= 5, cp.sum(on) >= 2
    assert_optimal(solved(cp.Minimize(x[0] + 3 * x[1]), *rules), 11)
    start, before = cp.Variable(4, nonneg=True), cp.Variable(3, bounds=[0, 1])
    chain = solved(cp.Minimize(start[3]), start[:-1] + 3 <= start[1:] + big * (1 - before), before == 1)
    assert_optimal(chain, 9)


@pytest.mark.parametrize("big", [1e8, 1e9])
def test_a_big_m_capacity_that_is_switched_off_is_zero(big):
    x, on = cp.Variable(2, nonneg=True), cp.Variable(2, bounds=[0, 1])
    assert_optimal(solved(cp.Minimize(x[0] + 3 * x[1] + cp.sum(on)), x <= big * on, cp.sum(x) >= 5, on[0] == 0), 15)


@pytest.mark.parametrize("limit", [1e20, 1e30])
def test_a_huge_limit_is_still_a_limit(limit):
    x = cp.Variable(3)
    for rules in ([cp.norm(x) <= limit], [x >= 0, x[0] + 2 * x[1] + x[2] <= limit]):
        assert solved(cp.Maximize(cp.sum(x)), *rules, max_iter=300).status in (cp.OPTIMAL, cp.USER_LIMIT)


@pytest.mark.parametrize("size", [1e6, 1e9])
def test_an_exact_fit_of_large_data(size):
    """Its multipliers are nothing but rounding errors, and those are far above eps_abs."""
    x = cp.Variable(8)
    problem = solved(cp.Minimize(cp.sum_squares(size * A @ x - size * A @ b[:8])), max_iter=50)
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(x.value, b[:8], rtol=1e-9)


# Solutions that are far from the data


@pytest.mark.parametrize(("periods", "growth"), [(30, 2.0), (100, 1.2)])
@pytest.mark.parametrize("sense", [cp.Maximize, cp.Minimize])
def test_compound_growth(sense, periods, growth):
    """One could be taken for unbounded, and the other for infeasible."""
    stock, sign = cp.Variable(periods + 1, nonneg=True), 1 if sense is cp.Maximize else -1
    problem = solved(sense(stock[-1]), stock[0] == 1, sign * (stock[1:] - growth * stock[:-1]) <= 0)
    assert_optimal(problem, growth**periods)


FAR = {
    "log": (lambda x, t: [cp.log(t) >= x, x >= 40], np.exp(40)),
    "exponential cone": (lambda x, t: [cp.ExpCone(x, cp.Constant(1), t), x >= 40], np.exp(40)),
    "second-order cone": (lambda x, t: [cp.SOC(t + 1, cp.hstack([t - 1, 2 * x])), x >= 1e5], 1e10),
    "semidefinite cone": (lambda x, t: [cp.bmat([[t, x], [x, 1]]) >> 0, x >= 1e8], 1e16),
    "geometric mean": (lambda x, t: [cp.geo_mean(cp.hstack([t, x])) >= 1, x <= 1e-8], 1e8),
    "small denominator": (lambda x, t: [cp.quad_over_lin(1, x) <= t, x <= 1e-9], 1e9),
}


@pytest.mark.parametrize(("rules", "value"), FAR.values(), ids=FAR)
def test_a_far_solution_is_not_ruled_out(rules, value):
    x, t = cp.Variable(), cp.Variable()
    problem = solved(cp.Minimize(t), *rules(x, t), max_iter=1200)
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(value, rel=1e-3)


NEARLY_UNBOUNDED = {
    "semidefinite cone": (lambda x, t: (x - 1e-8 * t, cp.bmat([[t, x], [x, 1]]) >> 0), 2.5e7),
    "geometric mean": (lambda x, t: (cp.geo_mean(cp.hstack([t, x])) - 1e-9 * t, x <= 1), 2.5e8),
    "power": (lambda x, t: (3 * t**0.99 - t, x == 0), 2.97**100 / 99),
}


@pytest.mark.parametrize(("model", "value"), NEARLY_UNBOUNDED.values(), ids=NEARLY_UNBOUNDED)
def test_a_far_maximum_is_not_taken_for_a_ray(model, value):
    gain, rule = model(cp.Variable(), cp.Variable())
    problem = solved(cp.Maximize(gain), rule, max_iter=1200)
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("algorithm", ["auto", "homotopy", "primal_dual"])
@pytest.mark.parametrize("start", [None, 1e10, 1e30])
def test_a_gradient_that_is_small_far_out_is_not_zero(start, algorithm):
    x = cp.Variable(3, value=start and np.array([0.5, 0.5, start]))
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [x[0] + x[1] <= 1])
    problem.solve(solver=cvxpd.PDHOMOTOPY, algorithm=algorithm, max_iter=1000)
    assert problem.status == cp.USER_LIMIT


def test_a_cone_whose_arguments_differ_by_more_digits_than_a_double_has():
    given, taken = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    invariant = cp.geo_mean(cp.hstack([1e21 + given, 1e8 - taken])) >= np.sqrt(1e29)
    problem = solved(cp.Maximize(taken), given <= 1e20, invariant, max_iter=1500)
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(1e8 / 11, rel=1e-3)


# Certificates

UNSTABLE = {
    "pendulum": [[0, 1], [9.8, -0.1]],
    "triangular": [[0.5, 1, 2], [0, -1, 3], [0, 0, -2]],
    "growing oscillation": la.block_diag([[0.1, 2], [-2, 0.1]], [[-1, 1], [0, -3]]),
    "dense": np.random.default_rng(5).standard_normal((5, 5)),
}


@pytest.mark.parametrize("dynamics", UNSTABLE.values(), ids=UNSTABLE)
def test_an_unstable_system_has_no_lyapunov_function(dynamics):
    F, identity = np.array(dynamics, float), np.eye(len(dynamics))
    P, step = cp.Variable(F.shape, symmetric=True), la.expm(F / 5)
    for decrease in (F.T @ P + P @ F, step.T @ P @ step - P):
        assert solved(cp.Minimize(0), P >> identity, decrease << -identity, max_iter=1000).status == cp.INFEASIBLE
    stable = F - (la.eigvals(F).real.max() + 1e-3) * identity
    assert solved(cp.Minimize(0), P >> identity, stable.T @ P + P @ stable << -identity).status == cp.OPTIMAL


@pytest.mark.parametrize("objective", [cp.trace, lambda X: -cp.log_det(X)], ids=["trace", "log_det"])
def test_correlations_that_contradict_each_other_with_some_missing(objective):
    known, X = np.triu(np.random.default_rng(0).random((16, 16)) < 0.6, 1), cp.Variable((16, 16), PSD=True)
    problem = solved(cp.Minimize(objective(X)), cp.diag(X) == 1, X[known] == -0.9, max_iter=400)
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("norm", [cp.normNuc, cp.sigma_max])
def test_a_completion_whose_norm_cannot_be_that_small(norm):
    draws, X = np.random.default_rng(0), cp.Variable((10, 10))
    known, entries = draws.random((10, 10)) < 0.5, draws.standard_normal((10, 10))
    problem = solved(cp.Minimize(cp.sum_squares(X)), X[known] == entries[known], norm(X) <= 1, max_iter=400)
    assert problem.status == cp.INFEASIBLE


def test_a_ray_in_the_null_space_of_a_quadratic_form_is_found_soon():
    x = cp.Variable(12)
    risk = cp.quad_form(x, cp.psd_wrap(A[:12] @ A[:12].T))
    assert solved(cp.Minimize(b[:12] @ x + risk), cp.sum(x) == 1, max_iter=200).status == cp.UNBOUNDED


def test_a_certificate_vanishes_in_every_column():
    """The columns are in units twelve digits apart, and most rows have no part in the conflict."""
    rows = np.vstack([A, -A[:3].sum(axis=0)]) * np.logspace(-6, 6, 8)
    limits = np.r_[np.abs(b), -np.abs(b[:3]).sum() - 1]
    rule = sp.csr_array(rows) @ cp.Variable(8) <= limits
    assert solved(cp.Minimize(0), rule, max_iter=300).status == cp.INFEASIBLE
    y = rule.dual_value
    assert (y >= 0).all() and y @ limits < 0
    assert (np.abs(y @ rows) <= 1e-8 * (y @ np.abs(rows))).all()


# Small parts beside large ones


@pytest.mark.parametrize(("stock", "status"), [(2, cp.INFEASIBLE), (6, cp.OPTIMAL)])
def test_a_small_demand_among_billions(stock, status):
    sent = cp.Variable((2, 3), nonneg=True)
    rules = cp.sum(sent, axis=0) >= np.array([4, 1e9, 2e9]), cp.sum(sent, axis=1) <= np.array([stock, 4e9])
    problem = solved(cp.Minimize(cp.vdot(np.array([[3, 1, 2], [1, 5, 4]]), sent)), *rules, sent[1, 0] == 0)
    assert problem.status == status
    assert status == cp.INFEASIBLE or sent.value[0, 0] >= 4 - 1e-3


@pytest.mark.parametrize("relation", [lambda side: side == 0, lambda side: side >= 0], ids=["==", ">="])
@pytest.mark.parametrize("trace", [1e-6, 1e-7])
def test_an_ingredient_that_is_needed_in_traces(trace, relation):
    """It passes through three stages, whose rows are all far below eps_abs."""
    flow = cp.Variable(4, bounds=[0, np.array([0, 100, 100, 10])])
    balances = np.array([[1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 1, -trace]])
    assert_optimal(solved(cp.Maximize(flow[3]), relation(balances @ flow)), 0)


def test_a_fit_beside_a_large_unrelated_cost_is_still_made():
    x, bought = cp.Variable(8), cp.Variable()
    fit = cp.norm1(A @ x - b)
    best = reference(cp.Minimize(fit))
    assert_optimal(solved(cp.Minimize(fit + 1e9 * bought), bought >= 1), 1e9)
    assert fit.value == pytest.approx(best, rel=1e-2)


def test_small_costs_beside_large_ones_keep_their_multipliers():
    x = cp.Variable(4, nonneg=True)
    rules = x[0] + x[1] >= 1, x[2] + x[3] >= 1
    assert_optimal(solved(cp.Minimize(np.array([1e8, 2e8, 1, 2]) @ x), *rules), 1e8)
    assert (x.value[2], rules[1].dual_value) == pytest.approx((1, 1), rel=1e-3)


def test_rounding_in_a_giant_part_does_not_excuse_a_tiny_demand():
    giant, tiny = cp.Variable(4), cp.Variable(4)
    cost = cp.norm(giant) / 1e8 + 1e8 * cp.norm(tiny)
    problem = solved(cp.Minimize(cost), cp.sum(giant) >= 2e8, cp.sum(tiny) >= 2e-8, max_iter=1500)
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(("excess", "passes"), [(0.0, True), (2.0**-7, False)])
def test_a_point_far_along_the_optimal_ray_is_excused_no_gap(excess, passes):
    """min x0 - x1 subject to x0 - x1 = 1, at a point whose row is off by far less than its terms of 2^40."""
    row = BlockMatrix(sp.csr_array([[1.0, -1.0]]))
    f, h = Separable.zero(2).replace(cost=np.array([1.0, -1.0])), Separable.zero(1)
    form = LinearForm(f, h.replace(lower=np.ones(1), upper=np.ones(1)), row, np.zeros(1))
    point = Point(np.array([2.0**40 + 1 + excess, 2.0**40]), np.ones(1), f.cost, -np.ones(1))
    measure = Measure(form, ScalingFactors.of(form), Settings())
    assert (verified(measure, point, measure(point)).error <= 1) == passes


RING = [(agent, (agent + 1) % 5) for agent in range(5)]


@pytest.mark.parametrize("capacity", [1e6, 1e10])
def test_large_generators_on_a_network_with_an_idle_hour(capacity):
    power = {agent: cp.Variable(2, nonneg=True) for agent in range(5)}
    agents = [cp.Problem(cp.Minimize((1 + agent) * cp.sum(made)), [made <= capacity]) for agent, made in power.items()]
    demand = cvxpd.total(power) == capacity * np.array([2.5, 0])
    report = cvxpd.solve_network(agents, RING, coupling=[demand], max_iter=3000)
    assert (report.status, report.value) == (cp.OPTIMAL, pytest.approx(4.5 * capacity, rel=1e-4))


@pytest.mark.parametrize("unit", [1e-7, 1e-10])
def test_a_cap_in_tiny_units_on_a_network_cannot_be_met(unit):
    power = {agent: cp.Variable(bounds=[0, 1]) for agent in range(5)}
    agents = [cp.Problem(cp.Minimize((1 + agent) * made)) for agent, made in power.items()]
    emitted = cvxpd.total({agent: unit * (5 - agent) * made for agent, made in power.items()})
    coupling = [cvxpd.total(power) >= 2.5, emitted <= 4 * unit]
    assert cvxpd.solve_network(agents, RING, coupling=coupling, max_iter=3000).status == cp.INFEASIBLE


@pytest.mark.parametrize("penalty", [1e8, 1e20])
def test_a_small_profit_beside_a_large_penalty_is_unbounded(penalty):
    bought, sold, short = (cp.Variable(6, nonneg=True) for _ in range(3))
    cost = cp.sum(bought) - np.array([0.5, 0.5, 1.001, 0.5, 0.5, 0.5]) @ sold + penalty * cp.sum(short)
    assert solved(cp.Minimize(cost), bought - sold + short == np.abs(b[:6])).status == cp.UNBOUNDED


# Rounding in the model's own factors


@pytest.mark.parametrize("seed", range(8))
def test_a_singular_quadratic_form_leaves_its_null_space_free(seed):
    """For about half of these, rounding lets a Cholesky factorisation succeed."""
    factor, x = np.random.default_rng(seed).standard_normal((3, 4)), cp.Variable(4)
    cost = la.null_space(factor)[:, 0]
    assert solved(cp.Minimize(cost @ x), cp.quad_form(x, cp.psd_wrap(factor.T @ factor)) <= 1).status == cp.UNBOUNDED


@pytest.mark.parametrize(("gain", "conjugate"), [(cp.entr, lambda y: np.exp(-1 - y)), (cp.sqrt, lambda y: 0.25 / y)])
def test_a_variable_that_is_held_where_its_slope_is_infinite_gets_a_multiplier(gain, conjugate):
    """The conjugate is the maximum of gain(x) - yx."""
    x, limits = cp.Variable(2), np.array([0, 0.2])
    problem = solved(cp.Maximize(cp.sum(gain(x))), cap := x <= limits, x >= 0)
    assert conjugate(cap.dual_value).sum() + cap.dual_value @ limits == pytest.approx(problem.value, abs=1e-5)
