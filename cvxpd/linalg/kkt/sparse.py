"""A KKT solver that factors the whole sparse matrix [[P + H, K'], [K, -E]] by LDL'.

Under a cone scaling T, P and K keep their entries. The unknowns become T_x^-1 x and T_z'y, so that H is replaced by
T_x' H T_x and E by T_z^-1 E T_z^-T. Only the diagonal blocks then change from one factorisation to the next.
"""

from __future__ import annotations

from typing import Any

import cython
from cython.cimports.cvxpd.core.c import Indices, Size, Vector, Void, count, item
from cython.cimports.cvxpd.core.storage import copied, data, zeros
from cython.cimports.cvxpd.core.vectors import clear, copy
from cython.cimports.cvxpd.linalg.ldl.graph import (
    Positions,
    empty_positions,
    graph_of_triangle,
    new_positions,
    position_data,
)
from cython.cimports.cvxpd.linalg.scaling_maps import ADJOINT, APPLY, INVERSE, INVERSE_ADJOINT, Mode
from cython.cimports.libc.string import memcmp

from cvxpd.core.storage import Storage
from cvxpd.linalg.kkt.base import KKTSolver
from cvxpd.linalg.ldl.analysis import Analysis, analyse
from cvxpd.linalg.ldl.graph import Graph
from cvxpd.linalg.ldl.numeric import LDL
from cvxpd.linalg.ldl.ordering import eliminate
from cvxpd.linalg.operators.base import Sparse
from cvxpd.linalg.operators.block_matrix import BlockMatrix, empty
from cvxpd.linalg.operators.compressed import Pattern
from cvxpd.linalg.scaling import IDENTITY, ScaledBlock, Scaling
from cvxpd.linalg.validation import check_count

#: Up to so many places, dense blocks are quicker to write out in a full array than through SciPy's sparse matrices.
SMALL_ARRAY = 40_000
NO_ENTRIES = empty(0, 0)


class KKTPattern(Storage):
    """The upper triangle of [[P, K'], [K, 0]], with room for the diagonal and for the blocks of a scaling.

    Its entries are listed as the diagonal, the scaled blocks' patterns, K and P, of which the first two are `varying`.
    `places` holds the index of each in the triangle's sorted CSC form.
    """

    def __init__(self, K: BlockMatrix, P: BlockMatrix | None, layout: Scaling = IDENTITY) -> None:
        self.K, self.P, self.layout, self.n = K, P, layout, K.shape[1]
        sparse_K, sparse_P = _as_sparse(K), _as_sparse(P)
        K_rows: Pattern = sparse_K.pattern
        P_rows: Pattern = sparse_P.pattern
        self.K_pattern, self.P_pattern = K_rows, P_rows
        side = size = self.n + K_rows.rows
        if layout.least_length > size or (P is not None and P.shape != (self.n, self.n)):
            raise ValueError("P or the scaling does not fit the shape of K.")
        block: ScaledBlock
        self.varying, self.largest_block = size, 0
        for block in layout.blocks:
            self.varying += block.map.entries * block.map.groups
            self.largest_block = max(self.largest_block, block.map.entries * block.map.groups)
        listed = self.varying + K_rows.entries + P_rows.entries
        check_count(listed, "entries in a sparse matrix")

        scratch = Storage()
        rows, columns = new_positions(scratch, listed), new_positions(self, listed)
        self.is_scaled = self.new_marks(size)
        for node in range(size):
            rows[node] = columns[node] = node
        done = size
        for block in layout.blocks:
            side = _list_block(block, side, rows + done, columns + done)
            done += block.map.entries * block.map.groups
            for k in range(block.map.size * block.map.groups):
                self.is_scaled[block.places[k]] = True
        for i in range(K_rows.rows):
            for k in range(K_rows.starts[i], K_rows.starts[i + 1]):
                rows[done + k], columns[done + k] = K_rows.index[k], self.n + i
        done += K_rows.entries
        for i in range(P_rows.rows):
            for k in range(P_rows.starts[i], P_rows.starts[i + 1]):
                rows[done + k], columns[done + k] = i, max(i, P_rows.index[k])  # The lower triangle adds no place.
        self.graph, self.places = _sort_entries(rows, columns, listed, side), columns
        self.values = self._values(sparse_K.data, sparse_P.data)

    def values_for(self, K: Any, P: Any) -> Any:
        """The values of the triangle for these matrices, or None if they have another pattern."""
        if K is self.K and P is self.P:
            return self.values
        sparse_K, sparse_P = _as_sparse(K), _as_sparse(P)
        if _alike(sparse_K.pattern, self.K_pattern) and _alike(sparse_P.pattern, self.P_pattern):
            return self._values(sparse_K.data, sparse_P.data)
        return None

    def _values(self, of_K: Any, of_P: Any) -> Any:
        K, P = self.K_pattern, self.P_pattern
        size: Size = self.graph.triangle_size
        array = zeros(size)
        values, K_values, P_values = data(array, size), data(of_K, K.entries), data(of_P, P.entries)
        K_places, P_places = self.places + self.varying, self.places + self.varying + K.entries
        for k in range(K.entries):
            values[K_places[k]] = K_values[k]
        for i in range(P.rows):
            for k in range(P.starts[i], P.starts[i + 1]):
                if i <= P.index[k]:
                    values[P_places[k]] = P_values[k]
        return array


