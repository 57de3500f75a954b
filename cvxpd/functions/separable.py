"""A sum of functions over disjoint blocks of one vector, and its prox, which is taken block by block."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, Vectorised, Void, clip, count, item
from cython.cimports.cvxpd.core.storage import as_doubles, data, empty, mark_data, zeros
from cython.cimports.cvxpd.core.vectors import copy, dot, fill
from cython.cimports.cvxpd.functions.block import BlockProx
from cython.cimports.cvxpd.functions.separable import (
    BOXED,
    COUPLED,
    COVERED,
    FIXED,
    IN_SET,
    LOSS,
    NOT_KINK,
    RESTRICTED,
    Entries,
    plain_gradient_at,
)
from cython.cimports.libc.math import INFINITY, fabs

from cvxpd.core.storage import Storage
from cvxpd.functions.base import Function
from cvxpd.functions.block import Block
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import same
from cvxpd.runtime.caching import cached_property
from cvxpd.runtime.parallel import in_parts

FIELDS = "cost", "curvature", "centre", "lower", "upper", "blocks"
#: A long vector is worked on in strips of so many entries, which stay in the cache from one loop to the next.
#: The code repeats the number where C needs a literal: as the step of a `range`, and as the length of an array.
STRIP = cython.declare(Size, 512)
_CONSTANTS = cython.declare(object, np.repeat([0.0, 1.0, -np.inf, np.inf], STRIP))
ZEROS = cython.declare(Vector, data(_CONSTANTS, 4 * STRIP))
ONES = cython.declare(Vector, ZEROS + STRIP)
NO_LOWER = cython.declare(Vector, ZEROS + 2 * STRIP)
NO_UPPER = cython.declare(Vector, ZEROS + 3 * STRIP)


class Separable(Storage):
    """cost'u + sum(curvature * (u - centre)^2) / 2 + the blocks, over lower <= u <= upper.

    Bounds meet only elementwise blocks, where clipping the prox is exact. The arrays must not change once it is in use.
    """

    def __init__(
        self, cost: Array, curvature: Array, centre: Array, lower: Array, upper: Array, blocks: tuple[Block, ...] = ()
    ) -> None:
        self.cost, self.curvature, self.centre, self.lower, self.upper = cost, curvature, centre, lower, upper
        self.blocks, self.size = blocks, len(cost)

    @classmethod
    def zero(cls, size: Size) -> Separable:
        lower, upper = empty(size), empty(size)
        fill(data(lower, size), size, -INFINITY)
        fill(data(upper, size), size, INFINITY)
        return Separable(zeros(size), zeros(size), zeros(size), lower, upper)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Separable, (self.cost, self.curvature, self.centre, self.lower, self.upper, self.blocks)

    def replace(self, **changes: Any) -> Separable:
        return Separable(**(dict(zip(FIELDS, self.__reduce__()[1])) | changes))

    def with_blocks(self, blocks: tuple[Block, ...]) -> Separable:
        return Separable(self.cost, self.curvature, self.centre, self.lower, self.upper, blocks)

    def followed_by(self, other: Separable) -> Separable:
        """The sum of the two, on the concatenation of their vectors."""
        return Separable(
            _joined(self.cost, other.cost),
            _joined(self.curvature, other.curvature),
            _joined(self.centre, other.centre),
            _joined(self.lower, other.lower),
            _joined(self.upper, other.upper),
            (*self.blocks, *[block.moved(self.size) for block in other.blocks]),
        )

    def only(self, kept: Array) -> Separable:
        """The part on these coordinates, which must hold whole groups."""
        position = np.full(self.size, -1)
        position[kept] = np.arange(kept.size)
        blocks = [block.only(position[block.index[0]] >= 0) for block in self.blocks]
        return _part(self, kept, [block.replace(index=position[block.index]) for block in blocks])

    def between(self, span: slice) -> Separable:
        """`only` for a run of coordinates, in a time proportional to its length. Blocks must be elementwise runs."""
        blocks = []
        for block in self.blocks:
            first = block.index[0, 0]
            blocks.append(block.only(slice(max(span.start - first, 0), max(span.stop - first, 0))).moved(-span.start))
        return _part(self, span, blocks)

    @property
    def curved(self) -> bool:
        self.prepare()
        return self.is_curved

    @cached_property
    def boxed(self) -> Array:
        """Marks the coordinates with a finite bound."""
        return _marks(self, BOXED, True)

    @cached_property
    def fixed(self) -> Array:
        """Marks the coordinates with equal bounds."""
        return _marks(self, FIXED, True)

    @cached_property
    def constrained(self) -> Array:
        """Marks the coordinates on which the function can be infinite."""
        return _marks(self, BOXED | RESTRICTED, True)

    @cached_property
    def plain(self) -> Array:
        """Marks the coordinates on which the function is linear or quadratic."""
        return _marks(self, BOXED | COVERED, False)

    @property
    def has_bounds(self) -> bool:
        self.prepare()
        return self.any_kind & BOXED != 0

    @property
    def has_fixed(self) -> bool:
        self.prepare()
        return self.any_kind & FIXED != 0

    @property
    def is_indicator(self) -> bool:
        """Whether it is zero on its domain."""
        self.prepare()
        return not (self.has_cost or self.is_curved or [block for block in self.blocks if not block.function.is_set])

    def covered(self, which: Callable[[Block], bool] | None = None) -> Array:
        """Marks the coordinates of the chosen blocks, or of all."""
        marks = np.zeros(self.size, bool)
        block: Block
        for block in self.blocks:
            if which is None or which(block):
                block.prepare(self.size)
                entries = mark_data(marks, self.size)
                for k in range(block.entries):
                    entries[block.places[k]] = True
        return marks

    @cached_property
    def favours_zero(self) -> Array:
        """Marks the coordinates with a kink or a bound at zero, where many of them are likely to end."""
        kink_at_zero = self.covered(lambda block: block.function.sparsifying and block.shift is None)
        bounded = ((self.lower == 0) | (self.upper == 0)) & ~self.covered()
        return (kink_at_zero & (self.lower <= 0) & (self.upper >= 0)) | bounded

    def has_structure_of(self, other: Separable) -> bool:
        """Whether steps that suit one suit the other."""
        if self.size != other.size or len(self.blocks) != len(other.blocks):
            return False
        self.prepare()
        other.prepare()
        for i in range(self.size):
            if self.kinds[i] != other.kinds[i] or (self.curvatures[i] > 0) != (other.curvatures[i] > 0):
                return False
        for block, counterpart in zip(self.blocks, other.blocks):
            if block is not counterpart and not same(block.structure, counterpart.structure):
                return False
        return True

    def value(self, u: Array) -> float:
        """Bounds and sets are taken to hold."""
        self.prepare()
        given = as_doubles(u)
        entries = data(given, self.size)
        with cython.nogil:
            value = self.total(entries)
        return value

    def value_and_gradient(self, u: Array, with_value: bool = True) -> tuple[float, Array]:
        """For blocks that are all smooth or barriers. The bounds are left out."""
        self.prepare()
        given, gradient = as_doubles(u), empty(self.size)
        entries, out = data(given, self.size), data(gradient, self.size)
        with cython.nogil:
            value = self.smooth_gradient(entries, out, with_value)
        return value, gradient

    def plain_gradient(self, u: Array) -> Array:
        """The gradient of the linear and quadratic parts."""
        self.prepare()
        given, gradient = as_doubles(u), empty(self.size)
        entries, out = data(given, self.size), data(gradient, self.size)
        for i in range(self.size):
            out[i] = plain_gradient_at(self, entries, i)
        return gradient

    def margins(self, u: Array, subgradient: Array) -> tuple[Array, Array]:
        self.prepare()
        size, point, slopes = self.size, as_doubles(u), as_doubles(subgradient)
        distances, multipliers = empty(size), empty(size)
        self.margins_into(data(point, size), data(slopes, size), data(distances, size), data(multipliers, size))
        return distances, multipliers

    def prox(self, step: Array) -> Prox:
        """The prox for these steps, with all that depends on the steps alone worked out once."""
        prox, steps = Prox(self), as_doubles(step)
        prox.set_steps(data(steps, self.size))
        return prox

    def nearest_pair(
        self, u: Array, subgradient: Array, scale: Array, domain_step: float, step: float
    ) -> tuple[Array, Array]:
        """u moved into the domain, and the subgradient there that is nearest to the given one.

        Each comes from a prox, whose steps are the given number times scale^2.
        """
        size, prox, new_u, new_subgradient = self.size, Prox(self), empty(self.size), empty(self.size)
        point, v, steps, moved = (
            data(new_u, size),
            data(new_subgradient, size),
            prox.new_vector(size),
            prox.new_vector(size),
        )
        slopes, scales = prox.hold(subgradient, size), prox.hold(scale, size)
        given = prox.hold(u, size)
        with cython.nogil:
            for i in range(size):
                steps[i] = domain_step * (scales[i] * scales[i])
            prox.set_steps(steps)
            prox.apply(given, point)
            for i in range(size):
                steps[i] = step * (scales[i] * scales[i])
                v[i] = point[i] + steps[i] * slopes[i]
            prox.set_steps(steps)
            prox.apply(v, moved)
            for i in range(size):
                v[i] = (v[i] - moved[i]) / steps[i]
        return new_u, new_subgradient

    def descent(self, step: Array, rate: Array | float) -> GradientStep:
        """The proximal gradient step: (u, gradient) -> the prox at u - rate * gradient."""
        return GradientStep(self.prox(step), -rate, False)

    def ascent(self, step: Array) -> Callable[[Array, Array], Array] | None:
        """(y, u) -> the subgradient that the prox at u + step * y finds, or None if that takes more than one pass."""
        if not self.blocks:
            ascend = GradientStep(self.prox(step), step, True)
            return lambda y, u: ascend(u, y)
        block = self.blocks[0]
        bare = not (self.has_bounds or self.has_cost or self.is_curved) and block.scale is None and block.shift is None
        if not (bare and block.fills(self.size)):
            return None
        block_ascent = block.function.ascent_with(1 / block.read(step), block.weight)
        return block_ascent and (lambda y, u: block_ascent(block.read(y), block.read(u)).ravel(block.order))

    def pool(self, sizes: Array) -> Array:
        """Average these statistics, in place, over coordinates whose steps must move together."""
        if self.blocks:
            self.prepare()
            self.pool_in_place(data(sizes, self.size))
        return sizes

    def tie(self, weights: Array) -> Array:
        """Change these penalties, in place, to nearby ones whose reciprocals `prox` accepts."""
        if self.blocks:
            self.prepare()
            self.tie_in_place(data(weights, self.size))
        return weights

    def prepare(self) -> Void:
        """Make the C attributes and methods usable, here and in the blocks."""
        if self.kinds:
            return 0
        size = self.size
        self.costs, self.curvatures = self.hold(self.cost, size), self.hold(self.curvature, size)
        self.centres = self.hold(self.centre, size)
        self.lowers, self.uppers = self.hold(self.lower, size), self.hold(self.upper, size)
        kinds = self.new_marks(size)
        self.any_kind = 0
        self.is_curved = self.has_cost = self.bounds_meet_blocks = False
        for i in range(size):
            lower, upper = self.lowers[i], self.uppers[i]
            kinds[i] = BOXED * (lower > -INFINITY or upper < INFINITY) | FIXED * (lower == upper)
            self.any_kind |= kinds[i]
            self.is_curved |= self.curvatures[i] != 0
            self.has_cost |= self.costs[i] != 0
        self.end_slopes = self.new_vector(2 * len(self.blocks))
        for number in range(len(self.blocks)):
            block: Block = self.blocks[number]
            block.prepare(size)
            kind = _kind_of(block)
            self.any_kind |= kind
            for k in range(block.entries):
                self.bounds_meet_blocks |= kinds[block.places[k]] & BOXED
                kinds[block.places[k]] |= kind
            if not kind & NOT_KINK:
                self.end_slopes[2 * number], self.end_slopes[2 * number + 1] = slopes_at_zero(block.function)
        self.kinds: Any = kinds

    def total(self, u: Vector) -> float:
        value = _plain_value(self, u)
        for k in range(count(self.blocks)):
            if not cython.cast(Block, item(self.blocks, k)).is_set:
                value += cython.cast(Block, item(self.blocks, k)).total(u)
        return value

    def smooth_gradient(self, u: Vector, gradient: Vector, with_value: bool) -> float:
        """Set the gradient. Returns the value if asked, which can double the cost, and else zero."""
        for i in range(self.size):
            gradient[i] = plain_gradient_at(self, u, i)
        value = _plain_value(self, u) if with_value else 0.0
        for k in range(count(self.blocks)):
            value += cython.cast(Block, item(self.blocks, k)).add_gradient(u, 1.0, gradient, with_value)
        return value

    def margins_into(self, u: Vector, subgradient: Vector, distances: Vector, multipliers: Vector) -> None:
        """Each coordinate's distance from a bound or kink, and its subgradient's from the subdifferential's ends.

        These are the two sides of complementarity: at a bound, the second is its multiplier. They
        are valid for the coordinates of no block, or of an elementwise polyhedral one.
        """
        for i in range(self.size):
            multipliers[i] = subgradient[i] - plain_gradient_at(self, u, i)
        _bound_margins(u, self.lowers, self.uppers, distances, multipliers, self.size)
        for k in range(count(self.blocks)):
            slopes = self.end_slopes + 2 * k
            _kink_margins(
                self, cython.cast(Block, item(self.blocks, k)), slopes, u, subgradient, distances, multipliers
            )

    def pool_in_place(self, sizes: Vector) -> Void:
        for k in range(count(self.blocks)):
            cython.cast(Block, item(self.blocks, k)).pool_in_place(sizes)

    def tie_in_place(self, weights: Vector) -> Void:
        for k in range(count(self.blocks)):
            cython.cast(Block, item(self.blocks, k)).tie_in_place(weights)


class Prox(Storage):
    """A function's prox, with its own steps and warm starts.

    With no blocks, the prox of v is clip((v + drift) * shrink, lower, upper). A block's prox comes before the clip.
    """

    def __init__(self, function: Separable) -> None:
        function.prepare()
        self.function, self.size = function, function.size
        self.blocks = tuple([BlockProx(block, self.size) for block in function.blocks])
        self.lower, self.upper = _entries(function.lowers, self.size), _entries(function.uppers, self.size)
        self.drift, self.shrink = Entries(ZEROS, 0), Entries(ONES, 0)
        self.drifts = self.new_scratch(self.size * (function.has_cost or function.is_curved))
        self.shrinks = self.new_scratch(self.size * function.is_curved)
        self.block_steps = self.new_scratch(self.size * (function.is_curved and len(self.blocks) > 0))

    def __call__(self, v: Array) -> Array:
        given, u = as_doubles(v), empty(self.size)
        entries, out = data(given, self.size), data(u, self.size)
        with cython.nogil:
            self.apply(entries, out)
        return u

    def set_steps(self, step: Vector) -> Void:
        size, costs, curvatures = self.size, self.function.costs, self.function.curvatures
        if self.function.is_curved:
            for i in range(size):
                self.drifts[i] = step[i] * (curvatures[i] * self.function.centres[i] - costs[i])
                self.shrinks[i] = 1 / (1 + step[i] * curvatures[i])
            self.drift, self.shrink = _entries(self.drifts, size), _entries(self.shrinks, size)
            for i in range(size if count(self.blocks) else 0):
                self.block_steps[i] = step[i] * self.shrinks[i]
            step = self.block_steps
        elif self.function.has_cost:
            for i in range(size):
                self.drifts[i] = -step[i] * costs[i]
            self.drift = _entries(self.drifts, size)
        for k in range(count(self.blocks)):
            inner = cython.cast(BlockProx, item(self.blocks, k)).steps
            cython.cast(BlockProx, item(self.blocks, k)).block.inner_steps_into(step, inner)

    def apply(self, v: Vector, u: Vector) -> Void:
        """u = the prox of v. They may be the same vector."""
        size, clips_last = self.size, self.function.bounds_meet_blocks
        for start in range(0, size, 512):
            self.plain_part(v + start, u + start, start, min(STRIP, size - start), not clips_last)
        for k in range(count(self.blocks)):
            cython.cast(BlockProx, item(self.blocks, k)).apply(u)
        for i in range(size if clips_last else 0):
            u[i] = clip(u[i], self.function.lowers[i], self.function.uppers[i])

    def plain_part(self, v: Vector, u: Vector, start: Size, length: Size, bounded: bool) -> None:
        """For one strip, at which v and u begin."""
        lower = _at(self.lower, start) if bounded else NO_LOWER
        upper = _at(self.upper, start) if bounded else NO_UPPER
        _shifted_shrunk_clipped(v, _at(self.drift, start), _at(self.shrink, start), lower, upper, u, length)


@cython.final
@cython.cclass
class GradientStep(Storage):
    """(u, direction) -> p = prox(v) with v = u + rate * direction, or if `dual` -> (v - p) / rate.

    Without blocks it is one pass through memory, which threads share.
    """

    prox: Prox
    rate: Entries
    dual: bool

    def __init__(self, prox: Prox, rate: Any, dual: bool) -> None:
        self.prox, self.dual = prox, dual
        if np.ndim(rate):
            self.rate = _entries(self.hold(rate, prox.size), prox.size)
        else:
            self.rate = Entries(self.new_vector(STRIP), 0)
            fill(self.rate.data, STRIP, rate)

    def __call__(self, u: Array, direction: Array) -> Array:
        size: Size = self.prox.size
        result = empty(size)
        in_parts(partial(self._part, as_doubles(u), as_doubles(direction), result), size, size)
        if self.prox.blocks:
            out = data(result, size)
            with cython.nogil:
                self.prox.apply(out, out)
        return result

    def subgradient(self, u: Array, direction: Array, p: Array, penalty: Array) -> Array:
        """penalty * (v - p), with v rounded as it was for the prox, so that an entry which did not move gets zero."""
        size: Size = self.prox.size
        u, direction, p, penalty, result = (
            as_doubles(u),
            as_doubles(direction),
            as_doubles(p),
            as_doubles(penalty),
            empty(size),
        )
        of_u, of_direction, of_p, out = data(u, size), data(direction, size), data(p, size), data(result, size)
        weights = data(penalty, size)
        with cython.nogil:
            for start in range(0, size, 512):
                length = min(STRIP, size - start)
                _moved(of_u + start, _at(self.rate, start), of_direction + start, out + start, length)
                for i in range(start, start + length):
                    out[i] = weights[i] * (out[i] - of_p[i])
        return result

    def _part(self, u: Array, direction: Array, result: Array, first: Size, stop: Size) -> None:
        size, v = self.prox.size, cython.declare(cython.double[512])
        of_u, of_direction, out = data(u, size), data(direction, size), data(result, size)
        with cython.nogil:
            for start in range(first, stop, 512):
                length, rate = min(STRIP, stop - start), _at(self.rate, start)
                if count(self.prox.blocks):
                    _moved(of_u + start, rate, of_direction + start, out + start, length)
                    continue
                _moved(of_u + start, rate, of_direction + start, v, length)
                self.prox.plain_part(v, out + start, start, length, True)
                if self.dual:
                    _subgradient(v, rate, out + start, length)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _shifted_shrunk_clipped(
    v: Vector, drift: Vector, shrink: Vector, lower: Vector, upper: Vector, u: Vector, size: Size
) -> Vectorised:
    for i in range(size):
        u[i] = clip((v[i] + drift[i]) * shrink[i], lower[i], upper[i])


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _moved(u: Vector, rate: Vector, direction: Vector, v: Vector, size: Size) -> cython.void:
    """It is not `Vectorised`, since a fused multiply-add here and not elsewhere would blur a subgradient of zero."""
    for i in range(size):
        v[i] = u[i] + rate[i] * direction[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _subgradient(v: Vector, step: Vector, prox: Vector, size: Size) -> Vectorised:
    for i in range(size):
        prox[i] = (v[i] - prox[i]) / step[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _entries(values: Vector, size: Size) -> Entries:
    i: Size = 0
    while size > STRIP and i < size and values[i] == values[0]:
        i += 1
    return Entries(values, 0 if i == size else 1)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _at(entries: Entries, start: Size) -> Vector:
    return entries.data + start * entries.stride


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _plain_value(function: Separable, u: Vector) -> float:
    squares = 0.0
    for i in range(function.size if function.is_curved else 0):
        squares += function.curvatures[i] * ((u[i] - function.centres[i]) * (u[i] - function.centres[i]))
    return dot(function.costs, u, function.size) + squares / 2


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _kink_margins(
    function: Separable,
    block: Block,
    slopes: Vector,
    u: Vector,
    subgradient: Vector,
    distances: Vector,
    multipliers: Vector,
) -> cython.void:
    for k in range(block.entries if block.elementwise and block.polyhedral else 0):
        scale = block.scales[k] if block.scales else 1.0
        kink = -block.shifts[k] / scale if block.shifts else 0.0
        first, second = slopes[0] * (block.weights[k] * scale), slopes[1] * (block.weights[k] * scale)
        left, right = min(first, second), max(first, second)
        i = block.places[k]
        slope = subgradient[i] - plain_gradient_at(function, u, i)
        above_least = INFINITY if u[i] == function.lowers[i] else slope - (right if u[i] > kink else left)
        below_most = INFINITY if u[i] == function.uppers[i] else (left if u[i] < kink else right) - slope
        distances[i], multipliers[i] = min(distances[i], fabs(u[i] - kink)), max(min(above_least, below_most), 0.0)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _bound_margins(
    u: Vector, lower: Vector, upper: Vector, distances: Vector, slopes: Vector, size: Size
) -> Vectorised:
    """The margins where there is no kink. `slopes` turn into the multipliers."""
    for i in range(size):
        entry, slope, least, most = u[i], slopes[i], lower[i], upper[i]
        above_least, below_most = INFINITY if entry == least else slope, INFINITY if entry == most else -slope
        distances[i], slopes[i] = min(entry - least, most - entry), max(min(above_least, below_most), 0.0)


@cython.cfunc
def _kind_of(block: Block) -> cython.uchar:
    return (
        COVERED
        | IN_SET * block.is_set
        | RESTRICTED * (not block.finite)
        | NOT_KINK * (not (block.elementwise and block.polyhedral))
        | COUPLED * (not (block.elementwise or block.smooth))
        | LOSS * (block.finite and not block.smooth)
    )


@cache
def slopes_at_zero(function: Function) -> tuple[float, float]:
    """The left and right derivatives of an elementwise polyhedral function, whose only kink is there."""
    left, right = function.slopes(np.zeros((1, 1)))
    return left.item(), right.item()


@cython.cfunc
def _marks(function: Separable, bits: cython.uchar, present: bool) -> Any:
    """Marks the coordinates that have one of these bits, or else those that have none."""
    function.prepare()
    marks = np.empty(function.size, bool)
    entries = mark_data(marks, function.size)
    for i in range(function.size):
        entries[i] = (function.kinds[i] & bits != 0) == present
    return marks


@cython.cfunc
def _joined(first: Any, second: Any) -> Any:
    first, second = as_doubles(first), as_doubles(second)
    n, m = len(first), len(second)
    joined = empty(n + m)
    copy(data(first, n), data(joined, n + m), n)
    copy(data(second, m), data(joined, n + m) + n, m)
    return joined


@cython.cfunc
def _part(function: Separable, where: Any, blocks: list[Block]) -> Separable:
    cost, curvature, centre, lower, upper = [array[where] for array in function.__reduce__()[1][:5]]
    return Separable(cost, curvature, centre, lower, upper, tuple([block for block in blocks if block.entries]))
