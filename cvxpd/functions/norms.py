"""Norms of groups, their balls, and the largest entry."""

from dataclasses import dataclass

import numpy as np

from cvxpd.functions.base import Function, Set
from cvxpd.functions.losses import AbsPower
from cvxpd.functions.multipliers import MultiplierSearch
from cvxpd.kernels.kernel import entrywise, loops, ready
from cvxpd.kernels.parallel import in_parts
from cvxpd.linalg.arrays import Array

TINY = np.finfo(float).tiny
#: So many groups stay in the cache together.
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
        if not (v.shape[1] >= STRIP and v.flags.c_contiguous and ready(_shrink)):
            return v * _kept(lengths(v), np.ascontiguousarray(step[0]))
        z, steps = np.empty(v.shape), np.ascontiguousarray(step[0])
        in_parts(lambda a, b: _shrink(v.ravel(), steps, z.ravel(), a, b, np.empty(STRIP)), steps.size, v.size)
        return z


@entrywise
def _kept(length: Array, step: Array) -> Array:
    return 1 - step / np.maximum(length, step)


@loops()
def _shrink(v: Array, steps: Array, z: Array, start: int, stop: int, buffer: Array) -> None:
    """The prox of these groups, a strip at a time, which makes it one pass through memory."""
    groups = steps.size
    for strip in range((stop - start + STRIP - 1) // STRIP):
        first = start + STRIP * strip
        own, step = buffer[: min(STRIP, stop - first)], steps[first:]
        own[:] = 0.0
        for row in range(v.size // groups):
            given = v[row * groups + first :]
            for g in range(own.size):
                own[g] += given[g] * given[g]
        for g in range(own.size):
            own[g] = _kept(np.sqrt(own[g]), step[g])
        for row in range(v.size // groups):
            given, shrunk = v[row * groups + first :], z[row * groups + first :]
            for g in range(own.size):
                shrunk[g] = given[g] * own[g]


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
        size, z = _norms(v[:, moving], self.p), np.zeros(v.shape)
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
        return np.minimum(v, _water_level(v, step))


class NormInf(Function):
    """The largest entry of |z|."""

    name = "norm-inf"
    polyhedral = True
    coercive = True

    def value(self, z: Array) -> Array:
        return np.abs(z).max(axis=0)

    def prox(self, v: Array, step: Array) -> Array:
        level = np.maximum(_water_level(np.abs(v), step), 0.0)
        return np.minimum(np.maximum(v, -level), level)


def _water_level(v: Array, step: Array) -> Array:
    """The level with sum(max(v - level, 0) / step) = 1: the highest that any k largest entries give on their own."""
    descending = np.argsort(-v, axis=0), np.arange(v.shape[1])
    weights = 1 / step[descending]
    return (((weights * v[descending]).cumsum(axis=0) - 1) / weights.cumsum(axis=0)).max(axis=0)
