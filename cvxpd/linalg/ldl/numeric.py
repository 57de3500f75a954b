"""Numeric LDL' without pivoting, and the triangular solves.

L is unit lower triangular, and D is kept apart as `pivots`. `symbolic.py` splits L into simplicial columns, which come
first, and supernodes, each a dense array stored by columns within `values`.

The simplicial columns are right-looking: each subtracts its outer product from the later columns at once. Their
entries are then kept as triplets, which the solves run through without a branch. The supernodes are left-looking, as
in Ng and Peyton's method: each gathers the updates of its descendants by matrix products, and is then factored densely.

A dense matrix is a pointer to its first entry, with a `height` or a `step` from one column to the next, as in BLAS.
"""

import cython
import numpy as np
from cython.cimports.cpython.exc import PyErr_CheckSignals
from cython.cimports.cvxpd.core.c import Marks, Positions, Size, Vector, Vectorised, Void
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data
from cython.cimports.cvxpd.core.vectors import add_multiple, clear
from cython.cimports.cvxpd.linalg.ldl.blas import subtract_product
from cython.cimports.cvxpd.linalg.ldl.graph import new_positions
from cython.cimports.libc.math import isfinite

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.ldl.symbolic import SymbolicFactor

#: The number of multiplications from which a call to BLAS is quicker than plain loops.
LARGE_PRODUCT = 600
#: A supernode is factored in blocks of this many columns. Wider ones make fewer BLAS calls, but leave more to loops.
BLOCK_WIDTH = 8
#: From this length, a run of consecutive rows is quicker to add to as a vector than through its indices.
LONG_RUN = cython.declare(Size, 8)
#: A factorisation looks for Ctrl-C after about so many multiplications, which take a tenth of a second or two.
UNINTERRUPTED = cython.declare(cython.double, 3e9)


