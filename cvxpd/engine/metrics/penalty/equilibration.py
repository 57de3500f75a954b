"""Equilibration: scaling factors for the rows and columns of a matrix, under which its entries are of one size.

It is Sinkhorn's balancing of the squared entries, which needs only their weighted sums along rows and columns.
"""

from typing import Any

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Indices, Size, Vector, Vectorised, Void
from cython.cimports.cvxpd.core.storage import as_doubles, data, empty
from cython.cimports.cvxpd.core.vectors import fill
from cython.cimports.libc.math import NAN, sqrt

from cvxpd.core.storage import Storage
from cvxpd.functions.separable import Separable
from cvxpd.linalg.operators.products import LinearMap, PlacedMap

#: A scale spreads by one row a round, so long chains of equations need many. A matrix of LARGE entries gets few.
ROUNDS, FEW_ROUNDS, NORM_ROUNDS, LARGE = 50, 8, 6, 500_000
#: From so many entries on, a matrix with blocks gets only the last round.
LARGE_WITH_BLOCKS = 100_000
#: The rounds end when no squared factor changes by this share.
SETTLED = cython.declare(cython.double, 0.25)


def equilibrate(K: Any, f: Separable, h: Separable, by_norms: cython.bint = False, shares: Any = None) -> Any:
    """Factors (c, r) in one vector, such that K_ij c_j / r_i has rows of norm one and columns of about equal norm.

    Balancing norms does not converge for many sparse patterns, so all rounds but the last balance the mean entry
    instead, which always does. A large dense matrix needs none of those. f and h pool the columns and the rows that
    must be scaled together. An empty row or column gets the factor NaN.

    `by_norms` balances norms in every round, which lets a few large entries stand out from many small ones.
    Otherwise each entry of the sparse part counts by its share, if `shares` are given.
    """
    scale = empty(f.size + h.size)
    balancing: Balancing = Balancing(K, f, h, scale)
    rounds: Size = 0
    if K.entries < LARGE_WITH_BLOCKS or not K.blocks:
        rounds = NORM_ROUNDS if by_norms else ROUNDS if K.entries < LARGE else FEW_ROUNDS
        balancing.count_entries(K, shares)
    with cython.nogil:
        balancing.run(rounds, by_norms)
    return scale


def tied(function: Separable, scale: Any) -> Any:
    """The nearby scale whose squares the function's prox accepts as steps."""
    function.prepare()
    size, scale = function.size, as_doubles(scale)
    result = empty(size)
    given, weights = data(scale, size), data(result, size)
    for i in range(size):
        weights[i] = 1 / (given[i] * given[i])
    function.tie_in_place(weights)
    for i in range(size):
        weights[i] = 1 / sqrt(weights[i])
    return result


