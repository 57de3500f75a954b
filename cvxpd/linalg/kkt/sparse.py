"""A KKT solver that factors the whole sparse matrix [[P + H, K'], [K, -E]] by LDL'.

Under a cone scaling T, P and K keep their entries. The unknowns become T_x^-1 x and T_z'y, so that H is replaced by
T_x' H T_x and E by T_z^-1 E T_z^-T. Only the diagonal blocks then change from one factorisation to the next.
"""

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.ldl.factor import LDL, Analysis
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.scaling import IDENTITY, Scaling


class Pattern:
    """The upper triangle of [[P, K'], [K, 0]], with room for the diagonal and for the blocks of a scaling."""

    def __init__(self, K: BlockMatrix, P: BlockMatrix | None, layout: Scaling = IDENTITY) -> None:
        m, n = K.shape
        side = n + m
        entries, diagonal = K.matrix().tocoo(), np.arange(side, dtype=np.int32)
        pieces = [(entries.col, entries.row + n, entries.data), (diagonal, diagonal, np.zeros(side))]
        if P is not None:
            entries = P.matrix().tocoo()
            upper = entries.row <= entries.col
            pieces.append((entries.row[upper], entries.col[upper], entries.data[upper]))
        block_entries = []
        for block in layout.blocks:
            i, j, auxiliary = block.map.pattern()
            groups = block.index.shape[1]
            # Auxiliary nodes are new rows and columns at the end of the matrix.
            nodes = np.vstack([block.index, side + np.arange(auxiliary * groups).reshape(-1, groups)], dtype=np.int32)
            side += auxiliary * groups
            rows, columns = np.minimum(nodes[i], nodes[j]), np.maximum(nodes[i], nodes[j])
            block_entries.append((rows, columns))
            pieces.append((rows.ravel(), columns.ravel(), np.zeros(rows.size)))
        *coordinates, values = zip(*pieces)
        rows, columns = (np.concatenate(indices, dtype=np.int32) for indices in coordinates)
        self.K, self.P = K, P
        self.upper = sp.csc_matrix((np.concatenate(values), (rows, columns)), (side, side))
        #: For each scaled block, the index in `upper.data` of each entry of its pattern.
        self.places: list[Array] = []
        if block_entries:
            keys = np.repeat(side * np.arange(side), np.diff(self.upper.indptr)) + self.upper.indices
            self.places = [np.searchsorted(keys, side * j.astype(np.int64) + i) for i, j in block_entries]


class SparseLDL:
    """LDL' of the whole system, which is quasi-definite and so needs no pivoting."""

    def __init__(
        self,
        K: BlockMatrix,
        P: BlockMatrix | None,
        layout: Scaling = IDENTITY,
        known: tuple[Pattern, Analysis] | None = None,
    ) -> None:
        """The ordering of a `known` matrix is used again if this one has its pattern."""
        pattern, analysis = known or (Pattern(K, P, layout), None)
        if pattern.K is not K or pattern.P is not P:
            before, pattern = pattern.upper, Pattern(K, P, layout)
            alike = np.array_equal(before.indptr, pattern.upper.indptr)
            analysis = analysis if alike and np.array_equal(before.indices, pattern.upper.indices) else None
        self._n, self._size, self._pattern = K.shape[1], sum(K.shape), pattern
        self._ldl = LDL(pattern.upper, analysis)
        self._data = pattern.upper.data.copy()
        #: The index of each diagonal entry in the data, where it ends its column, and what P has there.
        self._diagonal = pattern.upper.indptr[1 : self._size + 1] - np.intp(1)
        self._on_diagonal = pattern.upper.data[self._diagonal]
        #: The right side for the auxiliary nodes.
        self._padding = np.zeros(pattern.upper.shape[0] - self._size)

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        base, diagonal = self._pattern.upper.data, np.concatenate([h, -e])
        # T on the blocks of x, and T^-T on those of the rows.
        pairs = zip(scaling.blocks, scaling.dual.blocks)
        self._scaling = Scaling(tuple(primal if primal.start < self._n else dual for primal, dual in pairs))
        data = self._data
        data[self._diagonal] = self._on_diagonal + diagonal
        for block, places in zip(self._scaling.blocks, self._pattern.places):
            data[places] = base.take(places) + block.gram() * diagonal.take(block.index[0])
        self._ldl.factor(data)

    def solve(self, right: Array) -> Array:
        right = np.concatenate([right, self._padding]) if self._padding.size else right
        self._scaling.adjoint_in_place(right)
        solution = self._solve_unscaled(right)
        self._scaling.apply_in_place(solution)
        return solution[: self._size]

    def _solve_unscaled(self, right: Array) -> Array:
        return self._ldl.solve(right)
