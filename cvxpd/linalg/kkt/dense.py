"""The saddle-point system reduced to a dense Schur complement, on the side of the columns or of the rows."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvxpd.kernels.kernel import entrywise
from cvxpd.linalg.arrays import Array, Index, Matrix, as_array, as_slice, copy_lower
from cvxpd.linalg.kkt.gram import Gram
from cvxpd.linalg.operators.base import CALL_COST, LEVEL3_COST, Kronecker
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.operators.compressed import add_gram
from cvxpd.linalg.scaling import IDENTITY, ScaledBlock, Scaling
from cvxpd.linalg.scaling_maps import ScalingMap, Schur
from cvxpd.runtime.threads import threads_for

#: A product through SciPy's sparse matrices costs at least so many calls.
SPARSE_CALLS = 50
#: About the columns that LAPACK takes at a time.
PANEL = 128


class Cholesky:
    """Dense Cholesky of the Schur complement P + H + K'E^-1 K.

    Columns with a single entry, such as slacks, are eliminated first, which only changes e.
    """

    def __init__(self, K: BlockMatrix, P: BlockMatrix | None, layout: Scaling = IDENTITY) -> None:
        crowded, self._n = coupled_columns(K, P, layout), K.shape[1]
        kept, lone = np.flatnonzero(crowded), np.flatnonzero(~crowded)
        self._kept, self._lone, self._K = as_slice(kept), as_slice(lone), K.columns(kept)
        self._slacks = K.columns(lone) if lone.size else None
        self._P = None if P is None else P.columns(kept).T.columns(kept).toarray()
        self._position = np.cumsum(crowded) - 1
        self._plain = ~layout.covers(sum(K.shape))
        dense, self._sparse = self._K.by_density()
        self._grams = list(_grams(self._K, dense, self._plain[self._n :]))
        if self._sparse is not None and layout.blocks:
            self._sparse = sp.csr_array(self._sparse * self._plain[self._n :, None])
            self._sparse.eliminate_zeros()
        self._schurs: list[tuple[Array, Schur]] = []
        self._factor = np.zeros((kept.size,) * 2, order="F")

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        if self._slacks is not None:
            self._lone_steps = 1 / h[self._lone]
            e = e + self._slacks.row_squares(self._lone_steps)
        self._weights, self._scaling, matrix = 1 / e, scaling, self._factor
        if not matrix.size:
            return
        copy_lower(np.broadcast_to(0.0, matrix.shape) if self._P is None else self._P.T, matrix)
        matrix.reshape(-1, order="F")[:: len(matrix) + 1] += (h * self._plain[: self._n])[self._kept]
        if self._sparse is not None and self._sparse.nnz:
            add_gram(matrix, self._sparse, self._weights)
        with _threads_for(matrix):
            for block, schur in zip(scaling.blocks, self._schurs_for(scaling)):
                _add(matrix, schur(block.map, np.concatenate([h, self._weights])[block.index[0]]))
            for rows, gram in self._grams:
                gram.add_to(matrix, self._weights[rows])
        if not factor_in_place(matrix):
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def _schurs_for(self, scaling: Scaling) -> list[Schur]:
        """These hold the blocks' scales, which change only with the data."""
        known = (np.array_equal(block.scale, scale) for block, (scale, _) in zip(scaling.blocks, self._schurs))
        if not (self._schurs and all(known)):
            self._schurs = [(block.scale, block_schur(self._K, self._position, block)[0]) for block in scaling.blocks]
        return [schur for _, schur in self._schurs]

    def solve(self, right: Array) -> Array:
        return np.concatenate(self.solve_parts(right[: self._n], right[self._n :], 1.0))

    def solve_parts(self, p: Array, q: Array, sign: float) -> tuple[Array, Array]:
        """x, and y times a sign. It may overwrite its arguments."""
        n, K, weights, scaling = self._n, self._K, self._weights, self._scaling
        if self._slacks is not None:
            lone = self._lone_steps * p[self._lone]
            q -= self._slacks.apply(lone)
        x, y = p, weights * q
        if scaling.blocks:
            scaling.adjoint_in_place(both := np.concatenate([x, y]))
            x, y = both[:n], both[n:]
        x[self._kept] = kept = self._substituted(x[self._kept] + K.T.apply(y))
        rows = K.apply(kept)
        if scaling.blocks:
            y[:] = rows
            scaling.apply_in_place(both)
            rows = y
        y = _multipliers(rows, q, weights, sign)
        if self._slacks is not None:
            x[self._lone] = lone - sign * self._lone_steps * self._slacks.T.apply(y)
        return x, y

    def solve_for_x(self, p: Array) -> Array:
        """For q = 0, which needs no product with K unless there are slacks or a scaling."""
        if self._slacks is None and not self._scaling.blocks:
            return self._substituted(p.copy())
        return self.solve(np.concatenate([p, np.zeros(self._weights.size)]))[: self._n]

    def _substituted(self, x: Array) -> Array:
        for transposed in (0, 1) if x.size else ():
            x = blas.dtrsv(self._factor, x, lower=True, trans=transposed, overwrite_x=True)
        return x


