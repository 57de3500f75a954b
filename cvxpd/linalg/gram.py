"""A' diag(w) A for a dense A, kept up to date as the weights change."""

import numpy as np
from scipy.linalg import blas

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.mosaic import Mosaic
from cvxpd.linalg.operators import chunks

#: An update cancels what it removes. Once the errors could have grown this much, the matrix is made afresh.
GROWTH = 1e5
#: A product of fewer multiplications is quicker than the search for what has changed.
WORTH_UPDATING = 1e6


class Gram:
    """Most weights tend to change by one common factor. Then the matrix is rescaled, and only the rest are redone."""

    def __init__(self, array: Array, columns: Array | None = None) -> None:
        """If A has only some of the matrix's `columns`, they are given in ascending order."""
        self._array, self._where = array, ... if columns is None else np.ix_(columns, columns)
        self._matrix: Array | None = None
        self._weights = self._peak = np.zeros(0)

    def add_to(self, matrix: Array, weights: Array) -> None:
        """Add the product to the lower triangle of a matrix in Fortran order."""
        if len(self._array) < 32 and self._where is ...:  # So few rows are added faster than a stored matrix.
            _accumulate(matrix, self._array, weights, 1.0)
            return
        if (
            self._matrix is None
            or self._array.size * len(self._matrix) < WORTH_UPDATING
            or not self._update(self._matrix, weights)
        ):
            self._matrix, self._peak = np.zeros(self._array.shape[1:] * 2, order="F"), weights
            _accumulate(self._matrix, self._array, weights, 1.0)
        self._weights = weights
        matrix[self._where] += self._matrix

    def _update(self, matrix: Array, weights: Array) -> bool:
        ratios = weights / self._weights
        common = np.partition(ratios, ratios.size // 2)[ratios.size // 2]
        change = np.where(np.abs(ratios - common) > 1e-13 * common, weights - common * self._weights, 0.0)
        peak = np.maximum(common * self._peak, weights)
        if np.count_nonzero(change) > 0.6 * change.size or not (peak < GROWTH * weights).all():
            return False
        matrix *= common
        for sign in (1.0, -1.0):
            rows = np.flatnonzero(sign * change > 0)
            _accumulate(matrix, self._array[rows], sign * change[rows], sign)
        self._peak = peak
        return True


def weighted_gram(K: Mosaic, weights: Array) -> Array:
    """K' diag(weights) K as a full array."""
    (dense, sparse), lower = K.by_density(), np.zeros((K.shape[1],) * 2, order="F")
    _accumulate(lower, dense, weights[K.dense_rows], 1.0)
    gram = lower.T + np.tril(lower, -1)
    return gram if sparse is None else gram + (sparse.T @ (sparse * weights[:, None])).toarray()


def _accumulate(matrix: Array, array: Array, weights: Array, sign: float) -> None:
    if not array.size:
        return
    roots = np.sqrt(weights)
    for part in chunks(array, max(250_000, 256 * array.shape[1])):
        scaled = array[part] * roots[part, None]
        by_rows = scaled.flags.c_contiguous
        tall = scaled.T if by_rows else scaled
        blas.dsyrk(sign, tall, beta=1.0, c=matrix, trans=not by_rows, lower=True, overwrite_c=True)
