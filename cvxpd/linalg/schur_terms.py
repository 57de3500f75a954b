"""The term K'S'SK that the maps S of a cone scaling add to a Schur complement, for a sparse K.

The rows of K go group by group. Each function here returns a `Schur` function for one kind of map, and its cost.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators.base import CALL_COST, LEVEL3_COST
from cvxpd.linalg.packing import pack, symmetric_kronecker, unpack

#: Takes the maps S and a weight for each group, and returns the sum over the groups of weight * K'S'SK, for a fixed K.
Schur = Callable[[Any, Array], Matrix]


def stack_schur(K: Matrix, size: int, groups: int) -> tuple[Schur, float]:
    """For any small maps, as dense matrices."""

    def product(maps: Any, weights: Array) -> Matrix:
        rows = maps.adjoint(np.eye(size)[..., None] * np.sqrt(weights))
        scaled = sp.bsr_array((np.moveaxis(rows, -1, 0), np.arange(groups), np.arange(groups + 1))).tocsr() @ K
        return scaled.T @ scaled

    columns_used = np.minimum(np.diff(K.indptr[::size]), K.shape[1])
    return product, 100 * CALL_COST + 5.0 * size * (columns_used @ (columns_used + size))


def boost_schur(K: Matrix, size: int, groups: int) -> tuple[Schur, float]:
    """A boost has S'S = 2ww' - J, with w = S (1, 0) and J = diag(1, -1, ..., -1)."""
    first = np.eye(size, 1)

    def product(boosts: Any, weights: Array) -> Matrix:
        w = boosts.apply(first * np.sqrt(2 * weights))
        along_w = sp.csr_array((w.T.ravel(), np.arange(size * groups), size * np.arange(groups + 1))) @ K
        return along_w.T @ along_w + K.T @ (K * ((1 - 2 * first) * weights).T.reshape(-1, 1))

    counts, columns_used = np.diff(K.indptr), np.minimum(np.diff(K.indptr[::size]), K.shape[1])
    return product, 300 * CALL_COST + 10.0 * (counts @ counts + 2 * columns_used @ columns_used)


def congruence_schur(K: Matrix, side: int, groups: int) -> tuple[Schur, float]:
    """For Z -> R'ZR the entries are <A_i, W A_j W>, as in interior-point methods.

    A_j is column j of K, unpacked, and W = RR' is the image of the identity under the adjoint.
    """
    size = side * (side + 1) // 2
    blocks = [_ConstraintMatrices(K[group * size : (group + 1) * size], side) for group in range(groups)]

    def product(maps: Any, weights: Array) -> Matrix:
        total = np.zeros((K.shape[1],) * 2)
        for block, W in zip(blocks, unpack(maps.adjoint(pack(np.eye(side)[None]) * np.sqrt(weights)))):
            block.add_schur(total, W)
        return total

    return product, sum(block.cost for block in blocks) + 2.0 * K.shape[1] ** 2


def congruence_cost(side: int) -> float:
    return LEVEL3_COST * 4 * side**3 + 6 * side**2 + 500


class _ConstraintMatrices:
    """The columns of K as sparse matrices A_j, for the Schur complement with entries <A_i, W A_j W>.

    The sparsest columns together touch few entries, and need only that part of the symmetric Kronecker product. For
    each of the denser ones, W A_j W is multiplied out. The split between the two is the one with the least estimated
    cost.
    """

    def __init__(self, K: Matrix, side: int) -> None:
        K = sp.csc_array(K)
        counts = np.diff(K.indptr)
        order = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
        K = K[:, order]
        # What each choice of the first few columns as the sparser ones would cost.
        firsts = np.sort(np.unique(K.indices, return_index=True)[1])
        touched, denser = np.searchsorted(firsts, K.indptr), np.arange(order.size, -1, -1)
        costs = touched * (3.0 * touched + 2 * K.indptr) + denser * (congruence_cost(side) + K.nnz + CALL_COST / 10)
        sparser = int(costs.argmin())
        self.cost = costs[sparser] + 60 * CALL_COST + 5.0 * order.size**2
        self._columns, self._rows = order, sp.csr_array(K.T)
        self._denser = K[:, sparser:]
        self._touched = np.sort(K.indices[firsts[: touched[sparser]]])
        self._sparser = sp.csr_array(K[:, :sparser][self._touched].T)

    def add_schur(self, total: Array, W: Array) -> None:
        sparser, term = self._sparser.shape[0], np.empty((self._columns.size,) * 2)
        term[:sparser, :sparser] = self._sparser @ (self._sparser @ symmetric_kronecker(W, self._touched)).T
        step = max(1, 200_000 // W.size)
        for first in range(0, self._denser.shape[1], step):
            images = pack(W @ unpack(self._denser[:, first : first + step].toarray()) @ W)
            term[:, sparser + first : sparser + first + step] = self._rows @ images
        term[sparser:, :sparser] = term[:sparser, sparser:].T
        total[np.ix_(self._columns, self._columns)] += term