@cython.cfunc
def _as_sparse(matrix: Any) -> Any:
    if matrix is None:
        return NO_ENTRIES
    if not matrix.blocks:
        return matrix.sparse
    rows, columns = matrix.shape
    is_small = rows * columns <= SMALL_ARRAY
    for block in matrix.blocks:
        is_small = is_small and block.operator.is_dense
    return _through_array(matrix) if is_small else Sparse(matrix.matrix())


@cython.cfunc
def _through_array(matrix: Any) -> Any:
    """Sums a sparse part and dense blocks in a full array, and keeps the entries that are not zero."""
    pattern: Pattern = matrix.sparse.pattern
    height, width, scratch = pattern.rows, pattern.columns, Storage()
    array, given = scratch.new_vector(height * width), scratch.hold(matrix.sparse.data, pattern.entries)
    for i in range(height):
        for k in range(pattern.starts[i], pattern.starts[i + 1]):
            array[i * width + pattern.index[k]] = given[k]
    for block in matrix.blocks:
        m: Size = block.rows.size
        n: Size = block.columns.size
        rows, columns = scratch.hold_indices(block.rows, m, height), scratch.hold_indices(block.columns, n, width)
        given = scratch.hold(block.matrix(), m * n)
        for i in range(m):
            for j in range(n):
                array[rows[i] * width + columns[j]] += given[i * n + j]
    indices, indptr = empty_positions(height * width), empty_positions(height + 1)
    index, starts = position_data(indices, height * width), position_data(indptr, height + 1)
    entries: Size = 0
    starts[0] = 0
    for i in range(height):
        for j in range(width):
            if array[i * width + j] != 0:
                array[entries], index[entries] = array[i * width + j], j
                entries += 1
        starts[i + 1] = entries
    return Sparse.from_csr(copied(array, entries), indices[:entries].copy(), indptr, matrix.shape)


@cython.cfunc
@cython.exceptval(-1, check=False)
def _alike(first: Pattern, second: Pattern) -> bool:
    if first.rows != second.rows or first.columns != second.columns or first.entries != second.entries:
        return False
    return first is second or not (
        memcmp(first.starts, second.starts, first.rows * cython.sizeof(cython.int))
        or memcmp(first.index, second.index, first.entries * cython.sizeof(cython.int))
    )


@cython.cfunc
def _list_block(block: ScaledBlock, side: Size, rows: Positions, columns: Positions) -> Size:
    """Lists a block's entries, group by group. Returns the matrix's side with the block's auxiliary nodes added."""
    size, groups, entries, scratch = block.map.size, block.map.groups, block.map.entries, Storage()
    pattern = block.map.pattern()
    auxiliary: Size = pattern.auxiliary
    first = scratch.hold_indices(pattern.rows, entries, size + auxiliary)
    second = scratch.hold_indices(pattern.cols, entries, size + auxiliary)
    nodes = scratch.new_indices(size + auxiliary)
    for group in range(groups):
        for i in range(size + auxiliary):
            nodes[i] = block.places[group * size + i] if i < size else side + (i - size) * groups + group
        for k in range(entries):
            rows[group * entries + k] = min(nodes[first[k]], nodes[second[k]])
            columns[group * entries + k] = max(nodes[first[k]], nodes[second[k]])
    return side + auxiliary * groups


