"""The second-order cone |x| <= t, and its scaling by Lorentz boosts.

The eigenvalues of (t, x) are (t + |x|) / sqrt(2) and (t - |x|) / sqrt(2), with eigenvectors along (1, x / |x|) and
(1, -x / |x|). The projection zeroes those that are negative. A boost with the axis x / |x| multiplies the first by
exp(angle) and divides the second by as much, and so maps the cone onto itself.
"""

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void, clip, larger
from cython.cimports.cvxpd.core.vectors import exp_into, fill, log_into
from cython.cimports.cvxpd.functions.cone_scaling import FADE, faded, imbalance
from cython.cimports.cvxpd.linalg.scaling_maps import inner_product
from cython.cimports.libc.float import DBL_MIN
from cython.cimports.libc.math import INFINITY, fabs, sqrt

from cvxpd.functions.base import CompiledCone
from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.linalg.scaling_maps import Boosts


class SecondOrderCone(CompiledCone):
    """|x|_2 <= t for each group (t, x)."""

    name = "second-order cone"
    tied = True

    def cone_scaling(self, size: int, groups: int) -> ConeScaling | None:
        return SecondOrderScaling(size, groups) if size > 1 else None

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            t, x = v[g * size], v + g * size + 1
            length = sqrt(inner_product(x, x, size - 1))
            height = clip(0.5 * (t + length), 0.0, INFINITY)
            z[g * size], share = clip(height, t, INFINITY), clip(height, 0.0, length) / clip(length, DBL_MIN, INFINITY)
            for i in range(size - 1):
                z[g * size + 1 + i] = share * x[i]

    def excess_into(self, z: Vector, excesses: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            t, x = z[g * size], z + g * size + 1
            length = sqrt(inner_product(x, x, size - 1))
            excesses[g] = larger(length - t, 0.0) / larger(larger(length, fabs(t)), 1.0)


class SecondOrderScaling(ConeScaling):
    """S is a positive factor times a boost."""

    def __init__(self, size: Size, groups: Size) -> None:
        self._boosts = Boosts(size, groups)
        ConeScaling.__init__(self, size, groups, self._boosts)
        self._log_factors = self.new_vector(groups)
        self._x, self._work = self.new_vector(size - 1), self.new_vector(2 * groups)

    def update(self, u: Vector, y: Vector, noise: float, pace: float) -> Void:
        """Each step is taken for all groups, since logarithms and exponentials are far quicker in bulk."""
        size, groups, fade = self.size, self.groups, FADE**pace
        first, second = self._work, self._work + groups

        # The positive eigenvalues of u + y are those of u, and the negative ones those of y.
        for g in range(groups):
            t, length = u[g * size] + y[g * size], self._set_x(u + g * size, y + g * size)
            first[g] = _eigenvalue_imbalance((t + length) * sqrt(0.5), noise)
            second[g] = _eigenvalue_imbalance((t - length) * sqrt(0.5), noise)
        log_into(self._work, self._work, 2 * groups)

        stretches = first  # exp(angle): that of the update, then that of its product with S, and last that of S.
        for g in range(groups):
            self._log_factors[g] += pace / 4 * (first[g] + second[g])
            stretches[g] = pace / 4 * (first[g] - second[g])
        exp_into(stretches, stretches, groups)
        for g in range(groups):
            stretches[g] = self._compose(g, self._set_x(u + g * size, y + g * size), stretches[g])

        # S's extreme eigenvalues, factor * exp(±angle), are faded and limited.
        angles, factors = stretches, second
        log_into(stretches, angles, groups)
        for g in range(groups):
            large = faded(self._log_factors[g], angles[g], 1.0, fade)
            small = faded(self._log_factors[g], angles[g], -1.0, fade)
            angles[g], self._log_factors[g] = (large - small) / 2, (large + small) / 2
        exp_into(angles, stretches, groups)
        exp_into(self._log_factors, factors, groups)
        for g in range(groups):
            half = (stretches[g] - 1) / (2 * stretches[g])
            self._boosts.cosh_m1[g], self._boosts.sinh[g] = half * (stretches[g] - 1), half * (stretches[g] + 1)
            fill(self.factors + g * size, size, factors[g])

    def _set_x(self, u: Vector, y: Vector) -> float:
        """Keep the x of one group's u + y = (t, x), and return its length."""
        for i in range(self.size - 1):
            self._x[i] = u[1 + i] + y[1 + i]
        return sqrt(inner_product(self._x, self._x, self.size - 1))

    def _compose(self, group: Size, length: float, stretch: float) -> float:
        """Follow a group's boost B by the boost C along x with this stretch. Set the axis, and return the stretch.

        A boost is determined by w = B (1, 0) = (cosh, sinh * axis), since B'B = 2ww' - J. CB has the same metric as the
        boost with w = B C (1, 0).
        """
        x, count = self._x, self.size - 1
        axis, cosh_m1, sinh = self._boosts.axes + group * count, self._boosts.cosh_m1[group], self._boosts.sinh[group]
        of_x = (stretch - 1 / stretch) / 2 / (length if length > 0 else 1.0)
        of_axis = cosh_m1 * of_x * inner_product(x, axis, count) + sinh * (stretch + 1 / stretch) / 2
        for i in range(count):
            axis[i] = of_x * x[i] + of_axis * axis[i]
        sinh = _normalise(axis, count)
        return sinh + sqrt(1 + sinh * sinh)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _eigenvalue_imbalance(eigenvalue: float, noise: float) -> float:
    return imbalance((fabs(eigenvalue) + eigenvalue) / 2, (fabs(eigenvalue) - eigenvalue) / 2, noise)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _normalise(x: Vector, size: Size) -> float:
    """Divide x by its length, and return that. Zero becomes the first coordinate axis."""
    length = sqrt(inner_product(x, x, size))
    if length == 0:
        x[0] = 1.0
    else:
        for i in range(size):
            x[i] /= length
    return length
