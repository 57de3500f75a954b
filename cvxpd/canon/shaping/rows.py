"""Sparse matrices by rows, on plain index arrays.

To construct one of SciPy's sparse matrices costs as much as its compiled loops take for ten thousand entries, and
shaping makes dozens. So the loops are called directly. They take the type of their output, and check no index, so
each index array that is passed in here is checked first.
"""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.sparse import _sparsetools as loops  # Private.

from cvxpd.canon.reading.tape import Triplets
from cvxpd.linalg.arrays import Array, Matrix, join
from cvxpd.linalg.validation import check_count, check_indices
from cvxpd.runtime.caching import cached_property

#: A product goes to SciPy, which adds terms up as it makes them, if they outnumber its right factor's entries by this.
MANY_TERMS = 4000


class Rows:
    """A CSR matrix with sorted columns, no duplicates and no stored zeros. Its arrays are never changed."""

    def __init__(self, data: Array, indices: Array, indptr: Array, width: int) -> None:
        self.data, self.indices, self.indptr = data, indices, indptr
        self.shape, self.nnz = (indptr.size - 1, width), data.size
        #: The number of entries in each row.
        self.counts = indptr[1:] - indptr[:-1]

    @classmethod
    def of(cls, entries: Triplets, height: int, width: int) -> "Rows":
        rows, columns, values = entries
        check_count(max(height, width), "rows or columns")
        if not rows.shape == columns.shape == values.shape == (values.size,):
            raise ValueError("The rows, columns and values of a matrix's entries differ in length.")
        if not values.size:
            return cls.empty(height, width)
        check_indices(rows, height, "a matrix's rows")
        check_indices(columns, width, "a matrix's columns")
        (data, indices), indptr = _allocate(values.size), np.empty(height + 1, np.int32)
        loops.coo_tocsr(height, width, values.size, _int32(rows), _int32(columns), values, indptr, indices, data)
        if not loops.csr_has_canonical_format(height, indptr, indices):
            if not loops.csr_has_sorted_indices(height, indptr, indices):
                loops.csr_sort_indices(height, indptr, indices, data)
            loops.csr_sum_duplicates(height, width, indptr, indices, data)
        loops.csr_eliminate_zeros(height, width, indptr, indices, data)
        return cls(*_truncated(indptr[-1], data, indices), indptr, width)

    @classmethod
    def empty(cls, height: int, width: int) -> "Rows":
        return cls(np.zeros(0), np.zeros(0, np.int32), np.zeros(height + 1, np.int32), width)

    @cached_property
    def scipy(self) -> Matrix:
        return sp.csr_array((self.data, self.indices, self.indptr), self.shape)

    def row_numbers(self) -> Array:
        """The row of each entry."""
        return np.arange(self.shape[0], dtype=np.int32).repeat(self.counts)

    def triplets(self) -> Triplets:
        return Triplets(self.row_numbers(), self.indices, self.data)

    def row(self, number: int) -> Array:
        """One row, written out."""
        span, row = slice(self.indptr[number], self.indptr[number + 1]), np.zeros(self.shape[1])
        row[self.indices[span]] = self.data[span]
        return row

    def leading(self, rows: Array) -> tuple[Array, Array]:
        """The column and the value of each of these rows' first entry. For an empty row, some column and one."""
        if not self.nnz:
            return np.zeros(rows.shape, np.int32), np.ones(rows.shape)
        first = self.indptr.take(rows)
        values = np.where(self.counts.take(rows), self.data.take(first, mode="clip"), 1.0)
        return self.indices.take(first, mode="clip"), values

    def __getitem__(self, rows: Array) -> "Rows":
        """The rows with these numbers, none of which may be negative."""
        check_indices(rows, self.shape[0], "a matrix's rows")
        counts = self.counts.take(rows)
        data, indices = _allocate(counts.sum(), self.data.dtype)
        loops.csr_row_index(rows.size, _int32(rows), self.indptr, self.indices, self.data, indices, data)
        return Rows(data, indices, pointers(counts), self.shape[1])

    def block(self, start: int, stop: int, width: int) -> "Rows":
        """These rows, which have no entries beyond this width."""
        span = slice(self.indptr[start], self.indptr[stop])
        return Rows(self.data[span], self.indices[span], self.indptr[start : stop + 1] - span.start, width)

    def left_of(self, width: int) -> "Rows":
        """The first columns."""
        if width == self.shape[1]:
            return self
        kept = self.only(self.indices < width)
        return Rows(kept.data, kept.indices, kept.indptr, width)

    def only(self, kept: Array) -> "Rows":
        """The marked entries."""
        if (count := np.count_nonzero(kept)) == kept.size:
            return self
        if not count:
            return Rows.empty(*self.shape)
        return Rows(self.data[kept], self.indices[kept], pointers(kept).take(self.indptr), self.shape[1])

    def scaled(self, factors: Array) -> "Rows":
        """Each row times its factor."""
        if not np.count_nonzero(factors != 1):
            return self
        return Rows(self.data * factors.repeat(self.counts), self.indices, self.indptr, self.shape[1])

    def above(self, other: "Rows") -> "Rows":
        check_count(self.nnz + other.nnz, "entries in a sparse matrix")
        data, indices = np.concatenate([self.data, other.data]), np.concatenate([self.indices, other.indices])
        return Rows(data, indices, np.concatenate([self.indptr, other.indptr[1:] + self.nnz]), self.shape[1])

    def __matmul__(self, vector: Array) -> Array:
        product = np.zeros(self.shape[0])
        loops.csr_matvec(*self.shape, self.indptr, self.indices, self.data, vector.reshape(self.shape[1]), product)
        return product

    def probe(self) -> Array:
        """A fixed random vector, with which different rows almost surely have different products."""
        return _probe(1 << self.shape[1].bit_length())[: self.shape[1]]

    def left_times(self, vector: Array) -> Array:
        """vector @ self."""
        return sums(self.indices, self.data * vector.repeat(self.counts), self.shape[1])

    def terms(self, weights: Triplets, height: int) -> Triplets:
        """Entries that add up to weights @ self. The weights are added up first, so that they cancel exactly."""
        left = Rows.of(weights, height, self.shape[0])
        if self.counts.take(left.indices).sum() > MANY_TERMS + self.nnz:
            return Triplets.of(left.scipy @ self.scipy)
        terms = self[left.indices].scaled(left.data)
        return Triplets(left.row_numbers().repeat(terms.counts), terms.indices, terms.data)

    def mixed(self, weights: Triplets, height: int) -> "Rows":
        """weights @ self."""
        return Rows.of(self.terms(weights, height), height, self.shape[1])

    def equals(self, other: "Rows", apart_from: int) -> bool:
        """Whether the two are the same in all rows but one."""
        if self is other or self.shape != other.shape:
            return self is other
        return all(map(np.array_equal, self._around(apart_from), other._around(apart_from)))

    def _around(self, row: int) -> list[Array]:
        start, stop = self.indptr[row : row + 2]
        entries = [part for array in (self.indices, self.data) for part in (array[:start], array[stop:])]
        return [self.counts[:row], self.counts[row + 1 :], *entries]


