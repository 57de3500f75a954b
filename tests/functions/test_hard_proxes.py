"""Regimes and code paths that small random arguments do not reach."""

import numpy as np
import pytest
from function_table import complementary, in_dual_exponential, in_exponential, power_conditions
from numpy.testing import assert_allclose
from scipy.special import wrightomega

from cvxpd.functions.cones import ExponentialCone, PowerCone, PSDCone, SecondOrderCone
from cvxpd.functions.entropy import LogSumExp, NegEntropy, RelativeEntropy
from cvxpd.functions.norms import Ball, Max, NormInBall
from cvxpd.functions.spectral import NuclearNorm
from cvxpd.functions.variation import TotalVariation
from cvxpd.linalg.packing import pack, unpack

COUNT = 3000
ALPHAS = [np.random.default_rng(k).dirichlet(np.ones(k), COUNT).T for k in (2, 4)]
CONES = [
    pytest.param(ExponentialCone(), 3, complementary(in_exponential, in_dual_exponential), id="exponential"),
    *(pytest.param(PowerCone(a), len(a) + 1, power_conditions(a), id=f"power {len(a)}") for a in ALPHAS),
]


def scattered(rng, shape, decades):
    """Entries of either sign and many sizes, a few of them zero."""
    return rng.normal(size=shape) * 10 ** rng.uniform(-decades, decades, shape) * (rng.random(shape) > 0.03)


@pytest.mark.parametrize(("cone", "size", "optimal"), CONES)
@pytest.mark.parametrize("decades", [0, 3, 20])
def test_cones_are_accurate_far_from_and_close_to_their_boundaries(cone, size, optimal, decades):
    rng = np.random.default_rng(decades)
    v, step, nudge = scattered(rng, (size, COUNT), decades), np.ones((size, COUNT)), 10 ** rng.uniform(-17, 0, COUNT)
    z = cone.prox(v, step)
    for point in v, z + nudge * (v - z), nudge * z + (v - z):
        unit = point / np.abs(point).max(axis=0, initial=1e-300)
        for scale in 1e-12, 1.0, 1e30:
            projection = cone.prox(scale * unit, step) / scale
            assert optimal(cone, projection, unit - projection, 1e-12).all()


@pytest.mark.parametrize("alpha", ALPHAS, ids=len)
def test_power_cones_take_few_iterations(alpha):
    v = np.random.default_rng(0).normal(size=(len(alpha) + 1, COUNT))
    steps = [PowerCone(alpha[:, [g]]).newton_steps(v[:, [g]]) for g in range(COUNT)]
    assert max(steps) <= 16 and COUNT < sum(steps) <= 6 * COUNT


@pytest.mark.parametrize(("cone", "size", "optimal"), CONES)
@pytest.mark.parametrize("decades", [0, 3, 20])
def test_cones_are_as_accurate_from_the_roots_of_unrelated_points(cone, size, optimal, decades):
    rng, prox = np.random.default_rng(decades), cone.prox_with(np.ones((size, COUNT)))
    prox(np.full((size, COUNT), np.nan))
    for _ in range(4):
        v = scattered(rng, (size, COUNT), decades)
        v /= np.abs(v).max(axis=0, initial=1e-300)
        projection = prox(v)
        assert optimal(cone, projection, v - projection, 1e-12).all()


def test_the_omega_in_the_prox_of_entropy_agrees_with_scipy():
    v = np.concatenate([np.linspace(-599, 100, 29_000), np.logspace(0, 200, 1000)])[None]
    assert_allclose(NegEntropy().prox(v, np.ones(v.shape)), wrightomega(v - 1), rtol=1e-14)


@pytest.mark.parametrize("decades", [1, 6, 12])
def test_relative_entropy_recovers_points_of_any_size(decades):
    rng = np.random.default_rng(decades)
    z, step = 10 ** rng.uniform(-decades, decades, (2, 2, COUNT))
    v = z + step * np.array([1 + np.log(z[0] / z[1]), -z[0] / z[1]])
    error = (RelativeEntropy().prox(v, step) - z) / np.sqrt(step)
    assert (np.abs(error) <= 1e-12 * ((np.abs(v) + z) / np.sqrt(step)).max(axis=0)).all()


@pytest.mark.parametrize("shape", [(2, COUNT), (COUNT, 1)])
@pytest.mark.parametrize("step_scale", [1e-12, 1.0, 1e6])
def test_log_sum_exp_recovers_points_with_scattered_steps(shape, step_scale):
    rng = np.random.default_rng(0)
    z, step = scattered(rng, shape, 1), step_scale * 10 ** rng.uniform(-3, 3, shape)
    v = z + step * LogSumExp().gradient(z)
    assert (np.abs(LogSumExp().prox(v, step) - z) <= 1e-12 * (np.abs(v) + step).max(axis=0)).all()


def test_log_sum_exp_recedes_to_the_maximum():
    v, step = np.random.default_rng(0).uniform(0.1, 3, (2, 50, 4))
    assert_allclose(LogSumExp().prox(1e30 * v, 1e30 * step) / 1e30, Max().prox(v, step), atol=1e-12)


