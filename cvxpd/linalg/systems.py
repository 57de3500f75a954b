"""Direct solvers for the saddle-point system behind the exact metric, and the cost model that picks one.

(P + diag(h)) x + K'y = p
          K x - e * y = q         with h and e positive
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvxpd.linalg.arrays import Array, as_array
from cvxpd.linalg.fill import estimate_fill
from cvxpd.linalg.gram import Gram
from cvxpd.linalg.memory import affordable
from cvxpd.linalg.mosaic import Mosaic
from cvxpd.linalg.operators import CALL_COST, DENSE_COST, Kronecker
from cvxpd.linalg.threads import threads_for

LEVEL3_COST = 0.025  # For one floating-point operation of a matrix-matrix product.


class System(Protocol):
    def factor(self, h: Array, e: Array) -> None:
        """Prepare for these diagonals. Raises LinAlgError if that fails."""

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class FactorisationPlan:
    """A way to solve the system, and what it would cost."""

    build: Callable[[], System]
    factor_cost: float
    solve_cost: float
    #: Set if the copies of a Kronecker factor must all have the same diagonals.
    shared: Kronecker | None = None

    @property
    def typical_cost(self) -> float:
        return 6 * self.factor_cost + 150 * self.solve_cost


class SparseLDL:
    """LDL' of the whole system, which is quasi-definite and so needs no pivoting."""

    def __init__(self, K: Mosaic, P: Mosaic | None) -> None:
        self._upper = upper_triangle(K, P)
        self._diagonal = self._upper.indptr[1:] - 1
        self._base = self._upper.data[self._diagonal]
        self._solver = None

    def factor(self, h: Array, e: Array) -> None:
        import qdldl

        self._upper.data[self._diagonal] = self._base + np.concatenate([h, -e])
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        assert self._solver is not None
        solution = self._solver.solve(np.concatenate([p, q]))
        return solution[: p.size], solution[p.size :]


class Cholesky:
    """Dense Cholesky of P + diag(h) + K' diag(1/e) K.

    Columns with a single entry, such as slacks, are eliminated first, which only changes e.
    """

    def __init__(self, K: Mosaic, P: Mosaic | None) -> None:
        crowded = _coupled_columns(K, P)
        self._kept, self._lone = np.flatnonzero(crowded), np.flatnonzero(~crowded)
        self._K = K.columns(self._kept)
        self._slacks = K.columns(self._lone) if self._lone.size else None
        self._P = None if P is None else P.columns(self._kept).T.columns(self._kept).toarray()
        dense, self._sparse = self._K.by_density()
        self._gram = Gram(dense)
        self._factor = np.empty((self._kept.size,) * 2, order="F")

    def factor(self, h: Array, e: Array) -> None:
        if self._slacks is not None:
            self._lone_steps = 1 / h[self._lone]
            e = e + self._slacks.row_squares(self._lone_steps)
        self._weights, matrix = 1 / e, self._factor
        if not matrix.size:
            return
        matrix[:] = 0 if self._P is None else self._P.T
        matrix[np.diag_indices_from(matrix)] += h[self._kept]
        if self._sparse is not None:
            entries = (self._sparse.T @ (self._sparse * self._weights[:, None])).tocoo()
            matrix[entries.row, entries.col] += entries.data
        with threads_for(LEVEL3_COST * 64 * matrix.size):  # Blocked routines meet after each panel.
            self._gram.add_to(matrix, self._weights[self._K.dense_rows])
            failure = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)[1]
        if failure:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        if self._slacks is None:
            return self._solve_kept(p, q)
        x = np.empty(p.size)
        lone = self._lone_steps * p[self._lone]
        x[self._kept], y = self._solve_kept(p[self._kept], q - self._slacks.apply(lone))
        x[self._lone] = lone - self._lone_steps * self._slacks.T.apply(y)
        return x, y

    def _solve_kept(self, p: Array, q: Array) -> tuple[Array, Array]:
        if not p.size:
            return p, -self._weights * q
        x = blas.dtrsv(self._factor, p + self._K.T.apply(self._weights * q), lower=True, overwrite_x=True)
        x = blas.dtrsv(self._factor, x, lower=True, trans=1, overwrite_x=True)
        return x, self._weights * (self._K.apply(x) - q)


class RowCholesky:
    """Cholesky on the side of the rows: without P, the system is its own mirror image."""

    def __init__(self, K: Mosaic) -> None:
        self._mirror = Cholesky(K.T, None)

    def factor(self, h: Array, e: Array) -> None:
        self._mirror.factor(e, h)

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        y, x = self._mirror.solve(-q, p)
        return -x, y


