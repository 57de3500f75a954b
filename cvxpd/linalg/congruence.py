"""The maps S -> R'SR on packed symmetric matrices, and their Schur complements K'(W x W)K with W = RR'."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpd.kernels.helpers import subtract_product
from cvxpd.kernels.kernel import loops, ready
from cvxpd.kernels.types import Integers
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators.base import CALL_COST, LEVEL3_COST, chunks
from cvxpd.linalg.packing import pack, pack_into, triangle, unpack, unpack_into
from cvxpd.linalg.scaling_maps import ScalingMap, Schur


@dataclass(eq=False)
class Congruences(ScalingMap):
    """Each R, and each inverse of R', with shape (groups, side, side)."""

    roots: Array
    duals: Array
    small = 36

    def __post_init__(self) -> None:
        groups, self.side, _ = self.roots.shape
        self.shape = self.side * (self.side + 1) // 2, groups

    def apply(self, v: Array) -> Array:
        return pack(self.roots.mT @ unpack(v) @ self.roots)

    def adjoint(self, v: Array) -> Array:
        return pack(self.roots @ unpack(v) @ self.roots.mT)

    def _compiled_at(self, u: Array, index: Array, scale: Array, adjoint: bool) -> bool:
        if compiled := ready(_congruences):
            roots, own = self._flat[adjoint], np.empty(3 * self.side**2)
            _congruences(u, index.ravel(), scale.ravel(), roots, self.side, adjoint, own)
        return compiled

    @cached_property
    def _flat(self) -> tuple[Array, Array]:
        return self.roots.ravel(), self.roots.mT.ravel()

    def dual(self) -> "Congruences":
        return Congruences(self.duals, self.roots)

    @property
    def cost(self) -> float:
        return self.shape[1] * _congruence_cost(self.side)

    def gram(self) -> Array:
        upper = np.triu(np.ones((self.shape[0],) * 2, bool))
        return np.stack([_symmetric_kronecker(R @ R.T, slice(None))[upper] for R in self.roots], axis=1)

    def schur(self, K: Matrix) -> tuple[Schur, float]:
        size, groups = self.shape
        blocks = [_ConstraintMatrices(K[group * size : (group + 1) * size], self.side) for group in range(groups)]

        def product(own: Congruences, weights: Array) -> Matrix:
            total = np.zeros((K.shape[1],) * 2)
            for block, R, weight in zip(blocks, own.roots, weights):
                block.add_schur(total, weight**0.5 * (R @ R.T))
            return total

        return product, sum(block.cost for block in blocks) + 2.0 * K.shape[1] ** 2


@loops()
def _congruences(u: Array, index: Integers, scale: Array, roots: Array, side: int, adjoint: int, own: Array) -> None:
    """An R that is stored by rows reads as R' by columns, and the signs of the two products cancel."""
    area, size = side * side, side * (side + 1) // 2
    groups, matrix, half, packed = index.size // size, own[:area], own[area : 2 * area], own[2 * area :]
    for group in range(groups):
        places, scales, root = index[group:], scale[group:], roots[group * area :]
        for k in range(size):
            entry = np.uint64(k * groups)
            packed[k] = u[np.uint64(places[entry])] * (1.0 if adjoint else scales[entry])
        unpack_into(packed, side, matrix)
        subtract_product(half, side, 0.0, root, side, matrix, side, side, side, side)
        subtract_product(matrix, side, 0.0, half, side, root, side, side, side, side)
        pack_into(matrix, side, packed)
        for k in range(size):
            entry = np.uint64(k * groups)
            u[np.uint64(places[entry])] = packed[k] * (scales[entry] if adjoint else 1.0)


class _ConstraintMatrices:
    """The columns of K as sparse matrices A_j, of which the Schur complement holds <A_i, W A_j W>.

    Thin ones together touch few entries, and need only that part of W x W. For the others W A_j W is multiplied out.
    """

    def __init__(self, K: Matrix, side: int) -> None:
        K = sp.csc_array(K)
        counts = np.diff(K.indptr)
        order = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
        K = K[:, order]
        # What each choice of the first few columns as the thin ones would cost.
        firsts = np.sort(np.unique(K.indices, return_index=True)[1])
        touched, thick = np.searchsorted(firsts, K.indptr), np.arange(order.size, -1, -1)
        costs = touched * (3.0 * touched + 2 * K.indptr) + thick * (_congruence_cost(side) + K.nnz + CALL_COST / 10)
        thin = int(costs.argmin())
        self.cost = costs[thin] + 60 * CALL_COST + 5.0 * order.size**2
        self._columns, self._rows, self._thick = order, sp.csr_array(K.T), K[:, thin:]
        self._touched = np.sort(K.indices[firsts[: touched[thin]]])
        self._thin = sp.csr_array(K[:, :thin][self._touched].T)

    def add_schur(self, total: Array, W: Array) -> None:
        thin, own = self._thin.shape[0], np.empty((self._columns.size,) * 2)
        own[:thin, :thin] = self._thin @ (self._thin @ _symmetric_kronecker(W, self._touched)).T
        step = max(1, 200_000 // W.size)
        for first in range(0, self._thick.shape[1], step):
            images = pack(W @ unpack(self._thick[:, first : first + step].toarray()) @ W)
            own[:, thin + first : thin + first + step] = self._rows @ images
        own[thin:, :thin] = own[:thin, thin:].T
        total[np.ix_(self._columns, self._columns)] += own


def _symmetric_kronecker(W: Array, entries: Array | slice) -> Array:
    """The matrix of S -> WSW, between these packed entries."""
    i, j, factors = (part[entries] for part in triangle(len(W))[:3])
    by_i, by_j, product = W.take(i, axis=1) * factors.T, W.take(j, axis=1) / 2, np.empty((i.size, i.size))
    if ready(_crossed_products):
        _crossed_products(product.ravel(), by_i.ravel(), by_j.ravel(), i, j, factors.ravel())
        return product
    for part in chunks(product):
        product[part] = (by_i[i[part]] * by_j[j[part]] + by_j[i[part]] * by_i[j[part]]) * factors[part]
    return product


@loops()
def _crossed_products(product: Array, by_i: Array, by_j: Array, i: Integers, j: Integers, factors: Array) -> None:
    side = i.size
    for row in range(side):
        own, first, second, factor = product[row * side :], i[row] * side, j[row] * side, factors[row]
        a, b, c, d = by_i[first:], by_j[second:], by_j[first:], by_i[second:]
        for k in range(side):
            own[k] = (a[k] * b[k] + c[k] * d[k]) * factor


def _congruence_cost(side: int) -> float:
    return LEVEL3_COST * 4 * side**3 + 6 * side**2 + 500
