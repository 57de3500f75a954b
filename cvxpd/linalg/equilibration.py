"""Units for the rows and columns of a matrix, in which its entries are of one size. The matrix is never copied."""

from collections.abc import Callable

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators import Operator

Adjust = Callable[[Array], Array]


def equilibrate(K: Operator, pool_columns: Adjust, pool_rows: Adjust, start: Array) -> tuple[Array, Array]:
    """Squared units (c, r) such that K_ij sqrt(c_j / r_i) has rows of norm one and columns of equal norm.

    This is Sinkhorn's balancing of the squared entries, from the column units `start`. The two `pool` functions
    average over entries that must be scaled together. An empty row or column gets the unit zero.
    """
    columns = start
    rows = pool_rows(K.row_squares(columns))
    for _ in range(int(np.clip(2e6 // K.ticks, 1, ROUNDS))):
        loads = pool_columns(columns * K.T.row_squares(_reciprocal(rows)))
        columns = columns * _reciprocal(loads) * (np.count_nonzero(rows) / max(np.count_nonzero(loads), 1))
        rows = pool_rows(K.row_squares(columns))
    return columns, rows


ROUNDS = 4


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(values.size), where=values > 0)
