"""The scaling maps of semidefinite cones: congruences Z -> R'ZR on packed symmetric matrices.

S'S is then Z -> WZW with W = RR', whose matrix is the symmetric Kronecker product of W with itself. So the Schur
complement K'S'SK has the entries <A_i, W A_j W>, where A_j is column j of K, unpacked, as in interior-point methods.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpd.kernels.helpers import subtract_product
from cvxpd.kernels.kernel import loops, ready
from cvxpd.kernels.types import Integers
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators.base import CALL_COST, LEVEL3_COST, chunks
from cvxpd.linalg.packing import pack, pack_into, triangle, unpack, unpack_into
from cvxpd.linalg.scaling_maps import ScalingMap, Schur
from cvxpd.runtime.caching import cached_property


@dataclass(eq=False)
class Congruences(ScalingMap):
    """Each R in `roots`, and each R^-T in `duals`, with shape (groups, side, side)."""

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
            roots, work = self._flat[adjoint], np.empty(3 * self.side**2)
            _congruences(u, index.ravel(), scale.ravel(), roots, self.side, adjoint, work)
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

        def product(maps: Congruences, weights: Array) -> Matrix:
            total = np.zeros((K.shape[1],) * 2)
            for block, R, weight in zip(blocks, maps.roots, weights):
                block.add_schur(total, weight**0.5 * (R @ R.T))
            return total

        return product, sum(block.cost for block in blocks) + 2.0 * K.shape[1] ** 2


@loops()
def _congruences(u: Array, index: Integers, scale: Array, roots: Array, side: int, adjoint: int, work: Array) -> None:
    """`apply_at` or `adjoint_at` for congruences, by two calls to BLAS for each group.

    An R that is stored by rows reads as R' by columns. Each call gives minus a product, and the two signs cancel.
    """
    area, size = side * side, side * (side + 1) // 2
    groups, matrix, half, packed = index.size // size, work[:area], work[area : 2 * area], work[2 * area :]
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
        costs = touched * (3.0 * touched + 2 * K.indptr) + denser * (_congruence_cost(side) + K.nnz + CALL_COST / 10)
        sparser = int(costs.argmin())
        self.cost = costs[sparser] + 60 * CALL_COST + 5.0 * order.size**2
        self._columns, self._rows = order, sp.csr_array(K.T)
        self._denser = K[:, sparser:]
        self._touched = np.sort(K.indices[firsts[: touched[sparser]]])
        self._sparser = sp.csr_array(K[:, :sparser][self._touched].T)

    def add_schur(self, total: Array, W: Array) -> None:
        sparser, term = self._sparser.shape[0], np.empty((self._columns.size,) * 2)
        term[:sparser, :sparser] = self._sparser @ (self._sparser @ _symmetric_kronecker(W, self._touched)).T
        step = max(1, 200_000 // W.size)
        for first in range(0, self._denser.shape[1], step):
            images = pack(W @ unpack(self._denser[:, first : first + step].toarray()) @ W)
            term[:, sparser + first : sparser + first + step] = self._rows @ images
        term[sparser:, :sparser] = term[:sparser, sparser:].T
        total[np.ix_(self._columns, self._columns)] += term


def _symmetric_kronecker(W: Array, entries: Array | slice) -> Array:
    """The matrix of Z -> WZW, restricted to these packed entries.

    Between entries (i, j) and (k, l) it is (W_ik W_jl + W_il W_jk) / 2, times the packing factors of both.
    """
    i, j, factors = (part[entries] for part in triangle(len(W))[:3])
    by_i, by_j = W.take(i, axis=1) * factors.T, W.take(j, axis=1) / 2
    product = np.empty((i.size, i.size))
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
        product_row, factor = product[row * side :], factors[row]
        first, second = i[row] * side, j[row] * side
        a, b, c, d = by_i[first:], by_j[second:], by_j[first:], by_i[second:]
        for k in range(side):
            product_row[k] = (a[k] * b[k] + c[k] * d[k]) * factor


def _congruence_cost(side: int) -> float:
    return LEVEL3_COST * 4 * side**3 + 6 * side**2 + 500
