"""After any updates, a cone scaling maps its cone onto the one whose projection is used in its place."""

import pickle
from copy import deepcopy

import numpy as np
import pytest
from function_table import ALPHA_2, ALPHA_4

from cvxpd.functions.cones import ExponentialCone, PowerCone, PSDCone, SecondOrderCone
from cvxpd.functions.cones.exponential import BoostedExponentialCone
from cvxpd.functions.spectral import NegLogDet, NuclearNorm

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
    """S, the inverse of its adjoint and the function's image, after some stages near one point."""
    cone_scaling, v = function.cone_scaling(size, GROUPS), rng.standard_normal((size, GROUPS))
    for _ in range(4):
        cone_scaling.adapt(*split(function, v + 0.1 * rng.standard_normal(v.shape)), noise=0.2, pace=1.0)
    block_map, factors = cone_scaling.map, cone_scaling.diagonal
    if block_map is None:
        return (lambda u: factors * u), (lambda y: y / factors), function
    return (
        (lambda u: factors * block_map.apply(u)),
        (lambda y: block_map.dual().apply(y) / factors),
        function.under(block_map),
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", CONES)
def test_a_point_and_its_normal_stay_so(name, seed):
    """So S takes the cone into its image, and its inverse adjoint does so for the polar cone, so S is onto."""
    (cone, size), rng = CONES[name], np.random.default_rng(seed)
    forward, dual, mapped = trained(cone, size, rng)
    for _ in range(10):
        u, y = split(cone, rng.standard_normal((size, GROUPS)))
        image, normal = forward(u), dual(y)
        np.testing.assert_allclose(split(mapped, image + normal)[0], image, atol=1e-7 * np.abs(image + normal).max())
    a, b = rng.standard_normal((2, size, GROUPS))
    np.testing.assert_allclose((forward(a) * dual(b)).sum(axis=0), (a * b).sum(axis=0), atol=1e-9)
    assert np.abs(forward(a) - a).max() > 0.3


@pytest.mark.parametrize("seed", range(5))
def test_log_det_changes_by_a_constant(seed):
    function, rng = NegLogDet(4), np.random.default_rng(seed)
    forward, _, _ = trained(function, 10, rng)
    points = (split(function, rng.standard_normal((10, GROUPS)))[0] for _ in range(2))
    first, second = (function.value(forward(u)) - function.value(u) for u in points)
    np.testing.assert_allclose(first, second, atol=1e-8)
    assert np.abs(first).max() > 0.1


@pytest.mark.parametrize("name", ["second-order", "semidefinite"])
def test_what_stands_out_from_the_noise_is_drawn_towards_it(name):
    (cone, size), rng = CONES[name], np.random.default_rng(0)
    cone_scaling, (u, y) = cone.cone_scaling(size, GROUPS), split(cone, rng.standard_normal((size, GROUPS)))
    cone_scaling.adapt(u, y, noise=1e-6, pace=1.0)
    for before, after in (
        (u, cone_scaling.diagonal * cone_scaling.map.apply(u)),
        (y, cone_scaling.map.dual().apply(y) / cone_scaling.diagonal),
    ):
        assert np.linalg.norm(after) < np.linalg.norm(before) / 3


@pytest.mark.parametrize("spread", [0, 3, 12])
@pytest.mark.parametrize("most", [0, 3, 7])
def test_the_projection_on_a_boosted_exponential_cone_splits_any_point_into_a_member_and_a_normal(most, spread):
    rng, count = np.random.default_rng(most + spread), 2000
    k = np.exp(rng.uniform(-most, most, count))
    prox = BoostedExponentialCone(k).prox_with(np.ones((3, count)))
    for _ in range(2):  # The second search starts from roots that have nothing to do with it.
        v = rng.standard_normal((3, count)) * np.exp(rng.uniform(-spread, spread, (3, count)))
        v *= rng.random(v.shape) > 0.05
        u = prox(v)
        u, y = np.array([u, v - u]) / (np.linalg.norm(v, axis=0) + 1e-300)
        assert np.abs((u * y).sum(axis=0)).max() < 1e-12
        for r in np.r_[-np.geomspace(1e6, 1e-4, 60), np.geomspace(1e-4, 90, 60)]:
            ray = np.array([k / k, k * r, k * k * (np.expm1(r) - r)])
            normal = np.array([k * k * (np.expm1(r) - r * np.exp(r)), k * np.expm1(r), -k / k])
            assert ((ray * y).sum(axis=0) <= 1e-10 * np.linalg.norm(ray, axis=0)).all()
            assert ((normal * u).sum(axis=0) <= 1e-10 * np.linalg.norm(normal, axis=0)).all()


@pytest.mark.parametrize("name", ["second-order", "long second-order", "semidefinite", "exponential"])
def test_views_made_before_an_update_follow_it(name):
    (cone, size), rng = CONES[name], np.random.default_rng(0)
    cone_scaling = cone.cone_scaling(size, GROUPS)
    block_map, dual, image = cone_scaling.map, cone_scaling.map.dual(), cone.under(cone_scaling.map)
    cone_scaling.adapt(*split(cone, rng.standard_normal((size, GROUPS))), noise=0.01, pace=1.0)
    u, y = split(cone, rng.standard_normal((size, GROUPS)))
    assert np.abs(block_map.apply(u) - u).max() > 0.1
    np.testing.assert_allclose(split(image, block_map.apply(u) + dual.apply(y))[0], block_map.apply(u), atol=1e-9)


@pytest.mark.parametrize("function", [cone for cone, _ in CONES.values()] + [NegLogDet(4, 1e-9), NuclearNorm(2, 5)])
def test_a_function_survives_pickling(function):
    size = next((size for cone, size in CONES.values() if cone is function), 10)
    v = np.random.default_rng(0).standard_normal((size, GROUPS))
    for twin in pickle.loads(pickle.dumps(function)), deepcopy(function):
        assert (twin == function) == (not isinstance(function, PowerCone))
        np.testing.assert_array_equal(split(twin, v), split(function, v))


@pytest.mark.parametrize(
    "function",
    [
        PSDCone(3),
        NegLogDet(3),
        NuclearNorm(2, 3),
        ExponentialCone(),
        BoostedExponentialCone(np.ones(2)),
        PowerCone(ALPHA_4),
    ],
)
def test_groups_of_another_shape_are_refused(function):
    with pytest.raises(ValueError, match="5"):
        split(function, np.ones((5, 3)))
