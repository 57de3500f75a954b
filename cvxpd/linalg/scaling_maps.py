"""The maps S that cone scalings are made of, one for each cone, and what S'S adds to a KKT matrix.

Cones of one kind and size form a block, in which each is a group. NumPy's arrays have shape (..., entries in a group,
groups), and in C the groups follow each other. A map is allocated once, and its cone scaling changes it in place.
Small dense matrices and Lorentz boosts are here, and the maps of semidefinite cones are in `congruence.py`.
"""

from __future__ import annotations

from collections import namedtuple

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, Void
from cython.cimports.cvxpd.core.storage import data
from cython.cimports.cvxpd.linalg.packing import packed_size
from cython.cimports.cvxpd.linalg.scaling_maps import (
    ADJOINT,
    APPLY,
    Mode,
    dual_mode,
    inner_product,
    inverts,
    is_adjoint,
)
from cython.cimports.libc.math import sqrt

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.packing import triangle
from cvxpd.linalg.schur_terms import Schur, boost_schur, stack_schur

#: Up to this size, a boost's S'S is stored dense. Beyond it, a diagonal and two auxiliary nodes have fewer entries.
DENSE_BOOST = cython.declare(Size, 5)

#: The upper triangle that stands for one group's S'S in a sparse matrix, and its auxiliary nodes, which come last.
GramPattern = namedtuple("GramPattern", ["rows", "cols", "auxiliary"])


