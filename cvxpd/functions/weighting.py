"""Weights shaped like a cone: linear maps G after which its projection is still cheap, and mostly the same.

Each is shown a point u and the outward normal y there, in the present scaled space. It then moves G so as to draw
them together, as an interior-point method's scaling does, but only where they stand out from the noise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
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
#: The first two for the tilt of an exponential cone.
EXPONENT_STEP, MOST_EXPONENT = 2.0, 15.0
#: For more cones than this, NumPy's logarithms are the quicker.
FEW = 300


class ConeScaling(ABC):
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


class SecondOrderScaling(ConeScaling):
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


class CongruenceScaling(ConeScaling):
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


@dataclass(eq=False)
class Sharpening(Stack):
    """The map of an exponential cone, which takes it onto the one of this sharpness."""

    sharpness: Array


class ExponentialScaling(ConeScaling):
    """The tilt (x, y, z) -> (x - ty, y, z / exp(t)) keeps the cone, and takes the ray that is in use to (0, 1, 1).

    There that ray and its normal each get a factor, as in a second-order cone. `sharpened.py` has the coordinates.
    """

    map: Sharpening
    factors: Array

    def __init__(self, groups: int) -> None:
        self._tilt, self._of_ray, self._of_normal = np.zeros((3, groups))
        self._build()

    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        k, tiny = self.map.sharpness, noise / 1e3
        by_point, by_normal = (u[1] + u[2] / k) / (k * (u[0] + tiny)), y[1] / (k * (tiny - y[2]))
        offset = np.log1p(np.where(_is_longer(u, y), by_point, by_normal))
        step = clipped(np.where(np.isnan(offset), -np.inf, offset), -EXPONENT_STEP, EXPONENT_STEP)
        # A sharp cone must stay centred, so only a long step fades its tilt.
        self._tilt = clipped(TILT_FADE ** max(pace - 1, 0) * (self._tilt + pace * step), -MOST_EXPONENT, MOST_EXPONENT)
        self._of_ray, self._of_normal = (
            faded(own, np.log(imbalance(np.abs(u[row]), np.abs(y[row]), noise)), pace / 2, FADE**pace)
            for own, row in ((self._of_ray, 0), (self._of_normal, 2))
        )
        self._build()

    def _build(self) -> None:
        t, k = self._tilt, np.exp((self._of_normal - self._of_ray) / 2)
        growth, zero, one = np.exp(t), np.zeros(t.size), np.ones(t.size)
        matrices = [[zero, 1 / k, zero], [one, -t, zero], [-k, k * (t - 1), k / growth]]
        duals = [[k * t, k, k * growth], [one, zero, growth], [zero, zero, growth / k]]
        self.map = Sharpening(np.array(matrices), np.array(duals), k)
        self.factors = np.exp((self._of_normal + self._of_ray) / 2)


class PowerScaling(ConeScaling):
    """(w, z) -> (exp(t) w, z), for any t with alpha't = 0, centres the ray that is in use. It needs no map.

    It cannot stiffen the normal alone, so drawing u towards y would leave a cone that has only just become active far
    too loose. Its size is left to follow the iterates' movement.
    """

    sets_size = False

    def __init__(self, alpha: Array) -> None:
        self._alpha, self._tilt = alpha, np.zeros(alpha.shape)
        self.factors = np.ones((len(alpha) + 1, alpha.shape[1]))

    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        logs = np.log((np.abs([u[:-1], y[:-1]]) + noise / 1e3) / np.sqrt(self._alpha))
        of_u, of_y = logs - (self._alpha * logs).sum(axis=1, keepdims=True)
        offset = np.nan_to_num(np.where(_is_longer(u, y), of_u, -of_y), posinf=1e300, neginf=-1e300)
        step = offset / np.maximum(2, np.abs(offset).max(axis=0) / TILT_STEP)
        self._tilt = TILT_FADE**pace * (self._tilt - pace * step)
        self._tilt /= np.maximum(1, np.abs(self._tilt).max(axis=0) / MOST_TILT)
        self.factors = np.exp(np.vstack([self._tilt, np.zeros(self._tilt.shape[1])]))


def _is_longer(u: Array, y: Array) -> Array:
    return np.einsum("ij,ij->j", u, u) > np.einsum("ij,ij->j", y, y)


def _directions(x: Array) -> tuple[Array, Array]:
    """Each column at length one, with the first axis standing in for zero, and its length."""
    length = np.sqrt(np.einsum("ij,ij->j", x, x))
    unit = x / np.where(length > 0, length, 1.0)
    unit[:1] += length == 0
    return unit, length
