"""A linear form with its norms, balls and non-linear constraints lifted to cones, and the way back.

A cone has a cone scaling, and its projection needs no search for a multiplier. Every coordinate of the
original form stays: x comes first among the variables, and z, plus new variables, first among the rows.
"""

from collections.abc import Sequence
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from cvxpd.forms.linear import LinearForm, Point
from cvxpd.forms.rewrite.epigraph_rules import EPIGRAPHS, Builder
from cvxpd.functions.block import Block
from cvxpd.functions.cones import SecondOrderCone
from cvxpd.functions.norms import Ball, Max, Norm2, NormInBall, NormInf
from cvxpd.functions.separable import Separable
from cvxpd.functions.sublevel import Sublevel
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import Sparse, same
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.runtime.caching import cached_property

NORMS = Norm2, Ball, NormInBall, Max, NormInf
#: The cost, curvature, centre, lower bound and upper bound of a free coordinate.
FREE = np.array([[0.0], [0.0], [0.0], [-np.inf], [np.inf]])


def liftable(block: Block) -> bool:
    function = block.function
    if isinstance(function, Sublevel):
        return all(type(member.function) in EPIGRAPHS for member in function.members)
    return isinstance(function, NORMS)


class EpigraphForm:
    def __init__(self, original: LinearForm, earlier: "EpigraphForm | None" = None) -> None:
        """`earlier` rewrote a form of the same structure. What the new numbers leave unchanged is shared with it."""
        self.original = original
        self._on_x, self._on_z = [*filter(liftable, original.f.blocks)], [*filter(liftable, original.h.blocks)]
        blocks = self._on_x + self._on_z
        if earlier is None or not earlier._lifting.suits(blocks):
            self._lifting: _Lifting = _Lifting(original, self._on_x, self._on_z)
            same_f = same_h = same_K = same_P = False
        else:
            self._lifting, old, kept = earlier._lifting, earlier.original, earlier.form
            same_f, same_h = original.f is old.f, original.h is old.h
            same_K, same_P = original.K is old.K, original.P is old.P
        lifting = self._lifting
        f = kept.f if same_f and same_h else lifting.on_variables(original.f, blocks)
        h = kept.h if same_h else lifting.on_rows(original.h)
        K = kept.K if same_K else lifting.matrix(original.K)
        P = kept.P if same_P else original.P and original.P.padded(f.size, f.size)
        self.form: LinearForm = LinearForm(f, h, K, lifting.offset(original.offset, blocks), P, original.constant)

    @classmethod
    def of(cls, form: LinearForm, earlier: "EpigraphForm | None" = None) -> "EpigraphForm | None":
        return cls(form, earlier) if any(map(liftable, form.f.blocks + form.h.blocks)) else None

    @cached_property
    def _lifted(self) -> Separable:
        """The sum of the lifted functions, on u = (x, z)."""
        n, m = self.original.n, self.original.m
        return Separable.zero(n + m).with_blocks((*self._on_x, *(block.moved(n) for block in self._on_z)))

    def restore(self, point: Point, steps: Array) -> Point:
        """One prox of each lifted function, with these steps, makes its multiplier a true subgradient again."""
        n, m = self.original.n, self.original.m
        added, lifted = self._lifting.added, self._lifting.covered
        u = np.concatenate([point.x[:n], point.z[:m] - added.apply(point.x)[:m]])
        y = point.y[:m]
        v = u + steps * np.concatenate([added.T.apply(point.y)[:n], y])
        np.copyto(u, self._lifted.prox(steps)(v), where=lifted)
        subgradient = np.concatenate([point.g[:n], y])
        np.copyto(subgradient, (v - u) / steps + self.original.joint.plain_gradient(u), where=lifted)
        return Point.of(u, subgradient, n)