class ScalingMap(Storage):
    """An invertible linear map S for each group of a block."""

    def __init__(self, size: Size, groups: Size) -> None:
        self.size, self.groups = size, groups
        #: The number of entries in `pattern`.
        self.entries = packed_size(size)

    def transform(self, v: Vector, mode: Mode) -> Void:
        """Apply S, its adjoint, its inverse or that of its adjoint to every group, in place."""
        self.transform_groups(v, 0, self.groups, mode)

    def transform_groups(self, v: Vector, first: Size, count: Size, mode: Mode) -> Void:
        """The same for so many groups from the first, which is the one that v starts with."""
        raise NotImplementedError

    def gram_into(self, values: Vector, group: Size, scale: Vector, dual: cython.bint) -> Void:
        """The values of the entries in `pattern` for one group, with S^-T in the place of S if `dual`.

        Eliminating the auxiliary nodes leaves D S'S D, where D = diag(scale).
        """
        raise NotImplementedError

    def pattern(self) -> GramPattern:
        layout = triangle(self.size)
        return GramPattern(layout.rows, layout.cols, 0)

    def schur(self, K: Matrix) -> tuple[Schur, float]:
        """The `Schur` function for maps of this kind and a sparse K whose rows go group by group, and its cost."""
        return stack_schur(K, self.size, self.groups)

    @property
    def cost(self) -> float:
        """The cost of applying the maps to one more array, leaving out the overhead of the calls."""
        return self.size * self.size * self.groups

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.groups

    def apply(self, v: Array) -> Array:
        return self._transformed(v, APPLY)

    def adjoint(self, v: Array) -> Array:
        return self._transformed(v, ADJOINT)

    def dual(self) -> ScalingMap:
        """S^-T, by which multipliers transform. It follows later changes of S."""
        return DualMap(self)

    def _transformed(self, v: Array, mode: Mode) -> Array:
        if v.shape[-2:] != self.shape:
            raise ValueError(f"Maps of shape {self.shape} do not fit an array of shape {v.shape}.")
        result = np.array(v.mT, np.float64, order="C")
        length: Size = result.size
        entries, each = data(result, length), max(self.size * self.groups, 1)
        with cython.nogil:
            for k in range(length // each):
                self.transform(entries + k * each, mode)
        return result.mT


class DualMap(ScalingMap):
    """A view of another map as S^-T."""

    def __init__(self, primal: ScalingMap) -> None:
        self.size, self.groups, self.entries = primal.size, primal.groups, primal.entries
        self._primal = primal

    def transform_groups(self, v: Vector, first: Size, count: Size, mode: Mode) -> Void:
        self._primal.transform_groups(v, first, count, dual_mode(mode))

    def gram_into(self, values: Vector, group: Size, scale: Vector, dual: cython.bint) -> Void:
        self._primal.gram_into(values, group, scale, not dual)

    def pattern(self) -> GramPattern:
        return self._primal.pattern()

    def schur(self, K: Matrix) -> tuple[Schur, float]:
        return self._primal.schur(K)

    @property
    def cost(self) -> float:
        return self._primal.cost

    def dual(self) -> ScalingMap:
        return self._primal


class MatrixStack(ScalingMap):
    """Each S in `matrices` and each S^-T in `duals`, as a 3 x 3 matrix in C order. A subclass fills them in."""

    def __init__(self, groups: Size) -> None:
        ScalingMap.__init__(self, 3, groups)
        self.matrices, self.duals = self.new_vector(9 * groups), self.new_vector(9 * groups)

    def transform_groups(self, v: Vector, first: Size, count: Size, mode: Mode) -> Void:
        matrices = (self.duals if inverts(mode) else self.matrices) + 9 * first
        down: Size = 1 if is_adjoint(mode) else 3
        across = 4 - down
        for g in range(count):
            x, y, z = v[3 * g], v[3 * g + 1], v[3 * g + 2]
            for i in range(3):
                row = matrices + 9 * g + i * down
                v[3 * g + i] = row[0] * x + row[across] * y + row[2 * across] * z

    def gram_into(self, values: Vector, group: Size, scale: Vector, dual: cython.bint) -> Void:
        S = (self.duals if dual else self.matrices) + 9 * group
        for i in range(3):
            for j in range(i, 3):
                values[0] = (S[i] * S[j] + S[3 + i] * S[3 + j] + S[6 + i] * S[6 + j]) * scale[i] * scale[j]
                values += 1


class Boosts(ScalingMap):
    """Lorentz boosts, which map the second-order cone onto itself. They are symmetric.

    For a unit axis a, S = [[cosh t, sinh t a'], [sinh t a, I + (cosh t - 1) aa']] with the angle t >= 0. It stretches
    (1, a) by exp(t), shrinks (1, -a) as much, and leaves the rest. Its inverse has the axis -a.
    """

    def __init__(self, size: Size, groups: Size) -> None:
        if size < 2:
            raise ValueError("A boost needs at least two coordinates.")
        ScalingMap.__init__(self, size, groups)
        if size > DENSE_BOOST:
            self.entries = 3 * size + 2
        #: cosh t - 1, sinh t and a. They start as the identity.
        self.cosh_m1, self.sinh = self.new_vector(groups), self.new_vector(groups)
        self.axes = self.new_vector((size - 1) * groups)
        for g in range(groups):
            self.axes[g * (size - 1)] = 1.0

    def transform_groups(self, v: Vector, first: Size, count: Size, mode: Mode) -> Void:
        length, sign = self.size - 1, -1.0 if inverts(mode) else 1.0
        for g in range(first, first + count):
            axis, cosh_m1, sinh = self.axes + g * length, self.cosh_m1[g], sign * self.sinh[g]
            top, rest = v[0], v + 1
            along = inner_product(axis, rest, length)
            v[0] = top + cosh_m1 * top + sinh * along
            along = sinh * top + cosh_m1 * along
            for i in range(length):
                rest[i] += along * axis[i]
            v += self.size

    def gram_into(self, values: Vector, group: Size, scale: Vector, dual: cython.bint) -> Void:
        size, cosh, sinh = self.size, 1 + self.cosh_m1[group], self.sinh[group]
        axis, sign = self.axes + group * (size - 1), -1.0 if dual else 1.0
        if size <= DENSE_BOOST:  # S'S = 2ww' - J, with w = S (1, 0) and J = diag(1, -1, ..., -1).
            for i in range(size):
                w_i = sign * sinh * axis[i - 1] if i else cosh
                values[0] = (2 * w_i * w_i + (1 if i else -1)) * scale[i] * scale[i]
                for j in range(i + 1, size):
                    values[j - i] = 2 * w_i * sign * sinh * axis[j - 1] * scale[i] * scale[j]
                values += size - i
        else:
            # S'S = I + pp' - qq', which is the Schur complement of [[I, p, q], [p', -1, 0], [q', 0, 1]], with
            # p = sqrt(exp(t) sinh t) (1, a) and q = sqrt(exp(-t) sinh t) (1, -a).
            p, q = values + size + 2, values + 2 * size + 2
            stretched, shrunk = sqrt(sinh * (cosh + sinh)), sqrt(sinh / (cosh + sinh))
            values[0], p[0], q[0] = scale[0] * scale[0], stretched * scale[0], shrunk * scale[0]
            for i in range(1, size):
                along = sign * axis[i - 1] * scale[i]
                values[i], p[i], q[i] = scale[i] * scale[i], stretched * along, -shrunk * along
            values[size], values[size + 1] = -1.0, 1.0

    def pattern(self) -> GramPattern:
        """Beyond DENSE_BOOST: the diagonal, and the rows of two auxiliary nodes that are adjacent to all the others."""
        if self.size <= DENSE_BOOST:
            return ScalingMap.pattern(self)
        nodes = np.arange(self.size + 2)
        cone, auxiliary = nodes[:-2], nodes[-2:]
        return GramPattern(np.concatenate([nodes, cone, cone]), np.concatenate([nodes, auxiliary.repeat(self.size)]), 2)

    def schur(self, K: Matrix) -> tuple[Schur, float]:
        return boost_schur(K, self.size, self.groups)

    @property
    def cost(self) -> float:
        return 5.0 * (self.size - 1) * self.groups
