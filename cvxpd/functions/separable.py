"""A sum of functions over disjoint blocks of one vector, whose prox is taken block by block."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxpd.functions.block import Block
from cvxpd.functions.piecewise_linear import PiecewiseLinear
from cvxpd.kernels.kernel import entrywise
from cvxpd.linalg.arrays import Array, clipped, one_if_alike
from cvxpd.linalg.operators.base import same
from cvxpd.linalg.scaling import Scaling
from cvxpd.runtime.caching import cached_property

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

    def between(self, span: slice) -> "Separable":
        """`only` for a run of coordinates, in a time proportional to its length. Blocks must be elementwise runs."""
        firsts = (block.index[0, 0] for block in self.blocks)
        parts = (slice(max(span.start - first, 0), max(span.stop - first, 0)) for first in firsts)
        blocks = (block.only(part).moved(-span.start) for block, part in zip(self.blocks, parts))
        cost, curvature, centre, lower, upper = (array[span] for array in self._arrays)
        return Separable(cost, curvature, centre, lower, upper, tuple(block for block in blocks if block.index.size))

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
        kink_at_zero = self.covered(lambda block: block.function.sparsifying and block.shift is None)
        bounded = ((self.lower == 0) | (self.upper == 0)) & ~self.covered()
        return (kink_at_zero & (self.lower <= 0) & (self.upper >= 0)) | bounded

    def holds(self, u: Array) -> Array:
        """Marks the coordinates that are at a bound or a kink. The blocks must be elementwise."""
        held = (u == self.lower) | (u == self.upper)
        for block in self.blocks:
            left, right = block.slopes(u)
            held[block.where] |= (left < right).ravel()
        return held

    def margins(self, u: Array, subgradient: Array) -> tuple[Array, Array]:
        """Each coordinate's distance from a bound or kink, and its subgradient's from the subdifferential's ends.

        These are the two sides of complementarity: at a bound, the second is its multiplier. They
        are valid for the coordinates of no block, or of an elementwise polyhedral one.
        """
        return _margins(u, subgradient - self.plain_gradient(u), *self._bounds, *self._kinks)

    @cached_property
    def _kinks(self) -> tuple[Array | float, Array | float, Array | float]:
        """The position of each coordinate's kink, and the slopes to its left and right."""
        blocks = [block for block in self.blocks if block.function.elementwise and block.function.polyhedral]
        if not blocks:
            return np.inf, 0.0, 0.0
        kinks = PiecewiseLinear.of(blocks, self.lower, self.upper)
        assert kinks is not None  # The blocks are disjoint.
        return np.where(self.covered(lambda block: block in blocks), kinks.position, np.inf), kinks.left, kinks.right

    @cached_property
    def centred(self) -> tuple["Separable", Array, Array]:
        """u -> f(u + origin) - cost'u, the `origin` of the fixed coordinates, and the `cost` of the plain ones.

        ADMM's state is u + subgradient / rho. On these coordinates rho is extreme, and the known term would round the
        unknown one away.
        """
        fixed = (self.lower == self.upper) & ~self.covered()
        origin = np.where(fixed, self.lower, 0.0)
        cost = np.where(self.plain, self.cost, 0.0)
        centre, lower, upper = (position - origin for position in (self.centre, self.lower, self.upper))
        return Separable(self.cost - cost, self.curvature, centre, lower, upper, self.blocks), origin, cost

    def scaled(self, scaling: Scaling) -> "Separable":
        """The same function of t = Tu, up to a constant. T must come from the cone scalings of its blocks."""
        if not scaling.blocks:
            return self
        changed = {block.index[0, 0]: block for block in scaling.blocks}
        blocks = []
        for block in self.blocks:
            if scaled_block := changed.get(block.index[0, 0]):
                shift = block.shift
                if shift is not None:
                    scale = scaled_block.scale if block.scale is None else scaled_block.scale / block.scale
                    shift = scaled_block.map.apply(shift * scale)
                block = block.unscaled(block.function.under(scaled_block.map), shift)
            blocks.append(block)
        cost = scaling.dual.apply(self.cost) if self._has_cost_on_blocks else self.cost
        new = Separable(cost, *self._arrays[1:], tuple(blocks))
        vars(new).update({name: getattr(self, name) for name in ("curved", "boxed", "_bounds", "_bounds_meet_blocks")})
        return new

    @cached_property
    def _has_cost_on_blocks(self) -> bool:
        return bool(self.cost[self.covered()].any())

    def has_structure_of(self, other: "Separable") -> bool:
        """Whether steps that suit one suit the other."""
        return same(self._structure, other._structure)

    @property
    def _structure(self) -> tuple[object, ...]:
        return self.curvature > 0, self.boxed, self.lower == self.upper, *(block.structure for block in self.blocks)

    def value(self, u: Array) -> float:
        """Bounds and sets are taken to hold."""
        total = self.cost @ u + sum(block.values(u).sum() for block in self.blocks if not block.function.is_set)
        return float(total + self.curvature @ (u - self.centre) ** 2 / 2 if self.curved else total)

    def plain_gradient(self, u: Array) -> Array:
        """The gradient of the linear and quadratic parts."""
        return self.cost + self.curvature * (u - self.centre) if self.curved else self.cost

    def prox(self, step: Array) -> Prox:
        """The prox for these steps, with all that depends on the steps alone worked out once."""
        drift, shrink, lower, upper = self._plain_parts(step)
        if not self.blocks:
            return lambda v: _plain_prox(v, drift, shrink, lower, upper)
        blocks = [(block, block.prox(step * shrink if self.curved else step)) for block in self.blocks]
        if self._is_one_block:
            ((block, block_prox),) = blocks
            return lambda v: block_prox(v).ravel(block.order)
        early = (-np.inf, np.inf) if self._bounds_meet_blocks else (lower, upper)

        def prox(v: Array) -> Array:
            u = _plain_prox(v, drift, shrink, *early)
            for block, block_prox in blocks:
                block.write(u, block_prox(u))
            return _plain_prox(u, 0.0, 1.0, lower, upper) if self._bounds_meet_blocks else u

        return prox

    def descent(self, step: Array, rate: Array | float) -> Callable[[Array, Array], Array]:
        """The proximal gradient step: (u, gradient) -> the prox at u - rate * gradient."""
        if self.blocks:
            prox = self.prox(step)
            return lambda u, gradient: prox(stepped(u, rate, gradient))
        parts = self._plain_parts(step)
        return lambda u, gradient: _plain_descent(u, rate, gradient, *parts)

    def ascent(self, step: Array) -> Callable[[Array, Array], Array] | None:
        """(y, u) -> the subgradient that the prox at u + step * y finds, or None if that takes more than one pass."""
        if not self.blocks:
            parts = self._plain_parts(step)
            return lambda y, u: _plain_ascent(y, u, step, *parts)
        block = self.blocks[0]
        if not (self._is_one_block and block.scale is None and block.shift is None):
            return None
        block_ascent = block.function.ascent_with(1 / block.read(step), block.weight)
        return block_ascent and (lambda y, u: block_ascent(block.read(y), block.read(u)).ravel(block.order))

    def _plain_parts(self, step: Array) -> tuple[Array | float, Array | float, Array | float, Array | float]:
        """With no blocks, the prox of v is clip((v + drift) * shrink, lower, upper). This gives those four."""
        drift = 0.0 if self._minus_gradient_at_zero is None else step * self._minus_gradient_at_zero
        return drift, one_if_alike(1 / (1 + step * self.curvature)) if self.curved else 1.0, *self._bounds

    @cached_property
    def _is_one_block(self) -> bool:
        bare = self._minus_gradient_at_zero is None and not self.curved and not self.boxed.any()
        return bare and self.blocks[0].fills(self.size)

    @cached_property
    def _minus_gradient_at_zero(self) -> Array | None:
        negated = self.curvature * self.centre - self.cost if self.curved else -self.cost
        return negated if negated.any() else None

    @cached_property
    def _bounds(self) -> tuple[Array | float, Array | float]:
        return one_if_alike(self.lower), one_if_alike(self.upper)

    @cached_property
    def _bounds_meet_blocks(self) -> bool:
        return bool((self.boxed & self.covered()).any())

    def pool(self, sizes: Array) -> Array:
        """Average these statistics, in place, over coordinates whose steps must move together."""
        for block in self.blocks:
            block.pool(sizes)
        return sizes

    def tie(self, weights: Array) -> Array:
        """Change these penalties, in place, to nearby ones whose reciprocals `prox` accepts."""
        for block in self.blocks:
            block.tie(weights)
        return weights


