"""Products with a matrix in CSR or CSC form, without SciPy's cost for each call."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from cvxpd.kernels.kernel import all_ready, loops
from cvxpd.kernels.types import Positions
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.validation import check_length
from cvxpd.runtime.parallel import LEAST_SHARE, in_parts

#: A longer vector leaves the cache, and is better read or written in order than at random.
CACHED = 60_000


class Compressed(NamedTuple):
    """The arrays of a well-formed CSR or CSC matrix, as the kernels take them. `Sparse` checks its structure."""

    data: Array
    indices: Positions
    pointers: Positions
    by_rows: bool
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Matrix, as_given: bool = False) -> "Compressed | None":
        """None until the kernels have been compiled, and for a matrix that they cannot index.

        Unless `as_given`, a very oblong matrix is compressed along its long side, so that the long vector is used in
        order.
        """
        if matrix.format not in ("csr", "csc") or max(matrix.nnz, *matrix.shape) >= 2**31:
            return None
        if not all_ready(__name__):
            return None
        if not as_given and max(matrix.shape) > max(CACHED, 2 * min(matrix.shape)):
            matrix = matrix.tocsr() if matrix.shape[0] > matrix.shape[1] else matrix.tocsc()
        indices, pointers = (np.asarray(array, np.int32).view(np.uint32) for array in (matrix.indices, matrix.indptr))
        return cls(np.ascontiguousarray(matrix.data, float), indices, pointers, matrix.format == "csr", matrix.shape)

    def transposed(self) -> "Compressed":
        return Compressed(self.data, self.indices, self.pointers, not self.by_rows, self.shape[::-1])

    def squared(self) -> "Compressed":
        return self._replace(data=self.data**2)

    def __matmul__(self, x: Array) -> Array:
        data, indices, pointers, by_rows, (rows, columns) = self
        if x.size != columns:
            raise ValueError(f"a matrix with {columns} columns cannot multiply a vector of {x.size}")
        if data.size < 2 * LEAST_SHARE:
            (_gather if by_rows else _scatter)(data, indices, pointers, x, y := np.empty(rows))
            return y
        if by_rows:
            y = np.empty(rows)
            in_parts(lambda a, b: _gather(data, indices, pointers[a : b + 1], x, y[a:b]), rows, data.size)
            return y

        def of_columns(start: int, stop: int) -> Array:
            _scatter(data, indices, pointers[start : stop + 1], x[start:stop], partial := np.empty(rows))
            return partial

        return reduce(np.add, in_parts(of_columns, columns, data.size))


def add_gram(lower: Array, matrix: Matrix, weights: Array) -> None:
    """Add matrix' diag(weights) matrix to the lower triangle of an array in Fortran order."""
    check_length(weights, matrix.shape[0], "The Gram matrix")
    if lower.shape != (matrix.shape[1],) * 2:
        raise ValueError(f"The Gram matrix of {matrix.shape[1]} columns does not fit an array of shape {lower.shape}.")
    rows = Compressed.of(matrix, as_given=True) if matrix.format == "csr" and matrix.has_canonical_format else None
    if rows:
        _add_gram(rows.data, rows.indices, rows.pointers, weights, lower.reshape(-1, order="F"), len(lower))
    else:
        entries = (matrix.T @ (matrix * weights[:, None])).tocoo()
        lower[entries.row, entries.col] += entries.data


@loops()
def _gather(data: Array, indices: Positions, pointers: Positions, x: Array, y: Array) -> None:
    """y = Ax for A in CSR form."""
    entry = np.uint64(pointers[0])
    for row in range(y.size):
        total, end = 0.0, pointers[row + 1]
        while entry < end:
            total += data[entry] * x[indices[entry]]
            entry += np.uint64(1)
        y[row] = total


@loops()
def _scatter(data: Array, indices: Positions, pointers: Positions, x: Array, y: Array) -> None:
    """y = Ax for A in CSC form."""
    for row in range(y.size):
        y[row] = 0.0
    for column in range(x.size):
        factor = x[column]
        for entry in range(pointers[column], pointers[column + 1]):
            y[indices[entry]] += data[entry] * factor


@loops()
def _add_gram(data: Array, indices: Positions, pointers: Positions, weights: Array, lower: Array, side: int) -> None:
    for row in range(weights.size):
        for j in range(pointers[row], pointers[row + 1]):
            start, factor = np.uint64(indices[j] * side), weights[row] * data[j]
            for i in range(j, pointers[row + 1]):
                lower[start + indices[i]] += factor * data[i]