class SharedInverse:
    """One small inverse for all copies of a Kronecker factor."""

    def __init__(self, K: Kronecker) -> None:
        self._K, self._factor = K, as_array(K.factor)

    def factor(self, h: Array, e: Array) -> None:
        self._weights = 1 / e
        h, weights = self._K.fold(h)[:, 0], self._K.fold(self._weights)[:, :1]
        matrix = self._factor.T @ (weights * self._factor) + np.diag(h)
        factor, failure = lapack.dpotrf(matrix, lower=True)
        if failure:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        root = lapack.dtrtri(factor, lower=True)[0]
        self._inverse = root.T @ root

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        K = self._K
        x = K.unfold(self._inverse @ K.fold(p + K.T.apply(self._weights * q)))
        return x, self._weights * (K.apply(x) - q)


def upper_triangle(K: Mosaic, P: Mosaic | None) -> sp.csc_matrix:
    """The upper triangle of [[P, K'], [K, 0]], with every diagonal entry stored even if it is zero."""
    (m, n), entries = K.shape, K.matrix().tocoo()
    everything = np.arange(n + m)
    rows, columns, values = [entries.col, everything], [entries.row + n, everything], [entries.data, np.zeros(n + m)]
    if P is not None:
        entries = P.matrix().tocoo()
        upper = entries.row <= entries.col
        rows.append(entries.row[upper])
        columns.append(entries.col[upper])
        values.append(entries.data[upper])
    return sp.csc_matrix((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), (n + m, n + m))


def plan_factorisation(
    K: Mosaic, P: Mosaic | None, thorough: bool, can_share: Callable[[Kronecker], bool] = lambda operator: False
) -> FactorisationPlan | None:
    """The cheapest factorisation that fits in memory. Only a `thorough` search orders a large sparse matrix.

    `can_share` says whether all copies of a Kronecker factor could be given the same diagonals.
    """
    plans = [_cholesky_plan(K, P, partial(Cholesky, K, P))]
    if P is None:
        plans += [_cholesky_plan(K.T, None, partial(RowCholesky, K)), _shared_plan(K, can_share)]
    best = min(filter(None, plans), key=lambda plan: plan.typical_cost, default=None)
    entries = K.entries + (P.entries // 2 if P else 0)
    dense = [tile.operator for own in filter(None, (K, P)) for tile in own.tiles if tile.operator.is_dense]
    # The factor holds at least the matrix, and a dense block fills in its shorter side.
    fill, operations = float(entries), 4.0 * entries + sum(block.entries * min(block.shape) / 3 for block in dense)
    hopeful = best is None or _sparse_plan(K, P, fill, operations).typical_cost < best.typical_cost
    if not (hopeful and affordable(12 * entries)):
        return best
    if thorough or sum(block.entries for block in dense) < 1e6:
        fill, operations = estimate_fill(lambda: upper_triangle(K, P), sum(K.shape), entries, thorough)
    sparse = _sparse_plan(K, P, fill, operations) if affordable(3 * fill) else None
    return min(filter(None, (best, sparse)), key=lambda plan: plan.typical_cost, default=None)


def _coupled_columns(K: Mosaic, P: Mosaic | None) -> Array:
    crowded = K.crowded_columns()
    return crowded if P is None else crowded | (P.row_squares(np.ones(P.shape[0])) > 0)


def _cholesky_plan(K: Mosaic, P: Mosaic | None, build: Callable[[], System]) -> FactorisationPlan | None:
    side, dense_rows = int(_coupled_columns(K, P).sum()), K.dense_rows.size
    if not affordable(4 * side**2 + dense_rows * side):
        return None
    sparse = np.delete(K.row_counts, K.dense_rows)
    factor = LEVEL3_COST * (dense_rows * side**2 + side**3 / 3) + dense_rows * side + 2 * side**2 + 20 * CALL_COST
    if sparse.any():
        factor += 100 * CALL_COST + 10 * sparse @ (2 + sparse)
    return FactorisationPlan(build, factor, 2 * K.cost + 2 * DENSE_COST * side**2 + 5 * CALL_COST)


def _shared_plan(K: Mosaic, can_share: Callable[[Kronecker], bool]) -> FactorisationPlan | None:
    if K.sparse.entries or len(K.tiles) != 1:
        return None
    tile, operator = K.tiles[0], K.tiles[0].operator
    whole = operator.shape == K.shape and all(isinstance(part, slice) for part in tile.where)
    if not (isinstance(operator, Kronecker) and whole and tile.left is None and tile.right is None):
        return None
    rows, side = operator.factor.shape
    if not (affordable(4 * side**2 + 2 * rows * side) and can_share(operator)):
        return None
    factor = LEVEL3_COST * (2 * rows * side**2 + 6 * side**3) + 30 * CALL_COST
    solve = 2 * K.cost + side**2 * (DENSE_COST + 2 * LEVEL3_COST * operator.copies)
    return FactorisationPlan(partial(SharedInverse, operator), factor, solve, operator)


def _sparse_plan(K: Mosaic, P: Mosaic | None, fill: float, operations: float) -> FactorisationPlan:
    side = sum(K.shape)
    factor = 20 * CALL_COST + 0.7 * operations + 10 * fill + 30 * side
    return FactorisationPlan(partial(SparseLDL, K, P), factor, 2 * CALL_COST + 2 * fill + 12 * side)