@cython.cfunc
def _sort_entries(rows: Positions, columns: Positions, listed: Size, side: Size) -> Graph:
    """The graph of these entries of an upper triangle. Each one's column is replaced by its index in the CSC form.

    They are put in the order of their rows, and then dealt out to their columns. Repeated entries share an index.
    """
    scratch = Storage()
    by_row, row_ends = new_positions(scratch, listed), scratch.new_indices(side + 1)
    starts: Indices = scratch.new_indices(side + 2)
    last_row = new_positions(scratch, side)  # The latest row that a column has been given.
    with cython.nogil:
        for k in range(listed):
            row_ends[rows[k] + 1] += 1
        for node in range(side):
            row_ends[node + 1] += row_ends[node]
            last_row[node] = -1
        for k in range(listed):
            by_row[row_ends[rows[k]]] = k
            row_ends[rows[k]] += 1

        for row in range(side):
            for k in range(row_ends[row - 1] if row else 0, row_ends[row]):
                column = columns[by_row[k]]
                starts[column + 2] += last_row[column] != row
                last_row[column] = row
        for node in range(side):  # starts[j + 1] is now the start of column j, and moves to its end as rows are added.
            starts[node + 2] += starts[node + 1]
            last_row[node] = -1
        for row in range(side):
            for k in range(row_ends[row - 1] if row else 0, row_ends[row]):
                column = columns[by_row[k]]
                if last_row[column] != row:
                    rows[starts[column + 1]] = last_row[column] = row
                    starts[column + 1] += 1
                columns[by_row[k]] = starts[column + 1] - 1
    return graph_of_triangle(rows, starts, side)


class SparseLDL(KKTSolver):
    """LDL' of the whole system, which is quasi-definite and so needs no pivoting."""

    def __init__(
        self,
        K: BlockMatrix,
        P: BlockMatrix | None,
        layout: Scaling = IDENTITY,
        known: tuple[KKTPattern, Analysis] | None = None,
    ) -> None:
        """A `known` pattern for this layout and its analysis are used again if K and P have that pattern."""
        KKTSolver.__init__(self, K.shape, layout)
        values = None
        if known is not None:
            self.pattern, analysis = known
            self.follow(self.pattern.layout)
            values = self.pattern.values_for(K, P)
        if values is None:
            self.pattern = KKTPattern(K, P, layout)
            values, analysis = self.pattern.values, analyse(self.pattern.graph, thorough=False)
        if analysis.elimination is None:
            analysis = Analysis.of(eliminate(self.pattern.graph))
        if analysis.elimination.graph is not self.pattern.graph:  # type: ignore[union-attr]
            raise ValueError("The analysis is that of another pattern.")
        self.ldl, self.side = LDL(analysis.symbolic_factor), self.pattern.graph.side
        #: The entries of P and K in the triangle.
        self.constant = self.hold(values, self.ldl.symbolic.entries)
        self.work, self.block_values = self.new_vector(self.side), self.new_vector(self.pattern.largest_block)

    def refactor(self, h: Vector, e: Vector, scaling: Scaling) -> bool:
        self.follow(scaling)
        diagonal, size = self.work, self.n + self.m
        copy(h, diagonal, self.n)
        for i in range(self.m):
            diagonal[self.n + i] = -e[i]
        self.ldl.load(self.constant)
        places = self.pattern.places + size
        for k in range(count(scaling.blocks)):
            places += self._add_block(cython.cast(ScaledBlock, item(scaling.blocks, k)), places)
        for i in range(size):
            if self.pattern.is_scaled[i]:
                diagonal[i] = 0.0
        self.ldl.add(self.pattern.places, diagonal, size)
        return self.ldl.decompose()

    def _add_block(self, block: ScaledBlock, places: Positions) -> Size:
        """Adds T'HT on x, or -T^-1 E T^-T on the rows, and returns its number of entries. `work` holds (h, -e)."""
        values, entries = self.block_values, block.map.entries
        block.gram_into(values, block.start >= self.n)
        for group in range(block.map.groups):
            weight = self.work[block.places[group * block.map.size]]
            for k in range(group * entries, (group + 1) * entries):
                values[k] *= weight
        self.ldl.add(places, values, entries * block.map.groups)
        return entries * block.map.groups

    def solve_in_place(self, right: Vector) -> Void:
        size = self.n + self.m
        self._transform(right, ADJOINT, INVERSE)
        if self.side == size:
            self.solve_unscaled(right)
        else:  # The right side of the auxiliary nodes is zero.
            copy(right, self.work, size)
            clear(self.work + size, self.side - size)
            self.solve_unscaled(self.work)
            copy(self.work, right, size)
        self._transform(right, APPLY, INVERSE_ADJOINT)

    def solve_unscaled(self, right: Vector) -> Void:
        self.ldl.solve_in_place(right)

    def _transform(self, u: Vector, on_x: Mode, on_rows: Mode) -> Void:
        for k in range(count(self.scaling.blocks)):
            is_on_x: bool = cython.cast(ScaledBlock, item(self.scaling.blocks, k)).start < self.n
            cython.cast(ScaledBlock, item(self.scaling.blocks, k)).transform(u, on_x if is_on_x else on_rows)
