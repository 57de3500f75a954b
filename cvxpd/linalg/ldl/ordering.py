"""A symmetric pattern as a graph, and an order of its nodes that causes little fill.

A pattern is the upper triangle of a symmetric matrix in CSC form, sorted, with every diagonal entry stored.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpd.kernels.kernel import loops
from cvxpd.kernels.types import Integers, Positions
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.validation import check_count, check_structure

#: Eliminating a node with up to so many neighbours adds no more links than it takes away.
FEW_LINKS = 3
#: Such nodes are taken off in rounds, for as long as a round finds this share of the nodes.
WORTH_A_ROUND = 0.1
#: A hub has this many times the usual links, and at least so many. Minimum degree takes quadratic time on those.
HUB, LEAST_HUB = 10, 200
#: Hubs go last without a search if that can add at most this many times the usual links to a column.
FEW_HUBS = 5
#: For so many entries, the loops below take less time as Python than they would take to compile.
INTERPRETED = 500_000


class Graph(NamedTuple):
    """Both triangles of a pattern, column by column, with the place of each entry in the upper one's data."""

    neighbours: Positions
    pointers: Positions
    entries: Positions

    @classmethod
    def of(cls, upper: Matrix) -> "Graph":
        check_pattern(upper)
        side = upper.shape[0]
        rows, columns = upper.indices.astype(np.uint32), upper.indptr.astype(np.uint32)
        pointers = np.zeros(side + 1, np.uint32)
        pointers[1:] = np.cumsum(np.bincount(upper.indices, minlength=side) + np.diff(upper.indptr) - 1)
        neighbours, entries = np.empty((2, pointers[-1]), np.uint32)
        _mirror(rows, columns, pointers[:-1].copy(), neighbours, entries)
        return cls(neighbours, pointers, entries)


def check_pattern(upper: Matrix) -> None:
    """Raises ValueError unless this is a pattern. Every index that the LDL' kernels use is derived from one."""
    check_structure(upper)
    check_count(upper.nnz, "entries in a sparse matrix")
    side, rows, ends = upper.shape[0], upper.indices, upper.indptr[1:]
    if upper.format == "csc" and upper.shape[1] == side and rows.size == upper.nnz and np.diff(upper.indptr).all():
        increasing = rows[1:] > rows[:-1]
        increasing[ends[:-1] - 1] = True  # From one column to the next.
        if increasing.all() and (rows[ends - 1] == np.arange(side)).all():
            return
    raise ValueError("LDL' needs the upper triangle of a square matrix in sorted CSC form, with all of its diagonal.")


