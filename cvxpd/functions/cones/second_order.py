"""The second-order cone |x| <= t, and its scaling by Lorentz boosts.

The eigenvalues of (t, x) are (t + |x|) / sqrt(2) and (t - |x|) / sqrt(2), with eigenvectors along (1, x / |x|) and
(1, -x / |x|). The projection zeroes those that are negative. A boost with the axis x / |x| multiplies the first by
exp(angle) and divides the second by as much, and so maps the cone onto itself.
"""

import numpy as np

from cvxpd.functions.array_scaling import FADE, faded, imbalance
from cvxpd.functions.base import Cone
from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.functions.norms import TINY, lengths
from cvxpd.kernels.kernel import entrywise, entrywise_up_to
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.scaling_maps import Boosts

#: For more cones than this, NumPy's vectorised logarithms are quicker than a compiled loop.
FEW = 300


class SecondOrderCone(Cone):
    """|x|_2 <= t for each group (t, x)."""

    name = "second-order cone"
    tied = True

    def prox(self, v: Array, step: Array) -> Array:
        top, share = _projection(lengths(v[1:]), np.ascontiguousarray(v[0]))
        z = v * share
        z[0] = top
        return z

    def cone_scaling(self, size: int, groups: int) -> ConeScaling | None:
        return SecondOrderScaling(size, groups) if size > 1 else None

    def excess(self, z: Array) -> Array:
        t, length = z[0], lengths(z[1:])
        return np.maximum(length - t, 0.0) / np.maximum(np.maximum(length, np.abs(t)), 1.0)


@entrywise
def _projection(length: Array, t: Array) -> tuple[Array, Array]:
    """The new t, and the share of x that is kept."""
    height = np.maximum(0.5 * (t + length), 0.0)
    return np.maximum(height, t), np.minimum(height, length) / np.maximum(length, TINY)


class SecondOrderScaling(ConeScaling):
    """S is a positive factor times a boost."""

    map: Boosts

    def __init__(self, size: int, groups: int) -> None:
        self._angle, self._cosh_m1, self._sinh = np.zeros((3, groups))
        self._axis = np.zeros((groups, size - 1)).T
        self._axis[0] = 1
        super().__init__(size, groups, Boosts(self._cosh_m1, self._sinh, self._axis.T))

    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        """The positive eigenvalues of u + y are those of u, and the negative ones those of y."""
        v = u + y
        x = v[1:]
        squares, overlap = np.einsum("ij,ij->j", x, x), np.einsum("ij,ij->j", x, self._axis)
        log_change, of_x, of_axis = _boost_step(v[0], squares, overlap, self._angle, noise, pace)
        axis, sinh_angle = _directions(of_x * x + of_axis * self._axis)
        self._angle, self.diagonal[:] = _faded_boost(self.diagonal[0].copy(), log_change, sinh_angle, FADE**pace)
        self._axis[:], self._cosh_m1[:], self._sinh[:] = axis, 2 * np.sinh(self._angle / 2) ** 2, np.sinh(self._angle)


@entrywise_up_to(FEW)
def _boost_step(
    t: Array, squares: Array, overlap: Array, old_angle: Array, noise: float, pace: float
) -> tuple[Array, Array, Array]:
    """The change in the logarithm of the factor, and the new boost's sinh(angle) * axis in terms of x and the old axis.

    The point is (t, x), with squares = |x|^2 and overlap = x'axis. A boost B is determined by w = B (1, 0), since
    B'B = 2ww' - J. If the update is the boost S, then SB has the same metric as the boost with w = B S (1, 0).
    """
    length = np.sqrt(squares)
    first, second = (t + length) * 0.5**0.5, (t - length) * 0.5**0.5
    log_first = pace / 2 * np.log(imbalance(np.maximum(first, 0.0), np.maximum(-first, 0.0), noise))
    log_second = pace / 2 * np.log(imbalance(np.maximum(second, 0.0), np.maximum(-second, 0.0), noise))
    angle = (log_first - log_second) / 2
    of_x = np.sinh(angle) / np.where(length > 0, length, 1.0)
    of_axis = (np.cosh(old_angle) - 1) * of_x * overlap + np.sinh(old_angle) * np.cosh(angle)
    return (log_first + log_second) / 2, of_x, of_axis


@entrywise_up_to(FEW)
def _faded_boost(factors: Array, log_change: Array, sinh_angle: Array, fade: float) -> tuple[Array, Array]:
    """The angle and the factor, after fading and limiting S's extreme eigenvalues, factor * exp(±angle)."""
    log_factor, angle = np.log(factors) + log_change, np.arcsinh(sinh_angle)
    large, small = faded(log_factor, angle, 1.0, fade), faded(log_factor, angle, -1.0, fade)
    return (large - small) / 2, np.exp((large + small) / 2)


def _directions(x: Array) -> tuple[Array, Array]:
    """The columns normalised, and their lengths. A zero column gives the first coordinate axis."""
    length = np.sqrt(np.einsum("ij,ij->j", x, x))
    unit = x / np.where(length > 0, length, 1.0)
    unit[:1] += length == 0
    return unit, length
