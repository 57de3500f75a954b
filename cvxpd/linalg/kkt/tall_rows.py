"""What the penalties must know of a tall Gram matrix, so that most of it can be kept when they change."""

from typing import NamedTuple

import numpy as np

from cvxpd.linalg.arrays import Array, Index, as_slice
from cvxpd.linalg.operators.block_matrix import BlockMatrix


class TallRows(NamedTuple):
    """The dense rows behind a Gram matrix and their slack columns, as indices into the penalties on (x, z)."""

    rows: Index
    slacks: Array
    #: For each slack, the position of its row among the `rows`, and its squared entry there.
    owners: Array
    squares: Array
    width: int
    #: 1, or -1 if the "rows" are K's columns, which enter the Gram matrix with the reciprocals of their penalties.
    power: int

    @classmethod
    def of(cls, K: BlockMatrix, coupled: Array, transposed: bool) -> "TallRows":
        """K is the matrix of which the Gram matrix is taken, on its `coupled` columns."""
        m, n = K.shape
        rows, slack = K.dense_rows, np.flatnonzero(~coupled)
        owners, columns, entries = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        if slack.size:
            slack_part = K.sparse.matrix()[rows][:, slack].tocoo()
            owners, columns, entries = slack_part.row, slack[slack_part.col], slack_part.data
        rows, columns = (rows, m + columns) if transposed else (n + rows, columns)
        return cls(as_slice(rows), columns, owners, entries**2, n - slack.size, -1 if transposed else 1)

    def in_series(self, of_rows: Array, of_slacks: Array) -> Array:
        """For each row, of_rows + sum(a^2 of_slacks) over its slacks, where a is a slack's entry.

        For reciprocal weights, that is the reciprocal of the row's effective weight once its slacks are eliminated.
        """
        return of_rows + np.bincount(self.owners, self.squares * of_slacks, of_rows.size)
