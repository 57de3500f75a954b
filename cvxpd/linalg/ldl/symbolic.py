"""Symbolic factorisation: the supernodes of L, their row indices, and where each value is stored.

L has two parts. First come the simplicial columns, which have few entries, as have all their descendants in the
elimination tree. They are factored one entry at a time. The other columns are merged into relaxed supernodes: runs of
columns that share one list of rows, at the price of some stored zeros, so that dense kernels apply.

A supernode is a dense array, stored by columns. It has a row for each of its columns, and then one for each row below
in which any of them has an entry. A simplicial column is stored as a supernode of width one.
"""

from typing import NamedTuple

import numpy as np

from cvxpd.kernels.kernel import loops
from cvxpd.kernels.types import Integers, Positions
from cvxpd.linalg.ldl.etree import Elimination, inverse
from cvxpd.linalg.validation import check_count

#: The most columns in a supernode. Wider ones make faster products, but waste more in their diagonal blocks.
MAX_WIDTH = 128
#: A simplicial column has fewer entries than this below the diagonal. The target of each of its updates is listed,
#: which saves a search but takes memory by the square of its length.
SIMPLICIAL_COUNT = 12
#: The share of a supernode that may be stored zeros, and a number of them besides. More make supernodes fewer and
#: wider, and add arithmetic.
PADDING, FREE_ZEROS = 0.15, 60


class Supernodes(NamedTuple):
    """Supernode s has the columns from `starts[s]`, the `rows` from `pointers[s]` and the values from `offsets[s]`.

    Each range ends where that of s + 1 begins.
    """

    starts: Positions
    pointers: Positions
    offsets: Integers
    rows: Positions
    #: The supernode that holds each column.
    supernode_of: Positions