def fill_reducing_order(upper: Matrix, graph: Graph) -> Integers:
    """Minimum degree. Most nodes of a saddle-point system have few links, and need no search to find them."""
    neighbours, pointers, _ = graph
    nodes, order = np.arange(upper.shape[0]), []
    while True:
        renumbered = np.zeros(nodes.size, np.int64)
        left = _choose_peeled(neighbours, pointers, renumbered)
        if not 0 < left <= (1 - WORTH_A_ROUND) * nodes.size:
            break
        neighbours, pointers = _rest(neighbours, pointers, renumbered, left, True)
        order.append(nodes[renumbered < 0])
        nodes = nodes[renumbered >= 0]
    links, hubs = np.diff(pointers), nodes[:0]
    usual = np.median(links[:: 1 + links.size // 500])
    if 0 < np.count_nonzero(is_hub := links > max(HUB * usual, LEAST_HUB)) <= FEW_HUBS * usual:
        renumbered = np.where(is_hub, -1, np.cumsum(~is_hub) - 1)
        hubs, nodes = nodes[is_hub], nodes[~is_hub]
        neighbours, pointers = _rest(neighbours, pointers, renumbered, nodes.size, False)
    may_have_blocks = np.diff(upper.indptr).max() ** 2 > 25 * nodes.size
    rest_order = _minimum_degree(neighbours, pointers, _block_side(upper) if may_have_blocks else 0)
    return np.concatenate([*order, nodes[rest_order], hubs])


def _rest(
    neighbours: Positions, pointers: Positions, number: Array, left: int, eliminated: bool
) -> tuple[Array, Array]:
    """The graph without the nodes whose number is negative."""
    linked, ends = np.empty(neighbours.size, np.uint32), np.zeros(left + 1, np.uint32)
    _peel(neighbours, pointers, number, eliminated, linked, ends, np.full(left, -1))
    return linked[: ends[-1]], ends


def _minimum_degree(neighbours: Positions, pointers: Positions, block_side: int) -> Array:
    """qdldl's approximate minimum degree order, without its factorisation.

    qdldl orders the pattern of A + A' but factors only the upper triangle of A. Given the lower one, it factors a
    diagonal matrix.
    """
    import qdldl

    # AMD puts nodes with over 10 sqrt(side) links last and unordered, which could join all the dense diagonal blocks
    # into one. Isolated nodes raise that limit above the side of any block.
    side = pointers.size - 1
    spare = max(0, (block_side // 5) ** 2 - side)
    rows, columns = np.empty((neighbours.size + side) // 2 + spare, np.int64), np.zeros(side + spare + 1, np.int64)
    _lower_triangle(neighbours, pointers, rows, columns)
    lower = sp.csc_matrix((np.ones(rows.size), rows, columns), (side + spare,) * 2)
    order = qdldl.Solver(lower, upper=True).factors()[2]
    return order[order < side]


def _block_side(upper: Matrix) -> int:
    """About the side of the largest dense diagonal block, in which each column starts a run one longer than before."""
    starts = np.flatnonzero(np.diff(upper.indices, prepend=upper.shape[0]) != 1)
    ends = upper.indptr[1:]
    runs = np.minimum(ends - starts[np.searchsorted(starts, ends) - 1], np.diff(upper.indptr))
    breaks = np.flatnonzero(np.diff(runs, prepend=np.inf, append=0) != 1)
    return int(np.diff(breaks).max())


@loops(slow_up_to=INTERPRETED)
def _mirror(rows: Positions, columns: Positions, ends: Positions, neighbours: Positions, entries: Positions) -> None:
    for column in range(ends.size):
        for entry in range(columns[column], columns[column + 1]):
            row = rows[entry]
            neighbours[ends[column]], entries[ends[column]] = row, entry
            ends[column] += 1
            if row != column:
                neighbours[ends[row]], entries[ends[row]] = column, entry
                ends[row] += 1


@loops(slow_up_to=INTERPRETED)
def _choose_peeled(neighbours: Positions, pointers: Positions, number: Integers) -> int:
    """Mark with -1 nodes that have few links and none to each other, the fewest first. Number and count the rest."""
    for links in range(FEW_LINKS + 1):
        for node in range(number.size):
            if pointers[node + 1] - pointers[node] == links + 1 and number[node] == 0:
                for link in range(pointers[node], pointers[node + 1]):
                    number[neighbours[link]] = 1
                number[node] = -1
    left = 0
    for node in range(number.size):
        if number[node] >= 0:
            number[node], left = left, left + 1
    return left


@loops(slow_up_to=INTERPRETED)
def _peel(
    neighbours: Positions,
    pointers: Positions,
    number: Integers,
    eliminated: int,
    linked: Positions,
    ends: Positions,
    seen: Integers,
) -> None:
    """The graph that is left: a link to an eliminated node becomes links to its neighbours."""
    count = 0
    for node in range(number.size):
        if number[node] < 0:
            continue
        for link in range(pointers[node], pointers[node + 1]):
            other = neighbours[link]
            first, last = np.int64(link), np.int64(link) + 1
            if eliminated and number[other] < 0:
                first, last = np.int64(pointers[other]), np.int64(pointers[other + 1])
            for onward in range(first, last):
                own = number[neighbours[onward]]
                if own >= 0 and seen[own] != node:
                    seen[own], linked[count], count = node, own, count + 1
        ends[number[node] + 1] = count


@loops(slow_up_to=INTERPRETED)
def _lower_triangle(neighbours: Positions, pointers: Positions, rows: Integers, columns: Integers) -> None:
    """In CSC form, sorted. Columns beyond the graph get a diagonal entry."""
    side, count = pointers.size - 1, 0
    for column in range(columns.size - 1):
        columns[column + 1] = count
        if column >= side:
            rows[count], columns[column + 1], count = column, count + 1, count + 1
            continue
        for link in range(pointers[column], pointers[column + 1]):
            count += int(neighbours[link] >= column)
    for row in range(side):
        for link in range(pointers[row], pointers[row + 1]):
            if neighbours[link] <= row:
                rows[columns[neighbours[link] + 1]] = row
                columns[neighbours[link] + 1] += 1