class LDL(Storage):
    """Factors matrices of one pattern, and solves with the latest. A pivot may have either sign."""

    def __init__(self, symbolic: SymbolicFactor) -> None:
        self.symbolic = symbolic
        self.large_product, self.block_width = LARGE_PRODUCT, BLOCK_WIDTH
        side, supernodes = symbolic.side, symbolic.supernodes
        self.values, self.pivots = self.new_vector(symbolic.offsets[supernodes]), self.new_vector(side)
        #: The simplicial columns of L, below the diagonal.
        self.triplet_values = self.new_vector(symbolic.triplets)
        self.x = self.new_vector(side)
        self.buffer = self.new_vector((symbolic.highest + symbolic.widest) * symbolic.widest)
        self.list_head, self.list_next = new_positions(self, supernodes), new_positions(self, supernodes)
        self.rows_done = new_positions(self, supernodes)
        self.local_row, self.relative = new_positions(self, side), new_positions(self, symbolic.highest)

    def factor(self, values: Array) -> None:
        """Takes the values of the upper triangle. Raises LinAlgError if a pivot is zero or not finite."""
        values = as_doubles(values)
        self.load(data(values, self.symbolic.entries))
        if not self.decompose():
            raise np.linalg.LinAlgError("a pivot is zero or not finite")

    def solve(self, b: Array) -> Array:
        b = as_doubles(b)
        solution = copied(data(b, self.symbolic.side), self.symbolic.side)
        self.solve_in_place(data(solution, self.symbolic.side))
        return solution

    def load(self, data: Vector) -> None:
        """Starts a new matrix, with these values in its upper triangle."""
        clear(self.values, self.symbolic.offsets[self.symbolic.supernodes])
        for entry in range(self.symbolic.entries):
            self.values[self.symbolic.entry_targets[entry]] = data[entry]

    def add(self, entries: Positions, data: Vector, count: Size) -> None:
        """Adds to some entries of the matrix that has been loaded."""
        for k in range(count):
            self.values[self.symbolic.entry_targets[entries[k]]] += data[k]

    def decompose(self) -> bool:
        """Factors the matrix that has been loaded. False if a pivot is zero or not finite."""
        _factor_simplicial(self.symbolic, self.values, self.pivots, self.triplet_values)
        self._factor_supernodes()
        for j in range(self.symbolic.side):  # noqa: SIM110
            if self.pivots[j] == 0 or not isfinite(self.pivots[j]):
                return False
        return True

    def _factor_supernodes(self) -> Void:
        """The left-looking loop: apply each descendant's update to a supernode, and then factor it.

        A factored supernode is in the linked list of the next supernode that it updates, and its first `rows_done` rows
        have had their turn. `local_row` maps a row of L to its place in the target.
        """
        starts, pointers = self.symbolic.starts, self.symbolic.pointers
        for target in range(self.symbolic.simplicial, self.symbolic.supernodes):
            self.list_head[target] = -1
        work = 0.0
        for target in range(self.symbolic.simplicial, self.symbolic.supernodes):
            width, height = starts[target + 1] - starts[target], pointers[target + 1] - pointers[target]
            for i in range(height):
                self.local_row[self.symbolic.rows[pointers[target] + i]] = i
            source = self.list_head[target]
            while source >= 0:
                next_source = self.list_next[source]
                work += self._update(target, source)
                source = next_source
            self._factor_dense(self.values + self.symbolic.offsets[target], height, width, self.pivots + starts[target])
            self._pass_on(target, width)
            if work > UNINTERRUPTED:
                work = 0.0
                check_signals()

    def _pass_on(self, source: Size, rows_done: Size) -> None:
        """Puts a supernode at the front of the list of the one that holds its next row, if it has any."""
        place = self.symbolic.pointers[source] + rows_done
        if place < self.symbolic.pointers[source + 1]:
            target = self.symbolic.supernode_of[self.symbolic.rows[place]]
            self.rows_done[source], self.list_next[source] = rows_done, self.list_head[target]
            self.list_head[target] = source

    def _update(self, target: Size, source: Size) -> Size:
        """Subtracts S D S[:count]' from the target, passes the source on, and returns the number of multiplications.

        S is the source from its next row down, and `count` of those rows are columns of the target. Row i of S belongs
        to the target's row or column `relative[i]`.
        """
        starts, pointers, relative = self.symbolic.starts, self.symbolic.pointers, self.relative
        target_height: Size = pointers[target + 1] - pointers[target]
        height: Size = pointers[source + 1] - pointers[source]
        width: Size = starts[source + 1] - starts[source]
        first = self.rows_done[source]
        rows, length = self.symbolic.rows + pointers[source] + first, height - first
        count: Size = 0
        while count < length and rows[count] < starts[target + 1]:
            count += 1
        for i in range(length):
            relative[i] = self.local_row[rows[i]]
        run = length - 1  # From here on the relative indices are consecutive, as those of a dense border are.
        while run > 0 and relative[run - 1] + 1 == relative[run]:
            run -= 1

        T, S = self.values + self.symbolic.offsets[target], self.values + self.symbolic.offsets[source] + first
        scaled, product = self.buffer, self.buffer + count * width
        _times_pivots(S, height, count, width, self.pivots + starts[source], scaled)
        if width == 1:
            for j in range(count):
                _scatter_add(T + relative[j] * target_height, relative, j, run, length, -scaled[j], S)
        elif not run:  # The update is one block of the target, and needs no scatter.
            corner = T + relative[0] * (target_height + 1)
            self._subtract(corner, target_height, 1.0, S, height, scaled, length, count, width)
        else:
            self._subtract(product, length, 0.0, S, height, scaled, length, count, width)
            for j in range(count):
                _scatter_add(T + relative[j] * target_height, relative, j, run, length, 1.0, product + j * length)
        self._pass_on(source, first + count)
        return length * count * width

    def _factor_dense(self, supernode: Vector, height: Size, width: Size, pivots: Vector) -> None:
        """Blocked left-looking LDL' of a supernode that has had all its updates, with the rows below its top block."""
        first: Size = 0
        while first < width:
            count = min(self.block_width, width - first)
            left, corner = supernode + first, supernode + first * (height + 1)
            if first:
                _times_pivots(left, height, count, first, pivots, self.buffer)
                self._subtract(corner, height, 1.0, left, height, self.buffer, height - first, count, first)
            _factor_block(corner, height, height - first, count, pivots + first)
            first += count

    def _subtract(
        self, c: Vector, c_step: Size, beta: float, a: Vector, a_step: Size, b: Vector, m: Size, n: Size, k: Size
    ) -> None:
        """C <- beta C - A B', where beta is 0 or 1, A is m by k, and B is n by k and packed."""
        if m * n * k > self.large_product:
            subtract_product(c, c_step, beta, a, a_step, b, n, m, n, k)
        else:
            _subtract_by_loops(c, c_step, beta, a, a_step, b, m, n, k)

    def solve_in_place(self, b: Vector) -> None:
        """Permutes b, solves with L, D and L' in turn, and permutes back."""
        x, order = self.x, self.symbolic.order
        for j in range(self.symbolic.side):
            x[j] = b[order[j]]
        _forward(self.symbolic, self.values, self.triplet_values, x, self.buffer)
        _backward(self.symbolic, self.values, self.triplet_values, self.pivots, x, self.buffer)
        for j in range(self.symbolic.side):
            b[order[j]] = x[j]

    def forward_many(self, matrix: Vector, width: Size, is_set: Marks) -> None:
        """Forward substitution by the simplicial columns on a matrix in C order, whose unset rows count as zero."""
        for k in range(self.symbolic.triplets):
            row, column = self.symbolic.triplet_rows[k], self.symbolic.triplet_columns[k]
            if is_set[column]:
                if not is_set[row]:
                    clear(matrix + row * width, width)
                    is_set[row] = True
                add_multiple(-self.triplet_values[k], matrix + column * width, matrix + row * width, width)


