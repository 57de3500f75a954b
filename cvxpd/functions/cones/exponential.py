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

from typing import Any

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void, clip, larger, smaller
from cython.cimports.cvxpd.core.storage import data, empty
from cython.cimports.cvxpd.core.vectors import fill
from cython.cimports.cvxpd.functions.cone_scaling import FADE, TILT_FADE, faded, imbalance, is_longer
from cython.cimports.cvxpd.functions.cones.exponential import RayAndNormal
from cython.cimports.cvxpd.functions.roots import MAX_ITERATIONS, REACH, bracket_from, bracketed_step
from cython.cimports.libc.math import asinh, copysign, exp, expm1, fabs, isnan, log, log1p

from cvxpd.functions.base import CompiledCone, Function
from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.scaling_maps import MatrixStack, ScalingMap

#: The most that a stage may change the tilt t, and the largest |t|. S has the entry exp(t), so more would reach a
#: distant ray at the price of the KKT matrix's condition.
TILT_STEP = cython.declare(cython.double, 2.0)
MOST_TILT = cython.declare(cython.double, 15.0)


class ExponentialCone(CompiledCone):
    """The closure of y exp(x / y) <= z with y > 0, for each group (x, y, z)."""

    name = "exponential cone"
    tied = True

    def cone_scaling(self, size: int, groups: int) -> ConeScaling:
        return ExponentialScaling(groups)

    def under(self, map: ScalingMap) -> Function:
        assert isinstance(map, ExponentialMap)
        return BoostedExponentialCone(map.boost)

    def memory_size(self, size: Size, groups: Size) -> Size:
        """The r at which each group's last search ended, and the next starts."""
        if size != 3:
            raise ValueError(f"An exponential cone has 3 entries, and not {size}.")
        return groups

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            _project(v[3 * g], v[3 * g + 1], v[3 * g + 2], memory + g, z + 3 * g)


class BoostedExponentialCone(CompiledCone):
    """The closure of c >= k^2 a phi(b / (ka)) with a > 0, for each group (a, b, c).

    Geometric programs need it. With only the tilt and one factor for each cone, most take 1.4 to 3 times as many
    iterations, and gate sizing 8 times.
    """

    name = "exponential cone"
    tied = True

    def __init__(self, boost: Array) -> None:
        #: The k of each group. The array is shared, so that the cone follows a scaling that changes it.
        self.boost = boost
        self._boosts = data(boost, boost.size)

    def __reduce__(self) -> tuple[Any, ...]:
        return BoostedExponentialCone, (self.boost,)

    @property
    def parameters(self) -> None:
        return None

    def memory_size(self, size: Size, groups: Size) -> Size:
        if size != 3 or groups != self.boost.size:
            raise ValueError(f"{self.boost.size} exponential cones do not fit {groups} groups of {size} entries.")
        return groups

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            _project_boosted(v[3 * g], v[3 * g + 1], v[3 * g + 2], self._boosts[g], memory + g, z + 3 * g)


class ExponentialMap(MatrixStack):
    """The 3 x 3 matrices that map exponential cones onto the boosted cones with the k in `boost`."""

    def __init__(self, groups: Size) -> None:
        MatrixStack.__init__(self, groups)
        self.boost = empty(groups)
        self.boosts = data(self.boost, groups)
        for g in range(groups):
            self.set(g, 0.0, 1.0)

    def set(self, group: Size, t: float, k: float) -> None:
        """The product of the three steps, and its inverse transpose."""
        S, dual, growth = self.matrices + 9 * group, self.duals + 9 * group, exp(t)
        _put(S, 0, 1 / k, 0)
        _put(S + 3, 1, -t, 0)
        _put(S + 6, -k, k * (t - 1), k / growth)
        _put(dual, k * t, k, k * growth)
        _put(dual + 3, 1, 0, growth)
        _put(dual + 6, 0, 0, growth / k)
        self.boosts[group] = k


