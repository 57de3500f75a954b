"""The exponential cone y exp(x / y) <= z, its scaling, and the projection in the scaled coordinates.

Its boundary consists of the rays (r, 1, exp(r)) and a flat face. A projection splits a point into such a ray and the
normal there, which is a search for the one number r:
H. A. Friberg, "Projection onto the exponential cone: a univariate root-finding problem", 2023.

The cone has too few linear automorphisms to give a ray and its normal different penalties. So its scaling S maps it
onto another cone, in three steps:

1. The tilt (x, y, z) -> (x - ty, y, z / exp(t)), an automorphism that takes the ray r = t to r = 0, which is (0, 1, 1).
2. The coordinates a = y, b = x and c = z - y - x. The cone is then c >= a phi(b / a), with phi(r) = exp(r) - 1 - r.
   Near the ray (1, 0, 0) that is the rotated second-order cone 2ac >= b^2.
3. (a, b, c) -> (a / k, b, kc), which for that second-order cone would be a Lorentz boost. The penalty along the normal
   is then k^4 times that along the ray.

The image is the boosted cone c >= k^2 a phi(b / (ka)). It has the rays and the outward normals

    P(r) = (1, kr, k^2 phi(r))    and    D(r) = (k^2 (phi(r) - r phi'(r)), k phi'(r), -1).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxpd.functions.array_scaling import FADE, TILT_FADE, faded, imbalance, is_longer
from cvxpd.functions.base import Cone, Function
from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.functions.roots import MAX_ITERATIONS, REACH, bracketed_step, from_last_roots
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks
from cvxpd.linalg.arrays import Array, clipped
from cvxpd.linalg.scaling_maps import MatrixStack, ScalingMap

#: The most that a stage may change the tilt t, and the largest |t|. S has the entry exp(t), so more would reach a
#: distant ray at the price of the KKT matrix's condition.
TILT_STEP, MOST_TILT = 2.0, 15.0


class ExponentialCone(Cone):
    """The closure of y exp(x / y) <= z with y > 0, for each group (x, y, z)."""

    name = "exponential cone"
    tied = True

    def prox(self, v: Array, step: Array) -> Array:
        return self.prox_with(step)(v)

    def prox_with(self, step: Array) -> Callable[[Array], Array]:
        return from_last_roots(_projection, np.full(step.shape[1], 0.5))

    def cone_scaling(self, size: int, groups: int) -> ConeScaling:
        return ExponentialScaling(groups)

    def under(self, map: ScalingMap) -> Function:
        assert isinstance(map, ExponentialMap)
        return BoostedExponentialCone(map.boost)


@dataclass(frozen=True, eq=False)
class BoostedExponentialCone(Cone):
    """The closure of c >= k^2 a phi(b / (ka)) with a > 0, for each group (a, b, c).

    Geometric programs need it. With only the tilt and one factor for each cone, most take 1.4 to 3 times as many
    iterations, and gate sizing 8 times.
    """

    #: The k of each group.
    boost: Array

    name = "exponential cone"
    tied = True

    def prox(self, v: Array, step: Array) -> Array:
        return self.prox_with(step)(v)

    def prox_with(self, step: Array) -> Callable[[Array], Array]:
        return from_last_roots(_boosted_projection, np.zeros(step.shape[1]), self.boost)


class ExponentialMap(MatrixStack):
    """The 3 x 3 matrices that map exponential cones onto the boosted cones with these k."""

    boost: Array


class ExponentialScaling(ConeScaling):
    """The tilt follows the ray in use. That ray and its normal each get a factor, as in a second-order cone.

    k is the square root of the normal's factor over the ray's, and `factors` is their geometric mean.
    """

    map: ExponentialMap

    def __init__(self, groups: int) -> None:
        self._tilt, self._log_ray, self._log_normal = np.zeros((3, groups))
        self._matrices, self._duals = np.zeros((2, groups, 3, 3))
        super().__init__(3, groups, ExponentialMap(self._matrices, self._duals))
        self.map.boost = np.ones(groups)
        self._build()

    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        k, tiny = self.map.boost, noise / 1e3
        # Both are exp(r) - 1 for the ray in use: one if u is along P(r), and the other if y is along D(r).
        by_point = (u[1] + u[2] / k) / (k * (u[0] + tiny))
        by_normal = y[1] / (k * (tiny - y[2]))
        with np.errstate(invalid="ignore", divide="ignore"):  # At -1 and below, the ray is the limit r = -inf.
            r = np.log1p(np.where(is_longer(u, y), by_point, by_normal))
        step = clipped(np.where(np.isnan(r), -np.inf, r), -TILT_STEP, TILT_STEP)
        # A large k is of use only while the ray stays at r = 0, so the tilt fades only in an update with pace > 1.
        self._tilt = clipped(TILT_FADE ** max(pace - 1, 0) * (self._tilt + pace * step), -MOST_TILT, MOST_TILT)
        self._log_ray, self._log_normal = (
            faded(logarithm, np.log(imbalance(np.abs(u[row]), np.abs(y[row]), noise)), pace / 2, FADE**pace)
            for logarithm, row in ((self._log_ray, 0), (self._log_normal, 2))
        )
        self._build()

    def _build(self) -> None:
        """The product of the three steps, and its inverse transpose."""
        t, k = self._tilt, np.exp((self._log_normal - self._log_ray) / 2)
        growth, zero, one = np.exp(t), np.zeros(t.size), np.ones(t.size)
        matrices = [[zero, 1 / k, zero], [one, -t, zero], [-k, k * (t - 1), k / growth]]
        duals = [[k * t, k, k * growth], [one, zero, growth], [zero, zero, growth / k]]
        self._matrices[:], self._duals[:] = np.moveaxis(np.array([matrices, duals]), -1, 1)
        self.map.boost[:] = k
        self.diagonal[:] = np.exp((self._log_normal + self._log_ray) / 2)


@entrywise
def _projection(x: Array, y: Array, z: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    """The projection onto the exponential cone, by a search that starts at r, and the r at which that ended."""
    polar = (x > 0) & (x * np.exp(y / x - 1) <= -z)
    curved = ~(polar | ((y > 0) & (y * np.exp(x / y) <= z)) | ((x <= 0) & (y <= 0)))
    a, b, c = np.where(polar, 0.0, x), np.where(polar, 0.0, y), np.where(polar, 0.0, z)
    if np.any(curved):
        on_x, on_y, on_z, root = _onto_surface(x, y, z, r, curved)
        r = np.where(curved & (np.abs(root) < REACH / 4), root, r)
        a, b, c = np.where(curved, on_x, a), np.where(curved, on_y, b), np.where(curved, on_z, c)
    return a, np.maximum(b, 0.0), np.maximum(c, 0.0), r


def _onto_surface(x: Array, y: Array, z: Array, r: Array, wanted: Marks) -> tuple[Array, Array, Array, Array]:
    """Split the point into a (r, 1, exp(r)) in the cone and b (1, 1 - r, -exp(-r)) in its polar, with a, b > 0.

    Once r is known, it is projected on whichever of those rays is nearer the z axis, which is less sensitive to r.
    """
    lower = clipped(np.where(x <= 0, -REACH, 1 - y / x), -REACH, REACH)
    upper = np.maximum(np.minimum(np.where(y <= 0, REACH, x / y), REACH), lower)
    r = clipped(r, lower, upper)
    last, before_last = 2 * (upper - lower), 2 * (upper - lower)
    for _ in range(MAX_ITERATIONS):
        value = _damped_newton_step(r, x, y, z)
        r, lower, upper, last, before_last, unsolved = bracketed_step(r, value, 1.0, lower, upper, last, before_last)
        if not np.any(unsolved & wanted):
            break
    primal, growth = r > 0, np.exp(np.abs(r))
    a, b, c = np.where(primal, r, 1.0), np.where(primal, 1.0, 1 - r), np.where(primal, growth, -growth)
    size = np.maximum(a * x + b * y + c * z, 0.0) / (a * a + b * b + c * c)
    a, b, c = size * a, size * b, size * c
    return np.where(primal, a, x - a), np.where(primal, b, y - b), np.where(primal, c, z - c), r


def _damped_newton_step(r: Array, x: Array, y: Array, z: Array) -> Array:
    """Newton's step on the error in z, with a and b matching x and y. Growth is exponential, so arcsinh damps it."""
    s = 1 - r
    determinant = 1 - r * s
    a, b = (y - s * x) / determinant, (x - r * y) / determinant
    growth = np.exp(r)
    derivative = ((a * (1 + s * s) + b) * growth + (b * (1 + r * r) + a) / growth) / determinant
    return np.arcsinh((a * growth - b / growth - z) / np.abs(derivative))


