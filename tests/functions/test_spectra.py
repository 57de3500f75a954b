"""The functions of a matrix's spectrum agree with NumPy's decompositions, at each size that has its own code."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxpd.functions.cones import PSDCone
from cvxpd.functions.spectral import NegLogDet, NuclearNorm
from cvxpd.linalg.packing import pack, unpack

SIDES = [1, 2, 3, 5, 12, 17, 56, 57, 90]


def awkward(side):
    """Symmetric matrices: random, of low rank, graded both ways, clustered, sparse, Wilkinson's and trivial ones."""
    rng = np.random.default_rng(side)
    A, Q = rng.normal(size=(side, side)), np.linalg.qr(rng.normal(size=(side, side)))[0]
    grades, sparse = np.geomspace(1, 1e-90, side), A * (rng.random(A.shape) < 2 / side)
    low_rank, bands = A[:, :2] @ A[:, :2].T, np.eye(side, k=1) + np.eye(side, k=-1)
    graded = (A + A.T) * np.outer(grades, grades)
    clustered = Q * (rng.choice([-1, 1], side) + 1e-14 * rng.normal(size=side)) @ Q.T
    wilkinson = np.diag(np.abs(np.arange(side) - side // 2) - 3.0) + bands
    trivial = np.zeros(A.shape), np.ones(A.shape), -np.eye(side), bands
    return np.array(
        [A + A.T, low_rank, -low_rank, graded, graded[::-1, ::-1], clustered, sparse + sparse.T, wilkinson, *trivial]
    )


def mapped(matrices, function):
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[:, None] @ vectors.mT


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("scale", [1e-250, 1.0, 1e250])
def test_semidefinite_projection_and_excess(side, scale):
    matrices, cone = awkward(side), PSDCone(side)
    v = scale * pack(matrices)
    expected = mapped(matrices, lambda values: np.maximum(values, 0))
    assert_allclose(unpack(cone.prox(v, np.ones(v.shape))) / scale, expected, atol=2e-14 * side)
    reach = np.maximum(-np.linalg.eigvalsh(matrices)[:, 0], 0)
    sizes = np.abs(scale * matrices).max(axis=(1, 2), initial=1.0)
    assert_allclose(cone.excess(v) * sizes / scale, reach, atol=2e-14 * side)


@pytest.mark.parametrize("side", SIDES)
def test_log_det(side):
    matrices, function = awkward(side), NegLogDet(side)
    v = pack(matrices)
    expected = mapped(matrices, lambda values: (values + np.sqrt(values**2 + 4)) / 2)
    assert_allclose(unpack(function.prox(v, np.ones(v.shape))), expected, atol=2e-14 * side)
    assert_allclose(function.value(pack(expected)), -np.linalg.slogdet(expected)[1], atol=1e-10)
    assert (function.value(-pack(expected)) == np.inf).all()


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (3, 5), (20, 18), (5, 400), (400, 40), (60, 70), (90, 60)])
@pytest.mark.parametrize("threshold", [1e-9, 0.8, 1e3])
def test_nuclear_norm(shape, threshold):
    matrices, function = np.random.default_rng(0).normal(size=(3, *shape)), NuclearNorm(*shape)
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    v, expected = matrices.reshape(3, -1).T, left * np.maximum(values - threshold, 0)[:, None] @ right
    assert_allclose(function.prox(v, np.full(v.shape, threshold)), expected.reshape(3, -1).T, atol=1e-12)
    assert_allclose(function.value(v), values.sum(axis=1), rtol=1e-13)


@pytest.mark.parametrize("side", [1, 4, 60])
@pytest.mark.parametrize("entry", [np.nan, np.inf, -np.inf])
def test_an_entry_that_is_not_finite_has_no_prox_and_passes_no_test(side, entry):
    packed, full = pack(np.eye(side)[None]), np.eye(side).reshape(-1, 1)
    packed[-1] = full[-1] = entry
    for function, v in (PSDCone(side), packed), (NegLogDet(side), packed), (NuclearNorm(side, side), full):
        with pytest.raises(np.linalg.LinAlgError):
            function.prox(v, np.ones(v.shape))
        assert not np.isfinite(function.value(v) + function.excess(v)).any()
