"""The dense Cholesky factorisation of a Schur complement of the KKT system, and the solves with it.

The system is (P + H) x + K'y = p and Kx - Ey = q, with H = diag(h) and E = diag(e) positive. Eliminating y gives

    (P + H + K'E^-1 K) x = p + K'E^-1 q,    y = E^-1 (Kx - q).

Slack columns S, which have at most one entry in K and none in P, are eliminated first. That replaces E by the diagonal
matrix E + S H_s^-1 S' and q by q - S H_s^-1 p_s, and leaves a system in the other, coupled columns.

A cone scaling T = (T_x, T_z) puts T_z K T_x^-1 in the place of K, and T_x^-T P T_x^-1 in that of P. Neither is formed.
Instead x = T_x u, and the matrix that is factored is

    P + T_x' H T_x + K' T_z' E^-1 T_z K.

Without P, x can be eliminated instead. That is the same with (K, h, e, x, y, p, q, T) replaced by
(K', e, h, y, -x, -q, p, T^-T), and is called `by_rows`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, Void, count, item
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data
from cython.cimports.cvxpd.core.vectors import add_multiple, clear
from cython.cimports.cvxpd.linalg.ldl.blas import (
    add_outer_products,
    divide_by_transpose,
    solve_triangular_pair,
    subtract_product,
)
from cython.cimports.cvxpd.linalg.ldl.numeric import check_signals
from cython.cimports.cvxpd.linalg.scaling_maps import ADJOINT, APPLY, INVERSE, INVERSE_ADJOINT
from cython.cimports.scipy.linalg.cython_lapack import dpotrf

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.base import KKTSolver
from cvxpd.linalg.kkt.gram import Gram
from cvxpd.linalg.operators.base import LEVEL3_COST
from cvxpd.linalg.scaling import Scaling
from cvxpd.runtime import threads

if TYPE_CHECKING:
    from cvxpd.linalg.kkt.dense import SchurParts

#: About LAPACK's block size. Its threads synchronise after each block of so many columns.
LAPACK_BLOCK = 128
#: A matrix with more columns than the first number takes LAPACK a second or more. It is factored in panels of the
#: second, between which Ctrl-C is looked for.
LONG_SIDE, PANEL = 5000, 768
LONG_CALL = cython.declare(cython.double, threads.LONG_CALL)


class SchurCholesky(KKTSolver):
    """`columns` and `rows` are those of K, or of K' if `by_rows`, and `side` is the number of coupled columns."""

    def __init__(self, shape: tuple[int, int], layout: Scaling, by_rows: bool, parts: SchurParts) -> None:
        KKTSolver.__init__(self, shape, layout)
        self.by_rows = by_rows
        self.columns, self.rows = (self.m, self.n) if by_rows else (self.n, self.m)
        self.side, self.slacks = parts.coupled.size, parts.slack.size
        self.coupled = self.hold_indices(parts.coupled, self.side, self.columns)
        self.slack = self.hold_indices(parts.slack, self.slacks, self.columns)
        self.is_scaled = self.hold_marks(parts.is_scaled, self.columns + self.rows)
        self.K, self.K_transposed = parts.K.products, parts.K.T.products
        if parts.S is not None:
            self.S, self.S_transposed = parts.S.products, parts.S.T.products
        if parts.P is not None:
            self.P_factor, P = parts.P
            self.P = self.hold(P.T if P.flags.f_contiguous else P, self.side * self.side)
        self.sparse_rows = parts.sparse_rows.pattern
        self.sparse_values = self.hold(parts.sparse_rows.data, self.sparse_rows.entries)
        self.grams, self.block_terms = parts.grams, parts.block_terms
        self.gram_rows = self.hold_indices(parts.gram_rows, parts.gram_rows.size, self.rows)

        self.matrix = np.zeros((self.side, self.side), order="F")
        self.L = data(self.matrix.T, self.side * self.side)
        self.panel, self.block_cost = _panel_width(self.side), _block_cost(self.side)
        self.e_inverse, self.q = self.new_vector(self.rows), self.new_vector(self.rows)
        self.slack_h_inverse, self.slack_values = self.new_vector(self.slacks), self.new_vector(self.slacks)
        self.u, self.work = self.new_vector(self.side), self.new_vector(max(self.rows, self.slacks))

    def refactor(self, h: Vector, e: Vector, scaling: Scaling) -> bool:
        self.follow(scaling)
        if self.by_rows:
            h, e = e, h
        if self.slacks:
            for k in range(self.slacks):
                self.slack_h_inverse[k] = 1 / h[self.slack[k]]
            self.S.row_squares(self.slack_h_inverse, self.work)
            add_multiple(1.0, e, self.work, self.rows)
            e = self.work
        for i in range(self.rows):
            self.e_inverse[i] = 1 / e[i]
        return self._factor_with_threads(h) if self.block_cost > LONG_CALL else self._factor(h)

    def _factor_with_threads(self, h: Vector) -> bool:
        factored: bool = False
        with cython.gil, threads.threads_for(self.block_cost), cython.nogil:
            factored = self._factor(h)
        return factored

    def _factor(self, h: Vector) -> bool:
        """Each row of K enters the lower triangle in one of three ways: as a sparse row, scaled, or as a dense row."""
        side, L = self.side, self.L
        for j in range(side):
            clear(L + j * (side + 1), side - j)
            if self.P:
                add_multiple(self.P_factor, self.P + j * (side + 1), L + j * (side + 1), side - j)
            if not self.is_scaled[self.coupled[j]]:
                L[j * (side + 1)] += h[self.coupled[j]]
        self._add_sparse_rows()
        if side and count(self.scaling.blocks):
            self._add_block_terms(h)
        rows = self.gram_rows
        for k in range(count(self.grams)):
            height = cython.cast(Gram, item(self.grams, k)).height
            for i in range(height):
                self.work[i] = self.e_inverse[rows[i]]
            cython.cast(Gram, item(self.grams, k)).add_into(L, side, self.work)
            rows += height
        return _cholesky(L, side, self.panel)

    def _add_sparse_rows(self) -> None:
        starts, columns, values = self.sparse_rows.starts, self.sparse_rows.index, self.sparse_values
        for row in range(self.sparse_rows.rows):
            if not self.is_scaled[self.columns + row]:
                for j in range(starts[row], starts[row + 1]):
                    column, factor = self.L + columns[j] * self.side, self.e_inverse[row] * values[j]
                    for i in range(j, starts[row + 1]):
                        column[columns[i]] += factor * values[i]

    def _add_block_terms(self, h: Vector) -> Void:
        with cython.gil:
            self.block_terms(self.matrix, copied(h, self.columns), copied(self.e_inverse, self.rows), self.scaling)

    def solve_in_place(self, right: Vector) -> Void:
        x, z, q, u, sign = right, right + self.n, self.q, self.u, 1.0
        if self.by_rows:
            x, z, sign = z, x, -1.0
            for j in range(self.columns):
                x[j] = -x[j]
        if self.slacks:
            for k in range(self.slacks):  # Their values if y were zero.
                self.slack_values[k] = self.slack_h_inverse[k] * x[self.slack[k]]
            self.S.multiply(self.slack_values, self.work)
            add_multiple(-1.0, self.work, z, self.rows)

        # The right side is T_x'p + K'T_z'E^-1 q.
        for i in range(self.rows):
            q[i] = z[i]
            z[i] *= self.e_inverse[i]
        self.scaling.transform(right, INVERSE if self.by_rows else ADJOINT)
        if self.side:
            self.K_transposed.multiply(z, u)
            for j in range(self.side):
                u[j] += x[self.coupled[j]]
            solve_triangular_pair(self.L, self.side, u)

        # Then x = T_x u and y = E^-1 (T_z K u - q).
        for j in range(self.side):
            x[self.coupled[j]] = u[j]
        self.K.multiply(u, z)
        self.scaling.transform(right, INVERSE_ADJOINT if self.by_rows else APPLY)
        for i in range(self.rows):
            z[i] = sign * self.e_inverse[i] * (z[i] - q[i])
        if self.slacks:
            self.S_transposed.multiply(z, self.work)
            for k in range(self.slacks):
                x[self.slack[k]] = self.slack_values[k] - sign * self.slack_h_inverse[k] * self.work[k]

    def solve_for_x(self, p: Array) -> Array:
        """x for q = 0, which needs no product with K if every column is coupled and there is no scaling."""
        if self.by_rows or self.slacks or self.scaling.blocks or not self.side:
            return self.solve(np.concatenate([p, np.zeros(self.m)]))[: self.n]
        p = as_doubles(p)
        x = copied(data(p, self.side), self.side)
        entries = data(x, self.side)
        with cython.nogil:
            solve_triangular_pair(self.L, self.side, entries)
        return x


