"""Sparse matrices on plain index arrays: checked patterns, and products in CSR, CSC, stencil and Kronecker form."""

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.cvxpd.core.c import Marks, Positions, Size, Vector, Vectorised, Void
from cython.cimports.cvxpd.core.storage import as_doubles, data, empty, mark_data, zeros
from cython.cimports.cvxpd.core.vectors import add_multiple, clear
from cython.cimports.libc.stdint import INT32_MAX

from cvxpd.core.storage import Storage
from cvxpd.linalg.operators.products import LinearMap
from cvxpd.linalg.validation import check_count
from cvxpd.runtime import parallel

cnp.import_array()

#: From this much work on, a product may use several threads.
THREADED = cython.declare(Size, 2 * parallel.LEAST_SHARE)


class Pattern(Storage):
    """The index arrays of a CSR matrix, with 32 bits each. Raises ValueError unless they agree with its shape."""

    def __init__(self, indices: Any, indptr: Any, shape: Any) -> None:
        self.rows, self.columns = shape
        self.indices, self.indptr, self.entries = _as_int32(indices), _as_int32(indptr), len(indices)
        if max(self.rows, self.columns, self.entries) >= INT32_MAX:
            check_count(max(self.rows, self.columns, self.entries), "rows, columns or entries in a sparse matrix")
        self.index, self.starts = _positions(self.indices), _positions(self.indptr)
        if fault := self._fault():
            raise ValueError(f"A sparse matrix of shape {shape} in CSR format is malformed: {fault}.")

    def _fault(self) -> str:
        """Empty if there is none. The same pass sets `is_canonical`."""
        index, starts = self.index, self.starts
        if min(self.rows, self.columns) < 0 or len(self.indptr) != self.rows + 1:
            return "indptr must have one entry more than the matrix has rows"
        if starts[0] != 0 or starts[self.rows] != self.entries:
            return "indptr must run from 0 to the number of indices"
        disordered: cython.bint = False
        for row in range(self.rows):
            if not starts[row] <= starts[row + 1] <= self.entries:
                return "indptr must never decrease"
            previous: Size = -1
            for entry in range(starts[row], starts[row + 1]):
                if not 0 <= index[entry] < self.columns:
                    return f"an index is outside the range from 0 to {self.columns - 1}"
                disordered |= index[entry] <= previous
                previous = index[entry]
        self.is_canonical = not disordered
        return ""

    def checked(self, values: Any) -> Any:
        """The values as a vector of doubles. Raises ValueError unless there is one for each entry."""
        values = as_doubles(values)
        if values.ndim != 1 or len(values) != self.entries:
            raise ValueError(f"A sparse matrix is malformed: it has {self.entries} indices and {values.size} values.")
        return values

    def row_counts(self) -> Any:
        result = empty(self.rows)
        counts = data(result, self.rows)
        for row in range(self.rows):
            counts[row] = self.starts[row + 1] - self.starts[row]
        return result

    def column_counts(self) -> Any:
        result = zeros(self.columns)
        counts = data(result, self.columns)
        for entry in range(self.entries):
            counts[self.index[entry]] += 1
        return result

    def diagonal(self, values: Any) -> Any:
        side = min(self.rows, self.columns)
        result = zeros(side)
        given, diagonal = data(values, self.entries), data(result, side)
        for row in range(side):
            for entry in range(self.starts[row], self.starts[row + 1]):
                if self.index[entry] == row:
                    diagonal[row] += given[entry]
        return result

    def transposed(self, values: Any) -> tuple[Any, Any]:
        """The pattern and the values of the transpose, by a counting sort."""
        indices, indptr = np.empty(self.entries, np.int32), np.zeros(self.columns + 2, np.int32)
        result = empty(self.entries)
        given, moved = data(values, self.entries), data(result, self.entries)
        index, starts = _positions(indices), _positions(indptr)
        with cython.nogil:
            # starts[j + 1] is where the next entry of column j goes, and so ends as the start of column j + 1.
            for k in range(self.entries):
                starts[self.index[k] + 2] += 1
            for column in range(self.columns):
                starts[column + 2] += starts[column + 1]
            for row in range(self.rows):
                for entry in range(self.starts[row], self.starts[row + 1]):
                    place = starts[self.index[entry] + 1]
                    index[place], moved[place] = row, given[entry]
                    starts[self.index[entry] + 1] += 1
        return Pattern(indices, indptr[: self.columns + 1], (self.columns, self.rows)), result

    def new_rows(self, values: Any) -> Any:
        """Marks each row unless it is the row above, moved one column on."""
        result = np.ones(self.rows, bool)
        marks: Marks = mark_data(result, self.rows)
        given, index, starts = data(values, self.entries), self.index, self.starts
        for row in range(1, self.rows):
            entry, end = starts[row], starts[row + 1]
            length = end - entry
            if length == entry - starts[row - 1]:
                while entry < end and index[entry] == index[entry - length] + 1:
                    if given[entry] != given[entry - length]:
                        break
                    entry += 1
                marks[row] = entry < end
        return result


