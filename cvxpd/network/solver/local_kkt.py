"""The agents' own equations z = Kx, solved agent by agent: with a factorisation, or for one too large, without."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpd.engine.metrics.exact import ExactMetric
from cvxpd.forms import LinearForm
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array, as_slice, join
from cvxpd.linalg.kkt.choose import plan_factorisation
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.spectrum import largest_eigenvalue

#: An agent with this many entries gets a factorisation of its own, which may be dense. Smaller ones share a sparse
#: one, which costs more for each entry but saves the calls.
LARGE_AGENT = 10_000
#: A factorisation is too slow to repeat at each stage if it costs this many nanoseconds, and this many products too.
SLOW, SLOW_IN_PRODUCTS = 3e9, 3000


class LocalKKTSolver:
    """Minimises x'Px/2 plus half the weighted squared distance to a target, over u = (x, z) with z = Kx."""

    def __init__(self, K: BlockMatrix, P: BlockMatrix | None) -> None:
        self._pieces = [
            _Piece(_part(K, rows, columns), P and _part(P, columns, columns), np.append(columns, K.shape[1] + rows))
            for rows, columns in _independent_parts(K, P)
        ]
        #: Marks the rows of agents that have no factorisation.
        self.matrix_free = np.zeros(K.shape[0], bool)
        for piece in self._pieces:
            self.matrix_free[piece.index[piece.K.shape[1] :] - K.shape[1]] = piece.exact is None
        self.factored = all(piece.exact for piece in self._pieces)

    def reweigh(self, weights: Array) -> None:
        for piece in self._pieces:
            piece.reweigh(weights[piece.where])

    def project(self, target: Array, near: Array) -> Array:
        """A matrix-free agent takes just one step, from `near`."""
        u = target.copy()
        for piece in self._pieces:
            u[piece.where] = piece.project(target[piece.where], near[piece.where])
        return u


class _Piece:
    def __init__(self, K: BlockMatrix, P: BlockMatrix | None, index: Array) -> None:
        self.K, self.P, self.index, self.where = K, P if P and P.entries else None, index, as_slice(index)
        plan, (m, n) = plan_factorisation(K, self.P, thorough=True), K.shape
        self.exact = None
        if plan and plan.factor_cost < max(SLOW, SLOW_IN_PRODUCTS * (K.cost + (P.cost if P else 0))):
            self.exact = ExactMetric(LinearForm(Separable.zero(n), Separable.zero(m), K, np.zeros(m), self.P), plan)

    def reweigh(self, weights: Array) -> None:
        """Without a factorisation, P + K'DK is bounded by a multiple of its diagonal, as in linearised ADMM."""
        if self.exact:
            return self.exact.reweigh(weights)
        K, P = self.K, self.P
        self._on_x, self._on_z = np.split(weights, [K.shape[1]])
        diagonal = K.T.row_squares(self._on_z) + (np.abs(P.diagonal()) if P else 0.0) + 1e-12 * self._on_x
        roots = diagonal**-0.5
        norm = largest_eigenvalue(lambda v: roots * self._slope(roots * v, 0.0), roots.size)
        self._steps = 1 / (self._on_x + norm * diagonal)

    def project(self, target: Array, near: Array) -> Array:
        if self.exact:
            return self.exact.project(target)
        n = self.K.shape[1]
        x = near[:n] - self._steps * (self._on_x * (near[:n] - target[:n]) + self._slope(near[:n], target[n:]))
        return np.concatenate([x, self.K.apply(x)])

    def _slope(self, x: Array, z: Array | float) -> Array:
        slope = self.K.T.apply(self._on_z * (self.K.apply(x) - z))
        return slope + self.P.apply(x) if self.P else slope


def components(K: BlockMatrix, P: BlockMatrix | None) -> tuple[Array, Array]:
    """For each coordinate of u = (x, z): the number of its connected component, and the entries in its row."""
    (m, n), tails, heads, entries = K.shape, [], [], np.zeros(sum(K.shape))
    for matrix, first in [(K, n), *([(P, 0)] if P else [])]:
        sparse = matrix.sparse.array.tocoo()
        tails += [sparse.row + first, *(np.append(tile.rows + first, tile.columns) for tile in matrix.blocks)]
        heads += [sparse.col, *(np.full(sum(tile.operator.shape), tile.columns[0]) for tile in matrix.blocks)]
        entries[first : first + matrix.shape[0]] += matrix.row_counts
    joined = sp.coo_array((np.ones(sum(map(len, tails)), bool), (join(tails), join(heads))), shape=(n + m, n + m))
    return sp.csgraph.connected_components(joined, directed=False)[1], entries


def _independent_parts(K: BlockMatrix, P: BlockMatrix | None) -> Iterator[tuple[Array, Array]]:
    """The rows and columns of each large component, and then those of all the small ones together."""
    (m, n), (part, entries) = K.shape, components(K, P)
    large = np.bincount(part, entries) >= LARGE_AGENT
    small = ~large[part]
    if not small[:n].any():  # Rows with no entries need some columns to go with.
        part[small], small = part[0], np.zeros(n + m, bool)
    for own in [*(part == number for number in np.flatnonzero(large)), small]:
        if own[n:].any() or entries[own].any():
            yield np.flatnonzero(own[n:]), np.flatnonzero(own[:n])


def _part(matrix: BlockMatrix, rows: Array, columns: Array) -> BlockMatrix:
    """These rows and columns, which hold each tile wholly or not at all."""
    if (rows.size, columns.size) == matrix.shape:
        return matrix
    blocks = tuple(
        replace(tile, rows=np.searchsorted(rows, tile.rows), columns=np.searchsorted(columns, tile.columns))
        for tile in matrix.blocks
        if tile.columns[0] in columns
    )
    return BlockMatrix(sp.csr_array(matrix.sparse.array)[rows][:, columns], blocks)