def test_total_variation_is_optimal_on_a_long_chain():
    rng = np.random.default_rng(0)
    v, weights, penalties = rng.normal(size=4000).cumsum(), 10 ** rng.uniform(-2, 2, 4000), 5 * rng.random(4000)
    penalties[-1] = 0
    z = TotalVariation(penalties[:-1]).prox(v[:, None], 1 / weights[:, None]).ravel()
    force, jumps = (weights * (z - v)).cumsum(), np.flatnonzero(np.diff(z))
    assert (np.abs(force) <= penalties + 1e-9).all()
    assert_allclose(force[jumps], (penalties[:-1] * np.sign(np.diff(z)))[jumps], atol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 50])
def test_total_variation_with_huge_steps_gives_the_weighted_mean(size):
    v, step = np.random.default_rng(0).uniform(0.1, 3, (2, size, 1))
    z = TotalVariation(np.ones(size - 1)).prox(v, 1e30 * step)
    assert_allclose(z, np.average(v, weights=1 / step), rtol=1e-12)


@pytest.mark.parametrize("side", [50, 70])
@pytest.mark.parametrize("positive", [0, 1, 4, 25, 47, 50, 67, 70])
@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize("scale", [1e-40, 1.0, 1e40])
def test_large_semidefinite_projection_at_every_rank(side, positive, repeated, scale):
    rng = np.random.default_rng(positive)
    vectors = np.linalg.qr(rng.normal(size=(side, side)))[0]
    values = np.where(np.arange(side) < positive, 1, -1) * (1 if repeated else 10 ** rng.uniform(-9, 0, side))
    v, expected = (pack((vectors * spectrum @ vectors.T)[None]) for spectrum in (values, np.maximum(values, 0)))
    assert_allclose(PSDCone(side).prox(scale * v, np.ones(v.shape)) / scale, expected, atol=1e-13)


@pytest.mark.parametrize("diagonal", [np.zeros(60), np.arange(60.0)[::-1] - 56.5, np.arange(60.0) % 3 - 1])
def test_large_semidefinite_projection_of_a_diagonal_matrix(diagonal):
    v = pack(np.diag(diagonal)[None])
    assert_allclose(PSDCone(60).prox(v, np.ones(v.shape)), np.maximum(v, 0), atol=1e-13)


@pytest.mark.parametrize("shape", [(50, 50), (40, 70), (70, 40), (60, 70), (70, 60)])
@pytest.mark.parametrize("threshold", [1e-9, 1e-5, 2e-4, 0.1, 0.5, 2.0])
def test_large_nuclear_prox_at_every_threshold(shape, threshold):
    rng, values = np.random.default_rng(0), np.logspace(0, -10, 40)
    left, right = (np.linalg.qr(rng.normal(size=(side, 40)))[0] for side in shape)
    v, expected = (
        (left * spectrum @ right.T).reshape(-1, 1) for spectrum in (values, np.maximum(values - threshold, 0))
    )
    assert_allclose(NuclearNorm(*shape).prox(v, np.full(v.shape, threshold)), expected, atol=1e-12)


@pytest.mark.parametrize(("function", "size"), [(PSDCone(40), 820), (NuclearNorm(40, 40), 1600)])
def test_large_matrices_with_nan_are_refused(function, size):
    with pytest.raises(np.linalg.LinAlgError):
        function.prox(np.full((size, 1), np.nan), np.ones((size, 1)))


def test_packing_keeps_order_and_inner_products():
    matrix = np.array([[[1.0, 2, 3], [2, 4, 5], [3, 5, 6]]])
    assert_allclose(pack(matrix).ravel() ** 2, [1, 8, 18, 16, 50, 36])
    assert_allclose(unpack(pack(matrix)), matrix)


def test_semidefinite_steps_come_from_a_diagonal():
    column = np.array([[1.0], [7], [25]])
    assert_allclose(PSDCone(2).tie(column).ravel(), [1, 5, 25])
    assert_allclose(PSDCone(2).pool(column).ravel(), [4, 8, 16])


@pytest.mark.parametrize(
    ("function", "groups", "excess"),
    [
        (Ball(), [[3, 4], [0.3, 0.4]], [4, 0]),
        (NormInBall(np.array([2.0, 6, 0])), [[3, 4], [3, 4], [0, 0]], [1.5, 0, 0]),
        (SecondOrderCone(), [[1, 3, 4], [6, 3, 4], [-10, 3, 4], [0, 0.3, 0.4]], [0.8, 0, 1.5, 0.5]),
        (PSDCone(2), [[4, 0, -2], [1, 0, 1], [0.1, 0, -0.2]], [0.5, 0, 0.2]),
    ],
    ids=lambda part: getattr(part, "name", ""),
)
def test_excess(function, groups, excess):
    assert_allclose(function.excess(np.array(groups, float).T), excess)
