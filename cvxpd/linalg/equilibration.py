"""Units for the rows and columns of a matrix, in which its entries are of one size. The matrix is never copied."""

from collections.abc import Callable

import numpy as np

from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.mosaic import Mosaic

Pool = Callable[[Array], Array]
ROUNDS, GENTLE_ROUNDS = 8, 6


def equilibrate(
    K: Mosaic, pool_columns: Pool, pool_rows: Pool, columns: Array, gentle: bool = False
) -> tuple[Array, Array]:
    """Squared units (c, r) such that K_ij sqrt(c_j / r_i) has rows of norm one and columns of about equal norm.

    This is Sinkhorn's balancing of the squared entries, from the given column units. Balancing norms has no limit
    for many sparse patterns, so all rounds but the last balance the mean entry instead, which always has one. A dense
    matrix needs none of those. The two `pool` functions average over entries that must be scaled together. An empty
    row or column gets the unit zero.

    A `gentle` one balances norms throughout, and so lets a few large entries stand out from many small ones.
    """
    rows = pool_rows(K.row_squares(columns))
    row_counts, column_counts = pool_rows(K.row_counts.copy()), pool_columns(K.T.row_counts.copy())
    if gentle:
        row_counts, column_counts = 1.0 * (row_counts > 0), 1.0 * (column_counts > 0)
    for _ in range((GENTLE_ROUNDS if gentle else ROUNDS) if K.entries < 100_000 or not K.tiles else 0):
        loads = pool_columns(columns * K.T.row_squares(row_counts * _reciprocal(rows)))
        if largest(loads - column_counts) < 1e-12:
            break
        columns = columns * column_counts * _reciprocal(loads)
        rows = pool_rows(K.row_squares(columns))
    loads = pool_columns(columns * K.T.row_squares(_reciprocal(rows)))
    columns = columns * _reciprocal(loads) * (int(np.count_nonzero(rows)) / max(int(np.count_nonzero(loads)), 1))
    return columns, pool_rows(K.row_squares(columns))


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(values.size), where=values > 0)
