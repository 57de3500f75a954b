"""The layout of a sparse factor: its short columns one by one, and then the rest in dense panels.

A panel is stored by columns. It has a row for each of its own columns, and then one for each row below in which any of
them has an entry. A short column is a panel of width one, and all that it depends on is short too.
"""

from typing import NamedTuple

import numpy as np

from cvxpd.kernels.kernel import loops
from cvxpd.kernels.types import Integers, Positions
from cvxpd.linalg.ldl.etree import Elimination, inverse
from cvxpd.linalg.validation import check_count

#: Wider panels make faster products, but waste more of their diagonal blocks.
WIDEST = 128
#: Columns with fewer entries have the place of every update listed, which takes memory by the square of their length.
SHORT = 12
#: The share of a panel that may be stored zeros, and a number of them besides. They make panels fewer and wider.
PADDING, FREE_ZEROS = 0.15, 60


class Supernodes(NamedTuple):
    """Panel p has the columns from `starts[p]`, the `rows` from `pointers[p]` and the values from `offsets[p]`."""

    starts: Positions
    pointers: Positions
    offsets: Integers
    rows: Positions
    #: The panel of each column.
    owner: Positions


class Layout(NamedTuple):
    #: Column j of the factor is this node of the matrix.
    order: Positions
    panels: Supernodes
    shorts: int
    #: Where each entry of the matrix goes among the values.
    slots: Integers
    #: Where each update that a short column makes goes, in the order in which they are made.
    updates: Positions

    @classmethod
    def of(cls, elimination: Elimination) -> "Layout":
        counts, side = elimination.counts, elimination.order.size
        levels, widths, heights = np.zeros((3, side + 1), np.int64)
        listable = counts.sum() + side < 2**30  # Their places have 32 bits.
        _find_levels(counts, elimination.parent, SHORT if listable else 0, levels)
        # Short columns of one level do not wait for each other. Keys of 16 bits are sorted in linear time.
        keys = np.where(levels[:side] < 0, 2**16 - 1, np.minimum(levels[:side], 2**15))
        columns = np.argsort(keys.astype(np.uint16), kind="stable")
        order, shorts = elimination.order[columns], int(np.count_nonzero(levels[:side] >= 0))
        widths[:shorts], heights[:shorts] = 1, counts[columns[:shorts]] + 1
        tall = _merge(columns[shorts:], counts, elimination.parent, widths[shorts:], heights[shorts:])
        widths, heights = widths[: shorts + tall], heights[: shorts + tall]

        owner, room = np.repeat(np.arange(widths.size, dtype=np.uint32), widths), _running_sum(heights)
        check_count(room[-1], "row indices in a sparse factor")
        rows, ends = np.full(room[-1], side, np.uint32), room[:-1].copy()
        slots, of_entry = np.empty((2, (elimination.graph.entries.size + side) // 2), np.int64)
        _find_rows(
            *elimination.graph, order, inverse(order), owner, np.full(widths.size, -1), rows, ends, slots, of_entry
        )
        heights, starts = ends - room[:-1], _running_sum(widths)
        offsets = _running_sum(widths * heights)
        slots += ((offsets[:-1] - room[:-1] - starts[:-1] * heights)[owner] + np.arange(side) * heights[owner])[
            of_entry
        ]
        panels = Supernodes(
            starts.astype(np.uint32), _running_sum(heights).astype(np.uint32), offsets, rows[rows < side], owner
        )
        updates = np.empty(heights[:shorts] @ (heights[:shorts] - 1) // 2, np.uint32)
        _list_updates(*panels, shorts, updates)
        return cls(order.astype(np.uint32), panels, shorts, slots, updates)


def _running_sum(sizes: Integers) -> Integers:
    return np.concatenate([[0], np.cumsum(sizes)])


@loops()
def _find_levels(counts: Integers, parent: Integers, short: int, levels: Integers) -> None:
    """The height of each column's subtree, or -1 if that holds a column which is not short."""
    for column in range(counts.size):
        above = parent[column]
        if counts[column] >= short or levels[column] < 0:
            levels[column] = levels[above] = -1
        elif levels[above] >= 0:
            levels[above] = max(levels[above], levels[column] + 1)


@loops()
def _merge(columns: Integers, counts: Integers, parent: Integers, widths: Integers, heights: Integers) -> int:
    """Merge a column into the panel before it if it is that panel's parent or sibling, and few zeros come of it.

    Returns the number of panels. Their heights are upper bounds, which are nearly always attained.
    """
    panels, entries, above = 0, 0, -1
    for k in range(columns.size):
        column = columns[k]
        count = counts[column]
        entries += count + 1
        if (above == column or above == parent[column]) and above < counts.size and widths[panels - 1] < WIDEST:
            width, below = widths[panels - 1] + 1, count if above == column else counts[above] + 1
            if entries + FREE_ZEROS >= (1 - PADDING) * width * (below + (width + 1) / 2):
                widths[panels - 1], heights[panels - 1], above = width, width + below, parent[column]
                continue
        widths[panels], heights[panels] = 1, count + 1
        panels, entries, above = panels + 1, count + 1, parent[column]
    return panels


@loops()
def _find_rows(
    neighbours: Positions,
    pointers: Positions,
    entries: Positions,
    order: Integers,
    position: Integers,
    owner: Positions,
    parent: Integers,
    rows: Positions,
    ends: Integers,
    slots: Integers,
    columns: Integers,
) -> None:
    """Append each row to the panels on the paths from its entries up to its own. Note where each entry is."""
    for row in range(owner.size):
        own = owner[row]
        rows[ends[own]] = row
        ends[own] += 1
        for link in range(pointers[order[row]], pointers[order[row] + 1]):
            column = position[neighbours[link]]
            if column <= row:
                panel = np.int64(owner[column])
                while rows[ends[panel] - 1] != row:
                    rows[ends[panel]] = row
                    ends[panel] += 1
                    if parent[panel] < 0:
                        parent[panel] = own
                    panel = parent[panel]
                slots[entries[link]], columns[entries[link]] = ends[owner[column]] - 1, column


@loops()
def _list_updates(
    starts: Positions,
    pointers: Positions,
    offsets: Integers,
    rows: Positions,
    owner: Positions,
    shorts: int,
    updates: Positions,
) -> None:
    """Each pair of a short column's entries updates one entry of a later column, whose row is found by bisection."""
    done = 0
    for column in range(shorts):
        end = np.int64(pointers[column + 1])
        for j in range(np.int64(pointers[column]) + 1, end):
            target = owner[rows[j]]
            first, last = np.int64(pointers[target]), np.int64(pointers[target + 1])
            own = np.int64(rows[j]) - np.int64(starts[target])
            base, place = offsets[target] + own * (last - first) - first, first + own
            for i in range(j, end):
                if rows[place] != rows[i]:
                    beyond = last
                    while beyond - place > 1:
                        middle = (place + beyond) >> 1
                        place, beyond = (middle, beyond) if rows[middle] <= rows[i] else (place, middle)
                updates[done] = base + place
                done, place = done + 1, place + 1