@entrywise
def _boosted_projection(a: Array, b: Array, c: Array, k: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    """The projection onto the boosted cone, by a search that starts at r, and the r at which that ended."""
    # The r at which the point's inner products with D(r) and with P(r) are largest.
    of_normal, of_ray = b / (k * a), np.log1p(-b / (k * c))
    inside = (a > 0) & (c >= k * k * a * (np.expm1(of_normal) - of_normal))
    polar = (c < 0) & (a - k * b + k * (b - k * c) * of_ray <= 0)
    flat = (a <= 0) & (b <= 0) & (c >= -k * b)
    curved = ~(inside | polar | flat)
    x, y, z = np.where(inside, a, 0.0), np.where(polar, 0.0, b), np.where(polar, 0.0, c)
    if np.any(curved):
        root = _boosted_root(a, b, c, k, r, curved)
        on_a, on_b, on_c = _onto_boosted_surface(a, b, c, k, root)
        x, y, z = np.where(curved, on_a, x), np.where(curved, on_b, y), np.where(curved, on_c, z)
        r = np.where(curved, root, r)
    return x, y, z, r


def _boosted_root(a: Array, b: Array, c: Array, k: Array, r: Array, wanted: Marks) -> Array:
    r, upper = clipped(r, -REACH, REACH), REACH + 0 * k
    lower, last, before_last = -upper, 4 * upper, 4 * upper
    for _ in range(MAX_ITERATIONS):
        step = _boosted_newton_step(a, b, c, k, r)
        new, lower, upper, last, before_last, unsolved = bracketed_step(r, -step, 1.0, lower, upper, last, before_last)
        r, wanted = np.where(wanted, new, r), wanted & unsolved
        if not np.any(wanted):
            break
    return r


def _boosted_newton_step(a: Array, b: Array, c: Array, k: Array, r: Array) -> Array:
    """Newton's step on the point's component along P(r) x D(r), which vanishes at the r of the projection.

    The root that is wanted lies in the one interval of r in which the inner products with both P(r) and D(r) are
    non-negative. Outside it the step is ±1000, which only tells the bracket on which side that interval lies.
    """
    p, q, d, e = _ray_and_normal(k, r)
    on_ray, on_normal = a + b * p + c * q, a * d + b * e - c
    of_ray, of_normal = b + c * e, b - a * p  # These have the signs of those two products' derivatives.
    both_have_minima = (a <= 0) & (c > 0)
    outside = (on_ray < 0) | (on_normal < 0) | (both_have_minima & ((b * of_ray < 0) | (b * of_normal < 0)))
    side = np.where(both_have_minima, b, np.where((a > 0) & ((on_normal < 0) | (c > 0)), of_normal, of_ray))
    ray, normal = 1 + p * p + q * q, 1 + d * d + e * e
    across = -a * (p + q * e) + b * (1 + q * d) + c * (e - p * d)
    derivative = k * (on_ray * normal / ray + on_normal * np.exp(r) * ray / normal)
    return np.where(outside, np.copysign(1e3, side), across / derivative)


def _onto_boosted_surface(a: Array, b: Array, c: Array, k: Array, r: Array) -> tuple[Array, Array, Array]:
    """The projection onto P(r) if r > 0, and otherwise along D(r), since that one is less sensitive to r.

    A result with a < 0 is replaced by the projection onto the limit of the rays, the edge (0, -1, k).
    """
    p, q, d, e = _ray_and_normal(k, r)
    up = r > 0
    x, y, z = np.where(up, 1.0, d), np.where(up, p, e), np.where(up, q, -1.0)
    size = np.maximum(a * x + b * y + c * z, 0.0) / (x * x + y * y + z * z)
    x, y, z = size * x, size * y, size * z
    x, y, z = np.where(up, x, a - x), np.where(up, y, b - y), np.where(up, z, c - z)
    on_edge = np.maximum(k * c - b, 0.0) / (1 + k * k)
    return np.maximum(x, 0.0), np.where(x < 0, -on_edge, y), np.where(x < 0, k * on_edge, z)


def _ray_and_normal(k: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    """P = (1, p, q) and D = (d, e, -1)."""
    derivative = np.expm1(r)
    phi = derivative - r
    return k * r, k * k * phi, k * k * (phi - r * derivative), k * derivative
