"""What the base class promises, for each function in the table."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
from function_table import CASES, EXTREME_POWERS
from numpy.testing import assert_allclose, assert_array_equal

from cvxpd.functions.cones import PSDCone


def cases(condition=lambda f: True):
    return pytest.mark.parametrize("case", [case for case in CASES if condition(case.function)], ids=str)


def has_gradient(f):
    return f.smooth or (f.elementwise and not f.polyhedral)


@cases()
def test_prox_meets_its_optimality_condition(case):
    for seed in range(30):
        v, step = case.draw(seed)
        z = case.function.prox(v, step)
        assert case.optimal(case.function, z, (v - z) / step, 1e-10).all()


@cases()
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_prox_and_value_agree_with_clarabel(case):
    v, step = case.draw(0)
    z = cp.Variable(case.shape)
    value, constraints = case.model(z)
    problem = cp.Problem(cp.Minimize(value + cp.sum(cp.square(z - v) / (2 * step))), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    ours = case.function.prox(v, step)
    assert_allclose(ours, z.value, atol=1e-4)
    total = case.function.value(ours).sum() + ((ours - v) ** 2 / (2 * step)).sum()
    assert_allclose(total, problem.solution.opt_val, rtol=1e-7)


@cases(has_gradient)
def test_gradient_matches_finite_differences(case):
    f, (z, direction) = case.function, case.draw(1)
    z = z if f.smooth else 0.1 + np.abs(z)
    difference = (f.value(z + 1e-6 * direction) - f.value(z - 1e-6 * direction)) / 2e-6
    assert_allclose((f.gradient(z) * direction).sum(axis=0), difference, rtol=1e-6, atol=1e-8)


@cases(lambda f: f.smooth or f.barrier)
def test_value_and_gradient_agree_with_the_prox(case):
    f, (v, step) = case.function, case.draw(1)
    z = f.prox(v, step)
    value, gradient = f.value_and_gradient(z)
    assert_allclose(value, f.value(z), rtol=1e-12, atol=1e-12)
    assert_allclose(gradient, (v - z) / step, rtol=1e-7, atol=1e-9)


@cases(lambda f: f.barrier)
def test_a_barrier_is_finite_where_it_is_balanced_and_infinite_opposite(case):
    f = case.function
    z = f.balance(case.draw(1)[0])
    assert np.isfinite(f.value_and_gradient(z)[0]).all() and (f.curvature(z) > 0).all()
    with np.errstate(divide="ignore"):
        assert (f.value_and_gradient(-z)[0] == np.inf).all()


@cases(lambda f: f.barrier and not f.elementwise)
def test_inverse_hessian_undoes_a_change_of_the_gradient(case):
    f, (v, step), move = case.function, case.draw(1), case.draw(2)[0]
    z = f.prox(v, step)
    change = (f.value_and_gradient(z + 1e-7 * move)[1] - f.value_and_gradient(z - 1e-7 * move)[1]) / 2e-7
    assert_allclose(f.inverse_hessian(z, change), move, atol=1e-2 * np.abs(move).max())


@cases(lambda f: f.lipschitz < np.inf)
def test_lipschitz_constant_is_attained_and_never_exceeded(case):
    f = case.function
    grid = np.linspace(-3, 3, 6001)
    z = np.array([grid, -grid][: case.shape[0]])
    ratios = np.linalg.norm(np.diff(f.gradient(z)), axis=0) / np.linalg.norm(np.diff(z), axis=0)
    assert_allclose(ratios.max(), f.lipschitz, rtol=1e-5)


@cases(lambda f: f.elementwise)
def test_slopes_at_zero_span_the_one_sided_derivatives(case):
    f, zero = case.function, np.zeros((1, 1))
    left, right = f.slopes(zero)
    expected_left = f.slopes(zero - 1e-200)[0] if f.finite else -np.inf
    assert_allclose(left, expected_left, atol=1e-12)
    assert_allclose(np.maximum(right, -400), np.maximum(f.slopes(zero + 1e-200)[1], -400), atol=1e-12)
    assert_array_equal(f.slopes(-zero), (left, right))


@pytest.mark.parametrize("case", [c for c in CASES if c.function.elementwise] + EXTREME_POWERS, ids=str)
@pytest.mark.parametrize("count", [100, 5000])
def test_elementwise_prox_is_accurate_at_every_scale(case, count):
    """z is within rounding of a point where z + step f'(z) = v."""
    f, rng = case.function, np.random.default_rng(count)
    v = rng.choice([-1, 0, 1], (1, count), p=[0.45, 0.1, 0.45]) * 10 ** rng.uniform(-12, 30, (1, count))
    step = 10 ** rng.uniform(-70, 30, (1, count))
    z = f.prox(v, step)
    slack = 1e-11 * np.abs(z) + 1e-13 * (np.abs(v) + np.minimum(step, 1))
    assert (z - slack + step * f.slopes(z - slack)[0] <= v).all()
    assert (z + slack + step * f.slopes(z + slack)[1] >= v).all()


@cases()
@pytest.mark.parametrize("tiny", [1e-40, 1e-70])
@pytest.mark.parametrize("scale", [1.0, 1e12])
def test_tiny_step_projects_on_the_domain(case, tiny, scale):
    f, (v, step) = case.function, case.draw(2)
    v = scale * v / 4 if f.name != "exp" else v
    z = f.prox(v, tiny * step)
    assert_allclose(z, v if f.finite else onto_domain(f, v, step), atol=1e-9 * scale, rtol=0)


def onto_domain(f, v, step):
    if f.is_set:
        return f.prox(v, step)
    if f.bounded:
        return v * np.minimum(f.radius / np.linalg.norm(v, axis=0), 1)
    return PSDCone(f.side).prox(v, step) if f.tied else np.maximum(v, 0)


@cases()
def test_huge_arguments_give_the_prox_of_the_recession_function(case):
    """That prox is positively homogeneous, so it is the limit of prox(c v, c step) / c."""
    f, (v, step) = case.function, case.draw(3)
    near, far = (f.prox(c * v, c * step) / c for c in (1e30, 1e60))
    assert np.isfinite(far).all()
    assert_allclose(near, far, atol=1e-12)


@cases()
def test_arguments_are_unchanged_and_the_result_is_new(case):
    f, (v, step) = case.function, case.draw(4)
    v.flags.writeable = step.flags.writeable = False
    z = f.prox(v, step)
    assert z.shape == v.shape and z.flags.writeable and not np.shares_memory(z, v)
    assert f.value(v).shape == f.excess(v).shape == v.shape[1:]
    assert f.pool(step).shape == v.shape
    assert_allclose(f.tie(step), step, rtol=1e-14)


@cases()
def test_nan_is_passed_on(case):
    for entry in range(case.shape[0]):
        v, step = case.draw(entry)
        v[entry, 0] = np.nan
        with suppress(np.linalg.LinAlgError):
            assert np.isnan(case.function.prox(v, step)[:, 0]).any()
