"""Left-looking supernodal LDL' without pivoting, for factors with heavy fill.

The columns are cut into panels. A panel is a dense array in row-major order, with a row for each of its own columns
and then for each row below in which any of them has an entry. Large products go to BLAS, and the rest to Numba.
Its inner loops index with unsigned integers, which spares the test for a negative index.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.elimination import Elimination, inverse, permuted
from cvxpd.linalg.jit import compiled_above
from cvxpd.linalg.threads import threads_for

#: Wider panels make faster products, but their diagonal blocks are factored without BLAS.
WIDEST = 128
#: Columns with fewer entries are panels of their own: merging them would save less than the search costs.
SHORT = 12
#: The share of a panel that may be stored zeros. These add arithmetic, but make panels fewer and wider.
PADDING = 0.2
#: The multiplications in an update, and the entries of a panel in a solve, that repay calls to BLAS from Python.
LARGE_UPDATE, LARGE_PANEL = 8000, 15_000
#: Nanoseconds for an operation in a product of panels.
OPERATION_COST = 0.03


@dataclass(frozen=True)
class Panels:
    """An order of the nodes, cut into runs."""

    order: Array
    widths: Array
    #: Upper bounds, which are nearly always attained.
    heights: Array

    @classmethod
    def of(cls, elimination: Elimination) -> "Panels":
        """Merge a column into the panel before it if it is that panel's parent or sibling, and few zeros come of it."""
        counts, parent, side = elimination.counts, elimination.parent, elimination.order.size
        # Subtrees of short columns go first, where they cannot come between columns that would merge.
        tall = _with_ancestors(counts >= SHORT, parent)
        columns, count_of = np.flatnonzero(tall), [*counts.tolist(), 0.0]
        widths: list[int] = []
        heights: list[float] = []
        entries, above = 0.0, -1
        for column, own_parent in zip(columns.tolist(), parent[columns].tolist()):
            count = count_of[column]
            entries += count + 1
            if above in (column, own_parent) and above < side and widths[-1] < WIDEST:
                width, below = widths[-1] + 1, count if above == column else count_of[above] + 1
                if entries >= (1 - PADDING) * width * (below + (width + 1) / 2):
                    widths[-1], heights[-1], above = width, width + below, own_parent
                    continue
            widths.append(1)
            heights.append(count + 1)
            entries, above = count + 1, own_parent
        order = np.concatenate([elimination.order[~tall], elimination.order[tall]])
        return cls(order, np.r_[np.ones(side - columns.size), widths], np.r_[counts[~tall] + 1, heights])


def _with_ancestors(chosen: Array, parent: Array) -> Array:
    marked = [*chosen.tolist(), False]
    for node, above in enumerate(parent.tolist()):
        if marked[node]:
            marked[above] = True
    return np.array(marked[:-1])


class Layout(NamedTuple):
    """Panel p has the columns from `starts[p]`, the `rows` from `pointers[p]` and the values from `offsets[p]`."""

    starts: Array
    pointers: Array
    offsets: Array
    rows: Array