@entrywise
def _plain_prox(
    v: Array, drift: Array | float, shrink: Array | float, lower: Array | float, upper: Array | float
) -> Array:
    return clipped((v + drift) * shrink, lower, upper)


@entrywise
def stepped(u: Array, rate: Array | float, gradient: Array) -> Array:
    return u - rate * gradient


@entrywise
def _plain_descent(
    u: Array,
    rate: Array | float,
    gradient: Array,
    drift: Array | float,
    shrink: Array | float,
    lower: Array | float,
    upper: Array | float,
) -> Array:
    return _plain_prox(stepped(u, rate, gradient), drift, shrink, lower, upper)


@entrywise
def _plain_ascent(
    y: Array,
    u: Array,
    step: Array,
    drift: Array | float,
    shrink: Array | float,
    lower: Array | float,
    upper: Array | float,
) -> Array:
    v = u + step * y
    return (v - _plain_prox(v, drift, shrink, lower, upper)) / step


@entrywise
def _margins(
    u: Array,
    subgradient: Array,
    lower: Array | float,
    upper: Array | float,
    kink: Array | float,
    left: Array | float,
    right: Array | float,
) -> tuple[Array, Array]:
    above_least = np.where(u == lower, np.inf, subgradient - np.where(u > kink, right, left))
    below_most = np.where(u == upper, np.inf, np.where(u < kink, left, right) - subgradient)
    distance = np.minimum(np.minimum(u - lower, upper - u), np.abs(u - kink))
    return distance, np.maximum(np.minimum(above_least, below_most), 0.0)
