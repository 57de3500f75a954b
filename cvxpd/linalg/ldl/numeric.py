"""Numeric LDL' without pivoting, and the triangular solves.

L is unit lower triangular, and D is kept apart as `pivots`. `symbolic.py` splits L into simplicial columns, which come
first, and supernodes, each a dense array stored by columns within `values`.

The simplicial columns are right-looking: each subtracts its outer product from the later columns at once. Their
entries are then kept as triplets, which the solves run through without a branch. The supernodes are left-looking, as
in Ng and Peyton's method: each gathers the updates of its descendants by matrix products, and is then factored densely.

Kernels take only vectors. So a dense matrix is a slice that starts at its first entry, with a `height` or a `step`
from one column to the next, as in BLAS. Indices are cast to unsigned to spare the compiled code a test for negative
ones.
"""

import numpy as np

from cvxpd.kernels.helpers import subtract_product
from cvxpd.kernels.kernel import loops
from cvxpd.kernels.types import Integers, Marks, Positions
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.ldl.etree import inverse
from cvxpd.linalg.ldl.symbolic import MAX_WIDTH, SymbolicFactor

#: The number of multiplications from which a call to BLAS is quicker than plain loops.
LARGE_PRODUCT = 600
#: A supernode is factored in blocks of this many columns. Wider ones make fewer BLAS calls, but leave more to loops.
BLOCK_WIDTH = 8
#: From this length, a run of consecutive rows is quicker to add to as a vector than through its indices.
LONG_RUN = 8


class Supernodal:
    """The storage for the factors of one pattern. Its arguments' lengths are checked by `LDL`."""

    def __init__(self, symbolic: SymbolicFactor) -> None:
        self._symbolic = symbolic
        supernodes, simplicial, side = symbolic.supernodes, symbolic.simplicial, symbolic.order.size
        heights, widths = np.diff(supernodes.pointers), np.diff(supernodes.starts)
        self._values = np.empty(supernodes.offsets[-1])
        self._pivots = np.empty(side)
        self._x = np.empty(side)
        self._buffer = np.empty((int(heights.max()) + MAX_WIDTH) * int(widths.max()) + MAX_WIDTH**2)

        below_diagonal = np.ones(supernodes.pointers[simplicial], bool)
        below_diagonal[supernodes.pointers[:simplicial]] = False
        rows = supernodes.rows[: below_diagonal.size][below_diagonal]
        columns = np.repeat(np.arange(simplicial, dtype=np.uint32), heights[:simplicial] - 1)
        self._entries = np.empty(columns.size)
        #: The simplicial columns of L, below the diagonal.
        self._triplets = self._entries, rows, columns

    def factor(self, data: Array) -> Array:
        """Returns the pivots. After one that is zero, the factor is of no use."""
        _, supernodes, simplicial, entry_targets, update_targets = self._symbolic
        values, pivots = self._values, self._pivots
        _factor_simplicial(
            values, data, entry_targets, supernodes.pointers, update_targets, simplicial, pivots, self._entries
        )
        list_head, list_next, rows_done = np.full((3, supernodes.starts.size), -1)
        local_row, relative = np.empty((2, pivots.size), np.uint32)
        lists = list_head, list_next, rows_done
        _factor_supernodes(values, pivots, *supernodes, simplicial, *lists, local_row, relative, self._buffer)
        return pivots

    def solve(self, b: Array) -> Array:
        order, (starts, pointers, offsets, rows, _), simplicial, _, _ = self._symbolic
        factor = self._values, self._pivots, starts, pointers, offsets, rows, simplicial, *self._triplets
        solution = np.empty(b.size)
        _solve(*factor, order, b, solution, self._x, self._buffer)
        return solution

    def forward_solve(self, rows: Array, nodes: Array) -> tuple[Array, Array]:
        """L^-1 B and the pivots, where B is zero but for these rows, at these nodes. All columns must be simplicial.

        Rows of L^-1 B that are structurally zero are left unset, and get an infinite pivot.
        """
        side, width = self._pivots.size, rows.shape[1]
        solution, is_set = np.empty((side, width)), np.zeros(side, bool)
        places = inverse(self._symbolic.order)[nodes]
        solution[places] = rows
        is_set[places] = True
        _forward_many(*self._triplets, width, solution.ravel(), is_set)
        return solution, np.where(is_set, self._pivots, np.inf)