class Balancing(Storage):
    """The rounds of `equilibrate`. Until they end, `columns` and `rows` hold the squared factors."""

    def __init__(self, K: Any, f: Separable, h: Separable, scale: Any) -> None:
        f.prepare()
        h.prepare()
        self.K: LinearMap = K.products
        self.K_T: LinearMap = K.T.products
        self.f, self.h, self.n, self.m = f, h, f.size, h.size
        if self.K.columns != self.n or self.K.rows != self.m:
            raise ValueError(f"A matrix of shape {K.shape} cannot take {self.n} variables to {self.m} rows.")
        self.columns = self.hold(scale, self.n + self.m)
        self.loads = self.new_vector(self.n + self.m)
        self.rows, self.row_weights = self.columns + self.n, self.loads + self.n

    def count_entries(self, K: Any, shares: Any) -> Void:
        """The number of entries in each row and column, which are the targets of the balancing."""
        sparse = K.sparse
        if shares is None:
            rows, columns = sparse.row_counts(), K.T.sparse.row_counts()
        else:
            rows = np.bincount(sparse.entry_rows(), shares, self.m)
            columns = np.bincount(sparse.indices, shares, self.n)
        self.row_counts, self.column_counts = self.hold(rows, self.m), self.hold(columns, self.n)
        for block, transposed in zip(K.blocks, K.T.blocks):
            self.count_block(block.products, transposed.products, block.operator.entries)

    def count_block(self, block: PlacedMap, transposed: PlacedMap, entries: float) -> Void:
        """The balancing converges only if the counts are the sums of some matrix with K's pattern.

        A block may hold zeros, so its counts are its sums after one round by itself.
        """
        rows, columns, per_column = block.row_index, block.column_index, entries / transposed.rows
        row_sums = self.new_vector(block.rows + transposed.rows)
        column_sums = row_sums + block.rows
        for j in range(transposed.rows):
            self.columns[columns[j]] = 1.0
        block.row_squares(self.columns, row_sums)
        for i in range(block.rows):
            self.row_weights[rows[i]] = _quotient(1.0, row_sums[i])
        transposed.row_squares(self.row_weights, column_sums)
        for j in range(transposed.rows):
            self.columns[columns[j]] = _quotient(per_column, column_sums[j])
            self.column_counts[columns[j]] += per_column * (column_sums[j] > 0)
        block.row_squares(self.columns, row_sums)
        for i in range(block.rows):
            self.row_counts[rows[i]] += self.row_weights[rows[i]] * row_sums[i]

    def run(self, rounds: Size, by_norms: cython.bint) -> Void:
        fill(self.columns, self.n, 1.0)
        self.f.tie_in_place(self.columns)
        for j in range(self.n):
            self.columns[j] = 1 / self.columns[j]
        self.fit_rows()
        if rounds:
            self.balance_counts(rounds, by_norms)
        self.balance_norms()
        for i in range(self.n + self.m):
            self.columns[i] = sqrt(self.columns[i] if self.columns[i] > 0 else NAN)

    def balance_counts(self, rounds: Size, by_norms: cython.bint) -> Void:
        """Bring the sum of squares of each row and column to its count, which is one if `by_norms`."""
        self.h.pool_in_place(self.row_counts)
        self.f.pool_in_place(self.column_counts)
        if by_norms:
            for i in range(self.m):
                self.row_counts[i] = self.row_counts[i] > 0
            for j in range(self.n):
                self.column_counts[j] = self.column_counts[j] > 0
        unsettled: Size = 0
        for _ in range(rounds):
            _quotients(self.row_counts, self.rows, self.row_weights, self.m)
            self.find_loads()
            _rebalance(self.columns, self.column_counts, self.loads, self.n, cython.address(unsettled))
            self.fit_rows()
            if not unsettled:
                break

    def balance_norms(self) -> Void:
        """One round in which every row has the norm one, and every column the same norm."""
        for i in range(self.m):
            self.row_weights[i] = _quotient(1.0, self.rows[i])
        self.find_loads()
        squared_norm = _nonzeros(self.rows, self.m) / max(_nonzeros(self.loads, self.n), 1.0)
        for j in range(self.n):
            self.columns[j] = _quotient(self.columns[j], self.loads[j]) * squared_norm
        self.fit_rows()

    def fit_rows(self) -> Void:
        self.K.row_squares(self.columns, self.rows)
        self.h.pool_in_place(self.rows)

    def find_loads(self) -> Void:
        """The sum of squares of each scaled column, in the `row_weights`."""
        self.K_T.row_squares(self.row_weights, self.loads)
        for j in range(self.n):
            self.loads[j] *= self.columns[j]
        self.f.pool_in_place(self.loads)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _quotient(value: float, divisor: float) -> float:
    return value / divisor if divisor > 0 else 0.0


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _quotients(values: Vector, divisors: Vector, results: Vector, size: Size) -> Vectorised:
    for i in range(size):
        results[i] = values[i] / divisors[i] if divisors[i] > 0 else 0.0


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _rebalance(squares: Vector, counts: Vector, loads: Vector, size: Size, unsettled: Indices) -> Vectorised:
    """Multiply the squared factors by counts / loads, and count those that have not settled."""
    changed: Size = 0
    most = 1 + SETTLED
    for j in range(size):
        factor = counts[j] / loads[j] if loads[j] > 0 else 0.0
        squares[j] *= factor
        changed += (loads[j] > 0) & (1 - ((factor < most) & (factor * most > 1)))
    unsettled[0] = changed


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _nonzeros(values: Vector, size: Size) -> float:
    found: Size = 0
    for i in range(size):
        found += values[i] != 0
    return found
