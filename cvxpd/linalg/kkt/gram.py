"""A' diag(w) A for a dense A, kept up to date as the weights change."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from cvxpd.linalg.arrays import Array, Index, as_slice
from cvxpd.linalg.operators.base import CHUNK, chunks
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: An update cancels what it removes. If its errors could grow this much, the matrix is made afresh.
GROWTH = 1e5
#: A product of fewer multiplications is quicker than the search for what has changed.
WORTH_UPDATING = 1e6


class TallRows(NamedTuple):
    """The dense rows of a Gram matrix and their slack columns, as coordinates of (x, z), in which weights are given."""

    rows: Index
    slacks: Array
    #: For each slack, the position of its row among the `rows`, and its squared entry there.
    owners: Array
    squares: Array
    width: int
    #: 1, or -1 if these are K's columns, which enter the Gram matrix with the reciprocals of their weights.
    power: int

    @classmethod
    def of(cls, K: BlockMatrix, coupled: Array, transposed: bool) -> "TallRows":
        """K is the matrix of which the Gram matrix is taken, on its `coupled` columns."""
        (m, n), rows, lone = K.shape, K.dense_rows, np.flatnonzero(~coupled)
        owners, columns, entries = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        if lone.size:
            own = K.sparse.matrix()[rows][:, lone].tocoo()
            owners, columns, entries = own.row, lone[own.col], own.data
        rows, columns = (rows, m + columns) if transposed else (n + rows, columns)
        return cls(as_slice(rows), columns, owners, entries**2, n - lone.size, -1 if transposed else 1)

    def in_series(self, of_rows: Array, of_slacks: Array) -> Array:
        return of_rows + np.bincount(self.owners, self.squares * of_slacks, of_rows.size)


class Gram:
    """It keeps the last product made in full. If most weights are a multiple of those, only the rest are redone."""

    def __init__(self, array: Array, columns: Array | None = None) -> None:
        """If A has only some of the matrix's `columns`, they are given in ascending order."""
        self._array, self._where = array, ... if columns is None else np.ix_(columns, columns)
        self._matrix: Array | None = None
        self._weights = np.zeros(0)

    def add_to(self, matrix: Array, weights: Array) -> None:
        """Add the product to the lower triangle of a matrix in Fortran order."""
        if len(self._array) < 32 and self._where is ...:  # So few rows are added faster than a stored matrix.
            _accumulate(matrix, self._array, weights, 1.0)
            return
        if (product := self._updated(weights)) is None:
            product = self._matrix = np.zeros(self._array.shape[1:] * 2, order="F")
            _accumulate(product, self._array, weights, 1.0)
            self._weights = weights
        matrix[self._where] += product

    def _updated(self, weights: Array) -> Array | None:
        if self._matrix is None or self._array.size * len(self._matrix) < WORTH_UPDATING:
            return None
        ratios = weights / self._weights
        common = np.partition(ratios, ratios.size // 2)[ratios.size // 2]
        change = np.where(np.abs(ratios - common) > 1e-13 * common, weights - common * self._weights, 0.0)
        if np.count_nonzero(change) > 0.6 * change.size or not (common < GROWTH * ratios).all():
            return None
        _add_signed(product := common * self._matrix, self._array, change)
        return product


def weighted_gram(K: BlockMatrix, weights: Array) -> Array:
    """K' diag(weights) K as a full array."""
    (dense, sparse), lower = K.by_density(), np.zeros((K.shape[1],) * 2, order="F")
    _accumulate(lower, dense, weights[K.dense_rows], 1.0)
    gram = lower.T + np.tril(lower, -1)
    return gram if sparse is None else gram + (sparse.T @ (sparse * weights[:, None])).toarray()


def signed_gram(array: Array, weights: Array) -> Array:
    """array' diag(weights) array as a full array, for weights of either sign."""
    lower = np.zeros((array.shape[1],) * 2, order="F")
    _add_signed(lower, array, weights)
    return lower.T + np.tril(lower, -1)


def _add_signed(matrix: Array, array: Array, weights: Array) -> None:
    """Rows with a weight of zero cost nothing."""
    for sign in (1.0, -1.0):
        rows = np.flatnonzero(sign * weights > 0)
        _accumulate(matrix, array, sign * weights[rows], sign, rows)


def _accumulate(matrix: Array, array: Array, weights: Array, sign: float, rows: Array | None = None) -> None:
    """The weights are those of the given rows, or of all."""
    if not (array.size and weights.size):
        return
    roots, by_rows = np.sqrt(weights), not array.flags.f_contiguous
    for part in chunks(array[: roots.size], max(CHUNK, 256 * array.shape[1])):
        if rows is None:
            scaled = array[part] * roots[part, None]
        else:
            scaled = array.take(rows[part], axis=0) if by_rows else array.T.take(rows[part], axis=1).T
            scaled *= roots[part, None]
        tall = scaled.T if by_rows else scaled
        blas.dsyrk(sign, tall, beta=1.0, c=matrix, trans=not by_rows, lower=True, overwrite_c=True)