class SymbolicFactor(NamedTuple):
    """All that the numeric factorisation needs to know of a pattern."""

    #: Column j of L is node `order[j]` of the matrix.
    order: Positions
    supernodes: Supernodes
    #: The number of simplicial columns. They are the first columns, and the first supernodes.
    simplicial: int
    #: For each entry of the matrix's upper triangle, its index among the values of L.
    entry_targets: Integers
    #: The same for each update that a simplicial column makes, in the order in which they are made.
    update_targets: Positions

    @classmethod
    def of(cls, elimination: Elimination) -> "SymbolicFactor":
        columns, simplicial = _simplicial_first(elimination)
        order, side = elimination.order[columns], columns.size
        widths, most_heights = _partition(elimination, columns, simplicial)
        starts = _running_sum(widths)
        supernode_of = np.repeat(np.arange(widths.size, dtype=np.uint32), widths)

        # Each supernode's rows are appended in a range of its largest possible height. `side` marks a place left empty.
        ranges = _running_sum(most_heights)
        check_count(ranges[-1], "row indices in a sparse factor")
        rows, ends = np.full(ranges[-1], side, np.uint32), ranges[:-1].copy()
        entry_targets, entry_columns = np.empty((2, (elimination.graph.entries.size + side) // 2), np.int64)
        graph, position, parent = elimination.graph, inverse(order), np.full(widths.size, -1)
        _find_rows(*graph, order, position, supernode_of, parent, rows, ends, entry_targets, entry_columns)
        heights = ends - ranges[:-1]
        offsets = _running_sum(widths * heights)
        pointers = _running_sum(heights).astype(np.uint32)
        supernodes = Supernodes(starts.astype(np.uint32), pointers, offsets, rows[rows < side], supernode_of)

        # So far a target is an index k into `rows`. In column j of supernode s, the value is at
        # offsets[s] + (j - starts[s]) heights[s] + (k - ranges[s]).
        shifts = offsets[:-1] - ranges[:-1] - starts[:-1] * heights
        column_shifts = shifts[supernode_of] + np.arange(side) * heights[supernode_of]
        entry_targets += column_shifts[entry_columns]

        update_targets = np.empty(heights[:simplicial] @ (heights[:simplicial] - 1) // 2, np.uint32)
        _list_updates(*supernodes, simplicial, update_targets)
        return cls(order.astype(np.uint32), supernodes, simplicial, entry_targets, update_targets)


def _simplicial_first(elimination: Elimination) -> tuple[Integers, int]:
    """The columns in a new order with the same fill, and the number of simplicial ones.

    Those come first, level by level from the leaves: columns of one level are independent, so that the processor can
    overlap their work. The others keep their postorder.
    """
    counts, side = elimination.counts, elimination.order.size
    levels = np.zeros(side + 1, np.int64)
    targets_fit = counts.sum() + side < 2**30  # The targets of their updates have 32 bits.
    _find_levels(counts, elimination.parent, SIMPLICIAL_COUNT if targets_fit else 0, levels)
    levels = levels[:side]
    keys = np.where(levels < 0, 2**16 - 1, np.minimum(levels, 2**15))  # Keys of 16 bits are sorted in linear time.
    return np.argsort(keys.astype(np.uint16), kind="stable"), int(np.count_nonzero(levels >= 0))


def _partition(elimination: Elimination, columns: Integers, simplicial: int) -> tuple[Integers, Integers]:
    """The supernodes' widths, and upper bounds on their heights, which are nearly always attained."""
    counts = elimination.counts
    widths, heights = np.zeros((2, columns.size + 1), np.int64)
    widths[:simplicial] = 1
    heights[:simplicial] = counts[columns[:simplicial]] + 1
    merged = _amalgamate(columns[simplicial:], counts, elimination.parent, widths[simplicial:], heights[simplicial:])
    return widths[: simplicial + merged], heights[: simplicial + merged]


def _running_sum(sizes: Integers) -> Integers:
    return np.concatenate([[0], np.cumsum(sizes)])


@loops()
def _find_levels(counts: Integers, parent: Integers, count_limit: int, levels: Integers) -> None:
    """From zeros: the height of each column's subtree, or -1 if the count of a column in it reaches the limit."""
    for column in range(counts.size):
        above = parent[column]
        if counts[column] >= count_limit or levels[column] < 0:
            levels[column] = levels[above] = -1
        elif levels[above] >= 0:
            levels[above] = max(levels[above], levels[column] + 1)


@loops()
def _amalgamate(columns: Integers, counts: Integers, parent: Integers, widths: Integers, heights: Integers) -> int:
    """Merge each column into the supernode before it if it is that one's parent or sibling, and adds few stored zeros.

    Returns the number of supernodes.
    """
    supernodes = 0
    entries, last_parent = 0, -1  # Of the latest supernode: its true entries, and the parent of its last column.
    for k in range(columns.size):
        column = columns[k]
        count = counts[column]
        entries += count + 1
        is_related = (last_parent == column or last_parent == parent[column]) and last_parent < counts.size
        if is_related and widths[supernodes - 1] < MAX_WIDTH:
            width = widths[supernodes - 1] + 1
            # The rows of siblings lie among those of their parent, with its diagonal.
            rows_below = count if last_parent == column else counts[last_parent] + 1
            if entries + FREE_ZEROS >= (1 - PADDING) * width * (rows_below + (width + 1) / 2):
                widths[supernodes - 1] = width
                heights[supernodes - 1] = width + rows_below
                last_parent = parent[column]
                continue
        widths[supernodes] = 1
        heights[supernodes] = count + 1
        supernodes += 1
        entries, last_parent = count + 1, parent[column]
    return supernodes


@loops()
def _find_rows(
    neighbours: Positions,
    pointers: Positions,
    entries: Positions,
    order: Integers,
    position: Integers,
    supernode_of: Positions,
    parent: Integers,
    rows: Positions,
    ends: Integers,
    entry_places: Integers,
    entry_columns: Integers,
) -> None:
    """Append each row to the supernodes of its row subtree: those on the paths from its entries up to its diagonal.

    `parent`, the supernodal elimination tree, starts as -1 and is built on the way. Each entry of the matrix gets its
    column of L, and the place of its row in `rows`.
    """
    for row in range(supernode_of.size):
        diagonal_supernode = supernode_of[row]
        rows[ends[diagonal_supernode]] = row
        ends[diagonal_supernode] += 1
        for edge in range(pointers[order[row]], pointers[order[row] + 1]):
            column = position[neighbours[edge]]
            if column <= row:
                supernode = np.int64(supernode_of[column])
                while rows[ends[supernode] - 1] != row:
                    rows[ends[supernode]] = row
                    ends[supernode] += 1
                    if parent[supernode] < 0:
                        parent[supernode] = diagonal_supernode
                    supernode = parent[supernode]
                entry_places[entries[edge]] = ends[supernode_of[column]] - 1
                entry_columns[entries[edge]] = column


@loops()
def _list_updates(
    starts: Positions,
    pointers: Positions,
    offsets: Integers,
    rows: Positions,
    supernode_of: Positions,
    simplicial: int,
    update_targets: Positions,
) -> None:
    """For each simplicial column and each two of its rows r <= s below the diagonal, the index of the value L[s, r]."""
    done = 0
    for column in range(simplicial):
        end = np.int64(pointers[column + 1])
        for j in range(np.int64(pointers[column]) + 1, end):
            target = supernode_of[rows[j]]
            first, stop = np.int64(pointers[target]), np.int64(pointers[target + 1])
            local_column = np.int64(rows[j]) - np.int64(starts[target])
            shift = offsets[target] + local_column * (stop - first) - first  # From an index of `rows` to a value's.
            place = first + local_column
            for i in range(j, end):
                if rows[place] != rows[i]:  # It is not simply the next row, so bisect.
                    beyond = stop
                    while beyond - place > 1:
                        middle = (place + beyond) >> 1
                        place, beyond = (middle, beyond) if rows[middle] <= rows[i] else (place, middle)
                update_targets[done] = shift + place
                done += 1
                place += 1
