"""A KKT solver for a tall dense matrix whose rows also have a few variables each that no other row has.

That is the shape of a loss or a risk measure written with inequalities. With the dense columns B last, the system is
the bordered matrix [[S, B], [B', H]], where S is sparse and has a simplicial factor LDL'. The dense columns then need
only the small Schur complement H - B'S^-1 B = H - (L^-1 B)' D^-1 (L^-1 B).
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
    """Marks the columns of K's blocks, which make up the border."""
    marks = np.zeros(K.shape[1], bool)
    for block in K.blocks:
        marks[block.where[1]] = True
    return marks


def without_border(K: BlockMatrix) -> BlockMatrix:
    """K with the border's columns emptied, so that its shape stays the same."""
    entries = K.sparse.matrix()
    kept = ~border_of(K)[entries.indices]
    pointers = np.concatenate([[0], np.cumsum(kept)])[entries.indptr]
    return BlockMatrix(sp.csr_array((entries.data[kept], entries.indices[kept], pointers), K.shape))


class BorderedLDL(SparseLDL):
    """Block elimination of the bordered system. There must be no P, and no cone scaling on the border's columns.

    A drawdown over thousands of periods solves about 1.5 times as fast with it, and many norms of dense rows up to 1.2.
    """

    def __init__(self, K: BlockMatrix, P: None, layout: Scaling, known: tuple[Pattern, Analysis]) -> None:
        super().__init__(without_border(K), None, layout, known)
        columns = np.flatnonzero(border_of(K))
        self._border, self._B = as_slice(columns), K.columns(columns)
        self._rows = slice(self._n, self._size)
        touched = np.flatnonzero(self._B.row_counts)
        #: The rows of B that have entries, and their numbers in the system.
        self._border_rows, self._nodes = self._B.array_at(touched), self._n + touched

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        super().factor(h, e, scaling)
        forward, pivots = self._ldl.forward_solve(self._border_rows, self._nodes)
        *self._schur_lu, failure = lapack.dgetrf(np.diag(h[self._border]) - signed_gram(forward, 1 / pivots))
        if failure or not np.isfinite(self._schur_lu[0]).all():
            raise np.linalg.LinAlgError("a pivot is zero or not finite")

    def _solve_unscaled(self, right: Array) -> Array:
        reduced_right = right[self._border] - self._B.T.apply(self._ldl.solve(right)[self._rows])
        x = lapack.dgetrs(*self._schur_lu, reduced_right)[0]
        right[self._rows] -= self._B.apply(x)
        solution = self._ldl.solve(right)
        solution[self._border] = x
        return solution
