"""Norms of groups, their balls, and the largest entry."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxpd.functions.base import Function, Set
from cvxpd.functions.losses import AbsPower
from cvxpd.functions.multipliers import MultiplierSearch
from cvxpd.kernels.kernel import entrywise, loops, ready
from cvxpd.linalg.arrays import Array
from cvxpd.runtime.parallel import in_parts

TINY = np.finfo(float).tiny
#: The groups in one cache block. Fewer add overhead, and more would leave the cache between two passes.
STRIP = 512


def lengths(z: Array) -> Array:
    """The Euclidean norm of each group."""
    squares = np.einsum("ij,ij->j", z, z)
    return np.sqrt(squares, out=squares)


class Norm2(Function):
    """|z|_2."""

    name = "norm2"
    tied = coercive = sparsifying = True

    def value(self, z: Array) -> Array:
        return lengths(z)

    def prox(self, v: Array, step: Array) -> Array:
        return v * _shrinkage(lengths(v), np.ascontiguousarray(step[0]))

    def ascent_with(self, rate: Array, weight: Array) -> Callable[[Array, Array], Array] | None:
        if not (weight.size >= STRIP and rate.flags.c_contiguous and ready(_ascend_in_balls)):
            return None

        def ascent(y: Array, z: Array) -> Array:
            arrays = y.ravel(), z.ravel(), rate[0], weight, (new := np.empty(y.shape)).ravel()
            in_parts(lambda start, stop: _ascend_in_balls(*arrays, start, stop, np.empty(STRIP)), weight.size, y.size)
            return new

        return ascent


@entrywise
def _shrinkage(length: Array, step: Array) -> Array:
    return 1 - step / np.maximum(length, step)


@loops()
def _ascend_in_balls(
    y: Array, z: Array, rates: Array, radii: Array, new: Array, start: int, stop: int, buffer: Array
) -> None:
    """new = y + rates * z, projected onto balls with these radii, for the groups from start to stop.

    It takes STRIP groups at a time, so that it is one pass through memory.
    """
    groups = radii.size
    for strip in range((stop - start + STRIP - 1) // STRIP):
        first = start + STRIP * strip
        factors, rate, radius = buffer[: min(STRIP, stop - first)], rates[first:], radii[first:]
        factors[:] = 0.0
        for row in range(y.size // groups):
            old, argument, moved = y[row * groups + first :], z[row * groups + first :], new[row * groups + first :]
            for g in range(factors.size):
                moved[g] = entry = old[g] + rate[g] * argument[g]
                factors[g] += entry * entry
        for g in range(factors.size):
            length = np.sqrt(factors[g])
            factors[g] = radius[g] / length if length > radius[g] else 1.0
        for row in range(y.size // groups):
            moved = new[row * groups + first :]
            for g in range(factors.size):
                moved[g] *= factors[g]


@dataclass(frozen=True)
class NormP(Function):
    """|z|_p for 1 < p < infinity."""

    p: float

    name = "p-norm"
    coercive = True

    def value(self, z: Array) -> Array:
        return _norms(z, self.p)

    def prox(self, v: Array, step: Array) -> Array:
        """Zero if v / step is in the dual ball. Otherwise the prox of t sum |z|^p / p, for the t = |z|_p^(1 - p)."""
        moving = np.flatnonzero(~(_norms(v / step, self.p / (self.p - 1)) <= 1))
        size = _norms(v[:, moving], self.p)
        z = np.zeros(v.shape)
        v, step = v[:, moving] / size, step[:, moving] / (size * self.p)

        def shortfall(pending: Array, t: Array) -> tuple[Array, Array]:
            shrunk = AbsPower(self.p).prox(v[:, pending], t * step[:, pending])
            z[:, moving[pending]] = size[pending] * shrunk
            return 1 - t * _norms(shrunk, self.p) ** (self.p - 1), np.ones(t.size)

        search = MultiplierSearch(moving.size)
        search.roots[:] = 1.0
        if moving.size:
            search.run(shortfall)
        return z


def _norms(z: Array, p: float) -> Array:
    """The p-norm of each group, without overflow."""
    sizes = np.abs(z)
    peak = np.maximum(sizes.max(axis=0), TINY)
    return peak * ((sizes / peak) ** p).sum(axis=0) ** (1 / p)


class Ball(Set):
    """|z|_2 <= 1."""

    name = "ball"
    tied = True

    @property
    def bounded(self) -> bool:
        return True

    def prox(self, v: Array, step: Array) -> Array:
        return v / np.maximum(lengths(v), 1.0)

    def excess(self, z: Array) -> Array:
        return np.maximum(lengths(z) - 1, 0.0)


@dataclass(frozen=True, eq=False)
class NormInBall(Function):
    """|z|_2 on |z|_2 <= radius, with a radius for each group. Like a set, it reports the bound through `excess`."""

    radius: Array

    name = "norm2 in a ball"
    tied = True
    finite = False

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.radius).all())

    def value(self, z: Array) -> Array:
        return lengths(z)

    def prox(self, v: Array, step: Array) -> Array:
        length = np.maximum(lengths(v), step[0])
        return v * (np.minimum(length - step[0], self.radius) / length)

    def excess(self, z: Array) -> Array:
        return np.maximum(lengths(z) / np.maximum(self.radius, TINY) - 1, 0.0)


class Max(Function):
    """The largest entry of z."""

    name = "max"
    polyhedral = True

    def value(self, z: Array) -> Array:
        return z.max(axis=0)

    def prox(self, v: Array, step: Array) -> Array:
        return np.minimum(v, _threshold(v, step))


class NormInf(Function):
    """The largest entry of |z|."""

    name = "norm-inf"
    polyhedral = True
    coercive = True

    def value(self, z: Array) -> Array:
        return np.abs(z).max(axis=0)

    def prox(self, v: Array, step: Array) -> Array:
        level = np.maximum(_threshold(np.abs(v), step), 0.0)
        return np.minimum(np.maximum(v, -level), level)


def _threshold(v: Array, step: Array) -> Array:
    """The level with sum(max(v - level, 0) / step) = 1. It is the maximum over k of that for the k largest entries."""
    descending = np.argsort(-v, axis=0), np.arange(v.shape[1])
    weights = 1 / step[descending]
    return (((weights * v[descending]).cumsum(axis=0) - 1) / weights.cumsum(axis=0)).max(axis=0)
