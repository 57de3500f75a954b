"""Products with each agent's Hessian in its copy of a shared vector, once its private variables are minimised out.

The agents' cost x'Px/2 + f(x) + h(Kx + c) is modelled by a quadratic with the Hessian

    M = P + D_x + K' D_z K,

where the diagonal D = (D_x, D_z) stands for the second derivatives of f and h. It holds ADMM's penalties, which equal
the curvature of a quadratic term and grow at a kink or a bound. With s the entries of x in the copies and p all the
others, the result is the Schur complement

    H = M_ss - M_sp M_pp^-1 M_ps.

Agents have no variable in common, so H is block diagonal, and one product serves all the agents of a rank.
"""

import numpy as np

from cvxpd.forms import LinearForm
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import CHUNK, Dense, chunks
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock
from cvxpd.network.solver.local_kkt import LocalKKTSolver

#: The most entries in the work arrays of one batch of directions. Fewer save memory, and more save time.
BATCH = 8_000_000


class Curvature:
    def __init__(self, form: LinearForm) -> None:
        self._form = form
        #: The entries p, and the solver for M_pp. Both are set by the first product that needs them.
        self._private = np.zeros(0, int)
        self._kkt: LocalKKTSolver | None = None

    def times(self, D: Array, places: Array, directions: Array) -> Array:
        """Each agent's block of H times the matrix `directions`, flattened into one row for each agent.

        `places` has a row for each agent, with the indices in x of its copy. It must be the same in every call.
        """
        K, P, n = self._form.K, self._form.P, self._form.n
        if not places.size:
            return np.zeros((0, directions.size))
        if places.size == n and not K.sparse.entries and all(_is_dense_and_fills_rows(block, K) for block in K.blocks):
            return self._dense_product(D, places, directions).reshape(-1, directions.size)
        if self._kkt is None and places.size < n:
            self._private = private = np.setdiff1d(np.arange(n), places)
            self._kkt = LocalKKTSolver(_columns(K, private), P and _columns(_columns(P, private).T, private))
        if self._kkt:
            self._kkt.set_penalties(np.concatenate([D[self._private], D[n:]]))
        count = directions.shape[1]
        batches = np.array_split(directions, min(D.size * count // BATCH + 1, count), axis=1)
        products = [self._schur_product(D, places, batch) for batch in batches]
        return np.concatenate(products, axis=2).reshape(-1, directions.size)

    def _dense_product(self, D: Array, places: Array, directions: Array) -> Array:
        """With no private variable H = M. Each A'DA is applied by chunks of rows, which stay in the cache."""
        K, P, n = self._form.K, self._form.P, self._form.n
        x = np.zeros((n, directions.shape[1]))
        x[places] = directions
        product = D[:n, None] * x + (_times(P, x) if P else 0.0)
        for block in K.blocks:  # It is diag(left) A diag(right).
            rows, columns = block.where
            A = block.operator.matrix()
            D_rows = D[n:][rows] if block.left is None else D[n:][rows] * block.left**2
            right = 1.0 if block.right is None else block.right[:, None]
            scaled = right * x[columns]
            parts = chunks(A, max(CHUNK, 256 * A.shape[1]))
            product[columns] += right * sum(A[part].T @ (D_rows[part, None] * (A[part] @ scaled)) for part in parts)
        return product[places]

    def _schur_product(self, D: Array, places: Array, directions: Array) -> Array:
        """H v = (M x)_s, for x_s = v and x_p = -M_pp^-1 M_ps v."""
        K, P, n, private = self._form.K, self._form.P, self._form.n, self._private
        x = np.zeros((n, directions.shape[1]))
        x[places] = directions
        z = _times(K, x)
        if self._kkt:
            # With the target -(D_p^-1 P_ps v, K_s v), the solver's right side is -M_ps v.
            from_P = _times(P, x)[private] / D[private, None] if P else x[private]
            for column, target in enumerate(-np.vstack([from_P, z]).T):
                solution = self._kkt.project(target, np.zeros(target.size))
                x[private, column] = solution[: private.size]
                z[:, column] += solution[private.size :]
        z *= D[n:, None]
        return (D[:n, None] * x + _times(K.T, z) + (_times(P, x) if P else 0.0))[places]


def _is_dense_and_fills_rows(block: MatrixBlock, K: BlockMatrix) -> bool:
    """Whether the block is dense, and its rows of K have no entries outside it."""
    return isinstance(block.operator, Dense) and K.row_counts[block.where[0]].max() == block.columns.size


def _columns(matrix: BlockMatrix, kept: Array) -> BlockMatrix:
    blocks = tuple(block for block in matrix.blocks if np.isin(block.columns, kept).any())
    return BlockMatrix(matrix.sparse.array.tocsr(), blocks).columns(kept)


def _times(matrix: BlockMatrix, X: Array) -> Array:
    """matrix @ X, for an X of several columns."""
    product = matrix.sparse.array @ X
    for block in matrix.blocks:
        rows, columns = block.where
        if isinstance(block.operator, Dense):
            image = block.operator.array @ (X[columns] if block.right is None else block.right[:, None] * X[columns])
            product[rows] += image if block.left is None else block.left[:, None] * image
        else:
            product[rows] += np.column_stack([block.apply(column) for column in X.T])
    return product