class ExponentialScaling(ConeScaling):
    """The tilt follows the ray in use. That ray and its normal each get a factor, as in a second-order cone.

    k is the square root of the normal's factor over the ray's, and `factors` is their geometric mean.
    """

    def __init__(self, groups: Size) -> None:
        self._maps = ExponentialMap(groups)
        ConeScaling.__init__(self, 3, groups, self._maps)
        self._tilts = self.new_vector(groups)
        self._log_rays, self._log_normals = self.new_vector(groups), self.new_vector(groups)

    def update(self, u: Vector, y: Vector, noise: float, pace: float) -> Void:
        tiny, fade = noise / 1e3, FADE**pace
        # A large k is of use only while the ray stays at r = 0, so the tilt fades only in an update with pace > 1.
        tilt_fade = TILT_FADE ** larger(pace - 1, 0.0)
        for g in range(self.groups):
            point, normal, k = u + 3 * g, y + 3 * g, self._maps.boosts[g]
            # Both are exp(r) - 1 for the ray in use: one if u is along P(r), and the other if y is along D(r).
            by_point = (point[1] + point[2] / k) / (k * (point[0] + tiny))
            by_normal = normal[1] / (k * (tiny - normal[2]))
            r = log1p(by_point if is_longer(point, normal, 3) else by_normal)
            step = -TILT_STEP if isnan(r) else clip(r, -TILT_STEP, TILT_STEP)  # Below -1 the ray is the limit r = -inf.
            tilt = clip(tilt_fade * (self._tilts[g] + pace * step), -MOST_TILT, MOST_TILT)

            along_ray = log(imbalance(fabs(point[0]), fabs(normal[0]), noise))
            along_normal = log(imbalance(fabs(point[2]), fabs(normal[2]), noise))
            log_ray = faded(self._log_rays[g], along_ray, pace / 2, fade)
            log_normal = faded(self._log_normals[g], along_normal, pace / 2, fade)

            self._tilts[g], self._log_rays[g], self._log_normals[g] = tilt, log_ray, log_normal
            self._maps.set(g, tilt, exp((log_normal - log_ray) / 2))
            fill(self.factors + 3 * g, 3, exp((log_normal + log_ray) / 2))


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _project(x: float, y: float, z: float, last_root: Vector, projection: Vector) -> cython.void:
    """The projection onto the exponential cone."""
    if x > 0 and x * exp(y / x - 1) <= -z:  # In the polar cone.
        _put(projection, 0, 0, 0)
    elif (y > 0 and y * exp(x / y) <= z) or (x <= 0 and y <= 0):  # In the cone, or nearest to its flat face.
        _put(projection, x, y, z)
    else:
        r = _root(x, y, z, last_root[0] if last_root[0] else 0.5)
        if fabs(r) < REACH / 4:
            last_root[0] = r
        # The ray or the normal, whichever is nearer the z axis, is less sensitive to r.
        if r > 0:
            _split(x, y, z, r, 1, exp(r), True, projection)
        else:
            _split(x, y, z, 1, 1 - r, -exp(-r), False, projection)
    projection[1], projection[2] = larger(projection[1], 0.0), larger(projection[2], 0.0)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _root(x: float, y: float, z: float, start: float) -> float:
    """The r that splits the point into a (r, 1, exp(r)) in the cone and b (1, 1 - r, -exp(-r)) in its polar, a, b > 0.

    Newton's step is on the error in z, with a and b matching x and y. Growth is exponential, so asinh damps it.
    """
    lower = -REACH if x <= 0 else clip(1 - y / x, -REACH, REACH)
    upper = larger(REACH if y <= 0 else smaller(x / y, REACH), lower)
    bracket = bracket_from(smaller(larger(start, lower), upper), lower, upper)
    for _ in range(MAX_ITERATIONS):
        r, s = bracket.x, 1 - bracket.x
        determinant, growth = 1 - r * s, exp(r)
        a, b = (y - s * x) / determinant, (x - r * y) / determinant
        derivative = ((a * (1 + s * s) + b) * growth + (b * (1 + r * r) + a) / growth) / determinant
        if not bracketed_step(cython.address(bracket), asinh((a * growth - b / growth - z) / fabs(derivative)), 1.0):
            break
    return bracket.x


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _project_boosted(a: float, b: float, c: float, k: float, last_root: Vector, projection: Vector) -> cython.void:
    """The projection onto the boosted cone.

    The point's inner product with D(r) is largest at r = b / (ka), and that with P(r) at r = log(1 - b / (kc)).
    """
    if c < 0 and a - k * b + k * (b - k * c) * log1p(-b / (k * c)) <= 0:  # In the polar cone.
        _put(projection, 0, 0, 0)
    elif a > 0 and c >= 0 and c >= k * k * a * (expm1(b / (k * a)) - b / (k * a)):  # In the cone.
        _put(projection, a, b, c)
    elif a <= 0 and b <= 0 and c >= -k * b:  # Nearest to its flat face.
        _put(projection, 0, b, c)
    else:
        bracket = bracket_from(last_root[0], -REACH, REACH)
        for _ in range(MAX_ITERATIONS):
            if not bracketed_step(cython.address(bracket), -_boosted_newton_step(a, b, c, k, bracket.x), 1.0):
                break
        r = bracket.x
        last_root[0] = 0.0 if isnan(r) else r

        # The projection onto P(r) if r > 0, and otherwise along D(r), since that one is less sensitive to r.
        at = _ray_and_normal(k, r)
        if r > 0:
            _split(a, b, c, 1, at.p, at.q, True, projection)
        else:
            _split(a, b, c, at.d, at.e, -1, False, projection)
        if projection[0] < 0:  # The limit of the rays is the edge (0, -1, k).
            on_edge = larger(k * c - b, 0.0) / (1 + k * k)
            _put(projection, 0, -on_edge, k * on_edge)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _boosted_newton_step(a: float, b: float, c: float, k: float, r: float) -> float:
    """Newton's step on the point's component along P(r) x D(r), which vanishes at the r of the projection.

    The root that is wanted lies in the one interval of r in which the inner products with both P(r) and D(r) are
    non-negative. Outside it the step is ±1000, which only tells the bracket on which side that interval lies.
    """
    at = _ray_and_normal(k, r)
    p, q, d, e = at.p, at.q, at.d, at.e
    on_ray, on_normal = a + b * p + c * q, a * d + b * e - c
    of_ray, of_normal = b + c * e, b - a * p  # These have the signs of those two products' derivatives.
    if a <= 0 and c > 0:  # Both products have minima.
        if on_ray < 0 or on_normal < 0 or b * of_ray < 0 or b * of_normal < 0:
            return copysign(1e3, b)
    elif on_ray < 0 or on_normal < 0:
        return copysign(1e3, of_normal if a > 0 and (on_normal < 0 or c > 0) else of_ray)
    ray, normal = 1 + p * p + q * q, 1 + d * d + e * e
    across = -a * (p + q * e) + b * (1 + q * d) + c * (e - p * d)
    return across / (k * (on_ray * normal / ray + on_normal * exp(r) * ray / normal))


@cython.cfunc
@cython.nogil
@cython.inline
@cython.exceptval(check=False)
def _ray_and_normal(k: float, r: float) -> RayAndNormal:
    derivative = expm1(r)
    phi = derivative - r
    return RayAndNormal(p=k * r, q=k * k * phi, d=k * k * (phi - r * derivative), e=k * derivative)


@cython.cfunc
@cython.nogil
@cython.inline
@cython.exceptval(check=False)
def _split(x: float, y: float, z: float, a: float, b: float, c: float, onto: cython.bint, part: Vector) -> cython.void:
    """The projection of (x, y, z) onto the ray through (a, b, c), or else what that projection leaves."""
    size = larger(a * x + b * y + c * z, 0.0) / (a * a + b * b + c * c)
    if onto:
        _put(part, size * a, size * b, size * c)
    else:
        _put(part, x - size * a, y - size * b, z - size * c)


@cython.cfunc
@cython.nogil
@cython.inline
@cython.exceptval(check=False)
def _put(entries: Vector, first: float, second: float, third: float) -> cython.void:
    entries[0], entries[1], entries[2] = first, second, third
