"""Sparse matrices by rows, on plain index arrays.

A call to SciPy's sparse matrices costs as much as NumPy takes for thousands of entries, and shaping makes dozens.
"""

from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp

from cvxpd.canon.reading.tape import Triplets
from cvxpd.linalg.arrays import Array, Matrix

#: With more entries than this, SciPy's compiled loops make up for the cost of calling them.
FEW = 4000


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
        if not values.size:
            return cls.empty(height, width)
        if values.size > FEW:
            return cls.from_scipy(sp.csr_array((values, (rows, columns)), shape=(height, width)))
        places = rows * np.int64(width) + columns
        order = places.argsort(kind="stable")
        places, values = places[order], values[order]
        repeats = places[1:] == places[:-1]
        if np.count_nonzero(repeats):
            firsts = np.concatenate([[True], ~repeats]).nonzero()[0]
            order, values = order[firsts], np.add.reduceat(values, firsts)
        if np.count_nonzero(values) < values.size:
            order, values = order[values != 0], values[values != 0]
        starts = pointers(np.bincount(rows[order], minlength=height))
        return cls(values, columns[order].astype(np.int32, copy=False), starts, width)

    @classmethod
    def empty(cls, height: int, width: int) -> "Rows":
        return cls(np.zeros(0), np.zeros(0, np.int32), np.zeros(height + 1, np.int32), width)

    @classmethod
    def from_scipy(cls, matrix: Matrix) -> "Rows":
        """From a CSR array, whose arrays it takes over."""
        matrix.sum_duplicates()
        if not matrix.data.all():
            matrix.eliminate_zeros()
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])

    @cached_property
    def scipy(self) -> Matrix:
        return sp.csr_array((self.data, self.indices, self.indptr), shape=self.shape)

    def row_numbers(self) -> Array:
        """The row of each entry."""
        return np.arange(self.shape[0], dtype=np.int32).repeat(self.counts)

    def triplets(self) -> Triplets:
        return Triplets(self.row_numbers(), self.indices, self.data)

    def row(self, number: int) -> Array:
        """One row, written out."""
        own, row = slice(self.indptr[number], self.indptr[number + 1]), np.zeros(self.shape[1])
        row[self.indices[own]] = self.data[own]
        return row

    def __getitem__(self, rows: Array) -> "Rows":
        counts = self.counts[rows]
        starts = pointers(counts)
        if starts[-1] > 4 * FEW:
            taken = self.scipy[rows]
            return Rows(taken.data, taken.indices, taken.indptr, self.shape[1])
        entries = np.arange(starts[-1]) + (self.indptr[rows] - starts[:-1]).repeat(counts)
        return Rows(self.data[entries], self.indices[entries], starts, self.shape[1])

    def block(self, start: int, stop: int, width: int) -> "Rows":
        """These rows, which have no entries beyond this width."""
        own = slice(self.indptr[start], self.indptr[stop])
        return Rows(self.data[own], self.indices[own], self.indptr[start : stop + 1] - own.start, width)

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
        return Rows(self.data * factors.repeat(self.counts), self.indices, self.indptr, self.shape[1])

    def above(self, other: "Rows") -> "Rows":
        data, indices = np.concatenate([self.data, other.data]), np.concatenate([self.indices, other.indices])
        return Rows(data, indices, np.concatenate([self.indptr, other.indptr[1:] + self.nnz]), self.shape[1])

    def __matmul__(self, vector: Array) -> Array:
        if self.nnz > 2 * FEW:
            return self.scipy @ vector
        return sums(self.row_numbers(), self.data * vector.take(self.indices), self.shape[0])

    def probe(self) -> Array:
        """A vector on which different rows are all but sure to have different values."""
        return _probe(1 << self.shape[1].bit_length())[: self.shape[1]]

    def left_times(self, vector: Array) -> Array:
        """vector @ self."""
        return sums(self.indices, self.data * vector.repeat(self.counts), self.shape[1])

    def terms(self, weights: Triplets, height: int) -> Triplets:
        """Entries that add up to weights @ self. The weights are added up first, so that they cancel exactly."""
        left = Rows.of(weights, height, self.shape[0])
        if self.counts.take(left.indices).sum() > FEW + self.nnz:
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
        entries = [part for own in (self.indices, self.data) for part in (own[:start], own[stop:])]
        return [self.counts[:row], self.counts[row + 1 :], *entries]


def sums(places: Array, values: Array, size: int) -> Array:
    """The total of the values in each place. Unlike `bincount`, it gives floats even if there are none."""
    return np.bincount(places, values, size) if values.size else np.zeros(size)


@lru_cache(maxsize=8)
def _probe(size: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, size)


def pointers(counts: Array) -> Array:
    """The `indptr` of rows with these numbers of entries."""
    starts = np.zeros(counts.size + 1, np.int32)
    np.add.accumulate(counts.astype(np.int32, copy=False), out=starts[1:])
    return starts