@loops()
def _factor_simplicial(
    values: Array,
    data: Array,
    entry_targets: Integers,
    pointers: Positions,
    update_targets: Positions,
    simplicial: int,
    pivots: Array,
    entries: Array,
) -> None:
    """Scatter the matrix into `values`, and eliminate the simplicial columns, whose part of L goes to `entries`.

    These columns come first and have width one, so that `pointers` indexes their values as well as their rows.
    """
    for place in range(values.size):
        values[place] = 0.0
    for entry in range(data.size):
        values[np.uint64(entry_targets[entry])] = data[entry]
    update, stored = np.uint64(0), np.uint64(0)
    for column in range(simplicial):
        pivots[column] = values[pointers[column]]
        reciprocal = 1 / pivots[column]
        end = pointers[column + 1]
        for j in range(pointers[column] + 1, end):
            entries[stored] = multiplier = values[j] * reciprocal
            stored += np.uint64(1)
            for i in range(j, end):
                values[update_targets[update]] -= multiplier * values[i]
                update += np.uint64(1)


@loops()
def _factor_supernodes(
    values: Array,
    pivots: Array,
    starts: Positions,
    pointers: Positions,
    offsets: Integers,
    rows: Positions,
    supernode_of: Positions,
    simplicial: int,
    list_head: Integers,
    list_next: Integers,
    rows_done: Integers,
    local_row: Positions,
    relative: Positions,
    buffer: Array,
) -> None:
    """The left-looking loop: apply each descendant's update to a supernode, and then factor it.

    A factored supernode is in the linked list of the next supernode that it updates, and its first `rows_done` rows
    have had their turn. `local_row` maps a row of L to its place in the target, and `relative` does so for the source's
    rows.
    """
    for target in range(simplicial, starts.size - 1):
        start, stop = np.int64(starts[target]), np.int64(starts[target + 1])
        target_rows = rows[pointers[target] : pointers[target + 1]]
        target_values = values[offsets[target] :]
        for i in range(target_rows.size):
            local_row[target_rows[i]] = i

        source = list_head[target]
        while source >= 0:
            next_source = list_next[source]
            first = rows_done[source]
            source_rows = rows[pointers[source] + first : pointers[source + 1]]
            count = 0  # How many of these rows are columns of the target.
            while count < source_rows.size and source_rows[count] < stop:
                count += 1
            for i in range(source_rows.size):
                relative[i] = local_row[source_rows[i]]
            _update(
                target_values,
                target_rows.size,
                relative[: source_rows.size],
                count,
                values[offsets[source] + first :],
                first + source_rows.size,
                pivots[starts[source] : starts[source + 1]],
                buffer,
            )
            if count < source_rows.size:
                rows_done[source] = first + count
                _push(list_head, list_next, supernode_of[source_rows[count]], source)
            source = next_source

        _factor_dense(target_values, target_rows.size, pivots[start:stop], buffer)
        if stop - start < target_rows.size:
            rows_done[target] = stop - start
            _push(list_head, list_next, supernode_of[target_rows[stop - start]], target)


def _push(list_head: Integers, list_next: Integers, target: int, source: int) -> None:
    """Put the source at the front of the target's list."""
    list_next[source] = list_head[target]
    list_head[target] = source


