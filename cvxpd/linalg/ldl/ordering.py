"""The adjacency graph of a symmetric pattern, and a fill-reducing order of its nodes.

A pattern is the upper triangle of a symmetric matrix in CSC form, sorted, with every diagonal entry stored.

The order has three parts. Nodes of degree <= 3 are eliminated first, and dense rows last. Approximate minimum degree
(AMD, by Amestoy, Davis and Duff) orders the rest. Most nodes of a KKT system have a low degree, so that AMD, which is
the slow part, sees a much smaller graph.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpd.kernels.kernel import loops
from cvxpd.kernels.types import Integers, Positions
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.validation import check_count, check_structure

#: Eliminating a node of degree d removes d edges and adds at most d (d - 1) / 2. Up to this degree, that is no loss.
LOW_DEGREE = 3
#: Such nodes are eliminated in rounds. A round rebuilds the graph, which pays if it removes this share of the nodes.
LEAST_SHARE_PER_ROUND = 0.1
#: A row is dense if its degree exceeds both this multiple of the median and this number. AMD takes quadratic time on
#: dense rows, but orders better with them in sight.
DENSE_DEGREE_RATIO, LEAST_DENSE_DEGREE = 10, 200
#: Each dense row that is put last may add an entry to every column. So that is done only if their number is at most
#: this multiple of the median degree.
DENSE_ROW_COUNT_RATIO = 5
#: For up to this many entries, the kernels of the analysis take less time as Python than they would take to compile.
INTERPRETED = 500_000


class Graph(NamedTuple):
    """Adjacency lists: node j has `neighbours[pointers[j] : pointers[j + 1]]`, and is one of them itself."""

    neighbours: Positions
    pointers: Positions
    #: For each edge in `neighbours`, the index of its entry in the data of the upper triangle.
    entries: Positions

    @classmethod
    def of(cls, upper: Matrix) -> "Graph":
        check_pattern(upper)
        side = upper.shape[0]
        pointers = np.zeros(side + 1, np.uint32)
        # A node's list holds its row and its column of the triangle, which share the diagonal entry.
        pointers[1:] = np.cumsum(np.bincount(upper.indices, minlength=side) + np.diff(upper.indptr) - 1)
        neighbours, entries = np.empty((2, pointers[-1]), np.uint32)
        indices, indptr = upper.indices.astype(np.uint32), upper.indptr.astype(np.uint32)
        _symmetrise(indices, indptr, pointers[:-1].copy(), neighbours, entries)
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
    """The nodes in the order of their elimination: those of low degree, then AMD's order, then the dense rows."""
    neighbours, pointers, _ = graph
    nodes = np.arange(upper.shape[0])  # For each node of the shrinking graph, its number in the original.
    low_degree = []
    while True:
        new_number = np.zeros(nodes.size, np.int64)
        remaining = _select_low_degree(neighbours, pointers, new_number)
        if not 0 < remaining <= (1 - LEAST_SHARE_PER_ROUND) * nodes.size:
            break
        neighbours, pointers = _subgraph(neighbours, pointers, new_number, remaining, with_fill=True)
        low_degree.append(nodes[new_number < 0])
        nodes = nodes[new_number >= 0]

    degrees = np.diff(pointers)
    median_degree = np.median(degrees[:: 1 + degrees.size // 500])  # Of a sample.
    is_dense = degrees > max(DENSE_DEGREE_RATIO * median_degree, LEAST_DENSE_DEGREE)
    dense_rows = nodes[:0]
    if 0 < np.count_nonzero(is_dense) <= DENSE_ROW_COUNT_RATIO * median_degree:
        new_number = np.where(is_dense, -1, np.cumsum(~is_dense) - 1)
        dense_rows, nodes = nodes[is_dense], nodes[~is_dense]
        neighbours, pointers = _subgraph(neighbours, pointers, new_number, nodes.size, with_fill=False)

    # A dense block matters to `_minimum_degree` only if its side exceeds 5 sqrt(nodes), and has a column that long.
    may_have_blocks = np.diff(upper.indptr).max() ** 2 > 25 * nodes.size
    amd_order = _minimum_degree(neighbours, pointers, _largest_dense_block(upper) if may_have_blocks else 0)
    return np.concatenate([*low_degree, nodes[amd_order], dense_rows])


def _subgraph(
    neighbours: Positions, pointers: Positions, new_number: Array, remaining: int, with_fill: bool
) -> tuple[Array, Array]:
    """The adjacency lists without the nodes whose new number is negative, and with the fill of their elimination."""
    new_neighbours = np.empty(neighbours.size, np.uint32)
    new_pointers = np.zeros(remaining + 1, np.uint32)
    _remove_nodes(neighbours, pointers, new_number, with_fill, new_neighbours, new_pointers, np.full(remaining, -1))
    return new_neighbours[: new_pointers[-1]], new_pointers


def _minimum_degree(neighbours: Positions, pointers: Positions, block_side: int) -> Array:
    """The AMD order, taken from qdldl without paying for its factorisation.

    qdldl orders the pattern of A + A' but factors only the upper triangle of A. Given the lower one, it factors a
    diagonal matrix.
    """
    import qdldl

    # AMD puts nodes of degree over 10 sqrt(side) last and unordered, which could join all the dense diagonal blocks
    # into one. Isolated nodes are added until that limit is twice the side of the largest block.
    side = pointers.size - 1
    isolated = max(0, (block_side // 5) ** 2 - side)
    indices = np.empty((neighbours.size + side) // 2 + isolated, np.int64)
    indptr = np.zeros(side + isolated + 1, np.int64)
    _lower_triangle(neighbours, pointers, indices, indptr)
    lower = sp.csc_matrix((np.ones(indices.size), indices, indptr), (side + isolated,) * 2)
    order = qdldl.Solver(lower, upper=True).factors()[2]
    return order[order < side]


def _largest_dense_block(upper: Matrix) -> int:
    """About the side of the largest dense diagonal block.

    Each column ends in a run of consecutive rows. Within such a block, that run grows by one from column to column.
    """
    run_starts = np.flatnonzero(np.diff(upper.indices, prepend=upper.shape[0]) != 1)
    ends = upper.indptr[1:]
    last_runs = np.minimum(ends - run_starts[np.searchsorted(run_starts, ends) - 1], np.diff(upper.indptr))
    block_starts = np.flatnonzero(np.diff(last_runs, prepend=np.inf, append=0) != 1)
    return int(np.diff(block_starts).max())


@loops(slow_up_to=INTERPRETED)
def _symmetrise(
    indices: Positions, indptr: Positions, ends: Positions, neighbours: Positions, entries: Positions
) -> None:
    """Append each entry of a triangle to the lists of both its nodes. `ends` holds the next free place in each list."""
    for column in range(ends.size):
        for entry in range(indptr[column], indptr[column + 1]):
            row = indices[entry]
            neighbours[ends[column]] = row
            entries[ends[column]] = entry
            ends[column] += 1
            if row != column:
                neighbours[ends[row]] = column
                entries[ends[row]] = entry
                ends[row] += 1


@loops(slow_up_to=INTERPRETED)
def _select_low_degree(neighbours: Positions, pointers: Positions, new_number: Integers) -> int:
    """Greedily select an independent set of low-degree nodes, the lowest degree first, and count the other nodes.

    `new_number` starts as zeros. It ends as -1 for the selected nodes, and 0, 1, 2, ... for the others.
    """
    for degree in range(LOW_DEGREE + 1):
        for node in range(new_number.size):
            if pointers[node + 1] - pointers[node] == degree + 1 and new_number[node] == 0:
                for edge in range(pointers[node], pointers[node + 1]):
                    new_number[neighbours[edge]] = 1  # No longer a candidate.
                new_number[node] = -1
    remaining = 0
    for node in range(new_number.size):
        if new_number[node] >= 0:
            new_number[node] = remaining
            remaining += 1
    return remaining


@loops(slow_up_to=INTERPRETED)
def _remove_nodes(
    neighbours: Positions,
    pointers: Positions,
    new_number: Integers,
    with_fill: int,
    new_neighbours: Positions,
    new_pointers: Positions,
    last_listed_by: Integers,
) -> None:
    """The kernel of `_subgraph`. With fill, an edge to a removed node becomes edges to that node's neighbours."""
    count = 0
    for node in range(new_number.size):
        if new_number[node] < 0:
            continue
        for edge in range(pointers[node], pointers[node + 1]):
            other = neighbours[edge]
            first, stop = np.int64(edge), np.int64(edge) + 1
            if with_fill and new_number[other] < 0:
                first, stop = np.int64(pointers[other]), np.int64(pointers[other + 1])
            for onward in range(first, stop):
                neighbour = new_number[neighbours[onward]]
                if neighbour >= 0 and last_listed_by[neighbour] != node:
                    last_listed_by[neighbour] = node
                    new_neighbours[count] = neighbour
                    count += 1
        new_pointers[new_number[node] + 1] = count


@loops(slow_up_to=INTERPRETED)
def _lower_triangle(neighbours: Positions, pointers: Positions, indices: Integers, indptr: Integers) -> None:
    """The graph's lower triangle in sorted CSC form. Columns beyond the graph get only a diagonal entry."""
    side = pointers.size - 1
    # Set indptr[j + 1] to the start of column j. Appending that column's rows then moves it to the end.
    count = 0
    for column in range(indptr.size - 1):
        indptr[column + 1] = count
        if column >= side:
            indices[count] = column
            count += 1
            indptr[column + 1] = count
            continue
        for edge in range(pointers[column], pointers[column + 1]):
            count += int(neighbours[edge] >= column)
    for row in range(side):
        for edge in range(pointers[row], pointers[row + 1]):
            if neighbours[edge] <= row:
                indices[indptr[neighbours[edge] + 1]] = row
                indptr[neighbours[edge] + 1] += 1
