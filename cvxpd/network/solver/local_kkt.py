"""The linear system of an agent's ADMM step, for all the agents of one rank.

For positive diagonal penalties D = (D_x, D_z) and a target t = (t_x, t_z), it finds the u = (x, z) that solves

    minimise  x'Px/2 + |u - t|_D^2 / 2   subject to  z = Kx,

which is (P + D_x + K'D_z K) x = D_x t_x + K'D_z t_z. Agents have no variable in common, so the matrix is block
diagonal, and each large block is treated by itself. It is factored if that is affordable. Otherwise the solve is
replaced by one preconditioned gradient step, as in linearised ADMM, which needs only products with K and P.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpd.engine.metrics.projection import Projection
from cvxpd.forms import LinearForm
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array, as_slice, join
from cvxpd.linalg.kkt.choose import plan_factorisation
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.spectrum import largest_eigenvalue

#: An agent with this many entries is factored by itself, perhaps as a dense matrix. Smaller ones share one sparse
#: factorisation, which costs more for each entry but saves the calls.
LARGE_AGENT = 10_000
#: A factorisation is too slow to repeat at each stage if it costs this many nanoseconds, and this many products too.
SLOW, SLOW_IN_PRODUCTS = 3e9, 3000


class LocalKKTSolver:
    def __init__(self, K: BlockMatrix, P: BlockMatrix | None) -> None:
        m, n = K.shape
        self._subsystems = [
            _Subsystem(
                _submatrix(K, rows, columns), P and _submatrix(P, columns, columns), np.append(columns, n + rows)
            )
            for rows, columns in _diagonal_blocks(K, P)
        ]
        #: Marks the rows of K whose agents have no factorisation.
        self.matrix_free = np.zeros(m, bool)
        for subsystem in self._subsystems:
            rows = subsystem.indices[subsystem.K.shape[1] :] - n
            self.matrix_free[rows] = subsystem.direct is None
        self.factored = all(subsystem.direct for subsystem in self._subsystems)

    def set_penalties(self, D: Array) -> None:
        """Factor again for these penalties."""
        for subsystem in self._subsystems:
            subsystem.set_penalties(D[subsystem.where])

    def project(self, target: Array, start: Array) -> Array:
        """The u for this target. An agent with no factorisation takes one step towards it, from `start`."""
        u = target.copy()  # An entry of x that is in neither K nor P stays at its target.
        for subsystem in self._subsystems:
            u[subsystem.where] = subsystem.project(target[subsystem.where], start[subsystem.where])
        return u


class _Subsystem:
    """One diagonal block, for the entries `indices` of u."""

    def __init__(self, K: BlockMatrix, P: BlockMatrix | None, indices: Array) -> None:
        self.K = K
        self.P = P if P and P.entries else None
        self.indices, self.where = indices, as_slice(indices)
        m, n = K.shape
        plan = plan_factorisation(K, self.P, thorough=True)
        #: The factorisation, or None if it would be too large or too slow.
        self.direct = None
        if plan and plan.factor_cost < max(SLOW, SLOW_IN_PRODUCTS * (K.cost + (P.cost if P else 0))):
            self.direct = Projection(LinearForm(Separable.zero(n), Separable.zero(m), K, np.zeros(m), self.P), plan)

    def set_penalties(self, D: Array) -> None:
        """With no factorisation the step is (D_x + L J)^-1, for J = diag(P + K'D_z K) and L J >= P + K'D_z K."""
        if self.direct:
            return self.direct.use_diagonal(D)
        K, P = self.K, self.P
        self._D_x, self._D_z = np.split(D, [K.shape[1]])
        J = K.T.row_squares(self._D_z) + (np.abs(P.diagonal()) if P else 0.0) + 1e-12 * self._D_x
        scaling = J**-0.5
        L = largest_eigenvalue(lambda v: scaling * self._gradient(scaling * v, 0.0), scaling.size)
        self._steps = 1 / (self._D_x + L * J)

    def project(self, target: Array, start: Array) -> Array:
        if self.direct:
            return target + self.direct.displacement(target)
        n = self.K.shape[1]
        x = start[:n]
        x = x - self._steps * (self._D_x * (x - target[:n]) + self._gradient(x, target[n:]))
        return np.concatenate([x, self.K.apply(x)])

    def _gradient(self, x: Array, t_z: Array | float) -> Array:
        """Px + K'D_z (Kx - t_z)."""
        gradient = self.K.T.apply(self._D_z * (self.K.apply(x) - t_z))
        return gradient + self.P.apply(x) if self.P else gradient


def components(K: BlockMatrix, P: BlockMatrix | None) -> tuple[Array, Array]:
    """For each entry of u = (x, z): its connected component in the graph of K and P, and the non-zeros in its row.

    A dense block counts as a star around its first column, which connects the same nodes with far fewer edges.
    """
    m, n = K.shape
    tails, heads, nonzeros = [], [], np.zeros(n + m)
    for matrix, first_row in [(K, n), *([(P, 0)] if P else [])]:
        sparse = matrix.sparse.array.tocoo()
        tails.append(sparse.row + first_row)
        heads.append(sparse.col)
        for block in matrix.blocks:
            tails.append(np.append(block.rows + first_row, block.columns))
            heads.append(np.full(sum(block.operator.shape), block.columns[0]))
        nonzeros[first_row : first_row + matrix.shape[0]] += matrix.row_counts
    graph = sp.coo_array((np.ones(sum(map(len, tails)), bool), (join(tails), join(heads))), shape=(n + m, n + m))
    return sp.csgraph.connected_components(graph, directed=False)[1], nonzeros


def _diagonal_blocks(K: BlockMatrix, P: BlockMatrix | None) -> Iterator[tuple[Array, Array]]:
    """The rows and columns of K in each large component, and then those of all the small ones together."""
    m, n = K.shape
    component, nonzeros = components(K, P)
    large = np.bincount(component, nonzeros) >= LARGE_AGENT
    in_small = ~large[component]
    if not in_small[:n].any():  # Empty rows cannot be a subsystem with no columns, so they join the first component.
        component[in_small] = component[0]
        in_small = np.zeros(n + m, bool)
    for members in [*(component == number for number in np.flatnonzero(large)), in_small]:
        if members[n:].any() or nonzeros[members].any():
            yield np.flatnonzero(members[n:]), np.flatnonzero(members[:n])


def _submatrix(matrix: BlockMatrix, rows: Array, columns: Array) -> BlockMatrix:
    """Each block of the matrix must lie wholly inside these rows and columns, or wholly outside."""
    if (rows.size, columns.size) == matrix.shape:
        return matrix
    blocks = tuple(
        replace(block, rows=np.searchsorted(rows, block.rows), columns=np.searchsorted(columns, block.columns))
        for block in matrix.blocks
        if block.columns[0] in columns
    )
    return BlockMatrix(sp.csr_array(matrix.sparse.array)[rows][:, columns], blocks)
