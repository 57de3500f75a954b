"""Sparse matrices whose rows mostly repeat the row above, one column on: differences, filters and grids."""

from typing import Any

import numpy as np

from cvxpd.kernels.kernel import loops, ready
from cvxpd.kernels.types import Integers
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.validation import check_indices, check_length
from cvxpd.runtime.parallel import in_parts

#: Smaller matrices would not repay the search, and shorter runs would not vectorise.
LARGE, LONG_RUN = 100_000, 16


class Stencil:
    """The matrix as runs of equal values along its diagonals, so that a product reads no index arrays and vectorises.

    Run k has the value values[k] at (rows[k] + i, columns[k] + i), for 0 <= i < lengths[k].

    Matrix-free methods on images need it. Total-variation denoising solves about 1.6 times as fast as with CSR.
    """

    def __init__(self, shape: tuple[int, int], rows: Array, columns: Array, lengths: Array, values: Array) -> None:
        for starts, size in zip((rows, columns), shape):
            check_indices(np.concatenate([starts, starts + lengths - 1]), size, "a stencil")
        order = np.argsort(rows, kind="stable")
        self.shape, self._runs = shape, (rows[order], columns[order], lengths[order], values[order])

    @classmethod
    def found_in(cls, matrix: Any) -> "Stencil | None":
        """The stencil of a CSR or CSC array, or None if it is small or its runs are short."""
        if matrix.nnz < LARGE or max(matrix.shape) < LARGE // 8 or not ready(_add_runs):
            return None
        pointers, indices, data = matrix.indptr, matrix.indices, matrix.data
        counts = np.diff(pointers)
        # A row starts new runs unless it is the row above, moved one column on. In CSC, read columns for rows.
        starts = np.r_[True, counts[1:] != counts[:-1]]
        if LONG_RUN * starts.sum() > counts.size:
            return None
        above = np.arange(matrix.nnz) - np.repeat(counts, counts)
        breaks = np.flatnonzero((indices != indices[above] + 1) | (data != data[above]))
        if LONG_RUN * breaks.size > matrix.nnz:
            return None
        starts[np.searchsorted(pointers, breaks, side="right") - 1] = True
        firsts, entries = np.flatnonzero(starts), np.repeat(starts, counts)
        major, lengths = np.repeat([firsts, np.diff(firsts, append=counts.size)], counts[firsts], axis=1)
        minor = indices[entries].astype(np.int64)
        rows, columns = (major, minor) if matrix.format == "csr" else (minor, major)
        return cls(matrix.shape, rows, columns, lengths, data[entries])

    def transposed(self) -> "Stencil":
        rows, columns, lengths, values = self._runs
        return Stencil(self.shape[::-1], columns, rows, lengths, values)

    def __matmul__(self, x: Array) -> Array:
        check_length(x, self.shape[1], "The product with a stencil")
        y = np.empty(self.shape[0])
        in_parts(lambda start, stop: _add_runs(y[start:stop], start, x, *self._runs), y.size, y.size + x.size)
        return y


@loops()
def _add_runs(
    y: Array, start: int, x: Array, rows: Integers, columns: Integers, lengths: Integers, values: Array
) -> None:
    """Set y to the product's rows from `start` on. Each is zeroed just before its first run, while it is in cache."""
    cleared = 0
    for run in range(values.size):
        first, last = max(rows[run] - start, 0), min(rows[run] + lengths[run] - start, y.size)
        if first < last:
            y[cleared:last] = 0.0
            cleared = max(cleared, last)
            target, source = y[first:last], x[columns[run] + start + first - rows[run] :]
            value = values[run]
            for i in range(target.size):
                target[i] += value * source[i]
    y[cleared:] = 0.0
