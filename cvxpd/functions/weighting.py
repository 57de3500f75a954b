"""Weights shaped like a cone: linear maps G that take it onto itself, so that its projection stays what it is.

Each is shown a point u and the outward normal y there, in the present scaled space. It then moves G so as to draw
them together, as an interior-point method's scaling does, but only where they stand out from the noise.
"""

from abc import ABC, abstractmethod
from math import log

import numpy as np

from cvxpd.kernels.kernel import entrywise, entrywise_up_to
from cvxpd.linalg.arrays import Array, clipped
from cvxpd.linalg.congruence import Congruences
from cvxpd.linalg.maps import BlockMap, Boosts, Stack
from cvxpd.linalg.packing import unpack

#: The most that a stage may stretch any direction, and that G may in all. More is quicker, until it diverges.
STEP, LOG_SPREAD = 4.0, log(1e3)
#: The power to which each stage raises G, so that old evidence fades.
FADE = 0.9
#: The same three for a tilt, which turns a cone without making any part of it small.
TILT_STEP, MOST_TILT, TILT_FADE = 1.0, 10.0, 0.97
#: For more cones than this, NumPy's logarithms are the quicker.
FEW = 300


class Weighting(ABC):
    """G is a `map`, if there is one, followed by `factors`, which the function's `tie` accepts once squared."""

    factors: Array | float = 1.0
    map: BlockMap | None = None
    #: If not, G has no say in how stiff a group is as a whole.
    sets_size = True

    @abstractmethod
    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        """`pace` is the share of a full step to take."""


def imbalance(u: Array, y: Array, noise: float) -> Array:
    """The square of the factor that would make two sizes equal, within the limit of a step."""
    return clipped((y + noise) / (u + noise), 1 / STEP**2, STEP**2)


@entrywise
def faded(logarithm: Array, step: Array | float, share: float, fade: float) -> Array:
    """The logarithm of a factor after a share of a step."""
    return clipped(fade * (logarithm + share * step), -LOG_SPREAD, LOG_SPREAD)


class SecondOrderWeighting(Weighting):
    """A number times a boost. The eigenvalues of (t, x) are t + |x| and t - |x|, and a boost scales them apart."""

    map: Boosts
    factors: Array

    def __init__(self, size: int, groups: int) -> None:
        self.map, self.factors = Boosts(np.zeros(groups), _directions(np.zeros((size - 1, groups)))[0]), np.ones(groups)

    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        v = u + y
        spatial, old = v[1:], self.map
        length, overlap = np.einsum("ij,ij->j", spatial, spatial), np.einsum("ij,ij->j", spatial, old.axis)
        level, of_spatial, of_axis = _boost_step(v[0], length, overlap, old.angle, noise, pace)
        axis, length = _directions(of_spatial * spatial + of_axis * old.axis)
        angle, self.factors = _faded_boost(self.factors, level, length, FADE**pace)
        self.map = Boosts(angle, axis)


@entrywise_up_to(FEW)
def _boost_step(
    top: Array, squares: Array, overlap: Array, old: Array, noise: float, pace: float
) -> tuple[Array, Array, Array]:
    """For v = (top, x), with |x|^2 and x'axis given: the change of the level, and the new boost by x and the old axis.

    A boost B is known by w = B (1, 0), since B'B = 2ww' - J. Following G by it takes w to Gw.
    """
    length = np.sqrt(squares)
    first, second = (top + length) * 0.5**0.5, (top - length) * 0.5**0.5
    large = pace / 2 * np.log(imbalance(np.maximum(first, 0.0), np.maximum(-first, 0.0), noise))
    small = pace / 2 * np.log(imbalance(np.maximum(second, 0.0), np.maximum(-second, 0.0), noise))
    of_x = np.sinh((large - small) / 2) / np.where(length > 0, length, 1.0)
    return (large + small) / 2, of_x, (np.cosh(old) - 1) * of_x * overlap + np.sinh(old) * np.cosh((large - small) / 2)


@entrywise_up_to(FEW)
def _faded_boost(factors: Array, change: Array, length: Array, fade: float) -> tuple[Array, Array]:
    level, angle = np.log(factors) + change, np.arcsinh(length)
    large, small = faded(level, angle, 1.0, fade), faded(level, angle, -1.0, fade)
    return (large - small) / 2, np.exp((large + small) / 2)


