"""Equilibration: scaling factors for the rows and columns of a matrix, under which its entries are of one size.

It is Sinkhorn's balancing of the squared entries, which needs only their weighted sums along rows and columns.
"""

from collections.abc import Callable

import numpy as np

from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Largest
from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.operators.block_matrix import BlockMatrix

Pool = Callable[[Array], Array]
#: A scale spreads by one row a round, so long chains of equations need many. A matrix of LARGE entries gets few.
ROUNDS, FEW_ROUNDS, NORM_ROUNDS, LARGE = 50, 8, 6, 500_000
#: The rounds end when no squared factor changes by this share.
SETTLED = 0.25
#: A number below this share of those beside it is taken for a rounding error.
ROUNDING = 1e-13


def equilibrate(
    K: BlockMatrix,
    pool_columns: Pool,
    pool_rows: Pool,
    columns: Array,
    by_norms: bool = False,
    shares: Array | None = None,
) -> tuple[Array, Array]:
    """Squared factors (c, r) such that K_ij sqrt(c_j / r_i) has rows of norm one and columns of about equal norm.

    It starts from the given c. Balancing norms does not converge for many sparse patterns, so all rounds but the last
    balance the mean entry instead, which always does. A large dense matrix needs none of those. The two `pool`
    functions average over entries that must be scaled together. An empty row or column gets the factor zero.

    `by_norms` balances norms in every round, which lets a few large entries stand out from many small ones.
    Otherwise each entry of the sparse part counts by its share, if `shares` are given.
    """
    rows = pool_rows(K.row_squares(columns))
    if K.entries < 100_000 or not K.blocks:
        row_counts, column_counts = _counts(K, shares)
        row_counts, column_counts = pool_rows(row_counts), pool_columns(column_counts)
        if by_norms:
            row_counts, column_counts = 1.0 * (row_counts > 0), 1.0 * (column_counts > 0)
        for _ in range(NORM_ROUNDS if by_norms else ROUNDS if K.entries < LARGE else FEW_ROUNDS):
            loads = pool_columns(columns * K.T.row_squares(_quotient(row_counts, rows)))
            columns, change = _rebalanced(columns, column_counts, loads)
            rows = pool_rows(K.row_squares(columns))
            if change < SETTLED:
                break
    loads = pool_columns(columns * K.T.row_squares(_quotient(np.ones(rows.size), rows)))
    columns = _quotient(columns, loads) * (int(np.count_nonzero(rows)) / max(int(np.count_nonzero(loads)), 1))
    return columns, pool_rows(K.row_squares(columns))


def _counts(K: BlockMatrix, shares: Array | None) -> tuple[Array, Array]:
    """The number of entries in each row and column, which are the targets of the balancing.

    It converges only if they are the sums of some matrix with K's pattern. A block may hold zeros, so its counts are
    its sums after one round by itself.
    """
    if shares is None:
        rows, columns = K.sparse.row_counts().astype(float), K.T.sparse.row_counts().astype(float)
    else:
        entries = K.sparse.array.tocoo()
        rows, columns = np.bincount(entries.row, shares, K.shape[0]), np.bincount(entries.col, shares, K.shape[1])
    ones, row_factors, column_factors = np.ones(columns.size), np.empty(rows.size), np.empty(columns.size)
    for block, transposed in zip(K.blocks, K.T.blocks):
        row_factors[block.where[0]] = _quotient(np.ones(block.rows.size), block.row_squares(ones))
        loads, per_column = transposed.row_squares(row_factors), block.operator.entries / block.columns.size
        column_factors[block.where[1]] = _quotient(np.full(loads.size, per_column), loads)
        rows[block.where[0]] += row_factors[block.where[0]] * block.row_squares(column_factors)
        columns[block.where[1]] += per_column * (loads > 0)
    return rows, columns


def significance(K: BlockMatrix, small: float) -> Array:
    """For each entry of the sparse part, about one if it is real and about zero if it is likely to be noise.

    Noise is `small` both as given and beside its row and column. The 1 in x <= 1e9 y is only the latter. If noise
    counted in full, the balancing would go on until it was as large as the real entries.
    """
    entries, (m, n) = K.sparse.array.tocoo(), K.shape
    row_factors = _quotient(np.ones(m), K.row_squares(np.ones(n)))
    column_factors = _quotient(np.ones(n), K.T.row_squares(row_factors))
    row_factors = _quotient(np.ones(m), K.row_squares(column_factors))
    relative = entries.data**2 * row_factors[entries.row] * column_factors[entries.col]
    as_given = np.where(relative > ROUNDING**2, (entries.data / 100) ** 2, 0.0)
    return np.minimum(np.maximum(relative, as_given) / small**2, 1.0)


@entrywise
def _quotient(values: Array, divisors: Array) -> Array:
    return np.where(divisors > 0, values / divisors, 0.0)


@entrywise
def _rebalanced(squares: Array, counts: Array, loads: Array) -> tuple[Array, Largest]:
    """The new squared factors, and the largest relative change."""
    factors = _quotient(counts, loads)
    return squares * factors, largest(np.where(loads > 0, np.maximum(factors, 1 / factors) - 1, 0.0))