class SparseMap(LinearMap):
    """A product that threads can share out. A subclass gives `_part`."""

    def _lay_out(self, rows: Size, columns: Size, work: Size, by_rows: cython.bint) -> cython.void:
        self._describe(rows, columns, work, True)
        self.by_rows = by_rows

    def multiply(self, x: Vector, y: Vector) -> Void:
        self._whole(x, y, False)

    def row_squares(self, weights: Vector, squares: Vector) -> Void:
        self._whole(weights, squares, True)

    def squared_terms(self, x: Vector, wanted: Marks, squares: Vector) -> Void:
        if self.work:
            return LinearMap.squared_terms(self, x, wanted, squares)
        clear(squares, self.rows)

    def sparse_row_squares(self, weights: Vector, squares: Vector) -> Void:
        self._whole(weights, squares, True)

    def add_block_means(self, values: Vector, totals: Vector) -> Void:
        """There are no blocks."""

    def _part(self, x: Vector, y: Vector, start: Size, stop: Size, squared: cython.bint) -> cython.void:
        """The product with this range of rows or columns, with the entries squared or as they are."""

    def _whole(self, x: Vector, y: Vector, squared: cython.bint) -> Void:
        length = self.rows if self.by_rows else self.columns
        if not self.work:
            clear(y, self.rows)
        elif self.work < THREADED:
            self._part(x, y, 0, length, squared)
        else:
            with cython.gil:
                _in_threads(self, x, y, length, squared)


@cython.cfunc
def _in_threads(matrix: SparseMap, x: Vector, y: Vector, length: Size, squared: cython.bint) -> Void:
    product: _SharedProduct = _SharedProduct()
    product.matrix, product.x, product.y, product.squared = matrix, x, y, squared
    try:
        for partial in parallel.in_parts(product, length, matrix.work):
            if partial is not None:
                add_multiple(1.0, data(partial, matrix.rows), y, matrix.rows)
    finally:
        # Ctrl-C can end the wait for the threads, but none may use x or y from here on. This wait runs no handler.
        product.is_over = True
        while product.running:
            with cython.nogil:
                pass


@cython.cclass
class _SharedProduct:
    """What each thread calls. Ranges of columns, but for the first, return a vector that is still to be added to y."""

    matrix: SparseMap
    x: Vector
    y: Vector
    squared: cython.bint
    #: The number of calls under way, and whether x and y have gone. Both change only under the interpreter lock.
    running: Size
    is_over: cython.bint

    def __call__(self, start: Size, stop: Size) -> Any:
        partial = None if self.matrix.by_rows or start == 0 < stop else empty(self.matrix.rows)
        y = self.y if partial is None else data(partial, self.matrix.rows)
        if self.is_over:
            return None
        self.running += 1
        with cython.nogil:
            self.matrix._part(self.x, y, start, stop, self.squared)
        self.running -= 1
        return partial


class CompressedMap(SparseMap):
    """The CSR matrix with this pattern and these values if `by_rows`, and otherwise its transpose, in CSC form."""

    def __init__(self, pattern: Pattern, values: Any, by_rows: cython.bint) -> None:
        self.pattern, self._data, self.values = pattern, values, data(values, pattern.entries)
        if by_rows:
            self._lay_out(pattern.rows, pattern.columns, pattern.entries, True)
        else:
            self._lay_out(pattern.columns, pattern.rows, pattern.entries, False)

    def transposed(self) -> Any:
        return CompressedMap(self.pattern, self._data, not self.by_rows)

    def _part(self, x: Vector, y: Vector, start: Size, stop: Size, squared: cython.bint) -> cython.void:
        index, starts, values = self.pattern.index, self.pattern.starts, self.values
        if not self.by_rows:
            clear(y, self.rows)
        # With a constant for `squared`, each of the four inlined loops is free of that test.
        if self.by_rows and squared:
            _gather(index, starts, values, x, y, start, stop, True)
        elif self.by_rows:
            _gather(index, starts, values, x, y, start, stop, False)
        elif squared:
            _scatter(index, starts, values, x, y, start, stop, True)
        else:
            _scatter(index, starts, values, x, y, start, stop, False)