class _Lifting:
    """The new variables, rows and cones, for all forms that differ only in the numbers that it takes as arguments."""

    def __init__(self, form: LinearForm, on_x: list[Block], on_z: list[Block]) -> None:
        lift = Builder(form.n, form.m)
        self._blocks = on_x + on_z
        self._places = [_lift_block(lift, block, k < len(on_x)) for k, block in enumerate(self._blocks)]
        #: Marks the coordinates of u = (x, z) that are lifted.
        self.covered = np.concatenate([form.f.covered(liftable), form.h.covered(liftable)])

        self._floored, self._equations = _joined(lift.floored), _joined(lift.equations)
        self._capped = _joined(lift.capped + lift.equations)
        self._offset = np.zeros(lift.m)
        for rows, value in lift.offsets:
            self._offset[rows] = value
        indices = ((cone, np.concatenate(parts, axis=1)) for (cone, _), parts in lift.cones.items())
        self._cones = tuple(Block(cone, index, np.ones(index.shape[1])) for cone, index in indices)

        self._rows, self._columns, self._values = lift.entries()
        self._pointers = self._rows.searchsorted(np.arange(lift.m + 1))
        #: The new entries of K.
        self.added = Sparse.from_csr(self._values, self._columns, self._pointers, (lift.m, lift.n))

    def suits(self, blocks: list[Block]) -> bool:
        """Whether these lifted blocks, of a form with the same structure, give K the same new entries."""
        return len(blocks) == len(self._blocks) and all(map(_lift_alike, blocks, self._blocks))

    def on_variables(self, f: Separable, blocks: list[Block]) -> Separable:
        """The new f, in which the weight of a lifted function is the cost of the variable that bounds it."""
        cost, curvature, centre, lower, upper = _extended(f, self.added.shape[1])
        lower[self._floored] = 0.0
        for block, places in zip(blocks, self._places):
            if places.epigraphs is not None:
                cost[places.epigraphs] = block.weight
        return Separable(cost, curvature, centre, lower, upper, tuple(filterfalse(liftable, f.blocks)))

    def on_rows(self, h: Separable) -> Separable:
        cost, curvature, centre, lower, upper = _extended(h, self.added.shape[0])
        lower[self._equations] = upper[self._capped] = 0.0
        return Separable(cost, curvature, centre, lower, upper, (*filterfalse(liftable, h.blocks), *self._cones))

    def offset(self, original: Array, blocks: list[Block]) -> Array:
        offset = self._offset.copy()
        offset[: original.size] = original
        for block, places in zip(blocks, self._places):
            terms: Sequence[Block] = (block,)
            if isinstance(block.function, Sublevel):
                terms, offset[places.totals] = block.function.members, -block.function.bound
            for term, rows in zip(terms, places.arguments):
                if term.shift is not None:
                    offset[rows] = term.shift
        return offset

    def matrix(self, K: BlockMatrix) -> BlockMatrix:
        """K, padded, plus the new entries. Those lie in new rows or new columns, and so come last in their rows."""
        sparse, (height, width) = K.sparse, self.added.shape
        pointers = np.full(height + 1, sparse.entries)
        pointers[: K.shape[0] + 1] = sparse.indptr
        new = pointers[self._rows + 1] + np.arange(self._rows.size)
        old = np.ones(sparse.entries + new.size, bool)
        old[new] = False
        values, columns = np.empty(old.size), np.empty(old.size, sparse.indices.dtype)
        values[old], values[new] = sparse.data, self._values
        columns[old], columns[new] = sparse.indices, self._columns
        return BlockMatrix(Sparse.from_csr(values, columns, pointers + self._pointers, (height, width)), K.blocks)


class _Places(NamedTuple):
    """Where the numbers of a lifted block go, as far as they are not in K."""

    #: For a block on x, the rows that hold its argument, or those of each member of a sublevel set.
    arguments: list[Array]
    #: The variables that bound a function's groups, or the rows that sum up a sublevel set's members.
    epigraphs: Array | None = None
    totals: Array | None = None


def _lift_block(lift: Builder, block: Block, on_x: bool) -> _Places:
    function, arguments = block.function, list[Array]()

    def argument(term: Block, index: Array) -> Array:
        """Rows that hold a term's argument, for a rule to use once. Blocks on z have neither scale nor shift."""
        if not on_x:
            return index
        arguments.append(lift.rows(index, 1.0 if term.scale is None else term.scale))
        return arguments[-1]

    def epigraphs(term: Block, index: Array) -> Array:
        t = lift.variables(term.weight.shape)
        EPIGRAPHS[type(term.function)](lift, term.function, argument(term, index), t)
        return t

    if isinstance(function, Ball):
        lift.cone(SecondOrderCone(), lift.ones(block.weight), argument(block, block.index))
        return _Places(arguments)
    if isinstance(function, Sublevel):
        lift.capped.append(totals := lift.constants(function.bound.shape))
        for member, owner in zip(function.members, function.owners):
            lift.add(totals[owner], epigraphs(member, block.index[member.index, 0]), member.weight)
        return _Places(arguments, totals=totals)
    return _Places(arguments, epigraphs(block, block.index))


def _lift_alike(new: Block, old: Block) -> bool:
    """Compares those numbers behind K's new entries that are no part of a block's structure."""
    first, second = new.function, old.function
    if first is second:
        return True
    if isinstance(first, Sublevel) and isinstance(second, Sublevel):
        return same(first.owners, second.owners) and all(
            a.function == b.function and same((a.index, a.scale, a.weight), (b.index, b.scale, b.weight))
            for a, b in zip(first.members, second.members)
        )
    if isinstance(first, NormInBall) and isinstance(second, NormInBall):
        return same(first.radius, second.radius)
    return first == second


def _extended(function: Separable, size: int) -> Array:
    """The function's five vectors as the rows of an array, with free coordinates added up to this size."""
    vectors = FREE.repeat(size, axis=1)
    vectors[:, : function.size] = function.cost, function.curvature, function.centre, function.lower, function.upper
    return vectors


def _joined(parts: list[Array]) -> Array:
    return np.concatenate(parts, axis=None) if parts else np.zeros(0, np.intp)