def factor_in_place(matrix: Array) -> bool:
    """Cholesky on the lower triangle of a matrix in Fortran order. False if it is not positive definite."""
    side: Size = len(matrix)
    entries = data(matrix.T, side * side)
    panel = _panel_width(side)
    factored: bool = False
    with threads.threads_for(_block_cost(side)), cython.nogil:
        factored = _cholesky(entries, side, panel)
    return factored


@cython.cfunc
def _panel_width(side: Size) -> Size:
    return PANEL if side > LONG_SIDE else side


@cython.cfunc
def _block_cost(side: Size) -> float:
    """The cost of the work on one of LAPACK's blocks of columns."""
    return LEVEL3_COST * LAPACK_BLOCK * side * side


@cython.cfunc
@cython.nogil
@cython.exceptval(-1, check=False)
def _cholesky(matrix: Vector, side: Size, panel: Size) -> bool:
    """Left-looking, a panel of columns at a time."""
    step: cython.int = side
    failure: cython.int = 0
    first: Size = 0
    while first < side and not failure:
        width: cython.int = min(panel, side - first)
        left, corner, below = matrix + first, matrix + first * (side + 1), side - first - width
        if first:
            check_signals()
            add_outer_products(corner, step, -1.0, left, step, False, width, first)
            subtract_product(corner + width, step, 1.0, left + width, step, left, step, below, width, first)
        dpotrf("L", cython.address(width), corner, cython.address(step), cython.address(failure))
        if below:
            divide_by_transpose(corner + width, corner, step, below, width)
        first += width
    return not failure
