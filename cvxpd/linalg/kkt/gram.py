"""The weighted Gram matrix A' diag(w) A of a dense A, updated cheaply when the weights change.

If w = c w0 in most rows, then A' diag(w) A = c A' diag(w0) A + A' diag(w - c w0) A, and the second term has few rows.
Symmetric matrices are in Fortran order, and only their lower triangles are touched.
"""

from __future__ import annotations

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, Void
from cython.cimports.cvxpd.core.scratch import borrow, give_back
from cython.cimports.cvxpd.core.storage import as_doubles, data
from cython.cimports.cvxpd.core.vectors import add_multiple, clear, copy, select
from cython.cimports.cvxpd.linalg.ldl.blas import add_outer_products
from cython.cimports.cvxpd.linalg.ldl.numeric import check_signals
from cython.cimports.libc.math import fabs, sqrt

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import CHUNK
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: Lowering a row's weight by an update amplifies rounding errors by c w0 / w. From this factor on, the matrix is made
#: afresh.
GROWTH = cython.declare(cython.double, 1e5)
#: With fewer multiplications than this, making the matrix afresh is quicker than finding the rows that have changed.
WORTH_UPDATING = 1e6
#: Redoing fewer rows than this is quicker than adding a matrix.
FEW_ROWS = 32
#: Ctrl-C is looked for after each chunk of rows that takes this many multiplications, or about 5 ms.
LONG_CHUNK = cython.declare(cython.double, 2e8)


