"""The saddle-point system of a tall dense matrix whose rows also have a few variables of their own.

That is the shape of a loss or a risk measure written with inequalities. Without the dense columns, which are its border
B, the system is a sparse S with a very thin factor. The border then needs only the small matrix H - B'S^-1 B.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxpd.linalg.arrays import Array, as_slice
from cvxpd.linalg.kkt.gram import signed_gram
from cvxpd.linalg.kkt.sparse import Pattern, SparseLDL
from cvxpd.linalg.ldl.factor import Analysis
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.scaling import IDENTITY, Scaling


def border_of(K: BlockMatrix) -> Array:
    """Marks the columns of the tiles."""
    marks = np.zeros(K.shape[1], bool)
    for tile in K.blocks:
        marks[tile.where[1]] = True
    return marks


def without_border(K: BlockMatrix) -> BlockMatrix:
    """Its columns stay, but empty."""
    entries = K.sparse.matrix()
    kept = ~border_of(K)[entries.indices]
    pointers = np.concatenate([[0], np.cumsum(kept)])[entries.indptr]
    return BlockMatrix(sp.csr_array((entries.data[kept], entries.indices[kept], pointers), K.shape))


class BorderedLDL(SparseLDL):
    """There must be no P, and no scaling of the border."""

    def __init__(self, K: BlockMatrix, P: None, layout: Scaling, known: tuple[Pattern, Analysis]) -> None:
        super().__init__(without_border(K), None, layout, known)
        columns = np.flatnonzero(border_of(K))
        self._border, self._B, self._rows = as_slice(columns), K.columns(columns), slice(self._n, self._size)
        touched = np.flatnonzero(self._B.row_counts)
        self._array, self._nodes = self._B.array_at(touched), self._n + touched

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        super().factor(h, e, scaling)
        images, pivots = self._ldl.half_solved(self._array, self._nodes)
        *self._factors, failure = lapack.dgetrf(np.diag(h[self._border]) - signed_gram(images, 1 / pivots))
        if failure or not np.isfinite(self._factors[0]).all():
            raise np.linalg.LinAlgError("a pivot is zero or not finite")

    def _solved(self, right: Array) -> Array:
        pull = right[self._border] - self._B.T.apply(self._ldl.solve(right)[self._rows])
        x = lapack.dgetrs(*self._factors, pull)[0]
        right[self._rows] -= self._B.apply(x)
        solution = self._ldl.solve(right)
        solution[self._border] = x
        return solution
