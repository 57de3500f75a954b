"""The cone scaling T: a block diagonal change of variables t = T u, with one small block for each cone.

ADMM's penalty on u is then T' diag(rho) T instead of diag(rho). Multipliers transform by T^-T, so that y'u is
unchanged. T and every view of it follow the changes of its maps.
"""

from __future__ import annotations

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Indices, Size, Vector, Void, count, item
from cython.cimports.cvxpd.core.storage import data, index_data
from cython.cimports.cvxpd.linalg.scaling_maps import ADJOINT, APPLY, INVERSE, INVERSE_ADJOINT, Mode

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import CALL_COST
from cvxpd.linalg.scaling_maps import ScalingMap

#: About so many entries are gathered at a time, so that they stay in the cache until they are put back.
BATCH = cython.declare(Size, 1024)


class ScaledBlock(Storage):
    """T = map @ diag(scale) on the coordinates `index`, which like `scale` has shape (entries in a group, groups)."""

    def __init__(self, index: Array, scale: Array, map: ScalingMap) -> None:
        if not index.shape == scale.shape == map.shape:
            raise ValueError("The indices, the scale and the map of a scaled block differ in shape.")
        self.index, self.scale, self.map = index, scale, map
        length = map.size * map.groups
        self.places = index_data(self._keep(np.ascontiguousarray(index.T, np.intp)), length)
        self.scales = self.hold(scale.T, length)
        self.start = self.places[0] if length else 0
        #: The length that a vector needs, since `transform` checks no index.
        self.least_length = 0
        for k in range(length):
            if self.places[k] < 0:
                raise ValueError("A scaled block has a negative index.")
            self.least_length = max(self.least_length, self.places[k] + 1)
        self._batch = max(min(BATCH // map.size, map.groups), 1)
        self._work = self.new_vector(self._batch * map.size)

    def transform(self, u: Vector, mode: Mode) -> Void:
        """Apply T, its adjoint, its inverse or that of its adjoint to the block's part of a long vector, in place."""
        size, work = self.map.size, self._work
        first: Size = 0
        while first < self.map.groups:
            groups = min(self._batch, self.map.groups - first)
            places, scales, length = self.places + first * size, self.scales + first * size, groups * size
            _gather(u, places, scales, 1 if mode == APPLY else -1 if mode == INVERSE_ADJOINT else 0, work, length)
            self.map.transform_groups(work, first, groups, mode)
            _scatter(work, places, scales, 1 if mode == ADJOINT else -1 if mode == INVERSE else 0, u, length)
            first += groups

    def gram_into(self, values: Vector, dual: cython.bint) -> Void:
        """The entries of T'T in the map's `pattern`, group by group, with T^-T in the place of T if `dual`."""
        size = self.map.size
        for g in range(self.map.groups):
            scale = self.scales + g * size
            if dual:
                for i in range(size):
                    self._work[i] = 1 / scale[i]
            self.map.gram_into(values + g * self.map.entries, g, self._work if dual else scale, dual)

    def gram(self) -> Array:
        """Those entries of T'T, with a column for each group."""
        values = np.empty((self.map.groups, self.map.entries))
        entries = data(values, self.map.groups * self.map.entries)
        with cython.nogil:
            self.gram_into(entries, False)
        return values.T

    def moved(self, by: int) -> ScaledBlock:
        return ScaledBlock(self.index + by, self.scale, self.map)

    def dual(self) -> ScaledBlock:
        """T^-T."""
        return ScaledBlock(self.index, 1 / self.scale, self.map.dual())


class Scaling(Storage):
    """T, which is the identity outside its blocks. The penalties that go with it must be equal within each group."""

    def __init__(self, blocks: tuple[ScaledBlock, ...] = ()) -> None:
        self.blocks = blocks
        self.least_length = 0
        self._dual: Scaling | None = None
        block: ScaledBlock
        for block in blocks:
            if block is None:
                raise TypeError("A scaling is made of scaled blocks.")
            self.least_length = max(self.least_length, block.least_length)

    def transform(self, u: Vector, mode: Mode) -> Void:
        for k in range(count(self.blocks)):
            cython.cast(ScaledBlock, item(self.blocks, k)).transform(u, mode)

    def apply(self, u: Array) -> Array:
        return self._transform_array(u.copy(), APPLY) if self.blocks else u

    def adjoint(self, t: Array) -> Array:
        return self._transform_array(t.copy(), ADJOINT) if self.blocks else t

    def apply_in_place(self, u: Array) -> None:
        self._transform_array(u, APPLY)

    def adjoint_in_place(self, t: Array) -> None:
        self._transform_array(t, ADJOINT)

    def _transform_array(self, u: Array, mode: Mode) -> Array:
        if self.blocks:
            length: Size = u.size
            if length < self.least_length:
                raise ValueError(f"The scaling needs a vector of {self.least_length} entries, but was given {length}.")
            entries = data(u, length)
            with cython.nogil:
                self.transform(entries, mode)
        return u

    @property
    def dual(self) -> Scaling:
        """T^-T, by which multipliers transform. So its `adjoint` applies T^-1."""
        if self._dual is None:
            self._dual = Scaling(tuple([block.dual() for block in self.blocks]))
        return self._dual

    @property
    def cost(self) -> float:
        return sum([5 * CALL_COST + 4 * block.index.size + block.map.cost for block in self.blocks])

    def covers(self, size: int) -> Array:
        """Marks the coordinates that are in a block, in a vector of this size."""
        marks = np.zeros(size, bool)
        for block in self.blocks:
            marks[block.index] = True
        return marks


IDENTITY = Scaling()


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _gather(u: Vector, places: Indices, scales: Vector, power: Size, values: Vector, length: Size) -> cython.void:
    """values = u[places] * scales^power, where the power is 1, 0 or -1."""
    if power > 0:
        for k in range(length):
            values[k] = u[places[k]] * scales[k]
    elif power < 0:
        for k in range(length):
            values[k] = u[places[k]] / scales[k]
    else:
        for k in range(length):
            values[k] = u[places[k]]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _scatter(values: Vector, places: Indices, scales: Vector, power: Size, u: Vector, length: Size) -> cython.void:
    """u[places] = values * scales^power."""
    if power > 0:
        for k in range(length):
            u[places[k]] = values[k] * scales[k]
    elif power < 0:
        for k in range(length):
            u[places[k]] = values[k] / scales[k]
    else:
        for k in range(length):
            u[places[k]] = values[k]
