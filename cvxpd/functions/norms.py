"""Norms of groups, their balls, and the largest entry."""

from collections.abc import Callable
from functools import partial

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, Vectorised, Void, clip, larger
from cython.cimports.cvxpd.core.storage import as_doubles, data
from cython.cimports.cvxpd.core.vectors import clear, dot, largest
from cython.cimports.cvxpd.functions.multipliers import SEARCH_DOUBLES, Search, advance_search, begin_search
from cython.cimports.cvxpd.functions.norms import CACHE_BLOCK, BlockOfGroups
from cython.cimports.cvxpd.functions.roots import abs_power_into, parts, power_root_into
from cython.cimports.libc.float import DBL_MIN
from cython.cimports.libc.math import INFINITY, NAN, copysign, fabs, sqrt

from cvxpd.functions.base import CompiledFunction, CompiledSet
from cvxpd.linalg.arrays import Array
from cvxpd.runtime.parallel import in_parts


class Norm2(CompiledFunction):
    """|z|_2."""

    name = "norm2"
    tied = coercive = sparsifying = True

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            values[g] = _length(z + g * size, size)

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            first = g * size
            _scale(v + first, 1 - step[first] / max(_length(v + first, size), step[first]), z + first, size)

    def ascent_with(self, rate: Array, weight: Array) -> Callable[[Array, Array], Array] | None:
        if weight.size < CACHE_BLOCK or not rate.flags.c_contiguous:
            return None
        return partial(_ascent_in_balls, as_doubles(rate[0]), as_doubles(weight))


@cython.inline
@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _length(z: Vector, size: Size) -> float:
    if size >= 16:
        return sqrt(dot(z, z, size))
    squares = 0.0
    for i in range(size):
        squares += z[i] * z[i]
    return sqrt(squares)


@cython.inline
@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _scale(v: Vector, factor: float, z: Vector, size: Size) -> cython.void:
    for i in range(size):
        z[i] = factor * v[i]


def _ascent_in_balls(rates: Array, radii: Array, y: Array, z: Array) -> Array:
    """y + rates * z, projected onto balls with these radii. In these arrays it is each row that is contiguous."""
    new = np.empty((len(y), radii.size))
    in_parts(partial(_ascend_part, as_doubles(y), as_doubles(z), rates, radii, new), radii.size, new.size)
    return new


def _ascend_part(y: Array, z: Array, rates: Array, radii: Array, new: Array, start: Size, stop: Size) -> None:
    """The groups from start to stop, a cache block at a time, so that it is one pass through memory."""
    size: Size = len(new)
    groups: Size = radii.size
    old, argument, moved = data(y, size * groups), data(z, size * groups), data(new, size * groups)
    rate, radius = data(rates, groups), data(radii, groups)
    with cython.nogil:
        for part in range(parts(stop - start, CACHE_BLOCK)):
            g = start + part * CACHE_BLOCK
            _ascend(old + g, argument + g, rate + g, radius + g, moved + g, size, min(CACHE_BLOCK, stop - g), groups)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _ascend(
    y: Vector, z: Vector, rates: Vector, radii: Vector, new: Vector, size: Size, groups: Size, stride: Size
) -> Vectorised:
    factors = cython.declare(BlockOfGroups)
    clear(factors, groups)
    for i in range(size):
        old, argument, moved = y + i * stride, z + i * stride, new + i * stride
        for g in range(groups):
            moved[g] = entry = old[g] + rates[g] * argument[g]
            factors[g] += entry * entry
    for g in range(groups):
        length = sqrt(factors[g])
        factors[g] = radii[g] / length if length > radii[g] else 1.0
    for i in range(size):
        moved = new + i * stride
        for g in range(groups):
            moved[g] *= factors[g]