def check_signals() -> Void:
    """Raises what a signal's handler raises, such as KeyboardInterrupt."""
    with cython.gil:
        PyErr_CheckSignals()


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _factor_simplicial(symbolic: SymbolicFactor, values: Vector, pivots: Vector, triplet_values: Vector) -> cython.void:
    """These columns come first and have width one, so that `pointers` indexes their values as well as their rows."""
    targets = symbolic.update_targets
    for column in range(symbolic.simplicial):
        start: Size = symbolic.pointers[column]
        end: Size = symbolic.pointers[column + 1]
        pivots[column] = values[start]
        reciprocal = 1 / values[start]
        for j in range(start + 1, end):
            multiplier = values[j] * reciprocal
            triplet_values[j - column - 1] = multiplier
            for i in range(j, end):
                values[targets[0]] -= multiplier * values[i]
                targets += 1


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _factor_block(corner: Vector, step: Size, height: Size, width: Size, pivots: Vector) -> Vectorised:
    """Left-looking LDL' of a few columns, one at a time."""
    for j in range(width):
        column = corner + j * step
        for k in range(j):
            earlier = corner + k * step
            factor = earlier[j] * pivots[k]
            for i in range(j, height):
                column[i] -= factor * earlier[i]
        pivots[j] = column[j]
        reciprocal = 1 / column[j]
        for i in range(j, height):
            column[i] *= reciprocal


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _times_pivots(matrix: Vector, step: Size, count: Size, width: Size, pivots: Vector, scaled: Vector) -> Vectorised:
    """The first `count` rows of matrix @ diag(pivots), packed."""
    for k in range(width):
        pivot = pivots[k]
        for j in range(count):
            scaled[k * count + j] = matrix[k * step + j] * pivot


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _scatter_add(
    y: Vector, places: Positions, first: Size, run: Size, length: Size, factor: float, x: Vector
) -> Vectorised:
    """y[places[i]] += factor * x[i] for first <= i < length. The places from `run` on are consecutive."""
    run = max(run, first) if length - max(run, first) >= LONG_RUN else length
    for i in range(first, run):
        y[places[i]] += factor * x[i]
    if run < length:
        shift = places[run] - run
        for i in range(run, length):
            y[shift + i] += factor * x[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _subtract_by_loops(
    c: Vector, c_step: Size, beta: float, a: Vector, a_step: Size, b: Vector, m: Size, n: Size, k: Size
) -> Vectorised:
    for j in range(n):
        column = c + j * c_step
        if not beta:
            for i in range(m):
                column[i] = 0.0
        for p in range(k):
            factor = b[p * n + j]
            for i in range(m):
                column[i] -= factor * a[p * a_step + i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _forward(symbolic: SymbolicFactor, values: Vector, triplet_values: Vector, x: Vector, part: Vector) -> Vectorised:
    """x <- L^-1 x. Each supernode gathers its part of x first."""
    triplet_rows, triplet_columns = symbolic.triplet_rows, symbolic.triplet_columns
    for k in range(symbolic.triplets):
        x[triplet_rows[k]] -= triplet_values[k] * x[triplet_columns[k]]
    for supernode in range(symbolic.simplicial, symbolic.supernodes):
        rows, L = symbolic.rows + symbolic.pointers[supernode], values + symbolic.offsets[supernode]
        height: Size = symbolic.pointers[supernode + 1] - symbolic.pointers[supernode]
        width: Size = symbolic.starts[supernode + 1] - symbolic.starts[supernode]
        for i in range(height):
            part[i] = x[rows[i]]
        for j in range(0, width - 3, 4):  # Four columns go together, so that x is passed over a quarter as often.
            a, b, c, d = L + j * height, L + (j + 1) * height, L + (j + 2) * height, L + (j + 3) * height
            p = part[j]
            q = part[j + 1] - a[j + 1] * p
            r = part[j + 2] - a[j + 2] * p - b[j + 2] * q
            s = part[j + 3] - a[j + 3] * p - b[j + 3] * q - c[j + 3] * r
            part[j + 1], part[j + 2], part[j + 3] = q, r, s
            for i in range(j + 4, height):
                part[i] -= a[i] * p + b[i] * q + c[i] * r + d[i] * s
        for j in range(width - width % 4, width):
            a, p = L + j * height, part[j]
            for i in range(j + 1, height):
                part[i] -= a[i] * p
        for i in range(height):
            x[rows[i]] = part[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _backward(
    symbolic: SymbolicFactor, values: Vector, triplet_values: Vector, pivots: Vector, x: Vector, part: Vector
) -> Vectorised:
    """x <- L^-T D^-1 x, likewise four columns at a time."""
    for j in range(symbolic.side):
        x[j] /= pivots[j]
    for supernode in range(symbolic.supernodes - 1, symbolic.simplicial - 1, -1):
        rows, L = symbolic.rows + symbolic.pointers[supernode], values + symbolic.offsets[supernode]
        height: Size = symbolic.pointers[supernode + 1] - symbolic.pointers[supernode]
        width: Size = symbolic.starts[supernode + 1] - symbolic.starts[supernode]
        for i in range(height):
            part[i] = x[rows[i]]
        for j in range(width - 1, width - width % 4 - 1, -1):
            a, p = L + j * height, 0.0
            for i in range(j + 1, height):
                p += a[i] * part[i]
            part[j] -= p
        for j in range(width - width % 4 - 4, -1, -4):
            a, b, c, d = L + j * height, L + (j + 1) * height, L + (j + 2) * height, L + (j + 3) * height
            p = q = r = s = 0.0
            for i in range(j + 4, height):
                p += a[i] * part[i]
                q += b[i] * part[i]
                r += c[i] * part[i]
                s += d[i] * part[i]
            s = part[j + 3] - s
            r = part[j + 2] - r - c[j + 3] * s
            q = part[j + 1] - q - b[j + 2] * r - b[j + 3] * s
            p = part[j] - p - a[j + 1] * q - a[j + 2] * r - a[j + 3] * s
            part[j], part[j + 1], part[j + 2], part[j + 3] = p, q, r, s
        for j in range(width):
            x[rows[j]] = part[j]
    triplet_rows, triplet_columns = symbolic.triplet_rows, symbolic.triplet_columns
    for k in range(symbolic.triplets - 1, -1, -1):
        x[triplet_columns[k]] -= triplet_values[k] * x[triplet_rows[k]]
