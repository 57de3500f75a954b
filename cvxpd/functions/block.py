"""A function placed on some coordinates of a long vector."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from cvxpd.functions.base import Function, group_mean
from cvxpd.linalg.arrays import Array, Index, as_slice
from cvxpd.runtime.caching import cached_property

#: The least z / |shift| that is still positive after the shift and the scale have been taken off and put back.
EDGE = 4 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Block:
    """The sum over groups of weight * function(scale * u[index] + shift).

    `index`, `scale` and `shift` have shape (entries in a group, groups), and no coordinate appears twice.
    """

    function: Function
    index: Array
    weight: Array
    scale: Array | None = None
    shift: Array | None = None
    #: Give each group one step, even if the function would accept more freedom.
    uniform: bool = False

    @cached_property
    def order(self) -> Literal["C", "F"]:
        """The layout of the block's arrays: Fortran order if each group is contiguous, so that `read` is a view."""
        size, groups = self.index.shape
        return "F" if size >= 8 and groups > 1 and self.index[1, 0] == self.index[0, 0] + 1 else "C"

    @cached_property
    def where(self) -> Index:
        return as_slice(self.index.ravel(self.order))

    @property
    def structure(self) -> tuple[object, ...]:
        """All that decides which steps suit the block. Its weight and shift do not."""
        return self.function.structure, self.index, self.scale, self.uniform

    def fills(self, size: int) -> bool:
        """Whether the block is the whole of a vector of this size, in order."""
        return self.index.size == size and isinstance(self.where, slice)

    def read(self, u: Array) -> Array:
        entries = u[self.where] if isinstance(self.where, slice) else u.take(self.where)
        return entries.reshape(self.index.shape, order=self.order)

    def write(self, u: Array, values: Array) -> None:
        if isinstance(self.where, slice):
            self.read(u)[:] = values
        else:
            u[self.where] = values.ravel(self.order)

    def with_weight(self, weight: Array) -> "Block":
        """The block with other weights. Unlike `replace`, this keeps the cached properties."""
        return self._with(weight=weight)

    def unscaled(self, function: Function, shift: Array | None) -> "Block":
        return self._with(function=function, scale=None, shift=shift)

    def _with(self, **fields: object) -> "Block":
        block = object.__new__(Block)
        vars(block).update(vars(self), where=self.where, **fields)
        return block

    def argument(self, u: Array) -> Array:
        z = self.read(u) if self.scale is None else self.scale * self.read(u)
        return z if self.shift is None else z + self.shift

    def values(self, u: Array) -> Array:
        return self.weight * self.function.value(self.argument(u))

    def gradient(self, u: Array) -> Array:
        return self.pull_back(self.function.gradient(self.argument(u)))

    def slopes(self, u: Array) -> tuple[Array, Array]:
        left, right = (self.pull_back(derivative) for derivative in self.function.slopes(self.argument(u)))
        return np.minimum(left, right), np.maximum(left, right)

    def typical_slope(self) -> Array:
        """The size of a subgradient's entries if the function is about as steep as a norm."""
        return np.abs(self.pull_back(np.full(self.index.shape, len(self.index) ** -0.5)))

    def inner_step(self, step: Array) -> Array:
        """The steps that the function sees when the coordinates have these."""
        inner = self.read(step) * self.weight
        return inner if self.scale is None else inner * self.scale**2

    def prox(self, step: Array) -> Callable[[Array], Array]:
        """The map from a long vector to the block's part of its prox."""
        inner_prox = self.function.prox_with(self.inner_step(step))
        if self.scale is None and self.shift is None:
            return lambda v: inner_prox(self.read(v))
        return lambda v: self.coordinates(inner_prox(self.argument(v)))

    def coordinates(self, z: Array) -> Array:
        """The inverse of `argument`. It may overwrite z."""
        if self.shift is not None:
            if self.function.elementwise and self.function.open_domain:
                # The domain is z > 0. A z far below the shift would round to its edge, where the value is infinite.
                z = np.maximum(z, EDGE * np.abs(self.shift))
            z -= self.shift
        return z if self.scale is None else z / self.scale

    def pool(self, sizes: Array) -> None:
        """`Function.pool` on the block's part of a long vector, in place."""
        if self.function.tied:
            self.write(sizes, (group_mean if self.uniform else self.function.pool)(self.read(sizes)))

    def tie(self, weights: Array) -> None:
        """`Function.tie` on the block's part of a long vector, in place."""
        if self.function.tied:
            tie: Callable[[Array], Array] = self.function.tie
            if self.uniform:
                tie = partial(Function.tie, self.function)
            squares = 1.0 if self.scale is None else self.scale**2
            self.write(weights, tie(self.read(weights) / squares) * squares)

    def moved(self, by: int) -> "Block":
        return replace(self, index=self.index + by)

    def only(self, groups: Index) -> "Block":
        """The block with just these groups."""
        scale, shift = (None if part is None else part[:, groups] for part in (self.scale, self.shift))
        return replace(self, index=self.index[:, groups], weight=self.weight[groups], scale=scale, shift=shift)

    def matching_groups(self, other: "Block", size: int) -> Array:
        """For each group of `other`, the group here that is the same function of the same argument, or -1."""
        if other.function != self.function or len(other.index) != len(self.index):
            return np.full(other.weight.size, -1)
        starting_at = np.full(size, -1)
        starting_at[self.index[0]] = np.arange(self.weight.size)
        groups = starting_at[other.index[0]]
        candidates = self.only(groups)
        same = (
            (candidates.index == other.index)
            & _agree(candidates.scale, other.scale, 1.0)
            & _agree(candidates.shift, other.shift, 0.0)
        )
        return np.where(same.all(axis=0), groups, -1)

    def pull_back(self, gradient: Array) -> Array:
        """The chain rule: the block's gradient in its coordinates, from the function's gradient at its argument."""
        return self.weight * (gradient if self.scale is None else self.scale * gradient)


def _agree(first: Array | None, second: Array | None, default: float) -> Array:
    return np.equal(default if first is None else first, default if second is None else second)
