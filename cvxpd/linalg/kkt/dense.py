"""KKT solvers that eliminate one side of the system, and factor the dense Schur complement that is left.

This module sorts K's rows and columns into the parts from which `cholesky.py` assembles that matrix. Outside a cone
scaling's blocks T is the identity, and each block adds one term, which `block_schur` makes.
"""

from collections.abc import Callable
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxpd.linalg.arrays import Array, Matrix, as_array, as_slice, join
from cvxpd.linalg.kkt.base import KKTSolver
from cvxpd.linalg.kkt.cholesky import SchurCholesky
from cvxpd.linalg.kkt.gram import Gram
from cvxpd.linalg.operators.base import CALL_COST, LEVEL3_COST, Dense, Kronecker, Sparse
from cvxpd.linalg.operators.block_matrix import BlockMatrix, empty
from cvxpd.linalg.scaling import IDENTITY, ScaledBlock, Scaling
from cvxpd.linalg.scaling_maps import ScalingMap
from cvxpd.linalg.schur_terms import Schur

#: A product through SciPy's sparse matrices costs at least so many NumPy calls. A cheaper one is done densely.
SPARSE_CALLS = 50


class Cholesky(SchurCholesky):
    """Dense Cholesky factorisation of P + H + K'E^-1 K."""

    def __init__(self, K: BlockMatrix, P: BlockMatrix | None, layout: Scaling = IDENTITY) -> None:
        super().__init__(K.shape, layout, False, SchurParts.of(K, P, layout, by_rows=False))


class RowCholesky(SchurCholesky):
    """Dense Cholesky factorisation of E + K H^-1 K', which is the smaller if K is wide. There must be no P."""

    def __init__(self, K: BlockMatrix, P: None = None, layout: Scaling = IDENTITY) -> None:
        super().__init__(K.shape, layout, True, SchurParts.of(K.T, None, mirrored(layout, *K.shape), by_rows=True))


class SchurParts(NamedTuple):
    """A system's matrices, split for its Schur complement. If that is taken `by_rows`, the system is the one in K'."""

    coupled: Array
    slack: Array
    #: Marks the columns and then the rows that are in a scaled block.
    is_scaled: Array
    #: The coupled columns and the slack ones, and P on the coupled ones as a number times an array.
    K: BlockMatrix
    S: BlockMatrix | None
    P: tuple[float, Array] | None
    #: The coupled columns without their dense rows.
    sparse_rows: Sparse
    #: The Gram matrix of each group of dense rows that are not scaled, and those rows, group by group.
    grams: tuple[Gram, ...]
    gram_rows: Array
    #: Takes the matrix, h, 1 / e and the scaling, and adds the terms of the scaled blocks.
    block_terms: Callable[[Array, Array, Array, Scaling], None]

    @classmethod
    def of(cls, K: BlockMatrix, P: BlockMatrix | None, layout: Scaling, by_rows: bool) -> "SchurParts":
        is_coupled, is_scaled = coupled_columns(K, P, layout), layout.covers(sum(K.shape))
        coupled, slack = np.flatnonzero(is_coupled), np.flatnonzero(~is_coupled)
        kept = K.columns(coupled)
        dense_rows, sparse_rows = kept.by_density()
        grams, gram_rows = [], []
        for group, columns in kept.dense_groups:
            if (rows := group[~is_scaled[K.shape[1] + group]]).size:
                array = dense_rows[as_slice(np.searchsorted(kept.dense_rows, rows))]
                grams.append(Gram(array) if columns.size == coupled.size else Gram(array[:, columns], columns))
                gram_rows.append(rows)
        return cls(
            coupled,
            slack,
            is_scaled,
            kept,
            K.columns(slack) if slack.size else None,
            None if P is None else _multiple_of_array(P.columns(coupled).T.columns(coupled)),
            empty(0, coupled.size) if sparse_rows is None else Sparse(sparse_rows),
            tuple(grams),
            join(gram_rows, int),
            _BlockTerms(kept, is_coupled, by_rows),
        )


class _BlockTerms:
    """Keeps each block's `block_schur`. That has the block's scale built in, which changes only with the data."""

    def __init__(self, K: BlockMatrix, is_coupled: Array, by_rows: bool) -> None:
        self._K, self._is_coupled, self._by_rows = K, is_coupled, by_rows
        self._scaling = IDENTITY
        self._blocks: tuple[ScaledBlock, ...] = ()
        self._terms: list[Schur] = []

    def __call__(self, matrix: Array, h: Array, e_inverse: Array, scaling: Scaling) -> None:
        if scaling is not self._scaling:
            blocks = (mirrored(scaling, h.size, e_inverse.size) if self._by_rows else scaling).blocks
            same_scales = (np.array_equal(new.scale, old.scale) for new, old in zip(blocks, self._blocks))
            if not (self._terms and all(same_scales)):
                position = np.cumsum(self._is_coupled) - 1
                self._terms = [block_schur(self._K, position, block)[0] for block in blocks]
            self._scaling, self._blocks = scaling, blocks
        weights = np.concatenate([h, e_inverse])
        for block, term in zip(self._blocks, self._terms):
            _add_symmetric(matrix, term(block.map, weights[block.index[0]]))  # The weights are equal within a group.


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
        right[:n] = x = self._inverse.apply(p + K.T.apply(self._e_inverse * q))
        np.multiply(self._e_inverse, K.apply(x) - q, out=q)
        return right


def coupled_columns(K: BlockMatrix, P: BlockMatrix | None, layout: Scaling) -> Array:
    """Marks the columns that are not slacks.

    They may have several entries in K, or have one in P, or are in a scaled block, or have an entry in a row of one.
    """
    coupled = K.crowded_columns()
    if layout.blocks:
        is_scaled, n = layout.covers(sum(K.shape)), coupled.size
        coupled |= is_scaled[:n] | (K.T.row_squares(is_scaled[n:].astype(float)) > 0)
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


def _multiple_of_array(P: BlockMatrix) -> tuple[float, Array]:
    """A quad_form's matrix comes with a constant factor, which is kept apart so that the matrix need not be copied."""
    if len(P.blocks) == 1 and P.entries and not P.sparse.entries:
        (block,) = P.blocks
        scales = [scale for scale in (block.left, block.right) if scale is not None]
        is_whole = all(np.array_equal(index, np.arange(P.shape[0])) for index in (block.rows, block.columns))
        if isinstance(block.operator, Dense) and is_whole and all((scale == scale[0]).all() for scale in scales):
            return prod(scale[0] for scale in scales), block.operator.array
    return 1.0, P.toarray()


def _add_symmetric(matrix: Array, term: Matrix) -> None:
    if sp.issparse(term):
        entries = term.tocoo()
        matrix[entries.row, entries.col] += entries.data
    else:
        matrix += term.T  # The transpose is in Fortran order, as the matrix is.
