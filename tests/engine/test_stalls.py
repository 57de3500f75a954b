"""Small changes of a model's data that must not turn tens of iterations into thousands."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpd.engine import workspace
from cvxpd.engine.termination.schedule import StallDetector


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def solved(problem, max_iter, **options):
    """The optimal value, which must be found within so many iterations."""
    problem.solve(solver="PDHOMOTOPY", max_iter=max_iter, **options)
    assert problem.status == cp.OPTIMAL
    return problem.value


@pytest.mark.parametrize("gain_is_on", ["rows", "columns"])
def test_a_gain_on_a_matrix_product_may_leave_one_and_return(gain_is_on):
    rng, gain, X = np.random.default_rng(0), cp.Parameter(), cp.Variable((50, 20))
    A, B = rng.normal(size=(20, 50)), rng.normal(size=(20, 20))
    problem = least(cp.sum_squares(X), (gain * (A @ X) if gain_is_on == "rows" else A @ (gain * X)) == B)
    for gain.value in (1.0, 3.0, 1.0, -1.0):
        assert solved(problem, 30) == pytest.approx(np.sum((np.linalg.pinv(A) @ B) ** 2) / gain.value**2, rel=1e-4)


@pytest.mark.parametrize("loss", [cp.square, cp.huber])
def test_many_right_sides_may_get_unequal_weights(loss):
    rng, X, weights = np.random.default_rng(0), cp.Variable((50, 20)), cp.Parameter((20, 20), nonneg=True)
    residual = rng.normal(size=(20, 50)) @ X - rng.normal(size=(20, 20))
    problem = least(cp.sum(cp.multiply(weights, loss(residual))) + cp.sum_squares(X))
    values = []
    for weights.value in (np.ones((20, 20)), rng.lognormal(sigma=3, size=(20, 20))):
        values.append(solved(problem, 100, algorithm="primal_dual"))
    assert values[1] == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-4)


def test_new_exponents_of_a_power_cone_get_a_new_cone_scaling():
    x, alpha = cp.Variable(3), cp.Parameter(value=0.5)
    problem = least(-x[2], cp.PowCone3D(x[0], x[1], x[2], alpha), x[0] + 2 * x[1] <= 3)
    for alpha.value in (0.5, 0.2, 0.9, 0.05):
        share = alpha.value
        assert -solved(problem, 60) == pytest.approx(
            (3 * share) ** share * (1.5 - 1.5 * share) ** (1 - share), rel=1e-4
        )


def test_new_weights_of_a_loss_get_a_new_bound_on_the_hessian(monkeypatch):
    bounds, hessian_bound = [], workspace.hessian_bound
    monkeypatch.setattr(workspace, "hessian_bound", lambda form: bounds.append(hessian_bound(form)) or bounds[-1])
    rng, x, weight = np.random.default_rng(0), cp.Variable(60, nonneg=True), cp.Parameter(nonneg=True)
    problem = least(weight * cp.sum(cp.huber(rng.normal(size=(400, 60)) @ x - rng.normal(size=400))) + cp.sum(x))
    for weight.value in (1.0, 100.0):
        solved(problem, 60)
    np.testing.assert_allclose(bounds[-1], 100 * bounds[0])


@pytest.mark.parametrize("tiny", [0, 1e-20])
@pytest.mark.parametrize(
    ("atom", "expected"),
    [
        (lambda x: -cp.log1p(x), -3 * np.log(3)),
        (lambda x: -cp.log(3 * x + 3), -3 * np.log(3) - 4 * np.log(3)),
        (lambda x: cp.inv_pos(x + 1), (1 + 3**0.5) ** 2 / 4),
    ],
)
def test_a_shifted_barrier_without_weight_ends_just_inside_its_domain(atom, expected, tiny):
    x, weights = cp.Variable(3), cp.Parameter(3, nonneg=True, value=np.array([1.0, tiny, 3]))
    assert solved(least(weights @ atom(x), cp.sum(x) == 1), 40) == pytest.approx(expected, rel=1e-4)
    assert -1 < x.value[1] < -1 + 1e-4


def test_a_barrier_in_a_constraint_may_have_no_weight():
    x, weights = cp.Variable(2), cp.Parameter(2, nonneg=True, value=np.array([1.0, 0]))
    assert solved(least(cp.sum(x), weights @ cp.log1p(x) >= 1), 60) == pytest.approx(np.e - 2, rel=1e-4)


@pytest.mark.parametrize("shift", [0, 1])
@pytest.mark.parametrize("side", [5, 9])
def test_a_log_det_without_weight_ends_just_inside_its_domain(side, shift):
    root, X = np.random.default_rng(side).normal(size=(side, side)), cp.Variable((side, side), symmetric=True)
    cost, weight = root @ root.T + np.eye(side), cp.Parameter(nonneg=True, value=0.0)
    problem = least(cp.trace(cost @ X) - weight * cp.log_det(X + shift * np.eye(side)), cp.trace(X) == 1)
    expected = (1 + shift * side) * np.linalg.eigvalsh(cost)[0] - shift * np.trace(cost)
    assert solved(problem, 80) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("bound", [1e8, 1e10, 1e12, 1e14])
@pytest.mark.parametrize("size", [1, 3])
def test_the_penalties_follow_a_logarithm_to_a_distant_bound(size, bound):
    x = cp.Variable(size)
    problem = least(-cp.sum(cp.log(x + 1)), cp.sum(x) <= bound)
    assert -solved(problem, 300) == pytest.approx(size * np.log(bound / size), rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "model"),
    [
        ((30, 10), lambda residual, X: least(cp.sum(cp.abs(residual)))),
        ((30, 10), lambda residual, X: least(cp.sum(cp.pos(residual)) + cp.sum_squares(X) / 10)),
        ((10, 30), lambda residual, X: least(cp.sum(cp.abs(X)), residual == 0)),
        ((10, 30), lambda residual, X: least(cp.sum(X), residual == 0, X >= 0)),
    ],
)
def test_each_of_many_right_sides_finds_its_own_active_set(shape, model):
    rng, X = np.random.default_rng(0), cp.Variable((shape[1], 15))
    problem = model(rng.normal(size=shape) @ X - rng.normal(size=(shape[0], 15)), X)
    expected = problem.solve(solver=cp.CLARABEL)
    assert solved(problem, 80) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("level", "stalled"), [(2.0, True), (8.0, False)])
def test_a_run_that_has_long_been_nearly_done_hands_over_despite_a_recent_gain(level, stalled):
    detector = StallDetector(budget=3000)
    for iteration, error in [(10, 1e4), (200, level), (700, 1.1)]:
        detector.record(iteration, error)
    assert detector.has_stalled(750) == stalled
