"""Whatever a weighting has been shown, it takes its cone onto itself."""

import numpy as np
import pytest
from function_table import ALPHA_2, ALPHA_4

from cvxpd.functions.cones import ExponentialCone, PowerCone, SecondOrderCone
from cvxpd.functions.spectral import NegLogDet, PSDCone

GROUPS = 6
CONES = {
    "short second-order": (SecondOrderCone(), 2),
    "second-order": (SecondOrderCone(), 4),
    "long second-order": (SecondOrderCone(), 30),
    "semidefinite": (PSDCone(4), 10),
    "exponential": (ExponentialCone(), 3),
    "power": (PowerCone(ALPHA_2), 3),
    "long power": (PowerCone(ALPHA_4), 5),
}


def split(function, v):
    """A point and a subgradient there."""
    u = function.prox(v, np.ones(v.shape))
    return u, v - u


def trained(function, size, rng):
    """G and the inverse of its adjoint, after some stages near one point."""
    weighting, v = function.weighting(size, GROUPS), rng.standard_normal((size, GROUPS))
    for _ in range(4):
        weighting.adapt(*split(function, v + 0.1 * rng.standard_normal(v.shape)), noise=0.2, pace=1.0)
    own, factors = weighting.map, weighting.factors
    if own is None:
        return (lambda u: factors * u), (lambda y: y / factors)
    return (lambda u: factors * own.apply(u)), (lambda y: own.dual().apply(y) / factors)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", CONES)
def test_a_point_and_its_normal_stay_so(name, seed):
    """So G takes the cone into itself, and its inverse adjoint does the same for the polar cone, which makes G onto."""
    (cone, size), rng = CONES[name], np.random.default_rng(seed)
    forward, dual = trained(cone, size, rng)
    for _ in range(10):
        u, y = split(cone, rng.standard_normal((size, GROUPS)))
        image, normal = forward(u), dual(y)
        np.testing.assert_allclose(split(cone, image + normal)[0], image, atol=1e-7 * np.abs(image + normal).max())
    a, b = rng.standard_normal((2, size, GROUPS))
    np.testing.assert_allclose((forward(a) * dual(b)).sum(axis=0), (a * b).sum(axis=0), atol=1e-9)
    assert np.abs(forward(a) - a).max() > 0.3


@pytest.mark.parametrize("seed", range(5))
def test_log_det_changes_by_a_constant(seed):
    function, rng = NegLogDet(4), np.random.default_rng(seed)
    forward, _ = trained(function, 10, rng)
    points = (split(function, rng.standard_normal((10, GROUPS)))[0] for _ in range(2))
    first, second = (function.value(forward(u)) - function.value(u) for u in points)
    np.testing.assert_allclose(first, second, atol=1e-8)
    assert np.abs(first).max() > 0.1


@pytest.mark.parametrize("name", ["second-order", "semidefinite"])
def test_what_stands_out_from_the_noise_is_drawn_towards_it(name):
    (cone, size), rng = CONES[name], np.random.default_rng(0)
    weighting, (u, y) = cone.weighting(size, GROUPS), split(cone, rng.standard_normal((size, GROUPS)))
    weighting.adapt(u, y, noise=1e-6, pace=1.0)
    for before, after in (
        (u, weighting.factors * weighting.map.apply(u)),
        (y, weighting.map.dual().apply(y) / weighting.factors),
    ):
        assert np.linalg.norm(after) < np.linalg.norm(before) / 3
