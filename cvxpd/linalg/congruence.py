"""The scaling maps of semidefinite cones: congruences Z -> R'ZR on packed symmetric matrices.

S'S is then Z -> WZW with W = RR', whose matrix is the symmetric Kronecker product of W with itself.
"""

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void
from cython.cimports.cvxpd.core.scratch import borrow, give_back
from cython.cimports.cvxpd.linalg.matrix_products import multiply
from cython.cimports.cvxpd.linalg.packing import kronecker_entry, pack_into, packed_size, unpack_into
from cython.cimports.cvxpd.linalg.scaling_maps import Mode, inverts, is_adjoint

from cvxpd.linalg.arrays import Matrix
from cvxpd.linalg.scaling_maps import ScalingMap
from cvxpd.linalg.schur_terms import Schur, congruence_cost, congruence_schur

#: Up to this side, a Schur complement is made more quickly from each map's dense matrix.
SMALL_SIDE = cython.declare(Size, 8)


class Congruences(ScalingMap):
    """Each R in `roots`, and each R^-T in `duals`, in C order. They start as the identity."""

    def __init__(self, side: Size, groups: Size) -> None:
        ScalingMap.__init__(self, packed_size(side), groups)
        self.side = side
        self.roots, self.duals = self.new_vector(groups * side * side), self.new_vector(groups * side * side)
        for row in range(groups * side):
            self.roots[row * side + row % side] = self.duals[row * side + row % side] = 1.0

    def transform_groups(self, v: Vector, first: Size, count: Size, mode: Mode) -> Void:
        side, area, adjoint = self.side, self.side * self.side, is_adjoint(mode)
        matrix = borrow(2 * area)
        half = matrix + area
        for g in range(count):
            R = (self.duals if inverts(mode) else self.roots) + (first + g) * area
            unpack_into(v + g * self.size, side, matrix)
            multiply(matrix, False, R, adjoint, half, side, side, side)
            multiply(R, not adjoint, half, False, matrix, side, side, side)
            pack_into(matrix, side, v + g * self.size)
        give_back(matrix)

    def gram_into(self, values: Vector, group: Size, scale: Vector, dual: cython.bint) -> Void:
        side, W = self.side, borrow(self.side * self.side)
        R = (self.duals if dual else self.roots) + group * side * side
        multiply(R, False, R, True, W, side, side, side)
        row: Size = 0
        for i in range(side):
            for j in range(i, side):
                column = row
                for k in range(i, side):
                    for m in range(j if k == i else k, side):
                        values[column - row] = kronecker_entry(W, side, i, j, k, m) * scale[row] * scale[column]
                        column += 1
                values += column - row
                row += 1
        give_back(W)

    def schur(self, K: Matrix) -> tuple[Schur, float]:
        return ScalingMap.schur(self, K) if self.side <= SMALL_SIDE else congruence_schur(K, self.side, self.groups)

    @property
    def cost(self) -> float:
        return self.groups * (self.size * self.size if self.side <= SMALL_SIDE else congruence_cost(self.side))