def factor_in_place(matrix: Array) -> bool:
    """Cholesky on the lower triangle of a matrix in Fortran order. False if it is not positive definite."""
    with _threads_for(matrix):
        return not lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)[1]


def _threads_for(matrix: Array) -> AbstractContextManager[None]:
    """Blocked routines meet after each panel."""
    return threads_for(LEVEL3_COST * PANEL * matrix.size)


@entrywise
def _multipliers(rows: Array, q: Array, weights: Array, sign: float) -> Array:
    return sign * weights * (rows - q)


def _grams(K: BlockMatrix, dense: Array, wanted: Array) -> Iterator[tuple[Index, Gram]]:
    """For the wanted ones of the dense rows, which are given as an array."""
    for rows, columns in K.dense_groups:
        if (rows := rows[wanted[rows]]).size:
            array = dense[as_slice(np.searchsorted(K.dense_rows, rows))]
            yield as_slice(rows), Gram(array) if columns.size == K.shape[1] else Gram(array[:, columns], columns)


def _add(matrix: Array, term: Matrix) -> None:
    if sp.issparse(term):
        entries = term.tocoo()
        matrix[entries.row, entries.col] += entries.data
    else:
        matrix += term.T


def block_schur(K: BlockMatrix, position: Array, block: ScaledBlock) -> tuple[Schur, float]:
    """A scaled block's term of the Schur complement, and its cost. Column j of the system is at position[j] in K."""
    n, side, index, scale = position.size, K.shape[1], block.index.T.ravel(), block.scale.T.reshape(-1, 1)
    if index[0] < n:
        rows = sp.csr_array((scale.ravel(), position[index], np.arange(index.size + 1)), (index.size, side))
        return block.map.schur(rows)
    cost = side * (block.map.cost + index.size * (2 + LEVEL3_COST * side))
    if cost > SPARSE_CALLS * CALL_COST and K.row_counts[index - n].mean() < side / 10:
        return block.map.schur(sp.csr_array(K.rows_at(index - n) * scale))

    @cache
    def columns() -> Array:
        return np.ascontiguousarray((K.array_at(index - n) * scale).reshape(*block.index.T.shape, side).T)

    def product(own: ScalingMap, weights: Array) -> Array:
        scaled = (own.apply(columns()) * np.sqrt(weights)).reshape(side, -1)
        return scaled @ scaled.T

    return product, cost


class RowCholesky:
    """Cholesky on the side of the rows: without P, the system is its own mirror image."""

    def __init__(self, K: BlockMatrix, P: None = None, layout: Scaling = IDENTITY) -> None:
        self._shape = K.shape
        self._mirror = Cholesky(K.T, None, mirrored(layout, *K.shape))

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        self._mirror.factor(e, h, mirrored(scaling, *self._shape))

    def solve(self, right: Array) -> Array:
        n = self._shape[1]
        y, x = self._mirror.solve_parts(-right[n:], right[:n], -1.0)
        right[:n], right[n:] = x, y
        return right


def mirrored(scaling: Scaling, m: int, n: int) -> Scaling:
    """The scaling of the multipliers, with those of the rows first."""
    return Scaling(tuple(block.moved(m if block.start < n else -n) for block in scaling.dual.blocks))


class SharedInverse:
    """One small inverse for all copies of a Kronecker factor."""

    def __init__(self, K: BlockMatrix, P: None = None) -> None:
        operator = K.blocks[0].operator
        assert isinstance(operator, Kronecker)
        self._K, self._factor = operator, as_array(operator.factor)

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        self._weights = 1 / e
        h, weights = self._K.fold(h)[:, 0], self._K.fold(self._weights)[:, :1]
        matrix = self._factor.T @ (weights * self._factor) + np.diag(h)
        factor, failure = lapack.dpotrf(matrix, lower=True)
        if failure:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        root = lapack.dtrtri(factor, lower=True)[0]
        self._inverse = Kronecker(root.T @ root, self._K.copies, self._K.to_rows)

    def solve(self, right: Array) -> Array:
        K, n = self._K, self._K.shape[1]
        p, q = right[:n], right[n:]
        x = self._inverse.apply(p + K.T.apply(self._weights * q))
        return np.concatenate([x, _multipliers(K.apply(x), q, self._weights, 1.0)])


def coupled_columns(K: BlockMatrix, P: BlockMatrix | None, layout: Scaling) -> Array:
    crowded = K.crowded_columns()
    if layout.blocks:
        scaled = layout.covers(sum(K.shape))
        crowded |= scaled[: crowded.size] | (K.T.row_squares(1.0 * scaled[crowded.size :]) > 0)
    return crowded if P is None else crowded | (P.row_squares(np.ones(P.shape[0])) > 0)
