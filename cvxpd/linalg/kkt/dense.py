"""KKT solvers that eliminate one side of the system, and factor the dense Schur complement that is left.

The system is (P + H) x + K'y = p and Kx - Ey = q, with H = diag(h) and E = diag(e) positive. Eliminating y gives

    (P + H + K'E^-1 K) x = p + K'E^-1 q,    y = E^-1 (Kx - q).

A cone scaling T = (T_x, T_z) puts T_z K T_x^-1 in the place of K, and T_x^-T P T_x^-1 in that of P. Neither is formed.
Instead x = T_x u, and the matrix that is factored is

    P + T_x' H T_x + K' T_z' E^-1 T_z K.

Outside the scaling's blocks T is the identity, and each block adds one term, which `block_schur` makes. A `layout` is a
scaling that says only where the blocks are and of what kind: every scaling that is given later must be laid out like
it.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvxpd.kernels.kernel import entrywise
from cvxpd.linalg.arrays import Array, Index, Matrix, as_array, as_slice, copy_lower
from cvxpd.linalg.kkt.base import KKTSolver
from cvxpd.linalg.kkt.gram import Gram
from cvxpd.linalg.operators.base import CALL_COST, LEVEL3_COST, Kronecker
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.operators.compressed import add_gram
from cvxpd.linalg.scaling import IDENTITY, ScaledBlock, Scaling
from cvxpd.linalg.scaling_maps import ScalingMap
from cvxpd.linalg.schur_terms import Schur
from cvxpd.runtime.threads import threads_for

#: A product through SciPy's sparse matrices costs at least so many NumPy calls. A cheaper one is done densely.
SPARSE_CALLS = 50
#: About LAPACK's block size. Its threads synchronise after each block of so many columns.
LAPACK_BLOCK = 128


class Cholesky(KKTSolver):
    """Dense Cholesky factorisation of P + H + K'E^-1 K.

    Slack columns S, which have at most one entry in K and none in P, are eliminated first. That replaces E by the
    diagonal matrix E + S H_s^-1 S' and q by q - S H_s^-1 p_s, and leaves a system in the other, coupled columns.
    """

    def __init__(self, K: BlockMatrix, P: BlockMatrix | None, layout: Scaling = IDENTITY) -> None:
        super().__init__(K.shape, layout)
        self._n = K.shape[1]
        is_coupled = coupled_columns(K, P, layout)
        coupled, slack = np.flatnonzero(is_coupled), np.flatnonzero(~is_coupled)
        self._coupled, self._slack = as_slice(coupled), as_slice(slack)
        #: For each coupled column, its place in the Schur complement.
        self._position = np.cumsum(is_coupled) - 1
        self._K = K.columns(coupled)
        self._S = K.columns(slack) if slack.size else None
        self._P = None if P is None else P.columns(coupled).T.columns(coupled).toarray()

        # Each row of K enters K'E^-1 K in one of three ways: as a dense row, as a sparse one, or in a scaled block.
        self._unscaled = ~layout.covers(sum(K.shape))
        dense_rows, self._sparse_rows = self._K.by_density()
        self._grams = list(_dense_row_grams(self._K, dense_rows, self._unscaled[self._n :]))
        if self._sparse_rows is not None and layout.blocks:
            self._sparse_rows = sp.csr_array(self._sparse_rows * self._unscaled[self._n :, None])
            self._sparse_rows.eliminate_zeros()
        #: For each scaled block, its scale and the function that makes its term.
        self._block_terms: list[tuple[Array, Schur]] = []
        self._factor = np.zeros((coupled.size,) * 2, order="F")

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        if self._S is not None:
            self._slack_h_inverse = 1 / h[self._slack]
            e = e + self._S.row_squares(self._slack_h_inverse)
        self._e_inverse = 1 / e
        self._scaling = scaling
        if not self._factor.size:
            return
        self._assemble(self._factor, h, scaling)
        if not factor_in_place(self._factor):
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def _assemble(self, matrix: Array, h: Array, scaling: Scaling) -> None:
        """Write the Schur complement into the lower triangle of the matrix."""
        copy_lower(np.broadcast_to(0.0, matrix.shape) if self._P is None else self._P.T, matrix)
        diagonal = matrix.reshape(-1, order="F")[:: len(matrix) + 1]
        diagonal += (h * self._unscaled[: self._n])[self._coupled]
        if self._sparse_rows is not None and self._sparse_rows.nnz:
            add_gram(matrix, self._sparse_rows, self._e_inverse)
        with _threads_for(matrix):
            for block, term in zip(scaling.blocks, self._terms_for(scaling)):
                group_weights = np.concatenate([h, self._e_inverse])[block.index[0]]  # Equal within each group.
                _add_symmetric(matrix, term(block.map, group_weights))
            for rows, gram in self._grams:
                gram.add_to(matrix, self._e_inverse[rows])

    def _terms_for(self, scaling: Scaling) -> list[Schur]:
        """Each block's `block_schur`. That has the block's scale built in, which changes only with the data."""
        same_scales = (
            np.array_equal(block.scale, scale) for block, (scale, _) in zip(scaling.blocks, self._block_terms)
        )
        if not (self._block_terms and all(same_scales)):
            self._block_terms = [
                (block.scale, block_schur(self._K, self._position, block)[0]) for block in scaling.blocks
            ]
        return [term for _, term in self._block_terms]

    def solve(self, right: Array) -> Array:
        return np.concatenate(self.solve_parts(right[: self._n], right[self._n :], 1.0))

    def solve_parts(self, p: Array, q: Array, sign: float) -> tuple[Array, Array]:
        """x and sign * y, where the sign is 1 or -1. It may overwrite its arguments."""
        n, K, S, scaling = self._n, self._K, self._S, self._scaling
        if S is not None:
            slacks = self._slack_h_inverse * p[self._slack]  # Their values if y were zero.
            q -= S.apply(slacks)

        # The right side is T_x'p + K'T_z'E^-1 q. Under a scaling, x and z are views of one vector, on which T acts.
        x, z = p, self._e_inverse * q
        if scaling.blocks:
            joint = np.concatenate([x, z])
            x, z = joint[:n], joint[n:]
            scaling.adjoint_in_place(joint)
        x[self._coupled] = u = self._triangular_solves(x[self._coupled] + K.T.apply(z))

        # Then x = T_x u and y = E^-1 (T_z K u - q).
        if scaling.blocks:
            z[:] = K.apply(u)
            scaling.apply_in_place(joint)
        else:
            z = K.apply(u)
        y = _multipliers(z, q, self._e_inverse, sign)
        if S is not None:
            x[self._slack] = slacks - sign * self._slack_h_inverse * S.T.apply(y)
        return x, y

    def solve_for_x(self, p: Array) -> Array:
        """x for q = 0, which needs no product with K unless there are slacks or a scaling."""
        if self._S is None and not self._scaling.blocks:
            return self._triangular_solves(p.copy())
        return self.solve(np.concatenate([p, np.zeros(self._e_inverse.size)]))[: self._n]

    def _triangular_solves(self, b: Array) -> Array:
        """(LL')^-1 b, which overwrites b."""
        for transposed in (0, 1) if b.size else ():
            b = blas.dtrsv(self._factor, b, lower=True, trans=transposed, overwrite_x=True)
        return b


class RowCholesky(KKTSolver):
    """Dense Cholesky factorisation of E + K H^-1 K', which is the smaller if K is wide. There must be no P.

    The system is then the same with (K, h, e, x, y, p, q) replaced by (K', e, h, y, -x, -q, p), which `Cholesky`
    solves.
    """

    def __init__(self, K: BlockMatrix, P: None = None, layout: Scaling = IDENTITY) -> None:
        super().__init__(K.shape, layout)
        self._shape = K.shape
        self._transposed = Cholesky(K.T, None, mirrored(layout, *K.shape))

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        self._transposed.factor(e, h, mirrored(scaling, *self._shape))

    def solve(self, right: Array) -> Array:
        n = self._shape[1]
        y, x = self._transposed.solve_parts(-right[n:], right[:n], -1.0)
        right[:n], right[n:] = x, y
        return right


class SharedInverse(KKTSolver):
    """For K = I kron F or F kron I, where all copies of F have the same h and e. There must be no P and no scaling.

    The Schur complement is then as many copies of H + F'E^-1 F. That is inverted, so that a solve is a matrix product.
    Consensus written as L @ X == 0 needs it: with a 100 by 100 X, the model solves about 4 times as fast.
    """

    def __init__(self, K: BlockMatrix, P: None = None) -> None:
        super().__init__(K.shape)
        operator = K.blocks[0].operator
        assert isinstance(operator, Kronecker)
        self._K, self._F = operator, as_array(operator.factor)

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        self._e_inverse = 1 / e
        h, e_inverse = self._K.fold(h)[:, 0], self._K.fold(self._e_inverse)[:, :1]  # Those of the first copy.
        L, failure = lapack.dpotrf(self._F.T @ (e_inverse * self._F) + np.diag(h), lower=True)
        if failure:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        L_inverse = lapack.dtrtri(L, lower=True)[0]
        self._inverse = Kronecker(L_inverse.T @ L_inverse, self._K.copies, self._K.to_rows)

    def solve(self, right: Array) -> Array:
        K, n = self._K, self._K.shape[1]
        p, q = right[:n], right[n:]
        x = self._inverse.apply(p + K.T.apply(self._e_inverse * q))
        return np.concatenate([x, _multipliers(K.apply(x), q, self._e_inverse, 1.0)])


def coupled_columns(K: BlockMatrix, P: BlockMatrix | None, layout: Scaling) -> Array:
    """Marks the columns that are not slacks.

    They may have several entries in K, or have one in P, or are in a scaled block, or have an entry in a row of one.
    """
    coupled = K.crowded_columns()
    if layout.blocks:
        scaled_columns, scaled_rows = np.split(layout.covers(sum(K.shape)), [coupled.size])
        coupled |= scaled_columns | (K.T.row_squares(1.0 * scaled_rows) > 0)
    return coupled if P is None else coupled | (P.row_squares(np.ones(P.shape[0])) > 0)


def mirrored(scaling: Scaling, m: int, n: int) -> Scaling:
    """The scaling of `RowCholesky`'s system in K', for an m by n K: T^-T, with the rows' blocks moved first."""
    return Scaling(tuple(block.moved(m if block.start < n else -n) for block in scaling.dual.blocks))


def block_schur(K: BlockMatrix, position: Array, block: ScaledBlock) -> tuple[Schur, float]:
    """A function that makes a scaled block's term of the Schur complement from its map and weights, and its cost.

    The term is the sum over the block's groups of weight * A'S'SA, where S is the group's map. A is diag(scale) times
    the group's rows of K, or of the identity if the block is on x. Column j of the system is column position[j] of this
    K.
    """
    n, side = position.size, K.shape[1]
    index, scale = block.index.T.ravel(), block.scale.T.reshape(-1, 1)  # Group by group.
    if index[0] < n:
        selection = sp.csr_array((scale.ravel(), position[index], np.arange(index.size + 1)), (index.size, side))
        return block.map.schur(selection)
    rows = index - n
    dense_cost = side * (block.map.cost + rows.size * (2 + LEVEL3_COST * side))
    if dense_cost > SPARSE_CALLS * CALL_COST and K.row_counts[rows].mean() < side / 10:
        return block.map.schur(sp.csr_array(K.rows_at(rows) * scale))

    @cache
    def columns_of_A() -> Array:
        """With shape (side, entries in a group, groups). It is lazy, since planning asks only for the cost."""
        return np.ascontiguousarray((K.array_at(rows) * scale).reshape(*block.index.T.shape, side).T)

    def dense_term(maps: ScalingMap, weights: Array) -> Array:
        root = (maps.apply(columns_of_A()) * np.sqrt(weights)).reshape(side, -1)
        return root @ root.T

    return dense_term, dense_cost


def factor_in_place(matrix: Array) -> bool:
    """Cholesky on the lower triangle of a matrix in Fortran order. False if it is not positive definite."""
    with _threads_for(matrix):
        return not lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)[1]


def _threads_for(matrix: Array) -> AbstractContextManager[None]:
    """Lets BLAS use threads if the work on one block of this matrix's columns is long enough."""
    return threads_for(LEVEL3_COST * LAPACK_BLOCK * matrix.size)


@entrywise
def _multipliers(Kx: Array, q: Array, e_inverse: Array, sign: float) -> Array:
    return sign * e_inverse * (Kx - q)


def _dense_row_grams(K: BlockMatrix, dense_rows: Array, wanted: Array) -> Iterator[tuple[Index, Gram]]:
    """For each of K's groups of dense rows: those that are marked as wanted, and their Gram matrix.

    `dense_rows` holds the values of the rows `K.dense_rows`.
    """
    for group, columns in K.dense_groups:
        rows = group[wanted[group]]
        if rows.size:
            array = dense_rows[as_slice(np.searchsorted(K.dense_rows, rows))]
            yield as_slice(rows), Gram(array) if columns.size == K.shape[1] else Gram(array[:, columns], columns)


def _add_symmetric(matrix: Array, term: Matrix) -> None:
    if sp.issparse(term):
        entries = term.tocoo()
        matrix[entries.row, entries.col] += entries.data
    else:
        matrix += term.T  # The transpose is in Fortran order, as the matrix is.