class Gram(Storage):
    """If it `updates`, it keeps the last product that was made in full, with its weights w0, and starts from that.

    The array may have any strides, and is not copied. If A has only some of the `columns` of the matrix to which the
    product is added, they are given in ascending order.
    """

    def __init__(self, array: Array, columns: Array | None = None, updates: bool = True) -> None:
        if array.dtype != np.float64 or not array.flags.aligned:
            array = np.array(array, np.float64)
        self.height, self.width = array.shape
        self.row_step, self.column_step = array.strides[0] // array.itemsize, array.strides[1] // array.itemsize
        self.entries = data(self._keep(array)[:1, :1], 1 if array.size else 0)
        self.least_side = self.width
        if columns is not None:
            self.least_side = columns.max(initial=-1) + 1
            self.columns = self.hold_indices(columns, self.width, self.least_side)
        worth_it = array.size * array.shape[1] >= WORTH_UPDATING and (self.height >= FEW_ROWS or columns is not None)
        if updates and worth_it:
            self.kept = self.new_vector(self.width * self.width)
            self.kept_weights, self.change = self.new_vector(self.height), self.new_vector(self.height)
        self.chunk_height = min(self.height, max(CHUNK // max(self.width, 1), 256))
        self.chunk_rows, self.roots = self.new_indices(self.chunk_height), self.new_vector(self.chunk_height)
        #: How many rows have gone into products so far, which is the measure of the work done.
        self.rows_added = 0

    def add_to(self, matrix: Array, weights: Array) -> None:
        side: Size = len(matrix)
        if side < self.least_side or (not self.columns and side != self.width):
            raise ValueError(f"A Gram matrix of {self.least_side} columns does not fit an array of side {side}.")
        weights = as_doubles(weights)
        lower, row_weights = data(matrix.T, side * side), data(weights, self.height)
        with cython.nogil:
            self.add_into(lower, side, row_weights)

    def add_into(self, matrix: Vector, side: Size, weights: Vector) -> Void:
        """Adds the product to a matrix. Without `updates` the weights may have either sign."""
        width = self.width
        self.chunk = borrow((self.chunk_height + (width if self.columns else 0)) * width)
        try:
            if self.columns:
                product = self.chunk + self.chunk_height * width
                _clear_lower(product, width)
                self._add_product(product, weights)
                for j in range(width):
                    for i in range(j, width):
                        matrix[self.columns[j] * side + self.columns[i]] += product[j * width + i]
            else:
                self._add_product(matrix, weights)
        finally:
            give_back(self.chunk)

    def _add_product(self, matrix: Vector, weights: Vector) -> Void:
        if not self.kept:
            self._accumulate(matrix, weights)
        elif common := self._common_ratio(weights):
            _add_lower(common, self.kept, matrix, self.width)
            self._accumulate(matrix, self.change)
        else:
            self.is_kept = False  # In case of Ctrl-C.
            _clear_lower(self.kept, self.width)
            self._accumulate(self.kept, weights)
            copy(weights, self.kept_weights, self.height)
            self.is_kept = True
            _add_lower(1.0, self.kept, matrix, self.width)

    def _common_ratio(self, weights: Vector) -> float:
        """The median c of w / w0, with w - c w0 left in `change`. Zero if the product should be made in full."""
        if not self.is_kept:
            return 0.0
        for i in range(self.height):
            self.change[i] = weights[i] / self.kept_weights[i]
        common = select(self.change, self.height, self.height // 2)
        changed: Size = 0
        for i in range(self.height):
            ratio = weights[i] / self.kept_weights[i]
            if not common < GROWTH * ratio:
                return 0.0
            differs: bool = fabs(ratio - common) > 1e-13 * common
            self.change[i] = weights[i] - common * self.kept_weights[i] if differs else 0.0
            changed += differs
        return common if changed <= 0.6 * self.height else 0.0

    def _accumulate(self, matrix: Vector, weights: Vector) -> Void:
        """Adds A' diag(weights) A, a chunk of rows of one sign at a time. Rows with a weight of zero cost nothing."""
        for negative in range(2 if self.width else 0):
            count: Size = 0
            for i in range(self.height):
                if weights[i] != 0 and (weights[i] < 0) == negative:
                    self.chunk_rows[count], self.roots[count] = i, sqrt(fabs(weights[i]))
                    count += 1
                if count == self.chunk_height or (count and i == self.height - 1):
                    self._add_chunk(matrix, count, -1.0 if negative else 1.0)
                    if 0.5 * count * self.width * self.width > LONG_CHUNK:
                        check_signals()
                    count = 0

    def _add_chunk(self, matrix: Vector, count: Size, sign: float) -> None:
        """Gathers the first `chunk_rows` times their `roots`, along the array's shorter stride, and calls `dsyrk`."""
        by_rows: bool = max(self.column_step, -self.column_step) <= max(self.row_step, -self.row_step)
        rows, roots, row_step, column_step = self.chunk_rows, self.roots, self.row_step, self.column_step
        if by_rows:
            for k in range(count):
                source, target, root = self.entries + rows[k] * row_step, self.chunk + k * self.width, roots[k]
                if column_step == 1:  # The usual case, apart so that it is vectorised.
                    for j in range(self.width):
                        target[j] = root * source[j]
                else:
                    for j in range(self.width):
                        target[j] = root * source[j * column_step]
        else:
            for j in range(self.width):
                source, target = self.entries + j * column_step, self.chunk + j * count
                for k in range(count):
                    target[k] = roots[k] * source[rows[k] * row_step]
        step = self.width if by_rows else count
        add_outer_products(matrix, self.width, sign, self.chunk, step, not by_rows, self.width, count)
        self.rows_added += count


def weighted_gram(K: BlockMatrix, weights: Array) -> Array:
    """K' diag(weights) K as a full array."""
    (dense, sparse), lower = K.by_density(), np.zeros((K.shape[1],) * 2, order="F")
    Gram(dense, updates=False).add_to(lower, weights[K.dense_rows])
    gram = lower.T + np.tril(lower, -1)
    return gram if sparse is None else gram + (sparse.T @ (sparse * weights[:, None])).toarray()


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _clear_lower(matrix: Vector, side: Size) -> cython.void:
    for j in range(side):
        clear(matrix + j * (side + 1), side - j)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _add_lower(factor: float, term: Vector, matrix: Vector, side: Size) -> cython.void:
    for j in range(side):
        add_multiple(factor, term + j * (side + 1), matrix + j * (side + 1), side - j)