class CongruenceWeighting(Weighting):
    """S -> R'SR, for the semidefinite cone and for log det. A point and its normal share their eigenvectors."""

    map: Congruences

    def __init__(self, side: int, groups: int) -> None:
        identity = np.tile(np.eye(side), (groups, 1, 1))
        self.map = Congruences(identity, identity)

    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        values, vectors = np.linalg.eigh(unpack(u + y))
        of_u = np.maximum((vectors * (unpack(u) @ vectors)).sum(axis=1), 0)
        steps = pace / 2 * np.log(imbalance(of_u, np.maximum(of_u - values, 0), noise))
        roots = self.map.roots @ vectors * np.exp(steps / 2)[:, None]
        values, vectors = np.linalg.eigh(roots @ roots.mT)
        lengths = np.exp(faded(np.log(np.maximum(values, 1e-30)), 0.0, 0.0, FADE**pace) / 2)[:, None]
        self.map = Congruences(vectors * lengths, vectors / lengths)


class _Tilted(Weighting):
    """For a cone whose maps can only turn its boundary, so as to centre the ray that is in use.

    No map stiffens the normal alone, so drawing u towards y would leave a cone that has only just become active far too
    loose. Its size is left to follow the iterates' movement.
    """

    sets_size = False

    def __init__(self, size: int, groups: int) -> None:
        self._tilt = np.zeros((size, groups))
        self._build()

    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        primal = np.einsum("ij,ij->j", u, u) > np.einsum("ij,ij->j", y, y)
        offset = np.where(primal, *self._offsets(u, y, noise / 1e3))
        offset = np.where(np.isnan(offset), 0.0, clipped(offset, -1e300, 1e300))
        step = offset / np.maximum(2, np.abs(offset).max(axis=0) / TILT_STEP)
        self._tilt = TILT_FADE**pace * (self._tilt - pace * step)
        self._tilt /= np.maximum(1, np.abs(self._tilt).max(axis=0) / MOST_TILT)
        self._build()

    @abstractmethod
    def _offsets(self, u: Array, y: Array, tiny: float) -> tuple[Array, Array]:
        """The tilt that the ray has, going by the point and going by the normal."""

    @abstractmethod
    def _build(self) -> None: ...


class ExponentialWeighting(_Tilted):
    """(x, y, z) -> (x + ty, y, exp(t) z)."""

    def __init__(self, groups: int) -> None:
        super().__init__(1, groups)

    def _offsets(self, u: Array, y: Array, tiny: float) -> tuple[Array, Array]:
        return np.log((u[2:] + tiny) / (u[1] + tiny)), np.log((y[:1] + tiny) / (tiny - y[2]))

    def _build(self) -> None:
        (t,), (matrices, duals) = self._tilt, np.zeros((2, 3, 3, self._tilt.size))
        matrices[0, 0] = matrices[1, 1] = duals[0, 0] = duals[1, 1] = 1
        matrices[0, 1], matrices[2, 2], duals[1, 0], duals[2, 2] = t, np.exp(t), -t, np.exp(-t)
        self.map = Stack(matrices, duals)


class PowerWeighting(_Tilted):
    """(w, z) -> (exp(t) w, z), for any t with alpha't = 0. It is diagonal, and so needs no map."""

    def __init__(self, alpha: Array) -> None:
        self._alpha = alpha
        super().__init__(*alpha.shape)

    def _offsets(self, u: Array, y: Array, tiny: float) -> tuple[Array, Array]:
        logs = np.log((np.abs([u[:-1], y[:-1]]) + tiny) / np.sqrt(self._alpha))
        of_u, of_y = logs - (self._alpha * logs).sum(axis=1, keepdims=True)
        return of_u, -of_y

    def _build(self) -> None:
        self.factors = np.exp(np.vstack([self._tilt, np.zeros(self._tilt.shape[1])]))


def _directions(x: Array) -> tuple[Array, Array]:
    """Each column at length one, with the first axis standing in for zero, and its length."""
    length = np.sqrt(np.einsum("ij,ij->j", x, x))
    unit = x / np.where(length > 0, length, 1.0)
    unit[:1] += length == 0
    return unit, length
