"""Units for the rows and columns of a matrix, in which its entries are of one size. The matrix is never copied."""

from collections.abc import Callable

import numpy as np

from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Largest
from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.operators.block_matrix import BlockMatrix

Pool = Callable[[Array], Array]
#: A scale spreads by one row a round, so long chains of equations need many. A matrix of LARGE entries gets few.
ROUNDS, FEW_ROUNDS, GENTLE_ROUNDS, LARGE = 50, 8, 6, 500_000
#: The rounds end when no squared unit changes by this share.
SETTLED = 0.25


def equilibrate(
    K: BlockMatrix, pool_columns: Pool, pool_rows: Pool, columns: Array, gentle: bool = False
) -> tuple[Array, Array]:
    """Squared units (c, r) such that K_ij sqrt(c_j / r_i) has rows of norm one and columns of about equal norm.

    This is Sinkhorn's balancing of the squared entries, from the given column units. Balancing norms has no limit
    for many sparse patterns, so all rounds but the last balance the mean entry instead, which always has one. A dense
    matrix needs none of those. The two `pool` functions average over entries that must be scaled together. An empty
    row or column gets the unit zero.

    A `gentle` one balances norms throughout, and so lets a few large entries stand out from many small ones.
    """
    rows = pool_rows(K.row_squares(columns))
    if K.entries < 100_000 or not K.blocks:
        row_counts, column_counts = (pool(own) for pool, own in zip((pool_rows, pool_columns), _counts(K)))
        if gentle:
            row_counts, column_counts = 1.0 * (row_counts > 0), 1.0 * (column_counts > 0)
        for _ in range(GENTLE_ROUNDS if gentle else ROUNDS if K.entries < LARGE else FEW_ROUNDS):
            loads = pool_columns(columns * K.T.row_squares(_quotient(row_counts, rows)))
            columns, change = _rebalanced(columns, column_counts, loads)
            rows = pool_rows(K.row_squares(columns))
            if change < SETTLED:
                break
    loads = pool_columns(columns * K.T.row_squares(_quotient(np.ones(rows.size), rows)))
    columns = _quotient(columns, loads) * (int(np.count_nonzero(rows)) / max(int(np.count_nonzero(loads)), 1))
    return columns, pool_rows(K.row_squares(columns))


def _counts(K: BlockMatrix) -> tuple[Array, Array]:
    """The entries in each row and column, as the sums of some matrix with K's very pattern, or there would be no limit.

    A tile may hold zeros, so its entries are shared out as they stand after one round on its own.
    """
    rows, columns = K.sparse.row_counts().astype(float), K.T.sparse.row_counts().astype(float)
    ones, of_rows, of_columns = np.ones(columns.size), np.empty(rows.size), np.empty(columns.size)
    for tile, transposed in zip(K.blocks, K.T.blocks):
        of_rows[tile.where[0]] = _quotient(np.ones(tile.rows.size), tile.row_squares(ones))
        loads, each = transposed.row_squares(of_rows), tile.operator.entries / tile.columns.size
        of_columns[tile.where[1]] = _quotient(np.full(loads.size, each), loads)
        rows[tile.where[0]] += of_rows[tile.where[0]] * tile.row_squares(of_columns)
        columns[tile.where[1]] += each * (loads > 0)
    return rows, columns


@entrywise
def _quotient(values: Array, divisors: Array) -> Array:
    return np.where(divisors > 0, values / divisors, 0.0)


@entrywise
def _rebalanced(units: Array, counts: Array, loads: Array) -> tuple[Array, Largest]:
    """The new units, and the largest relative change."""
    factors = _quotient(counts, loads)
    return units * factors, largest(np.where(loads > 0, np.maximum(factors, 1 / factors) - 1, 0.0))
