"""A function placed on some coordinates of a long vector."""

from __future__ import annotations

from typing import Any, Literal

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, Void, larger
from cython.cimports.cvxpd.core.storage import as_doubles, data, empty
from cython.cimports.cvxpd.core.vectors import copy, dot, largest
from cython.cimports.cvxpd.functions.base import average_groups, by_groups, geometric_means
from cython.cimports.libc.float import DBL_EPSILON
from cython.cimports.libc.math import fabs

from cvxpd.core.storage import Storage
from cvxpd.functions.base import Function
from cvxpd.linalg.arrays import Array, Index, as_slice

#: The least z / |shift| that is still positive after the shift and the scale have been taken off and put back.
EDGE = cython.declare(cython.double, 4 * DBL_EPSILON)
FIELDS = "function", "index", "weight", "scale", "shift", "uniform"


class Block(Storage):
    """The sum over groups of weight * function(scale * u[index] + shift).

    `index`, `scale` and `shift` have shape (entries in a group, groups), and no coordinate appears twice. If the
    block is `uniform`, each group gets one step, even if the function would accept more freedom.
    """

    def __init__(
        self,
        function: Function,
        index: Array,
        weight: Array,
        scale: Array | None = None,
        shift: Array | None = None,
        uniform: bool = False,
    ) -> None:
        self.function, self.index, self.weight = function, index, weight
        self.scale, self.shift, self.uniform = scale, shift, uniform
        self.size, self.groups = index.shape
        self.entries = self.size * self.groups
        self._where: Index | None = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Block, (self.function, self.index, self.weight, self.scale, self.shift, self.uniform)

    def replace(self, **changes: Any) -> Block:
        return Block(**(dict(zip(FIELDS, self.__reduce__()[1])) | changes))

    @property
    def order(self) -> Literal["C", "F"]:
        """The layout of the block's arrays: Fortran order if each group is contiguous, so that `read` is a view."""
        return "F" if self.size >= 8 and self.groups > 1 and self.index[1, 0] == self.index[0, 0] + 1 else "C"

    @property
    def where(self) -> Index:
        if self._where is None:
            self._where = as_slice(self.index.ravel(self.order))
        return self._where

    @property
    def structure(self) -> tuple[object, ...]:
        """All that decides which steps suit the block. Its weight and shift do not."""
        return self.function.structure, self.index, self.scale, self.uniform

    def fills(self, size: int) -> bool:
        """Whether the block is the whole of a vector of this size, in order."""
        return self.entries == size and isinstance(self.where, slice)

    def read(self, u: Array) -> Array:
        where = self.where
        return (u[where] if isinstance(where, slice) else u.take(where)).reshape(self.index.shape, order=self.order)

    def write(self, u: Array, values: Array) -> None:
        if isinstance(self.where, slice):
            self.read(u)[:] = values
        else:
            u[self.where] = values.ravel(self.order)

    def with_weight(self, weight: Array) -> Block:
        return Block(self.function, self.index, weight, self.scale, self.shift, self.uniform)

    def moved(self, by: int) -> Block:
        return Block(self.function, self.index + by, self.weight, self.scale, self.shift, self.uniform)

    def only(self, groups: Index) -> Block:
        """The block with just these groups."""
        scale = None if self.scale is None else self.scale[:, groups]
        shift = None if self.shift is None else self.shift[:, groups]
        return Block(self.function, self.index[:, groups], self.weight[groups], scale, shift, self.uniform)

    def argument(self, u: Array) -> Array:
        given, z = as_doubles(u), empty(self.entries)
        self.prepare(len(given))
        self.argument_into(data(given, len(given)), data(z, self.entries))
        return z.reshape(self.groups, self.size).T

    def coordinates(self, z: Array) -> Array:
        """The inverse of `argument`."""
        given, u = by_groups(z), empty(self.entries)
        in_order = self.replace(index=np.arange(self.entries).reshape(self.size, self.groups))
        cython.cast(Block, in_order).prepare(self.entries)
        cython.cast(Block, in_order).coordinates_into(data(given, self.entries), data(u, self.entries))
        return u.reshape(self.size, self.groups)

    def inner_step(self, step: Array) -> Array:
        given, inner = as_doubles(step), empty(self.entries)
        self.prepare(len(given))
        self.inner_steps_into(data(given, len(given)), data(inner, self.entries))
        return inner.reshape(self.groups, self.size).T

    def values(self, u: Array) -> Array:
        return self.weight * self.function.value(self.argument(u))

    def gradient(self, u: Array) -> Array:
        return self.pull_back(self.function.gradient(self.argument(u)))

    def slopes(self, u: Array) -> tuple[Array, Array]:
        left, right = map(self.pull_back, self.function.slopes(self.argument(u)))
        return np.minimum(left, right), np.maximum(left, right)

    def typical_slope(self) -> Array:
        """The size of a subgradient's entries if the function is about as steep as a norm."""
        return np.abs(self.pull_back(np.full(self.index.shape, self.size**-0.5)))

    def pull_back(self, gradient: Array) -> Array:
        """The chain rule: the block's gradient in its coordinates, from the function's gradient at its argument."""
        return self.weight * (gradient if self.scale is None else self.scale * gradient)

    def pool(self, sizes: Array) -> None:
        self.prepare(len(sizes))
        self.pool_in_place(data(sizes, len(sizes)))

    def tie(self, weights: Array) -> None:
        self.prepare(len(weights))
        self.tie_in_place(data(weights, len(weights)))

    def matching_groups(self, other: Block, size: int) -> Array:
        """For each group of `other`, the group here that is the same function of the same argument, or -1."""
        if other.function != self.function or other.size != self.size:
            return np.full(other.groups, -1)
        starting_at = np.full(size, -1)
        starting_at[self.index[0]] = np.arange(self.groups)
        groups = starting_at[other.index[0]]
        candidates = self.only(groups)
        same = (
            (candidates.index == other.index)
            & _agree(candidates.scale, other.scale, 1.0)
            & _agree(candidates.shift, other.shift, 0.0)
        )
        return np.where(same.all(axis=0), groups, -1)

    def prepare(self, length: Size) -> Void:
        """Make the C methods usable on vectors of this length. Raises ValueError if an index is outside them."""
        if not self.memory:
            function = self.function
            self.elementwise, self.tied, self.is_set = function.elementwise, function.tied, function.is_set
            self.finite, self.smooth, self.barrier = function.finite, function.smooth, function.barrier
            self.polyhedral, self.has_edge = function.polyhedral, self.elementwise and function.open_domain
            if self.size < 1 or (self.elementwise and self.size > 1):
                raise ValueError(f"{function.name} cannot take groups of {self.size} entries.")
            self.places = self.hold_indices(self.index, self.entries, length)
            self.is_run, self.extent = self.entries > 0 and (self.size == 1 or self.groups == 1), 0
            for k in range(self.entries):
                self.is_run &= self.places[k] == self.places[0] + k
                self.extent = max(self.extent, self.places[k] + 1)
            self.weights = self.hold(self.weight, self.groups)
            self.scales = cython.NULL if self.scale is None else self.hold(self.scale, self.entries)
            self.shifts = cython.NULL if self.shift is None else self.hold(self.shift, self.entries)
            self.z, self.work = self.new_scratch(self.entries), self.new_scratch(self.entries)
            self.group_values = self.new_scratch(self.groups)
            self.memory: Vector = self.new_vector(function.memory_size(self.size, self.groups))
        if self.extent > length:
            raise ValueError(f"The index {self.extent - 1} is outside a vector of {length} entries.")

    def gather(self, u: Vector, z: Vector) -> None:
        """z = u[index], in C's layout."""
        if self.is_run:
            copy(u + self.places[0], z, self.entries)
            return
        for g in range(self.groups):
            for i in range(self.size):
                z[g * self.size + i] = u[self.places[i * self.groups + g]]

    def scatter(self, z: Vector, u: Vector) -> None:
        if self.is_run:
            copy(z, u + self.places[0], self.entries)
            return
        for g in range(self.groups):
            for i in range(self.size):
                u[self.places[i * self.groups + g]] = z[g * self.size + i]

    def argument_into(self, u: Vector, z: Vector) -> None:
        """z = scale * u[index] + shift."""
        if not (self.scales or self.shifts):
            self.gather(u, z)
            return
        for g in range(self.groups):
            for i in range(self.size):
                k = i * self.groups + g
                entry = u[self.places[k]] * self.scales[k] if self.scales else u[self.places[k]]
                z[g * self.size + i] = entry + self.shifts[k] if self.shifts else entry

    def coordinates_into(self, z: Vector, u: Vector) -> None:
        """u[index] = (z - shift) / scale."""
        if not (self.scales or self.shifts):
            self.scatter(z, u)
            return
        for g in range(self.groups):
            for i in range(self.size):
                k, entry = i * self.groups + g, z[g * self.size + i]
                if self.shifts:
                    # If the domain is z > 0, a z far below the shift would round to its edge, and an infinite value.
                    entry = (larger(entry, EDGE * fabs(self.shifts[k])) if self.has_edge else entry) - self.shifts[k]
                u[self.places[k]] = entry / self.scales[k] if self.scales else entry

    def inner_steps_into(self, step: Vector, inner: Vector) -> None:
        """The steps that the function sees when the coordinates have these."""
        for g in range(self.groups):
            for i in range(self.size):
                k = i * self.groups + g
                weighted = step[self.places[k]] * self.weights[g]
                inner[g * self.size + i] = weighted * (self.scales[k] * self.scales[k]) if self.scales else weighted

    def total(self, u: Vector) -> float:
        """The block's value."""
        self.argument_into(u, self.z)
        self.function.value_into(self.z, self.group_values, self.size, self.groups, self.memory)
        return dot(self.weights, self.group_values, self.groups)

    def add_gradient(self, u: Vector, factor: float, gradient: Vector, with_value: bool) -> float:
        """Add this multiple of the block's gradient to a long vector. Returns the value if asked, and else zero."""
        self.argument_into(u, self.z)
        if with_value:
            self.function.value_and_gradient_into(
                self.z, self.group_values, self.work, self.size, self.groups, self.memory
            )
        else:
            self.function.gradient_into(self.z, self.work, self.size, self.groups, self.memory)
        for g in range(self.groups):
            for i in range(self.size):
                k, entry = i * self.groups + g, self.work[g * self.size + i]
                gradient[self.places[k]] += (
                    factor * self.weights[g] * (self.scales[k] * entry if self.scales else entry)
                )
        return dot(self.weights, self.group_values, self.groups) if with_value else 0.0

    def largest_excess(self, u: Vector) -> float:
        self.argument_into(u, self.z)
        self.function.excess_into(self.z, self.group_values, self.size, self.groups, self.memory)
        return largest(self.group_values, self.groups)

    def pool_in_place(self, sizes: Vector) -> Void:
        """`Function.pool` on the block's part of a long vector."""
        if self.tied:
            self.gather(sizes, self.z)
            if self.uniform:
                average_groups(self.z, self.size, self.groups)
            else:
                self.function.pool_in_place(self.z, self.size, self.groups, self.memory)
            self.scatter(self.z, sizes)

    def tie_in_place(self, weights: Vector) -> Void:
        """`Function.tie` on the block's part of a long vector. The function sees weights / scale^2."""
        if not self.tied:
            return 0
        for k in range(self.entries if self.scales else 0):
            weights[self.places[k]] /= self.scales[k] * self.scales[k]
        self.gather(weights, self.z)
        if self.uniform:
            geometric_means(self.z, self.size, self.groups)
        else:
            self.function.tie_in_place(self.z, self.size, self.groups, self.memory)
        self.scatter(self.z, weights)
        for k in range(self.entries if self.scales else 0):
            weights[self.places[k]] *= self.scales[k] * self.scales[k]


class BlockProx(Storage):
    """A block's prox with steps and warm starts of its own. `block.inner_steps_into(step, steps)` sets the steps."""

    def __init__(self, block: Block, length: Size) -> None:
        block.prepare(length)
        self.block = block
        self.steps = self.new_scratch(block.entries)
        self.memory = self.new_vector(block.function.memory_size(block.size, block.groups))

    def apply(self, u: Vector) -> Void:
        """In place, on the block's part of a long vector."""
        z, size, groups = self.block.z, self.block.size, self.block.groups
        self.block.argument_into(u, z)
        if self.block.is_run and not (self.block.scales or self.block.shifts):
            self.block.function.prox_into(z, self.steps, u + self.block.places[0], size, groups, self.memory)
        else:
            self.block.function.prox_into(z, self.steps, self.block.work, size, groups, self.memory)
            self.block.coordinates_into(self.block.work, u)


def _agree(first: Array | None, second: Array | None, default: float) -> Array:
    return np.equal(default if first is None else first, default if second is None else second)
