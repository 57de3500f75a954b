"""The whole saddle-point system as one sparse matrix."""

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.ldl.factor import LDL, Analysis
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.scaling import IDENTITY, Scaling


class Pattern:
    """The upper triangle of [[P, K'], [K, 0]], with room for the diagonal and for the blocks of a scaling."""

    def __init__(self, K: BlockMatrix, P: BlockMatrix | None, layout: Scaling = IDENTITY) -> None:
        (m, n), entries = K.shape, K.matrix().tocoo()
        everything, side = np.arange(n + m, dtype=np.int32), n + m
        pieces = [(entries.col, entries.row + n, entries.data), (everything, everything, np.zeros(side))]
        if P is not None:
            entries = P.matrix().tocoo()
            upper = entries.row <= entries.col
            pieces.append((entries.row[upper], entries.col[upper], entries.data[upper]))
        ends = []
        for block in layout.blocks:
            (i, j, extra), groups = block.map.pattern(), block.index.shape[1]
            nodes = np.vstack([block.index, side + np.arange(extra * groups).reshape(-1, groups)], dtype=np.int32)
            ends.append((np.minimum(nodes[i], nodes[j]), np.maximum(nodes[i], nodes[j])))
            pieces.append((ends[-1][0].ravel(), ends[-1][1].ravel(), np.zeros(i.size * groups)))
            side += extra * groups
        *places, data = zip(*pieces)
        (rows, columns), values = (np.concatenate(own, dtype=np.int32) for own in places), np.concatenate(data)
        self.K, self.P, self.upper = K, P, sp.csc_matrix((values, (rows, columns)), (side, side))
        keys = np.repeat(side * np.arange(side), np.diff(self.upper.indptr)) + self.upper.indices if ends else rows
        #: Where each entry of each block is in the matrix's data.
        self.places = [np.searchsorted(keys, side * high.astype(np.int64) + low) for low, high in ends]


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
        self._diagonal, self._ldl = pattern.upper.indptr[1 : self._size + 1] - np.intp(1), LDL(pattern.upper, analysis)
        self._data, self._on_diagonal = pattern.upper.data.copy(), pattern.upper.data[self._diagonal]
        self._padding = np.zeros(pattern.upper.shape[0] - self._size)

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        base, diagonal = self._pattern.upper.data, np.concatenate([h, -e])
        own = (pair[int(pair[0].start >= self._n)] for pair in zip(scaling.blocks, scaling.dual.blocks))
        self._scaling, data = Scaling(tuple(own)), self._data
        data[self._diagonal] = self._on_diagonal + diagonal
        for block, places in zip(self._scaling.blocks, self._pattern.places):
            data[places] = base.take(places) + block.gram() * diagonal.take(block.index[0])
        self._ldl.factor(data)

    def solve(self, right: Array) -> Array:
        right = np.concatenate([right, self._padding]) if self._padding.size else right
        self._scaling.adjoint_in_place(right)
        solution = self._solved(right)
        self._scaling.apply_in_place(solution)
        return solution[: self._size]

    def _solved(self, right: Array) -> Array:
        return self._ldl.solve(right)