def _update(
    target: Array,
    target_height: int,
    relative: Positions,
    count: int,
    source: Array,
    source_height: int,
    pivots: Array,
    buffer: Array,
) -> None:
    """Subtract S D S[:count]' from the target. Row i of the source S belongs to its row or column `relative[i]`."""
    length, width = relative.size, pivots.size
    run = length - 1  # From here on the relative indices are consecutive, as those of a dense border are.
    while run > 0 and relative[run - 1] + 1 == relative[run]:
        run -= 1
    if width == 1:
        for j in range(count):
            _scatter_add(target[relative[j] * target_height :], relative, j, run, -source[j] * pivots[0], source)
        return
    scaled = _times_pivots(source, source_height, count, pivots, buffer)
    if not run:  # The update is one block of the target, and needs no scatter.
        corner = target[relative[0] * (target_height + 1) :]
        _subtract(corner, target_height, 1.0, source, source_height, scaled, length, count, width)
        return
    product = buffer[count * width :]
    _subtract(product, length, 0.0, source, source_height, scaled, length, count, width)
    for j in range(count):
        _scatter_add(target[relative[j] * target_height :], relative, j, run, 1.0, product[j * length :])


def _scatter_add(y: Array, places: Positions, first: int, run: int, factor: float, x: Array) -> None:
    """y[places[i]] += factor * x[i] for i >= first. The places from `run` on are consecutive."""
    run = max(run, first) if places.size - max(run, first) >= LONG_RUN else places.size
    for i in range(first, run):
        y[places[np.uint64(i)]] += factor * x[np.uint64(i)]
    if run < places.size:
        _axpy(y[places[run] : places[run] + places.size - run], factor, x[run:])


