"""The power cone prod(w^alpha) >= |z|, and its diagonal scaling.

L. T. K. Hien, "Differential properties of Euclidean projection onto power cone", 2015.
"""

from typing import Any

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void, clip, larger, smaller
from cython.cimports.cvxpd.core.storage import as_doubles, data, zeros
from cython.cimports.cvxpd.functions.cone_scaling import TILT_FADE, is_longer
from cython.cimports.cvxpd.functions.roots import MAX_ITERATIONS, REACH, bracket_from, bracketed_step, positive_root
from cython.cimports.libc.math import INFINITY, copysign, exp, fabs, isnan, log, sqrt

from cvxpd.functions.base import CompiledCone
from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.linalg.arrays import Array

#: The most that a stage may change an entry of the tilt t, and the largest entry in all. More reaches a distant ray
#: sooner, and follows a wrong one further.
TILT_STEP = cython.declare(cython.double, 1.0)
MOST_TILT = cython.declare(cython.double, 10.0)


class PowerCone(CompiledCone):
    """prod(w^alpha) >= |z| with w >= 0, for each group (w, z). Each column of `alpha` is positive and sums to one."""

    name = "power cone"
    tied = True

    def __init__(self, alpha: Array) -> None:
        self.alpha = alpha
        self._exponents = self.hold(alpha.T, alpha.size)

    def __reduce__(self) -> tuple[Any, ...]:
        return PowerCone, (self.alpha,)

    @property
    def parameters(self) -> None:
        return None

    @property
    def structure(self) -> tuple[object, ...]:
        return self.name, self.alpha

    def cone_scaling(self, size: int, groups: int) -> ConeScaling:
        return PowerScaling(self.alpha)

    def memory_size(self, size: Size, groups: Size) -> Size:
        """The root of each group's last search, and two groups of scratch."""
        if self.alpha.shape != (size - 1, groups):
            raise ValueError(f"Exponents of shape {self.alpha.shape} do not fit {groups} power cones of size {size}.")
        return groups + 2 * size

    def tie_in_place(self, weights: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        """Scaling each w, and z by their weighted geometric mean, maps the cone onto itself."""
        for g in range(groups):
            group, alpha = weights + g * size, self._exponents + g * (size - 1)
            mismatch = 0.0
            for i in range(size - 1):
                mismatch += alpha[i] * log(group[size - 1] / group[i])
            factor = exp(mismatch / size)
            for i in range(size - 1):
                group[i] *= factor
            group[size - 1] *= exp(mismatch / size - mismatch)

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        self._project(v, step, z, size, groups, memory)

    def newton_steps(self, v: Array) -> int:
        """How many steps a projection of these groups takes in all, without a warm start."""
        size, groups = v.shape
        memory, given = zeros(self.memory_size(size, groups)), as_doubles(v.T)
        z, step = zeros(v.size), zeros(v.size) + 1
        return self._project(
            data(given, v.size), data(step, v.size), data(z, v.size), size, groups, data(memory, memory.size)
        )

    def _project(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Size:
        """In the units sqrt(step), which leave the cone as it is. Returns the number of Newton's steps."""
        last, unit, w = size - 1, memory + groups, memory + groups + size
        steps: Size = 0
        for g in range(groups):
            given, projection, alpha = v + g * size, z + g * size, self._exponents + g * last
            height, highest, widest = fabs(given[last]), -INFINITY, 0.0
            for i in range(last):
                unit[i] = sqrt(step[g * size + i] / step[g * size + last])
                w[i] = given[i] / unit[i]
                highest, widest = larger(highest, w[i]), larger(widest, fabs(w[i]))

            # By how much, in logarithms, |z| is too large for the cone or, if w is negative, for its polar.
            gap = 0.0
            negative: cython.bint = highest < 0
            for i in range(last):
                w[i] /= height
                gap -= alpha[i] * log(-w[i] / alpha[i] if negative else larger(w[i], 0.0))

            if gap <= 0 or height <= 1e-17 * widest:
                for i in range(last):
                    projection[i] = larger(given[i], 0.0)
                projection[last] = given[last] if gap <= 0 and not negative else 0.0
            else:
                steps += _onto_surface(w, alpha, last, gap, memory + g)
                for i in range(last):
                    projection[i] = unit[i] * (height * w[i])
                projection[last] = given[last] * w[last]
        return steps


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _onto_surface(w: Vector, alpha: Vector, count: Size, gap: float, last_root: Vector) -> Size:
    """Project (w, 1) in place to (u, r), where u (u - w) = alpha r (1 - r) and prod(u^alpha) = r. Count the steps.

    The unknown is the logit of r. A small gap puts r near 0 or 1, and linearising there gives a start. The last root
    is a better one, unless the gap is very small.
    """
    start = last_root[0]
    if gap < (0.01 if start else 1.0):
        slope = 1.0
        for i in range(count):
            slope += (alpha[i] / w[i]) ** 2
        start = copysign(smaller(-log(gap / slope), REACH), w[0])

    bracket = bracket_from(start, -3 * REACH, 3 * REACH)
    steps: Size = 0
    while steps < MAX_ITERATIONS:
        steps += 1
        odds = exp(-bracket.x)
        r, rest = 1 / (1 + odds), odds / (1 + odds)
        # The error is log r - sum(alpha log u). It is taken as zero once it is lost in rounding or the root is out of
        # reach.
        error, derivative = 0.0, 0.0
        for i in range(count):
            product = alpha[i] * (r * rest)
            u = positive_root(w[i], product)
            error += alpha[i] * log(r / u)
            derivative += alpha[i] * (rest * u * u + r * product) / (u * u + product)
        if fabs(error) <= 1e-14 or copysign(1.0, error) * bracket.x <= -REACH:
            error *= 0
        if not bracketed_step(cython.address(bracket), error, derivative):
            break

    last_root[0] = bracket.x if fabs(bracket.x) < REACH / 4 else 0.0
    odds = exp(-bracket.x)
    w[count] = r = 1 / (1 + odds)
    for i in range(count):
        w[i] = positive_root(w[i], alpha[i] * (r * (odds * r)))
    return steps


class PowerScaling(ConeScaling):
    """S is the tilt (w, z) -> (exp(t) w, z) with alpha't = 0, which maps the cone onto itself and is diagonal.

    t moves so that the ray in use has a w along sqrt(alpha), where the normal's w is parallel to it. No tilt raises the
    penalty along the normal alone. Drawing u towards y would therefore give a cone that has only just become active far
    too low a penalty, and so its overall penalty is left to the scalar rule.
    """

    def __init__(self, alpha: Array) -> None:
        count, groups = alpha.shape
        ConeScaling.__init__(self, count + 1, groups, None, sets_size=False)
        self._exponents = self.hold(alpha.T, count * groups)
        self._tilts, self._offsets = self.new_vector(count * groups), self.new_vector(count)

    def update(self, u: Vector, y: Vector, noise: float, pace: float) -> Void:
        """The ray in use is read from the point or from its normal, whichever is longer."""
        size, count, offsets, fade = self.size, self.size - 1, self._offsets, TILT_FADE**pace
        for g in range(self.groups):
            alpha, tilt = self._exponents + g * count, self._tilts + g * count
            by_point = is_longer(u + g * size, y + g * size, size)
            w, mean = (u if by_point else y) + g * size, 0.0
            for i in range(count):
                offsets[i] = log((fabs(w[i]) + noise / 1e3) / sqrt(alpha[i]))
                mean += alpha[i] * offsets[i]

            divisor = 2.0
            for i in range(count):
                offset = offsets[i] - mean if by_point else mean - offsets[i]
                offsets[i] = 0.0 if isnan(offset) else clip(offset, -1e300, 1e300)
                divisor = larger(divisor, fabs(offsets[i]) / TILT_STEP)
            excess = 1.0
            for i in range(count):
                tilt[i] = fade * (tilt[i] - pace * (offsets[i] / divisor))
                excess = larger(excess, fabs(tilt[i]) / MOST_TILT)
            for i in range(count):
                tilt[i] /= excess
                self.factors[g * size + i] = exp(tilt[i])