class Supernodal:
    """The values hold the unit triangle L, and D is kept apart."""

    def __init__(self, upper: Matrix, elimination: Elimination) -> None:
        panels = Panels.of(elimination)
        self._order, self._position = panels.order, inverse(panels.order)
        widths, pattern = panels.widths.astype(np.int64), permuted(upper, panels.order)
        owner, starts = np.repeat(np.arange(widths.size), widths), _running_sum(widths)
        room = _running_sum(panels.heights.astype(np.int64))
        rows, ends, slots = np.full(room[-1], -1), room[:-1].copy(), np.empty(upper.nnz, np.int64)
        indices, columns = pattern.indices.astype(np.int32, copy=False), pattern.indptr.astype(np.int64)
        _find_rows(indices, columns, owner, np.full(widths.size, -1), rows, ends, slots)
        heights, rows = ends - room[:-1], rows[rows >= 0]
        self._layout = layout = Layout(starts, _running_sum(heights), _running_sum(widths * heights), rows)
        bases = (layout.offsets[:-1] - room[:-1] * widths - starts[:-1])[owner] + np.arange(owner.size)
        self._slots = np.empty_like(slots)  # Where each entry of the matrix goes among the values.
        self._slots[pattern.data] = bases[indices] + slots * widths[owner][indices]
        self._values, self._pivots = np.empty(layout.offsets[-1]), np.empty(owner.size)
        self._tasks = _tasks(layout, owner)
        large = np.flatnonzero(self._tasks[:, 4])
        self._large_tasks = np.c_[large, self._tasks[large, :4]].tolist()
        self._large_panels: list[int] = np.flatnonzero(widths * heights > LARGE_PANEL).tolist()

    def _panel(self, panel: int) -> tuple[Array, slice]:
        """Its values and its columns."""
        starts, _, offsets, _ = self._layout
        columns = slice(starts[panel], starts[panel + 1])
        return self._values[offsets[panel] : offsets[panel + 1]].reshape(-1, columns.stop - columns.start), columns

    @np.errstate(all="ignore")
    def factor(self, data: Array) -> Array:
        """Returns the pivots. After one that is zero, the factor is of no use."""
        self._values[:] = 0
        self._values[self._slots] = data
        state = self._values, self._pivots, *self._layout, np.empty(self._pivots.size, np.int64), np.empty(WIDEST)
        done, product = 0, np.empty(0)
        for task, source, target, first, last in self._large_tasks:
            _run_tasks(*state, self._tasks, done, task + (source == target), product)
            (panel, columns), done = self._panel(source), task
            pivots, product = self._pivots[columns], np.empty(0)
            with threads_for(2 * OPERATION_COST * panel[first:].size * (last - first)):
                if source == target:
                    blas.dtrsm(1.0, panel[:last].T, panel[last:].T, trans_a=True, diag=True, overwrite_b=True)
                    panel[last:] /= pivots
                    done += 1
                    continue
                left, right, goal = (panel[first:last] * pivots).T, panel[first:].T, self._panel(target)[0]
                if goal.shape == (right.shape[1], left.shape[1]):
                    blas.dgemm(-1.0, left, right, 1.0, goal.T, trans_a=True, overwrite_c=True)
                else:
                    product = blas.dgemm(1.0, left, right, trans_a=True).ravel("F")
        _run_tasks(*state, self._tasks, done, len(self._tasks), product)
        return self._pivots

    def solve(self, b: Array) -> Array:
        x, (starts, pointers, _, rows), done = b[self._order].astype(float, copy=False), self._layout, 0
        for large in self._large_panels:
            _substitute(x, self._values, *self._layout, done, large, 1)
            (panel, columns), done = self._panel(large), large + 1
            width = panel.shape[1]
            x[columns] = blas.dtrsv(panel[:width].T, x[columns], trans=1, diag=True)
            x[rows[pointers[large] + width : pointers[done]]] -= panel[width:] @ x[columns]
        _substitute(x, self._values, *self._layout, done, starts.size - 1, 1)
        x /= self._pivots
        done = starts.size - 1
        for large in reversed(self._large_panels):
            _substitute(x, self._values, *self._layout, done - 1, large, -1)
            (panel, columns), done = self._panel(large), large
            width = panel.shape[1]
            known = x[rows[pointers[large] + width : pointers[large + 1]]] @ panel[width:]
            x[columns] = blas.dtrsv(panel[:width].T, x[columns] - known, diag=True)
        _substitute(x, self._values, *self._layout, done - 1, -1, -1)
        return x[self._position]


def _running_sum(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes)])


def _tasks(layout: Layout, owner: Array) -> Array:
    """Rows of (source, target, first, last, large), in the order in which they are to be done.

    The source panel's rows from first to last are columns of the target panel, which it therefore updates. A panel's
    last task has itself as the source, and factors it.
    """
    widths, heights = np.diff(layout.starts), np.diff(layout.pointers)
    sources, targets = np.repeat(np.arange(widths.size), heights), owner[layout.rows]
    begins = np.flatnonzero(np.diff(sources, prepend=-1) | np.diff(targets, prepend=-1))
    source, target, length = sources[begins], targets[begins], np.diff(begins, append=sources.size)
    first = begins - layout.pointers[source]
    large = (widths[source] - 1) * length * (heights[source] - first - length * (source == target)) > LARGE_UPDATE
    return np.stack([source, target, first, first + length, large], axis=1)[np.argsort(target, kind="stable")]