def _factor_dense(supernode: Array, height: int, pivots: Array, buffer: Array) -> None:
    """Blocked left-looking LDL' of a supernode that has had all its updates, with the rows below its diagonal block."""
    for block in range((pivots.size + BLOCK_WIDTH - 1) // BLOCK_WIDTH):
        first, stop = BLOCK_WIDTH * block, min(BLOCK_WIDTH * (block + 1), pivots.size)
        if first:
            left, corner = supernode[first:], supernode[first * (height + 1) :]
            scaled = _times_pivots(left, height, stop - first, pivots[:first], buffer)
            _subtract(corner, height, 1.0, left, height, scaled, height - first, stop - first, first)
        for j in range(first, stop):
            column = supernode[j * (height + 1) : (j + 1) * height]
            for k in range(first, j):
                earlier = supernode[k * height + j :]
                _axpy(column, -earlier[0] * pivots[k], earlier)
            pivots[j] = column[0]
            reciprocal = 1 / column[0]
            for i in range(column.size):
                column[i] *= reciprocal


def _times_pivots(matrix: Array, height: int, count: int, pivots: Array, buffer: Array) -> Array:
    """The first `count` rows of matrix @ diag(pivots), packed at the start of the buffer."""
    for k in range(pivots.size):
        column, scaled = matrix[k * height :], buffer[k * count :]
        for j in range(count):
            scaled[j] = column[j] * pivots[k]
    return buffer


def _subtract(c: Array, c_step: int, beta: float, a: Array, a_step: int, b: Array, m: int, n: int, k: int) -> None:
    """C <- beta C - A B', where beta is 0 or 1, A is m by k, and B is n by k and packed."""
    if m * n * k > LARGE_PRODUCT:
        subtract_product(c, c_step, beta, a, a_step, b, n, m, n, k)
        return
    for j in range(n):
        column = c[j * c_step : j * c_step + m]
        if not beta:
            for i in range(m):
                column[i] = 0.0
        for p in range(k):
            _axpy(column, -b[p * n + j], a[p * a_step :])


def _axpy(y: Array, factor: float, x: Array) -> None:
    """y += factor * x, over the length of y."""
    for i in range(y.size):
        y[i] += factor * x[i]


@loops()
def _solve(
    values: Array,
    pivots: Array,
    starts: Positions,
    pointers: Positions,
    offsets: Integers,
    rows: Positions,
    simplicial: int,
    entries: Array,
    entry_rows: Positions,
    entry_columns: Positions,
    order: Positions,
    b: Array,
    solution: Array,
    x: Array,
    gathered: Array,
) -> None:
    """Permute b, solve with L, D and L' in turn, and permute back. Each supernode gathers its part of x first."""
    for j in range(x.size):
        x[j] = b[order[j]]

    for k in range(entries.size):
        x[entry_rows[k]] -= entries[k] * x[entry_columns[k]]
    for supernode in range(simplicial, starts.size - 1):
        indices = rows[pointers[supernode] : pointers[supernode + 1]]
        width = np.int64(starts[supernode + 1] - starts[supernode])
        for i in range(indices.size):
            gathered[i] = x[indices[i]]
        _forward(values[offsets[supernode] :], width, gathered[: indices.size])
        for i in range(indices.size):
            x[indices[i]] = gathered[i]

    for j in range(x.size):
        x[j] /= pivots[j]

    for supernode in range(starts.size - 2, simplicial - 1, -1):
        indices = rows[pointers[supernode] : pointers[supernode + 1]]
        width = np.int64(starts[supernode + 1] - starts[supernode])
        for i in range(indices.size):
            gathered[i] = x[indices[i]]
        _backward(values[offsets[supernode] :], width, gathered[: indices.size])
        for j in range(width):
            x[indices[j]] = gathered[j]
    for done in range(entries.size):
        last = np.uint64(entries.size - 1 - done)
        x[entry_columns[last]] -= entries[last] * x[entry_rows[last]]

    for j in range(x.size):
        solution[order[j]] = x[j]


@loops()
def _forward_many(
    entries: Array, entry_rows: Positions, entry_columns: Positions, width: int, matrix: Array, is_set: Marks
) -> None:
    """Forward substitution by the simplicial columns on a matrix in C order. A row that is not set counts as zero."""
    for k in range(entries.size):
        if is_set[entry_columns[k]]:
            row = matrix[entry_rows[k] * width : (entry_rows[k] + 1) * width]
            if not is_set[entry_rows[k]]:
                row[:] = 0.0
                is_set[entry_rows[k]] = True
            _axpy(row, -entries[k], matrix[entry_columns[k] * width :])


def _forward(supernode: Array, width: np.int64, x: Array) -> None:
    """Forward substitution by one supernode. Four columns go together, so that x is passed over a quarter as often."""
    height = x.size
    for group in range(width // 4):
        j = 4 * group
        a, b, c, d = _four_columns(supernode, height, j)
        p = x[j]
        q = x[j + 1] - a[1] * p
        r = x[j + 2] - a[2] * p - b[2] * q
        s = x[j + 3] - a[3] * p - b[3] * q - c[3] * r
        x[j + 1], x[j + 2], x[j + 3] = q, r, s
        rest = x[j + 4 :]
        for i in range(rest.size):
            rest[i] -= a[i + 4] * p + b[i + 4] * q + c[i + 4] * r + d[i + 4] * s
    for j in range(width - width % 4, width):
        _axpy(x[j + 1 :], -x[j], supernode[j * (height + 1) + 1 :])


def _backward(supernode: Array, width: np.int64, x: Array) -> None:
    """Back substitution by the transpose of one supernode, likewise four columns at a time."""
    height = x.size
    for j in range(width - 1, width - width % 4 - 1, -1):
        known, column = x[j + 1 :], supernode[j * (height + 1) + 1 :]
        p = 0.0
        for i in range(known.size):
            p += column[i] * known[i]
        x[j] -= p
    for group in range(width // 4 - 1, -1, -1):
        j = 4 * group
        a, b, c, d = _four_columns(supernode, height, j)
        known = x[j + 4 :]
        p = q = r = s = 0.0
        for i in range(known.size):
            p += a[i + 4] * known[i]
            q += b[i + 4] * known[i]
            r += c[i + 4] * known[i]
            s += d[i + 4] * known[i]
        x[j + 3] = s = x[j + 3] - s
        x[j + 2] = r = x[j + 2] - r - c[3] * s
        x[j + 1] = q = x[j + 1] - q - b[2] * r - b[3] * s
        x[j] -= p + a[1] * q + a[2] * r + a[3] * s


def _four_columns(supernode: Array, height: int, j: int) -> tuple[Array, Array, Array, Array]:
    """Columns j to j + 3, each from row j down."""
    corner = supernode[j * (height + 1) :]
    return corner, corner[height:], corner[2 * height :], corner[3 * height :]
