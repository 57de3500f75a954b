"""Sparse matrices by rows, on plain index arrays.

To construct one of SciPy's sparse matrices costs as much as a loop over ten thousand entries, and shaping makes dozens.
Each index array that is passed in here is checked first.
"""

from __future__ import annotations

from typing import Any

import cython
import scipy.sparse as sp
from cython.cimports import numpy as cnp
from cython.cimports.cvxpd.canon.shaping.rows import Places
from cython.cimports.cvxpd.core.c import Size, Vector, Void
from cython.cimports.cvxpd.core.storage import as_doubles, data, empty, index_data, mark_data, zeros
from cython.cimports.libc.math import fabs
from cython.cimports.libc.stdint import INT32_MAX, int32_t
from cython.cimports.libc.string import memcmp, memcpy

from cvxpd.canon.reading.tape import Triplets
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators.base import Sparse
from cvxpd.linalg.validation import check_count

cnp.import_array()

#: A product goes to SciPy, which adds terms up as it makes them, if they outnumber its right factor's entries by this.
MANY_TERMS = cython.declare(Size, 4000)
#: Up to so many entries are sorted by insertion, and more by merging.
SHORT_ROW = cython.declare(Size, 16)


class Rows:
    """A CSR matrix with sorted columns, no duplicates and no stored zeros. Its arrays are never changed."""

    def __init__(self, height: Size, width: Size) -> None:
        """A matrix with no entries."""
        self._allocate(height, width, 0)

    def _allocate(self, height: Size, width: Size, nnz: Size) -> Void:
        if min(height, width) < 0:
            raise ValueError("A matrix cannot have a negative number of rows or columns.")
        _check_count(max(height, width), "rows or columns")
        _check_count(nnz, "entries in a sparse matrix")
        self.height, self.width, self.indptr = height, width, new_array(height + 1, cnp.NPY_INT32)
        self.starts = places(self.indptr)
        self._hold(empty(nnz), new_array(nnz, cnp.NPY_INT32))

    def _hold(self, values: Any, columns: Any) -> Void:
        self.data, self.indices, self.nnz = values, columns, len(columns)
        self.values, self.columns = data(values, self.nnz), places(columns)

    @staticmethod
    def of(entries: Triplets, height: Size, width: Size) -> Rows:
        """Entries in one place are added up in the order given."""
        rows, columns, values = as_places(entries[0], height), as_places(entries[1], width), as_doubles(entries[2])
        _common_length(rows, columns)
        count = _common_length(rows, values)
        matrix = _blank(height, width, count)
        row, column, value, starts = places(rows), places(columns), data(values, count), matrix.starts
        for k in range(count):
            starts[row[k]] += 1
        for i in range(height):
            starts[i + 1] += starts[i]
        for k in range(count - 1, -1, -1):
            starts[row[k]] -= 1
            matrix.columns[starts[row[k]]], matrix.values[starts[row[k]]] = column[k], value[k]
        matrix._tidy()
        return matrix

    def _tidy(self) -> Void:
        """Sort each row, add up its duplicates, and drop its zeros."""
        columns, values, starts = self.columns, self.values, self.starts
        longest: Size = 0
        for i in range(self.height):
            longest = max(longest, starts[i + 1] - starts[i])
        spare = _blank(0, 0, longest // 2)
        kept: Size = 0
        for i in range(self.height):
            k: Size = starts[i]
            stop, starts[i] = starts[i + 1], kept
            if stop - k > 1:
                _sort(columns + k, values + k, stop - k, spare.columns, spare.values)
            while k < stop:
                column, total = columns[k], 0.0
                while k < stop and columns[k] == column:
                    total += values[k]
                    k += 1
                if total != 0:
                    columns[kept], values[kept] = column, total
                    kept += 1
        starts[self.height] = kept
        if 2 * kept < self.nnz:  # A view would keep the rest alive.
            self._hold(self.data[:kept].copy(), self.indices[:kept].copy())
        elif kept < self.nnz:
            self._hold(self.data[:kept], self.indices[:kept])

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def counts(self) -> Array:
        """The number of entries in each row."""
        if self._counts is None:  # type: ignore[has-type]
            self._counts = new_array(self.height, cnp.NPY_INT32)
            counts = places(self._counts)
            for i in range(self.height):
                counts[i] = self.starts[i + 1] - self.starts[i]
        return self._counts

    @property
    def scipy(self) -> Matrix:
        return sp.csr_array((self.data, self.indices, self.indptr), self.shape)

    @property
    def operator(self) -> Sparse:
        return Sparse.from_csr(self.data, self.indices, self.indptr, self.shape)

    def row_numbers(self) -> Array:
        """The row of each entry."""
        rows = new_array(self.nnz, cnp.NPY_INT32)
        row = places(rows)
        for i in range(self.height):
            for k in range(self.starts[i], self.starts[i + 1]):
                row[k] = i
        return rows

    def triplets(self) -> Triplets:
        return Triplets(self.row_numbers(), self.indices, self.data)

    def row(self, number: Size) -> Array:
        """One row, written out."""
        _check_index(number, self.height)
        row = zeros(self.width)
        entries = data(row, self.width)
        for k in range(self.starts[number], self.starts[number + 1]):
            entries[self.columns[k]] = self.values[k]
        return row

    def leading(self, rows: Any) -> tuple[Array, Array]:
        """The column and the value of the first entry in each of these rows, in their shape. Zeros for an empty row."""
        chosen = as_places(rows, self.height)
        count: Size = len(chosen)
        columns, values = new_array(count, cnp.NPY_INTP), zeros(count)
        row, column, value = places(chosen), index_data(columns, count), data(values, count)
        for k in range(count):
            first = self.starts[row[k]]
            if first < self.starts[row[k] + 1]:
                column[k], value[k] = self.columns[first], self.values[first]
        return columns.reshape(rows.shape), values.reshape(rows.shape)

    def picks(self, width: Size, offsets: Any, share: float, least: float) -> Array:
        """Marks the rows whose only entry is in the first columns and exceeds share * |offset| + least in size."""
        marks = new_array(self.height, cnp.NPY_BOOL)
        marked, offset = mark_data(marks, self.height), data(offsets, self.height)
        for i in range(self.height):
            k = self.starts[i]
            if self.starts[i + 1] == k + 1 and self.columns[k] < width:
                marked[i] = fabs(self.values[k]) > share * fabs(offset[i]) + least
        return marks

    def _entries_in(self, rows: Places, count: Size) -> Size:
        total: Size = 0
        for k in range(count):
            total += self.starts[rows[k] + 1] - self.starts[rows[k]]
        return total

    def __getitem__(self, rows: Any) -> Rows:
        """The rows with these numbers, none of which may be negative."""
        rows = as_places(rows, self.height)
        row = places(rows)
        part = _blank(len(rows), self.width, self._entries_in(row, len(rows)))
        for i in range(part.height):
            _copy_row(self, row[i], part, i)
        return part

    def entries_of(self, rows: Any) -> tuple[Array, Array]:
        """The numbers of these rows' entries, and for each the position of its row among them."""
        rows = as_places(rows, self.height)
        row = places(rows)
        count = self._entries_in(row, len(rows))
        entries, positions = new_array(count, cnp.NPY_INTP), new_array(count, cnp.NPY_INTP)
        entry, position = index_data(entries, count), index_data(positions, count)
        for i in range(len(rows)):
            for k in range(self.starts[row[i]], self.starts[row[i] + 1]):
                entry[0], position[0] = k, i
                entry, position = entry + 1, position + 1
        return entries, positions

    def entries_at(self, rows: Any, columns: Any) -> Array:
        """The numbers of the entries in these places, found by bisection."""
        rows, columns = as_places(rows, self.height), as_places(columns, self.width)
        count = _common_length(rows, columns)
        entries = new_array(count, cnp.NPY_INT32)
        row, column, entry = places(rows), places(columns), places(entries)
        for k in range(count):
            low, high = self.starts[row[k]], self.starts[row[k] + 1]
            while high - low > 1:
                middle = low + (high - low) // 2
                low, high = (middle, high) if self.columns[middle] <= column[k] else (low, middle)
            entry[k] = low
        return entries

    def left_of(self, width: Size) -> Rows:
        """The first columns."""
        if width >= self.width:
            return self
        kept: Rows = self.only(self.indices < width)
        kept = _alike(kept, kept.data)
        kept.width = width
        return kept

    def only(self, kept: Any) -> Rows:
        """The marked entries."""
        marked = mark_data(kept, self.nnz)
        count: Size = 0
        for k in range(self.nnz):
            count += marked[k] != 0
        if count == self.nnz:
            return self
        part, count = _blank(self.height, self.width, count), 0
        for i in range(self.height):
            for k in range(self.starts[i], self.starts[i + 1]):
                if marked[k]:
                    part.columns[count], part.values[count] = self.columns[k], self.values[k]
                    count += 1
            part.starts[i + 1] = count
        return part

    def with_data(self, values: Any) -> Rows:
        """The same places with these values, less those that are zero."""
        matrix = _alike(self, values)
        for k in range(self.nnz):
            if matrix.values[k] == 0:
                return matrix.only(values != 0)
        return matrix

    def scaled(self, factors: Any) -> Rows:
        """Each row times its factor."""
        matrix, factor = _alike(self, empty(self.nnz)), data(factors, self.height)
        for i in range(self.height):
            for k in range(self.starts[i], self.starts[i + 1]):
                matrix.values[k] = self.values[k] * factor[i]
        return matrix

    def above(self, other: Rows) -> Rows:
        both = _blank(self.height + other.height, max(self.width, other.width), self.nnz + other.nnz)
        for i in range(self.height):
            _copy_row(self, i, both, i)
        for i in range(other.height):
            _copy_row(other, i, both, self.height + i)
        return both

    def __matmul__(self, vector: Any) -> Array:
        product = zeros(self.height)
        x, y = data(vector, self.width), data(product, self.height)
        for i in range(self.height):
            total = 0.0
            for k in range(self.starts[i], self.starts[i + 1]):
                total += self.values[k] * x[self.columns[k]]
            y[i] = total
        return product

    def left_times(self, vector: Any) -> Array:
        """vector @ self."""
        vector, product = as_doubles(vector), zeros(self.width)
        y, x = data(vector, self.height), data(product, self.width)
        for i in range(self.height):
            for k in range(self.starts[i], self.starts[i + 1]):
                x[self.columns[k]] += self.values[k] * y[i]
        return product

    def substitute(self, vector: Any, start: Size, stop: Size, backwards: cython.bint) -> None:
        """Solve (I - L) u = vector in place, or `backwards` (I - L') u = vector, where L has these rows of the matrix.

        The matrix must be square and strictly lower triangular.
        """
        if not (0 <= start <= stop <= self.height == self.width):
            raise ValueError("These are not rows of a square matrix.")
        u = data(vector, self.width)
        if backwards:
            for i in range(stop - 1, start - 1, -1):
                for k in range(self.starts[i], self.starts[i + 1]):
                    u[self.columns[k]] += self.values[k] * u[i]
        else:
            for i in range(start, stop):
                for k in range(self.starts[i], self.starts[i + 1]):
                    u[i] += self.values[k] * u[self.columns[k]]

    def completed_squares(self, rows: Any, offsets: Any, weights: Any, n: Size) -> tuple[Array, Array, float]:
        """The sum of weight (a x[j] + offset)^2 over these rows, as sum(curvature (x - centre)^2) / 2 + constant.

        Each must have its only entry a in a column j < n.
        """
        rows, curvatures, centres = as_places(rows, self.height), zeros(n), zeros(n)
        count: Size = len(rows)
        row, offset, weight = places(rows), data(offsets, self.height), data(weights, count)
        curvature, centre, constant = data(curvatures, n), data(centres, n), 0.0
        for k in range(count):
            _check_index(self.starts[row[k]], self.nnz)
            j, a = self.columns[self.starts[row[k]]], self.values[self.starts[row[k]]]
            _check_index(j, n)
            curvature[j] += 2 * weight[k] * (a * a)
        for k in range(count):
            j, a = self.columns[self.starts[row[k]]], self.values[self.starts[row[k]]]
            centre[j] += 2 * weight[k] * (a * a) * (-offset[row[k]] / a) / curvature[j]
        for k in range(count):
            j, a = self.columns[self.starts[row[k]]], self.values[self.starts[row[k]]]
            constant += weight[k] * (a * a) * (offset[row[k]] / a + centre[j]) ** 2
        return curvatures, centres, constant

    def terms(self, weights: Triplets, height: Size) -> Triplets:
        """Entries that add up to weights @ self. The weights are added up first, so that they cancel exactly."""
        left: Rows = Rows.of(weights, height, self.height)
        count = self._entries_in(left.columns, left.nnz)
        if count > MANY_TERMS + self.nnz:
            return Triplets.of(left.scipy @ self.scipy)
        rows, terms, count = new_array(count, cnp.NPY_INT32), _blank(0, 0, count), 0
        row = places(rows)
        for i in range(height):
            for j in range(left.starts[i], left.starts[i + 1]):
                for k in range(self.starts[left.columns[j]], self.starts[left.columns[j] + 1]):
                    row[count], terms.columns[count] = i, self.columns[k]
                    terms.values[count] = self.values[k] * left.values[j]
                    count += 1
        return Triplets(rows, terms.indices, terms.data)

    def mixed(self, weights: Triplets, height: Size) -> Rows:
        """weights @ self."""
        return Rows.of(self.terms(weights, height), height, self.width)

    def equals(self, other: Rows, apart_from: Size = -1) -> bool:
        """Whether the two are the same, except perhaps in one row."""
        return self._agrees(other, apart_from, True)

    def has_pattern_of(self, other: Rows, apart_from: Size = -1) -> bool:
        return self._agrees(other, apart_from, False)

    def _agrees(self, other: Rows, apart_from: Size, in_values: cython.bint) -> cython.bint:
        if self is other or self.height != other.height or self.width != other.width:
            return self is other
        if not 0 <= apart_from < self.height:
            return _agree(self, other, 0, self.height, in_values)
        before = _agree(self, other, 0, apart_from, in_values)
        return before and _agree(self, other, apart_from + 1, self.height, in_values)


def renumbered(entries: Triplets, numbers: Any) -> Triplets:
    """The entries whose columns have a number that is not negative, with that number as their column."""
    if not (cnp.PyArray_Check(numbers) and _is_narrow(numbers)):
        raise TypeError("A contiguous array of int32 is needed here.")
    rows, columns = as_places(entries[0], INT32_MAX - 1), as_places(entries[1], cnp.PyArray_SIZE(numbers))
    values, size = as_doubles(entries[2]), _common_length(rows, columns)
    row, column, value, number = places(rows), places(columns), data(values, size), places(numbers)
    count: Size = 0
    for k in range(size):
        count += number[column[k]] >= 0
    if count == size:
        renamed = new_array(size, cnp.NPY_INT32)
        new_column = places(renamed)
        for k in range(size):
            new_column[k] = number[column[k]]
        return Triplets(rows, renamed, values)
    kept_rows, kept, count = new_array(count, cnp.NPY_INT32), _blank(0, 0, count), 0
    kept_row = places(kept_rows)
    for k in range(size if kept.nnz else 0):
        if number[column[k]] >= 0:
            kept_row[count], kept.columns[count], kept.values[count] = row[k], number[column[k]], value[k]
            count += 1
    return Triplets(kept_rows, kept.indices, kept.data)


def add_products(memory: Any, targets: Any, firsts: Any, seconds: Any) -> None:
    """memory[target] += memory[first] * memory[second] for each triple in turn.

    As in a product of sparse matrices, a term with a zero is left out, even if its other factor is infinite.
    """
    size: Size = len(memory)
    targets, firsts, seconds = as_places(targets, size), as_places(firsts, size), as_places(seconds, size)
    cell, target, first, second = data(memory, size), places(targets), places(firsts), places(seconds)
    for k in range(min(len(targets), len(firsts), len(seconds))):
        if cell[first[k]] != 0 and cell[second[k]] != 0:
            cell[target[k]] += cell[first[k]] * cell[second[k]]


def new_array(size: Size, kind: cython.int) -> Any:
    """Zeros of this NumPy type."""
    return cnp.PyArray_ZEROS(1, cython.cast(cython.pointer(cnp.npy_intp), cython.address(size)), kind, 0)


def as_places(indices: Any, bound: Size) -> Any:
    """The indices as a flat array of 32-bit integers. Raises ValueError unless 0 <= index < bound."""
    _check_count(bound, "rows or columns")
    if not cnp.PyArray_Check(indices):
        raise TypeError("Indices must be an array.")
    flat = cnp.PyArray_Ravel(indices, cnp.NPY_CORDER) if cnp.PyArray_NDIM(indices) != 1 else indices
    count: Size = len(flat)
    if _is_narrow(flat):
        place, last = places(flat), cython.cast(int32_t, bound - 1)
        signs: int32_t = 0  # Negative if any index is, or is beyond the last.
        for k in range(count):
            signs |= place[k] | (last - (place[k] & INT32_MAX))
        if signs < 0:
            _refuse_index(bound)
        return flat
    flat, narrow = cnp.PyArray_FROM_OTF(flat, cnp.NPY_INT64, cnp.NPY_ARRAY_IN_ARRAY), new_array(count, cnp.NPY_INT32)
    wide, place = cython.cast(cython.pointer(cnp.int64_t), cnp.PyArray_DATA(flat)), places(narrow)
    for k in range(count):
        _check_index(wide[k], bound)
        place[k] = wide[k]
    return narrow


def places(array: Any) -> Places:
    """The entries of a contiguous array of 32-bit integers."""
    return cython.cast(Places, cnp.PyArray_DATA(array))


@cython.cfunc
@cython.exceptval(check=False)
def _is_narrow(array: Any) -> cython.bint:
    return cnp.PyArray_TYPE(array) == cnp.NPY_INT32 and cnp.PyArray_ISCARRAY_RO(array)


@cython.cfunc
def _common_length(first: Any, second: Any) -> Size:
    if len(first) != len(second):
        raise ValueError("The rows, columns and values of a matrix's entries differ in length.")
    return len(first)


@cython.cfunc
@cython.inline
@cython.exceptval(-1, check=False)
def _check_index(index: cython.longlong, bound: Size) -> Void:
    return 0 if 0 <= index < bound else _refuse_index(bound)


@cython.cfunc
@cython.exceptval(-1, check=False)
def _refuse_index(bound: Size) -> Void:
    raise ValueError(f"An index of a matrix is outside the range from 0 to {bound - 1}.")


@cython.cfunc
@cython.exceptval(-1, check=False)
def _check_count(count: Size, what: str) -> Void:
    if count >= INT32_MAX:
        check_count(count, what)
    return 0


@cython.cfunc
def _blank(height: Size, width: Size, nnz: Size) -> Rows:
    """A matrix whose arrays are still to be filled."""
    matrix: Rows = Rows.__new__(Rows)
    matrix._allocate(height, width, nnz)
    return matrix


@cython.cfunc
def _alike(pattern: Rows, values: Any) -> Rows:
    matrix: Rows = Rows.__new__(Rows)
    matrix.height, matrix.width, matrix._counts = pattern.height, pattern.width, pattern._counts
    matrix.indptr, matrix.starts = pattern.indptr, pattern.starts
    matrix._hold(values, pattern.indices)
    return matrix


@cython.cfunc
@cython.exceptval(check=False)
def _copy_row(source: Rows, row: Size, target: Rows, next_row: Size) -> cython.void:
    shift = target.starts[next_row] - source.starts[row]
    for k in range(source.starts[row], source.starts[row + 1]):
        target.columns[k + shift], target.values[k + shift] = source.columns[k], source.values[k]
    target.starts[next_row + 1] = source.starts[row + 1] + shift


@cython.cfunc
@cython.exceptval(check=False)
def _agree(first: Rows, second: Rows, start: Size, stop: Size, in_values: cython.bint) -> cython.bint:
    """Whether these rows of the two have the same pattern, and if asked the same values."""
    j, k = first.starts[start], second.starts[start]
    for i in range(start, stop + 1):
        if first.starts[i] - j != second.starts[i] - k:
            return False
    count: Size = first.starts[stop] - j
    if memcmp(first.columns + j, second.columns + k, count * cython.sizeof(first.columns[0])):
        return False
    return not (in_values and memcmp(first.values + j, second.values + k, count * cython.sizeof(cython.double)))


@cython.cfunc
@cython.exceptval(check=False)
def _sort(columns: Places, values: Vector, count: Size, spare_columns: Places, spare_values: Vector) -> cython.void:
    """A stable sort by column, with spare room for half of the entries."""
    j: Size
    k: Size
    if count <= SHORT_ROW:
        for k in range(1, count):
            column, value, j = columns[k], values[k], k
            while j and columns[j - 1] > column:
                columns[j], values[j] = columns[j - 1], values[j - 1]
                j -= 1
            columns[j], values[j] = column, value
        return
    half = count // 2
    _sort(columns, values, half, spare_columns, spare_values)
    _sort(columns + half, values + half, count - half, spare_columns, spare_values)
    if columns[half - 1] <= columns[half]:
        return
    memcpy(spare_columns, columns, half * cython.sizeof(columns[0]))
    memcpy(spare_values, values, half * cython.sizeof(cython.double))
    j, k = 0, half
    while j < half:
        merged = j + k - half
        if k < count and columns[k] < spare_columns[j]:
            columns[merged], values[merged] = columns[k], values[k]
            k += 1
        else:
            columns[merged], values[merged] = spare_columns[j], spare_values[j]
            j += 1