class NormP(CompiledFunction):
    """|z|_p for 1 < p < infinity."""

    name = "p-norm"
    coercive = True

    def __init__(self, p: float) -> None:
        self.p = p

    @property
    def parameters(self) -> tuple[float]:
        return (self.p,)

    def memory_size(self, size: Size, groups: Size) -> Size:
        """Two vectors as long as a group, and then each group's search."""
        return 2 * size + groups * SEARCH_DOUBLES

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            values[g] = _norm(z + g * size, self.p, size, memory)

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        searches = cython.cast(cython.pointer[Search], memory + 2 * size)
        for g in range(groups):
            _norm_prox(v + g * size, step + g * size, self.p, z + g * size, size, searches + g, memory)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _norm(z: Vector, p: float, size: Size, powers: Vector) -> float:
    """The p-norm, without overflow. `powers` is scratch, and may be z."""
    peak = larger(largest(z, size), DBL_MIN)
    for i in range(size):
        powers[i] = z[i] / peak
    abs_power_into(powers, p, powers, size)
    total = 0.0
    for i in range(size):
        total += powers[i]
    return peak * total ** (1 / p)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _norm_prox(
    v: Vector, step: Vector, p: float, z: Vector, size: Size, search: cython.pointer[Search], memory: Vector
) -> cython.void:
    """Zero if v / step is in the dual ball. Otherwise the prox of t sum |z|^p / p, for the t = |z|_p^(1 - p).

    The search is for a v of unit norm.
    """
    unit, scratch = memory, memory + size
    for i in range(size):
        scratch[i] = v[i] / step[i]
    if _norm(scratch, p / (p - 1), size, scratch) <= 1:
        clear(z, size)
        return
    length = _norm(v, p, size, scratch)
    for i in range(size):
        unit[i] = fabs(v[i]) / length
    begin_search(search, 1.0)
    while True:
        _scale(step, search.x / length, z, size)
        power_root_into(unit, z, p - 1, z, size)
        if not advance_search(search, 1 - search.x * _norm(z, p, size, scratch) ** (p - 1), 1.0):
            break
    for i in range(size):
        z[i] = copysign(length * z[i], v[i])


class Ball(CompiledSet):
    """|z|_2 <= 1."""

    name = "ball"
    tied = True

    @property
    def bounded(self) -> bool:
        return True

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            _scale(v + g * size, 1 / max(_length(v + g * size, size), 1.0), z + g * size, size)

    def excess_into(self, z: Vector, excesses: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            excesses[g] = larger(0.0, _length(z + g * size, size) - 1)


class NormInBall(CompiledFunction):
    """|z|_2 on |z|_2 <= radius, with a radius for each group. Like a set, it reports the bound through `excess`."""

    name = "norm2 in a ball"
    tied = True
    finite = False
    parameters = None

    def __init__(self, radius: Array) -> None:
        self.radius = radius
        self._radius = self.hold(radius, radius.size)

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return type(self), (self.radius,)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.radius).all())

    def memory_size(self, size: Size, groups: Size) -> Size:
        if groups != self.radius.size:
            raise ValueError(f"There are {self.radius.size} radii for {groups} groups.")
        return 0

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            values[g] = _length(z + g * size, size)

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            first = g * size
            length = max(_length(v + first, size), step[first])
            _scale(v + first, min(length - step[first], self._radius[g]) / length, z + first, size)

    def excess_into(self, z: Vector, excesses: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            excesses[g] = larger(0.0, _length(z + g * size, size) / larger(DBL_MIN, self._radius[g]) - 1)


class Max(CompiledFunction):
    """The largest entry of z."""

    name = "max"
    polyhedral = True

    def memory_size(self, size: Size, groups: Size) -> Size:
        return 2 * size

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            top = -INFINITY
            has_nan: cython.bint = False
            for i in range(g * size, (g + 1) * size):
                top = max(top, z[i])
                has_nan |= z[i] != z[i]
            values[g] = NAN if has_nan else top

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            level = _threshold(v + g * size, step + g * size, size, memory)
            for i in range(g * size, (g + 1) * size):
                z[i] = clip(v[i], -INFINITY, level)


class NormInf(CompiledFunction):
    """The largest entry of |z|."""

    name = "norm-inf"
    polyhedral = coercive = True

    def memory_size(self, size: Size, groups: Size) -> Size:
        return 2 * size

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            values[g] = largest(z + g * size, size)

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            for i in range(g * size, (g + 1) * size):
                z[i] = fabs(v[i])
            level = max(_threshold(z + g * size, step + g * size, size, memory), 0.0)
            for i in range(g * size, (g + 1) * size):
                z[i] = clip(v[i], -level, level)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _threshold(v: Vector, step: Vector, size: Size, memory: Vector) -> float:
    """The level with sum(max(v - level, 0) / step) = 1, by Newton's method (Michelot, 1986).

    The sum is convex and piecewise linear, so from max(v - step) the level rises until it lands on the root. Each step
    drops the entries that it has passed.
    """
    entries, weights = memory, memory + size
    level = -INFINITY
    for i in range(size):
        level = max(level, v[i] - step[i])
    count: Size = 0
    for i in range(size):
        entries[count], weights[count] = v[i], 1 / step[i]
        count += v[i] > level
    while count:
        total = slope = 0.0
        for i in range(count):
            total, slope = total + weights[i] * (entries[i] - level), slope + weights[i]
        if not total > 1:
            break
        level += (total - 1) / slope
        before, count = count, 0
        for i in range(before):
            entry = entries[i]
            entries[count], weights[count] = entry, weights[i]
            count += entry > level
        if count == before:
            break
    return level
