"""A separable function that is linear in pieces, with at most one kink and two bounds on each coordinate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxpd.functions.block import Block
from cvxpd.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Kinks:
    """Each coordinate has the slope `left` below its `position`, and `right` above it."""

    position: Array
    left: Array
    right: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, blocks: list[Block], lower: Array, upper: Array) -> "Kinks | None":
        """The sum of elementwise polyhedral blocks, which may share coordinates. None if one gets two kinks."""
        position, left, right = np.zeros((3, lower.size))
        places = [0.0 if block.shift is None else block.coordinates(np.zeros(block.index.shape)) for block in blocks]
        for block, place in zip(blocks, places):
            position[block.index] = place
            for total, slope in zip((left, right), end_slopes(block)):
                total += np.bincount(block.index[0], slope, lower.size)
        agree = all((position[block.index] == place).all() for block, place in zip(blocks, places))
        return cls(position, left, right, lower, upper) if agree else None

    @cached_property
    def _boxed(self) -> bool:
        return bool((self.lower > -np.inf).any() or (self.upper < np.inf).any())

    @cached_property
    def _kink(self) -> Array:
        """NaN where there is none, which no point is at, above or below."""
        return np.where(self.left < self.right, self.position, np.nan)

    @cached_property
    def _kinked(self) -> bool:
        return bool(self.left.any() or self.right.any())

    @cached_property
    def _whole(self) -> tuple[Array, Array, Array, Array]:
        """The only face, if there is no kink or bound at all."""
        return np.arange(self.left.size), self.left, self.lower, self.upper

    def value(self, x: Array) -> float:
        if not self._kinked:
            return 0.0
        beyond = x - self.position
        rise = (beyond + np.abs(beyond)) / 2
        return float(self.right @ rise + self.left @ (beyond - rise))

    def into_box(self, x: Array) -> Array:
        return _clip(x, self.lower, self.upper) if self._boxed else x

    def prox(self, v: Array, step: Array) -> Array:
        return self.into_box(_clip(self.position, v - step * self.right, v - step * self.left) if self._kinked else v)

    def face(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The coordinates that are at no kink or bound, and for each the slope and the two ends of its piece."""
        if not (self._kinked or self._boxed):
            return self._whole
        loose = x != self._kink
        free = (loose & (self.lower < x) & (x < self.upper) if self._boxed else loose).nonzero()[0]
        own, kink = x[free], self._kink[free]
        above = own > kink
        lower, upper = np.where(above, kink, -np.inf), np.where(own < kink, kink, np.inf)
        if self._boxed:
            lower, upper = np.maximum(lower, self.lower[free]), np.minimum(upper, self.upper[free])
        return free, np.where(above, self.right[free], self.left[free]), lower, upper

    def subgradient(self, x: Array, wanted: Array) -> Array:
        """The one that is nearest to `wanted`."""
        least = np.where(x > self.position, self.right, self.left)
        most = np.where(x < self.position, self.left, self.right)
        if self._boxed:
            least[x <= self.lower], most[x >= self.upper] = -np.inf, np.inf
        return _clip(wanted, least, most)

    def shares(self, subgradient: Array) -> Array:
        """How far each entry of a subgradient is along the way from `left` to `right`."""
        return np.clip((subgradient - self.left) / (self.right - self.left + 1e-300), 0.0, 1.0)


def is_kink(block: Block) -> bool:
    return block.function.elementwise and block.function.polyhedral and not block.function.smooth


def end_slopes(block: Block) -> tuple[Array, Array]:
    """For each coordinate of such a block, the slopes below and above its kink."""
    gain = block.weight if block.scale is None else block.weight * block.scale[0]
    first, second = (slope.item() * gain for slope in block.function.slopes(np.zeros((1, 1))))
    return np.minimum(first, second), np.maximum(first, second)


def _clip(values: Array, least: Array, most: Array) -> Array:
    return np.minimum(np.maximum(values, least), most)
