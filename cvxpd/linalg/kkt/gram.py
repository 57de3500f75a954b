"""The weighted Gram matrix A' diag(w) A of a dense A, updated cheaply when the weights change.

If w = c w0 in most rows, then A' diag(w) A = c A' diag(w0) A + A' diag(w - c w0) A, and the second term has few rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from cvxpd.linalg.arrays import Array, Index, as_slice
from cvxpd.linalg.operators.base import CHUNK, chunks
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: Lowering a row's weight by an update amplifies rounding errors by c w0 / w. From this factor on, the matrix is made
#: afresh.
GROWTH = 1e5
#: With fewer multiplications than this, making the matrix afresh is quicker than finding the rows that have changed.
WORTH_UPDATING = 1e6


class TallRows(NamedTuple):
    """The dense rows behind a Gram matrix and their slack columns, as indices into the penalties on (x, z)."""

    rows: Index
    slacks: Array
    #: For each slack, the position of its row among the `rows`, and its squared entry there.
    owners: Array
    squares: Array
    width: int
    #: 1, or -1 if the "rows" are K's columns, which enter the Gram matrix with the reciprocals of their penalties.
    power: int

    @classmethod
    def of(cls, K: BlockMatrix, coupled: Array, transposed: bool) -> "TallRows":
        """K is the matrix of which the Gram matrix is taken, on its `coupled` columns."""
        m, n = K.shape
        rows, slack = K.dense_rows, np.flatnonzero(~coupled)
        owners, columns, entries = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        if slack.size:
            slack_part = K.sparse.matrix()[rows][:, slack].tocoo()
            owners, columns, entries = slack_part.row, slack[slack_part.col], slack_part.data
        rows, columns = (rows, m + columns) if transposed else (n + rows, columns)
        return cls(as_slice(rows), columns, owners, entries**2, n - slack.size, -1 if transposed else 1)

    def in_series(self, of_rows: Array, of_slacks: Array) -> Array:
        """For each row, of_rows + sum(a^2 of_slacks) over its slacks, where a is a slack's entry.

        For reciprocal weights, that is the reciprocal of the row's effective weight once its slacks are eliminated.
        """
        return of_rows + np.bincount(self.owners, self.squares * of_slacks, of_rows.size)


class Gram:
    """Keeps the last product that was made in full, with its weights w0, and updates from that where it pays."""

    def __init__(self, array: Array, columns: Array | None = None) -> None:
        """If A has only some of the matrix's `columns`, they are given in ascending order."""
        self._array, self._where = array, ... if columns is None else np.ix_(columns, columns)
        self._matrix: Array | None = None
        self._weights = np.zeros(0)

    def add_to(self, matrix: Array, weights: Array) -> None:
        """Add the product to the lower triangle of a matrix in Fortran order."""
        if len(self._array) < 32 and self._where is ...:  # Redoing so few rows is quicker than adding a matrix.
            _accumulate(matrix, self._array, weights, 1.0)
            return
        if (product := self._updated(weights)) is None:
            product = self._matrix = np.zeros(self._array.shape[1:] * 2, order="F")
            _accumulate(product, self._array, weights, 1.0)
            self._weights = weights
        matrix[self._where] += product

    def _updated(self, weights: Array) -> Array | None:
        """The product by an update, or None if it should be made in full."""
        if self._matrix is None or self._array.size * len(self._matrix) < WORTH_UPDATING:
            return None
        ratios = weights / self._weights
        common = np.partition(ratios, ratios.size // 2)[ratios.size // 2]  # The median, c.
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
    """Add array' diag(weights) array to the lower triangle, for weights of either sign. Zero ones cost nothing."""
    for sign in (1.0, -1.0):
        rows = np.flatnonzero(sign * weights > 0)
        _accumulate(matrix, array, sign * weights[rows], sign, rows)


def _accumulate(matrix: Array, array: Array, weights: Array, sign: float, rows: Array | None = None) -> None:
    """Add sign * array' diag(weights) array to the lower triangle, by `dsyrk` on a chunk of rows at a time.

    The weights are not negative, and are those of the given rows, or of all.
    """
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
