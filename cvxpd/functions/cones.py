"""The second-order, exponential and power cones.

H. A. Friberg, "Projection onto the exponential cone: a univariate root-finding problem", 2023.
L. T. K. Hien, "Differential properties of Euclidean projection onto power cone", 2015.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from cvxpd.functions.base import Cone, Function
from cvxpd.functions.norms import TINY, lengths
from cvxpd.functions.roots import (
    MAX_ITERATIONS,
    REACH,
    bracketed_newton,
    bracketed_step,
    from_last_roots,
    positive_root,
)
from cvxpd.functions.sharpened import SharpenedExponentialCone
from cvxpd.functions.weighting import ConeScaling, ExponentialScaling, PowerScaling, SecondOrderScaling, Sharpening
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks
from cvxpd.linalg.arrays import Array, clipped
from cvxpd.linalg.maps import BlockMap


class SecondOrderCone(Cone):
    """|x|_2 <= t for each group (t, x)."""

    name = "second-order cone"
    tied = True

    def prox(self, v: Array, step: Array) -> Array:
        top, share = _second_order_projection(lengths(v[1:]), np.ascontiguousarray(v[0]))
        z = v * share
        z[0] = top
        return z

    def cone_scaling(self, size: int, groups: int) -> ConeScaling | None:
        return SecondOrderScaling(size, groups) if size > 1 else None

    def excess(self, z: Array) -> Array:
        t, length = z[0], lengths(z[1:])
        return np.maximum(length - t, 0.0) / np.maximum(np.maximum(length, np.abs(t)), 1.0)


class ExponentialCone(Cone):
    """The closure of y exp(x / y) <= z with y > 0, for each group (x, y, z)."""

    name = "exponential cone"
    tied = True

    def prox(self, v: Array, step: Array) -> Array:
        return self.prox_with(step)(v)

    def prox_with(self, step: Array) -> Callable[[Array], Array]:
        return from_last_roots(_exponential_projection, np.full(step.shape[1], 0.5))

    def cone_scaling(self, size: int, groups: int) -> ConeScaling:
        return ExponentialScaling(groups)

    def under(self, map: BlockMap) -> Function:
        assert isinstance(map, Sharpening)
        return SharpenedExponentialCone(map.sharpness)


@dataclass(frozen=True, eq=False)
class PowerCone(Cone):
    """prod(w^alpha) >= |z| with w >= 0, for each group (w, z). Each column of `alpha` is positive and sums to one."""

    alpha: Array

    name = "power cone"
    tied = True

    @property
    def structure(self) -> tuple[object, ...]:
        return self.name, self.alpha

    def tie(self, weights: Array) -> Array:
        """Scaling each w, and z by their weighted geometric mean, takes the cone onto itself."""
        logs = np.log(weights)
        mismatch = logs[-1] - (self.alpha * logs[:-1]).sum(axis=0)
        logs[:-1] += mismatch / len(logs)
        logs[-1] -= mismatch * (1 - 1 / len(logs))
        return np.exp(logs)

    def cone_scaling(self, size: int, groups: int) -> ConeScaling:
        return PowerScaling(self.alpha)

    def prox(self, v: Array, step: Array) -> Array:
        unit = np.sqrt(step / step[-1])
        return unit * self._project(v / unit)

    def _project(self, v: Array) -> Array:
        w, z = v[:-1], v[-1]
        height = np.abs(z)
        relative = w / height
        negative = w.max(axis=0) < 0
        # By how much, in logarithms, |z| is too large for the cone or, if w is negative, for its polar.
        gap = -(self.alpha * np.log(np.where(negative, -relative / self.alpha, np.maximum(relative, 0.0)))).sum(axis=0)
        flat = height <= 1e-17 * np.abs(w).max(axis=0)
        projection = np.maximum(v, 0.0)
        projection[-1] = np.where((gap <= 0) & ~negative, z, 0.0)
        curved = np.flatnonzero(~(flat | (gap <= 0)))
        if curved.size:
            parts = (part.take(curved, axis=-1) for part in (relative, self.alpha, gap))
            projection[:-1, curved], projection[-1, curved] = _onto_power_surface(*parts)
            projection[:-1, curved] *= height[curved]
            projection[-1, curved] *= z[curved]
        return projection


@entrywise
def _second_order_projection(length: Array, t: Array) -> tuple[Array, Array]:
    """The new t, and the share of x that is kept."""
    height = np.maximum(0.5 * (t + length), 0.0)
    return np.maximum(height, t), np.minimum(height, length) / np.maximum(length, TINY)


@entrywise
def _exponential_projection(x: Array, y: Array, z: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    polar = (x > 0) & (x * np.exp(y / x - 1) <= -z)
    curved = ~(polar | ((y > 0) & (y * np.exp(x / y) <= z)) | ((x <= 0) & (y <= 0)))
    a, b, c = np.where(polar, 0.0, x), np.where(polar, 0.0, y), np.where(polar, 0.0, z)
    if np.any(curved):
        on_x, on_y, on_z, root = _onto_exponential_surface(x, y, z, r, curved)
        r = np.where(curved & (np.abs(root) < REACH / 4), root, r)
        a, b, c = np.where(curved, on_x, a), np.where(curved, on_y, b), np.where(curved, on_z, c)
    return a, np.maximum(b, 0.0), np.maximum(c, 0.0), r


def _onto_exponential_surface(
    x: Array, y: Array, z: Array, r: Array, wanted: Marks
) -> tuple[Array, Array, Array, Array]:
    """Split the point into a (r, 1, exp(r)) in the cone and b (1, 1 - r, -exp(-r)) in its polar, with a, b > 0.

    Once r is known, it is projected on whichever of those rays is nearer the z axis, since that one turns slowly.
    """
    lower = clipped(np.where(x <= 0, -REACH, 1 - y / x), -REACH, REACH)
    upper = np.maximum(np.minimum(np.where(y <= 0, REACH, x / y), REACH), lower)
    r, last, before_last = clipped(r, lower, upper), 2 * (upper - lower), 2 * (upper - lower)
    for _ in range(MAX_ITERATIONS):
        value = _exponential_equation(r, x, y, z)
        r, lower, upper, last, before_last, unsolved = bracketed_step(r, value, 1.0, lower, upper, last, before_last)
        if not np.any(unsolved & wanted):
            break
    primal, growth = r > 0, np.exp(np.abs(r))
    a, b, c = np.where(primal, r, 1.0), np.where(primal, 1.0, 1 - r), np.where(primal, growth, -growth)
    size = np.maximum(a * x + b * y + c * z, 0.0) / (a * a + b * b + c * c)
    a, b, c = size * a, size * b, size * c
    return np.where(primal, a, x - a), np.where(primal, b, y - b), np.where(primal, c, z - c), r


def _exponential_equation(r: Array, x: Array, y: Array, z: Array) -> Array:
    """Newton's step on the error in z, with a and b matching x and y. Growth is exponential, so arcsinh damps it."""
    s = 1 - r
    determinant = 1 - r * s
    a, b = (y - s * x) / determinant, (x - r * y) / determinant
    growth = np.exp(r)
    slope = ((a * (1 + s * s) + b) * growth + (b * (1 + r * r) + a) / growth) / determinant
    return np.arcsinh((a * growth - b / growth - z) / np.abs(slope))


