"""The curvature that the agents' costs have along their copies, once their other variables have followed."""

import numpy as np

from cvxpd.forms import LinearForm
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import CHUNK, Dense, chunks
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock
from cvxpd.network.solver.local_kkt import LocalKKTSolver

#: Directions are taken so many at a time that their images have this many entries: fewer save memory, more save time.
BATCH = 8_000_000


class Curvature:
    """The Schur complement H of P + D_x + K'D_z K on the copies. The weights D stand for the terms' curvatures."""

    def __init__(self, form: LinearForm) -> None:
        self._form, self._private = form, np.zeros(0, int)
        self._plane: LocalKKTSolver | None = None

    def times(self, D: Array, places: Array, directions: Array) -> Array:
        """H times the columns of `directions`, as a row for each agent. Every call must have the same `places`."""
        K, P, n = self._form.K, self._form.P, self._form.n
        if not places.size:
            return np.zeros((0, directions.size))
        if places.size == n and not K.sparse.entries and all(_is_alone(tile, K) for tile in K.blocks):
            return self._by_tiles(D, places, directions).reshape(-1, directions.size)
        if self._plane is None and places.size < n:
            self._private = private = np.setdiff1d(np.arange(n), places)
            self._plane = LocalKKTSolver(_columns(K, private), P and _columns(_columns(P, private).T, private))
        if self._plane:
            self._plane.reweigh(np.concatenate([D[self._private], D[n:]]))
        batches = np.array_split(directions, min(D.size * directions.shape[1] // BATCH + 1, directions.shape[1]), 1)
        return np.concatenate([self._times(D, places, own) for own in batches], axis=2).reshape(-1, directions.size)

    def _by_tiles(self, D: Array, places: Array, directions: Array) -> Array:
        """Dense data with no other variable, in one pass whose images never leave the cache."""
        K, P, n = self._form.K, self._form.P, self._form.n
        x = np.zeros((n, directions.shape[1]))
        x[places] = directions
        images = D[:n, None] * x + (_times(P, x) if P else 0.0)
        for tile in K.blocks:
            (rows, columns), A = tile.where, tile.operator.matrix()
            weights = D[n:][rows] if tile.left is None else D[n:][rows] * tile.left**2
            right = 1.0 if tile.right is None else tile.right[:, None]
            own = right * x[columns]
            parts = chunks(A, max(CHUNK, 256 * A.shape[1]))
            images[columns] += right * sum(A[part].T @ (weights[part, None] * (A[part] @ own)) for part in parts)
        return images[places]

    def _times(self, D: Array, places: Array, directions: Array) -> Array:
        K, P, n, private = self._form.K, self._form.P, self._form.n, self._private
        x = np.zeros((n, directions.shape[1]))
        x[places] = directions
        z = _times(K, x)
        if self._plane:
            pulls = _times(P, x)[private] / D[private, None] if P else x[private]
            for column, target in enumerate(-np.vstack([pulls, z]).T):
                moved = self._plane.project(target, np.zeros(target.size))
                x[private, column] = moved[: private.size]
                z[:, column] += moved[private.size :]
        z *= D[n:, None]
        return (D[:n, None] * x + _times(K.T, z) + (_times(P, x) if P else 0.0))[places]


def _is_alone(tile: MatrixBlock, K: BlockMatrix) -> bool:
    """Whether it is dense, and its rows have no other entries."""
    return isinstance(tile.operator, Dense) and K.row_counts[tile.where[0]].max() == tile.columns.size


def _columns(matrix: BlockMatrix, kept: Array) -> BlockMatrix:
    blocks = tuple(tile for tile in matrix.blocks if np.isin(tile.columns, kept).any())
    return BlockMatrix(matrix.sparse.array.tocsr(), blocks).columns(kept)


def _times(matrix: BlockMatrix, block: Array) -> Array:
    product = matrix.sparse.array @ block
    for tile in matrix.blocks:
        rows, columns = tile.where
        if isinstance(tile.operator, Dense):
            own = tile.operator.array @ (block[columns] if tile.right is None else tile.right[:, None] * block[columns])
            product[rows] += own if tile.left is None else tile.left[:, None] * own
        else:
            product[rows] += np.column_stack([tile.apply(column) for column in block.T])
    return product