def _allocate(count: int, dtype: DTypeLike = float) -> tuple[Array, Array]:
    """Arrays for the values and the columns of so many entries."""
    check_count(count, "entries in a sparse matrix")
    return np.empty(count, dtype), np.empty(count, np.int32)


def _truncated(count: int, data: Array, indices: Array) -> tuple[Array, Array]:
    """The first entries of both arrays. A view would keep the rest alive, so a short one is copied."""
    return (data[:count], indices[:count]) if 2 * count > data.size else (data[:count].copy(), indices[:count].copy())


def _int32(index: Array) -> Array:
    return index.astype(np.int32, copy=False)


def sums(places: Array, values: Array, size: int) -> Array:
    """The total of the values in each place. Unlike `bincount`, it gives floats even if there are none."""
    return np.bincount(places, values, size) if values.size else np.zeros(size)


def distinct(indices: list[Array]) -> Array:
    """The numbers that occur, in order."""
    return np.bincount(join(indices)).nonzero()[0]


@lru_cache(maxsize=8)
def _probe(size: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, size)


def pointers(counts: Array) -> Array:
    """The `indptr` of rows with these numbers of entries."""
    starts = np.zeros(counts.size + 1, np.int32)
    np.add.accumulate(_int32(counts), out=starts[1:])
    return starts