class StencilMap(SparseMap):
    """Runs of equal values along diagonals, so that a product reads no index arrays and vectorises.

    Run k has the value values[k] at (rows[k] + i, columns[k] + i), for 0 <= i < lengths[k].
    """

    def __init__(self, shape: Any, rows: Any, columns: Any, lengths: Any, values: Any) -> None:
        height, width = shape
        self._lay_out(height, width, height + width, True)
        order = np.argsort(rows, kind="stable")
        self._runs, self._count = (rows[order], columns[order], lengths[order], values[order]), len(order)
        self._first_rows = self.hold_indices(self._runs[0], self._count, self.rows)
        self._first_columns = self.hold_indices(self._runs[1], self._count, self.columns)
        self._lengths = self.hold_indices(self._runs[2], self._count, self.rows + 1)
        self._values = self.hold(self._runs[3], self._count)
        for run in range(self._count):
            if self._lengths[run] > min(self.rows - self._first_rows[run], self.columns - self._first_columns[run]):
                raise ValueError("A run of a stencil ends outside the range of its rows or columns.")

    def transposed(self) -> Any:
        return StencilMap((self.columns, self.rows), self._runs[1], self._runs[0], self._runs[2], self._runs[3])

    def _part(self, x: Vector, y: Vector, start: Size, stop: Size, squared: cython.bint) -> cython.void:
        """Each row is zeroed just before its first run, while it is in the cache."""
        cleared = start
        for run in range(self._count):
            row, value = self._first_rows[run], self._values[run]
            first, last = max(row, start), min(row + self._lengths[run], stop)
            if first < last:
                if cleared < last:
                    clear(y + cleared, last - cleared)
                    cleared = last
                source = x + self._first_columns[run] + (first - row)
                add_multiple(value * value if squared else value, source, y + first, last - first)
        clear(y + cleared, stop - cleared)


class SparseKroneckerMap(LinearMap):
    """A CSR matrix applied to every column of an array in C order, or to every row if `to_rows`."""

    def __init__(self, pattern: Pattern, values: Any, copies: Size, to_rows: cython.bint) -> None:
        self._factor, self._copies, self._to_rows = CompressedMap(pattern, values, True), copies, to_rows
        self._describe(pattern.rows * copies, pattern.columns * copies, pattern.entries * copies, True)

    def multiply(self, x: Vector, y: Vector) -> Void:
        self._product(x, y, False)

    def row_squares(self, weights: Vector, squares: Vector) -> Void:
        self._product(weights, squares, True)

    def _product(self, x: Vector, y: Vector, squared: cython.bint) -> cython.void:
        height, width = self._factor.rows, self._factor.columns
        if self._to_rows:
            for copy in range(self._copies):
                self._factor._part(x + copy * width, y + copy * height, 0, height, squared)
        else:
            index, starts = self._factor.pattern.index, self._factor.pattern.starts
            _gather_rows(index, starts, self._factor.values, x, y, height, self._copies, squared)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _gather(
    index: Positions,
    starts: Positions,
    values: Vector,
    x: Vector,
    y: Vector,
    start: Size,
    stop: Size,
    squared: cython.bint,
) -> cython.void:
    """These rows of y = Ax, for A in CSR form."""
    entry: Size = starts[start]
    for row in range(start, stop):
        total = 0.0
        end: Size = starts[row + 1]
        while entry < end:
            total += (values[entry] * values[entry] if squared else values[entry]) * x[index[entry]]
            entry += 1
        y[row] = total


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _scatter(
    index: Positions,
    starts: Positions,
    values: Vector,
    x: Vector,
    y: Vector,
    start: Size,
    stop: Size,
    squared: cython.bint,
) -> cython.void:
    """y += Ax for these columns of an A in CSC form."""
    entry: Size = starts[start]
    for column in range(start, stop):
        factor = x[column]
        end: Size = starts[column + 1]
        while entry < end:
            y[index[entry]] += (values[entry] * values[entry] if squared else values[entry]) * factor
            entry += 1


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _gather_rows(
    index: Positions,
    starts: Positions,
    values: Vector,
    X: Vector,
    Y: Vector,
    height: Size,
    width: Size,
    squared: cython.bint,
) -> Vectorised:
    """Y = AX for A in CSR form, where Y is height by width, and both arrays are in C order."""
    for row in range(height):
        target = Y + row * width
        for k in range(width):
            target[k] = 0.0
        for entry in range(starts[row], starts[row + 1]):
            value = values[entry] * values[entry] if squared else values[entry]
            source = X + index[entry] * width
            for k in range(width):
                target[k] += value * source[k]


@cython.cfunc
def _as_int32(indices: Any) -> Any:
    """The argument itself if it is such a vector. An index that does not fit becomes -1, and so is refused later."""
    array: cnp.ndarray = np.asarray(indices) if not cnp.PyArray_Check(indices) else indices
    if cnp.PyArray_NDIM(array) != 1 or not cnp.PyArray_ISINTEGER(array):
        raise ValueError("A sparse matrix is malformed: indptr and indices must be vectors of integers.")
    if cnp.PyArray_TYPE(array) == cnp.NPY_INT32 and cnp.PyArray_ISCARRAY_RO(array):
        return array
    narrow = array.astype(np.int32)
    narrow[narrow != array] = -1
    return narrow


@cython.cfunc
def _positions(indices: cnp.ndarray) -> Positions:
    return cython.cast(Positions, cnp.PyArray_DATA(indices))
