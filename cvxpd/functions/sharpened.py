"""The exponential cone in the coordinates that its weighting gives it.

About the ray (0, 1, 1), let a = y, b = x and c = z - y - x. The cone is then c >= a phi(b / a), with
phi(r) = exp(r) - 1 - r, and near that ray it is the second-order cone 2ac >= b^2. As there, dividing a by k and
multiplying c by k makes the ray loose and its normal stiff. That changes this cone, to the one with the rays
P(r) = (1, kr, k^2 phi) and the normals D(r) = (k^2 (phi - r phi'), k phi', -1).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxpd.functions.base import Cone
from cvxpd.functions.roots import MAX_ITERATIONS, REACH, bracketed_step, from_last_roots
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks
from cvxpd.linalg.arrays import Array, clipped


@dataclass(frozen=True, eq=False)
class SharpenedExponentialCone(Cone):
    sharpness: Array

    name = "exponential cone"
    tied = True

    def prox(self, v: Array, step: Array) -> Array:
        return self.prox_with(step)(v)

    def prox_with(self, step: Array) -> Callable[[Array], Array]:
        return from_last_roots(_projection, np.zeros(step.shape[1]), self.sharpness)


@entrywise
def _projection(a: Array, b: Array, c: Array, k: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    of_normal, of_ray = b / (k * a), np.log1p(-b / (k * c))  # Where the products with D and with P are largest.
    inside = (a > 0) & (c >= k * k * a * (np.expm1(of_normal) - of_normal))
    polar = (c < 0) & (a - k * b + k * (b - k * c) * of_ray <= 0)
    flat = (a <= 0) & (b <= 0) & (c >= -k * b)
    curved = ~(inside | polar | flat)
    x, y, z = np.where(inside, a, 0.0), np.where(polar, 0.0, b), np.where(polar, 0.0, c)
    if np.any(curved):
        root = _root(a, b, c, k, r, curved)
        on_a, on_b, on_c = _on_surface(a, b, c, k, root)
        x, y, z = np.where(curved, on_a, x), np.where(curved, on_b, y), np.where(curved, on_c, z)
        r = np.where(curved, root, r)
    return x, y, z, r


def _root(a: Array, b: Array, c: Array, k: Array, r: Array, wanted: Marks) -> Array:
    r, upper = clipped(r, -REACH, REACH), REACH + 0 * k
    lower, last, before_last = -upper, 4 * upper, 4 * upper
    for _ in range(MAX_ITERATIONS):
        step = _newton_step(a, b, c, k, r)
        new, lower, upper, last, before_last, unsolved = bracketed_step(r, -step, 1.0, lower, upper, last, before_last)
        r, wanted = np.where(wanted, new, r), wanted & unsolved
        if not np.any(wanted):
            break
    return r


def _newton_step(a: Array, b: Array, c: Array, k: Array, r: Array) -> Array:
    """Towards the r for which the point is a sum of P and D, with coefficients that are not negative.

    Both are so on a single arc. Outside it the step is long, and only says on which side the arc lies.
    """
    p, q, d, e = _ray_and_normal(k, r)
    on_ray, on_normal = a + b * p + c * q, a * d + b * e - c
    of_ray, of_normal = b + c * e, b - a * p  # The signs of their derivatives.
    both_valleys = (a <= 0) & (c > 0)
    outside = (on_ray < 0) | (on_normal < 0) | (both_valleys & ((b * of_ray < 0) | (b * of_normal < 0)))
    side = np.where(both_valleys, b, np.where((a > 0) & ((on_normal < 0) | (c > 0)), of_normal, of_ray))
    ray, normal = 1 + p * p + q * q, 1 + d * d + e * e
    across = -a * (p + q * e) + b * (1 + q * d) + c * (e - p * d)
    turn = k * (on_ray * normal / ray + on_normal * np.exp(r) * ray / normal)
    return np.where(outside, np.copysign(1e3, side), across / turn)


def _on_surface(a: Array, b: Array, c: Array, k: Array, r: Array) -> tuple[Array, Array, Array]:
    """By P if r is positive, and otherwise by D, since that one turns slowly. The last ray is an edge of the cone."""
    (p, q, d, e), up = _ray_and_normal(k, r), r > 0
    x, y, z = np.where(up, 1.0, d), np.where(up, p, e), np.where(up, q, -1.0)
    size = np.maximum(a * x + b * y + c * z, 0.0) / (x * x + y * y + z * z)
    x, y, z = size * x, size * y, size * z
    x, y, z = np.where(up, x, a - x), np.where(up, y, b - y), np.where(up, z, c - z)
    on_edge = np.maximum(k * c - b, 0.0) / (1 + k * k)
    return np.maximum(x, 0.0), np.where(x < 0, -on_edge, y), np.where(x < 0, k * on_edge, z)


def _ray_and_normal(k: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    """P = (1, p, q) and D = (d, e, -1)."""
    slope = np.expm1(r)
    return k * r, k * k * (slope - r), k * k * (slope - r - r * slope), k * slope