@compiled_above(0)
def _find_rows(
    indices: Array, columns: Array, owner: Array, parent: Array, rows: Array, ends: Array, slots: Array
) -> None:
    """Append each row to the panels on the paths from its entries up to its own. `slots` gets each entry's row."""
    for row in range(owner.size):
        own = owner[row]
        rows[ends[own]] = row
        ends[own] += 1
        for entry in range(columns[row], columns[row + 1]):
            panel = owner[indices[entry]]
            while rows[ends[panel] - 1] != row:
                rows[ends[panel]] = row
                ends[panel] += 1
                if parent[panel] < 0:
                    parent[panel] = own
                panel = parent[panel]
            slots[entry] = ends[owner[indices[entry]]] - 1


@compiled_above(0)
def _run_tasks(
    values: Array,
    pivots: Array,
    starts: Array,
    pointers: Array,
    offsets: Array,
    rows: Array,
    places: Array,
    scaled: Array,
    tasks: Array,
    begin: int,
    end: int,
    product: Array,
) -> None:
    """Do these tasks. A large update can only be the first, and has its `product` given, unless it is already made.

    Of a large panel, only the diagonal block is factored. The target's entry (i, j) is at `places[i] + j`, which is
    set as the panel before it is finished.
    """
    for task in range(begin, end):
        source, target, first, last = tasks[task, 0], tasks[task, 1], tasks[task, 2], tasks[task, 3]
        start, width, reach = starts[source], starts[source + 1] - starts[source], rows[pointers[source] + first :]
        panel, height = values[offsets[source] :], pointers[source + 1] - pointers[source]
        if source == target:
            for j in range(width):
                pivots[start + j] = pivot = panel[j * width + j]
                for i in range(j + 1, width if tasks[task, 4] else height):
                    row = panel[i * width + j + 1 :]
                    if i < width:
                        scaled[i - j - 1] = panel[i * width + j]
                    panel[i * width + j] = multiplier = panel[i * width + j] / pivot
                    for k in range(min(i, width - 1) - j):
                        row[k] -= multiplier * scaled[k]
            for i in range(pointers[target + 1], pointers[min(target + 2, pointers.size - 1)]):
                span = starts[target + 2] - starts[target + 1]
                places[rows[i]] = offsets[target + 1] + (i - pointers[target + 1]) * span - starts[target + 1]
        elif tasks[task, 4]:
            for i in range(product.size // (last - first)):
                place, row = places[reach[i]], product[i * (last - first) :]
                for j in range(last - first):
                    values[np.uint64(place + reach[j])] -= row[j]
        else:
            for k in range(width):
                for j in range(last - first):
                    scaled[j] = panel[(first + j) * width + k] * pivots[start + k]
                for i in range(first, height):
                    place, multiplier = places[reach[i - first]], panel[i * width + k]
                    for j in range(min(i + 1, last) - first):
                        values[np.uint64(place + reach[j])] -= multiplier * scaled[j]


@compiled_above(0)
def _substitute(
    x: Array,
    values: Array,
    starts: Array,
    pointers: Array,
    offsets: Array,
    rows: Array,
    begin: int,
    end: int,
    step: int,
) -> None:
    """Solve in place with these panels of L, or of L' if the step is backwards."""
    for panel in range(begin, end, step):
        start, width, height = starts[panel], starts[panel + 1] - starts[panel], pointers[panel + 1] - pointers[panel]
        for turn in range(1, height):
            i = turn if step > 0 else height - turn
            row, place = np.uint64(rows[np.uint64(pointers[panel] + i)]), offsets[panel] + i * width
            known = x[row]
            if step > 0:
                for k in range(min(i, width)):
                    known -= values[np.uint64(place + k)] * x[np.uint64(start + k)]
                x[row] = known
            else:
                for k in range(min(i, width)):
                    x[np.uint64(start + k)] -= values[np.uint64(place + k)] * known