def _onto_power_surface(w: Array, alpha: Array, gap: Array) -> tuple[Array, Array]:
    """Project (w, 1) to (u, r), where u (u - w) = alpha r (1 - r) and prod(u^alpha) = r.

    The unknown is the logit of r. A small gap puts r near 0 or 1, and linearising there gives the start.
    """
    margin = gap / (1 + ((alpha / w) ** 2).sum(axis=0))
    start = np.where(gap < 1, np.copysign(np.minimum(-np.log(margin), REACH), w[0]), 0.0)
    reach = np.full(gap.size, 3 * REACH)
    logit = bracketed_newton(_power_equation, start, -reach, reach, w, alpha)
    r = expit(logit)
    return positive_root(w, alpha * (r * expit(-logit))), r


def _power_equation(logit: Array, w: Array, alpha: Array) -> tuple[Array, Array]:
    """log r - sum(alpha log u), taken as zero once it is lost in rounding or the root is out of reach."""
    r, rest = expit(logit), expit(-logit)
    product = alpha * (r * rest)
    u = positive_root(w, product)
    squares = u * u
    error = (alpha * np.log(r / u)).sum(axis=0)
    slope = (alpha * (rest * squares + r * product) / (squares + product)).sum(axis=0)
    return error * ((np.abs(error) > 1e-14) & (np.sign(error) * logit > -REACH)), slope
