"""A sum of functions over disjoint blocks of one vector, whose prox is taken block by block."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpd.functions.block import Block
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.scaling import Scaling

Prox = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Separable:
    """cost'u + sum(curvature * (u - centre)^2) / 2 + the blocks, over lower <= u <= upper.

    Bounds meet only elementwise blocks, where clipping the prox is exact.
    """

    cost: Array
    curvature: Array
    centre: Array
    lower: Array
    upper: Array
    blocks: tuple[Block, ...] = ()

    @classmethod
    def zero(cls, size: int) -> "Separable":
        return cls(np.zeros(size), np.zeros(size), np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf))

    @property
    def size(self) -> int:
        return self.cost.size

    @property
    def _arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.cost, self.curvature, self.centre, self.lower, self.upper

    def followed_by(self, other: "Separable") -> "Separable":
        """The sum of the two, on the concatenation of their vectors."""
        cost, curvature, centre, lower, upper = map(np.concatenate, zip(self._arrays, other._arrays))
        blocks = self.blocks + tuple(block.moved(self.size) for block in other.blocks)
        return Separable(cost, curvature, centre, lower, upper, blocks)

    def with_blocks(self, blocks: tuple[Block, ...]) -> "Separable":
        return Separable(*self._arrays, blocks)

    def only(self, kept: Array) -> "Separable":
        """The part on these coordinates, which must hold whole groups."""
        position = np.full(self.size, -1)
        position[kept] = np.arange(kept.size)
        blocks = [block.only(position[block.index[0]] >= 0) for block in self.blocks]
        moved = tuple(replace(block, index=position[block.index]) for block in blocks if block.index.size)
        cost, curvature, centre, lower, upper = (array[kept] for array in self._arrays)
        return Separable(cost, curvature, centre, lower, upper, moved)

    @cached_property
    def curved(self) -> bool:
        return bool(self.curvature.any())

    @cached_property
    def boxed(self) -> Array:
        """Marks the coordinates with a finite bound."""
        return (self.lower > -np.inf) | (self.upper < np.inf)

    def covered(self, which: Callable[[Block], bool] = lambda block: True) -> Array:
        """Marks the coordinates of the chosen blocks."""
        marks = np.zeros(self.size, bool)
        for block in filter(which, self.blocks):
            marks[block.where] = True
        return marks

    @cached_property
    def plain(self) -> Array:
        """Marks the coordinates on which the function is linear or quadratic."""
        return ~(self.boxed | self.covered())

    @cached_property
    def favours_zero(self) -> Array:
        """Marks the coordinates with a kink or a bound at zero, where many of them are likely to end."""
        kinked = self.covered(lambda block: block.function.sparsifying and block.shift is None)
        bounded = ((self.lower == 0) | (self.upper == 0)) & ~self.covered()
        return (kinked & (self.lower <= 0) & (self.upper >= 0)) | bounded

    def holds(self, u: Array) -> Array:
        """Marks the coordinates that are at a bound or a kink. The blocks must be elementwise."""
        held = (u == self.lower) | (u == self.upper)
        for block in self.blocks:
            left, right = block.slopes(u)
            held[block.where] |= (left < right).ravel()
        return held

    def margins(self, u: Array, subgradient: Array) -> tuple[Array, Array]:
        """How far each coordinate is from a bound or kink, and at one, how far its subgradient is from letting go.

        This holds for the coordinates of no block, or of an elementwise polyhedral one.
        """
        distance, own = np.minimum(u - self.lower, self.upper - u), subgradient - self.plain_gradient(u)
        left, right = np.zeros((2, self.size))
        for block in self.blocks:
            if block.function.elementwise and block.function.polyhedral:
                kink = np.abs(block.argument(u) / (1.0 if block.scale is None else block.scale))
                block.write(distance, np.minimum(block.read(distance), kink))
                for ends, slope in zip((left, right), block.slopes(u)):
                    block.write(ends, slope)
        room = np.minimum(np.where(u == self.lower, np.inf, own - left), np.where(u == self.upper, np.inf, right - own))
        return distance, np.maximum(room, 0.0)

    @cached_property
    def centred(self) -> tuple["Separable", Array, Array]:
        """The function with its fixed values and the costs of its free coordinates taken out, and those two.

        Under an extreme weight, either would round the other half of its coordinate's state away.
        """
        fixed = (self.lower == self.upper) & ~self.covered()
        origin, slope = np.where(fixed, self.lower, 0.0), np.where(self.plain, self.cost, 0.0)
        centre, lower, upper = (own - origin for own in (self.centre, self.lower, self.upper))
        return Separable(self.cost - slope, self.curvature, centre, lower, upper, self.blocks), origin, slope

    def scaled(self, scaling: Scaling) -> "Separable":
        """The same function of t = Tu, up to a constant. T must take each block that it changes onto itself."""
        if not scaling.blocks:
            return self
        changed, blocks = {block.index[0, 0]: block for block in scaling.blocks}, []
        for block in self.blocks:
            if own := changed.get(block.index[0, 0]):
                shift = block.shift
                if shift is not None:
                    shift = own.map.apply(shift * (own.scale if block.scale is None else own.scale / block.scale))
                block = block.with_argument(None, shift)
            blocks.append(block)
        return replace(self, cost=scaling.dual.apply(self.cost), blocks=tuple(blocks))

    def has_structure_of(self, other: "Separable") -> bool:
        """Whether steps that suit one suit the other."""
        mine, theirs = ([f.curvature > 0, f.boxed, f.lower == f.upper] for f in (self, other))
        for function, arrays in ((self, mine), (other, theirs)):
            for block in function.blocks:
                arrays += [block.index, np.array(block.function.name), np.array(block.scale), np.array(block.uniform)]
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def value(self, u: Array) -> float:
        """Bounds and sets are taken to hold."""
        total = self.cost @ u + sum(block.values(u).sum() for block in self.blocks if not block.function.is_set)
        return float(total + self.curvature @ (u - self.centre) ** 2 / 2 if self.curved else total)

    def plain_gradient(self, u: Array) -> Array:
        """The gradient of the linear and quadratic parts."""
        return self.cost + self.curvature * (u - self.centre) if self.curved else self.cost

    def prox(self, step: Array) -> Prox:
        """The prox for these steps, with all that depends on the steps alone worked out once."""
        pull = -step * (self.cost - self.curvature * self.centre if self.curved else self.cost)
        shrink = 1 / (1 + step * self.curvature) if self.curved else None
        blocks = [(block, block.inner_step(step if shrink is None else step * shrink)) for block in self.blocks]
        (lower, upper), pulled = self._finite_bounds, pull.any()
        if (
            len(blocks) == 1
            and blocks[0][0].fills(self.size)
            and shrink is None
            and not pulled
            and lower is upper is None
        ):
            ((block, inner_step),) = blocks
            return lambda v: block.prox(v, inner_step).ravel(block.order)

        def prox(v: Array) -> Array:
            u = v + pull if pulled else v.copy()
            if shrink is not None:
                u *= shrink
            for block, inner_step in blocks:
                block.write(u, block.prox(u, inner_step))
            if lower is not None:
                np.maximum(u, lower, out=u)
            if upper is not None:
                np.minimum(u, upper, out=u)
            return u

        return prox

    @cached_property
    def _finite_bounds(self) -> tuple[Array | None, Array | None]:
        return self.lower if (self.lower > -np.inf).any() else None, self.upper if (self.upper < np.inf).any() else None

    def pool(self, sizes: Array) -> Array:
        """Share these statistics, in place, among coordinates whose steps must move together."""
        for block in self.blocks:
            block.pool(sizes)
        return sizes

    def tie(self, weights: Array) -> Array:
        """Change these weights, in place, to nearby ones whose reciprocals `prox` accepts."""
        for block in self.blocks:
            block.tie(weights)
        return weights
