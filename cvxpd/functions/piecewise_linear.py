"""A separable piecewise linear function, with at most one kink and two bounds on each coordinate."""

from dataclasses import dataclass

import numpy as np

from cvxpd.functions.block import Block
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks, Total
from cvxpd.linalg.arrays import Array, clipped, total
from cvxpd.runtime.caching import cached_property


@dataclass(frozen=True, eq=False)
class PiecewiseLinear:
    """Each coordinate has the slope `left` below its `position`, and `right` above it."""

    position: Array
    left: Array
    right: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, blocks: list[Block], lower: Array, upper: Array) -> "PiecewiseLinear | None":
        """The sum of elementwise polyhedral blocks, which may share coordinates. None if one gets two kinks."""
        position, left, right = np.zeros((3, lower.size))
        places = [0.0 if block.shift is None else block.coordinates(np.zeros(block.index.shape)) for block in blocks]
        for block, place in zip(blocks, places):
            position[block.index] = place
            for slopes, slope in zip((left, right), end_slopes(block)):
                slopes += np.bincount(block.index[0], slope, lower.size)
        agree = all((position[block.index] == place).all() for block, place in zip(blocks, places))
        return cls(position, left, right, lower, upper) if agree else None

    @cached_property
    def _boxed(self) -> bool:
        return bool((self.lower > -np.inf).any() or (self.upper < np.inf).any())

    @property
    def _pieces(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.position, self.left, self.right, self.lower, self.upper

    @cached_property
    def _kinked(self) -> bool:
        return bool(self.left.any() or self.right.any())

    @cached_property
    def _whole(self) -> tuple[Array, Array, Array, Array]:
        """The only face, if there is no kink or bound at all."""
        return np.arange(self.left.size), self.left, self.lower, self.upper

    def value(self, x: Array) -> float:
        return _value(x, self.position, self.left, self.right) if self._kinked else 0.0

    def into_box(self, x: Array) -> Array:
        return clipped(x, self.lower, self.upper) if self._boxed else x

    def prox(self, v: Array, step: Array) -> Array:
        return _prox(v, step, *self._pieces) if self._kinked or self._boxed else v

    def face(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The coordinates that are at no kink or bound, and for each the slope and the two ends of its piece."""
        if not (self._kinked or self._boxed):
            return self._whole
        inside, slope, lower, upper = _piece(x, *self._pieces)
        free = inside.nonzero()[0]
        return free, slope.take(free), lower.take(free), upper.take(free)

    def subgradient(self, x: Array, wanted: Array) -> Array:
        """The subgradient at x that is nearest to `wanted`."""
        return _nearest_subgradient(x, wanted, *self._pieces)

    def shares(self, subgradient: Array) -> Array:
        """How far each entry of a subgradient is along the way from `left` to `right`."""
        return clipped((subgradient - self.left) / (self.right - self.left + 1e-300), 0.0, 1.0)


def is_kink(block: Block) -> bool:
    return block.function.elementwise and block.function.polyhedral and not block.function.smooth


def end_slopes(block: Block) -> tuple[Array, Array]:
    """For each coordinate of an elementwise polyhedral block, the slopes below and above its kink."""
    gain = block.weight if block.scale is None else block.weight * block.scale[0]
    first, second = (slope.item() * gain for slope in block.function.slopes(np.zeros((1, 1))))
    return np.minimum(first, second), np.maximum(first, second)


@entrywise
def _value(x: Array, kink: Array, left: Array, right: Array) -> Total:
    return total((x - kink) * np.where(x > kink, right, left))


@entrywise
def _prox(v: Array, step: Array, kink: Array, left: Array, right: Array, lower: Array, upper: Array) -> Array:
    return clipped(clipped(kink, v - step * right, v - step * left), lower, upper)


@entrywise
def _piece(
    x: Array, kink: Array, left: Array, right: Array, lower: Array, upper: Array
) -> tuple[Marks, Array, Array, Array]:
    """Whether x is inside a piece, and that piece's slope and ends."""
    above, below = (left < right) & (x > kink), (left < right) & (x <= kink)
    start, end = np.where(above, np.maximum(kink, lower), lower), np.where(below, np.minimum(kink, upper), upper)
    return (start < x) & (x < end), np.where(above, right, left), start, end


@entrywise
def _nearest_subgradient(
    x: Array, wanted: Array, kink: Array, left: Array, right: Array, lower: Array, upper: Array
) -> Array:
    least = np.where(x <= lower, -np.inf, np.where(x > kink, right, left))
    return clipped(wanted, least, np.where(x >= upper, np.inf, np.where(x < kink, left, right)))
