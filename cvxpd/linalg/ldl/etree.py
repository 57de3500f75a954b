"""The elimination tree of a pattern in a given order, its postorder, and the exact column counts of the factor L.

The parent of column j is the row of the first entry below the diagonal in column j of L. All three are found without
forming L. See Davis, Direct Methods for Sparse Linear Systems, chapter 4.
"""

from dataclasses import dataclass

import numpy as np

from cvxpd.kernels.kernel import loops
from cvxpd.kernels.types import Integers, Positions
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.ldl.ordering import INTERPRETED, Graph, fill_reducing_order


@dataclass(frozen=True)
class Elimination:
    """A postordered elimination tree: each subtree is a run of columns that ends at its root."""

    graph: Graph
    #: Column j of L is node `order[j]` of the graph.
    order: Integers
    #: Each column's parent. That of a root is the number of columns, as if one more column joined the forest.
    parent: Integers
    #: The number of entries below the diagonal in each column of L.
    counts: Integers


def eliminate(upper: Matrix, order: Integers | None = None, graph: Graph | None = None) -> Elimination:
    """The elimination of a pattern in a postorder of this order, which has the same fill. By default an order is found.

    Apart from that search, the time is nearly linear in the entries of the matrix, whatever the fill.
    """
    side = upper.shape[0]
    graph = graph or Graph.of(upper)
    order = fill_reducing_order(upper, graph) if order is None else order
    parent, new_number, counts, work, more_work = np.empty((5, side + 1), np.int64)
    _find_parents(graph.neighbours, graph.pointers, order, inverse(order), parent, work)
    _number_in_postorder(parent, new_number, work, more_work)
    postorder = inverse(new_number[:side])
    order = order[postorder]
    parent = new_number[parent[postorder]]
    _count_columns(graph.neighbours, graph.pointers, order, inverse(order), parent, counts, work, more_work)
    return Elimination(graph, order, parent, counts[:side])


def inverse(order: Array) -> Integers:
    """The inverse permutation: the position of each node in the order."""
    position = np.empty(order.size, np.int64)
    position[order] = np.arange(order.size)
    return position


@loops(slow_up_to=INTERPRETED)
def _find_parents(
    neighbours: Positions,
    pointers: Positions,
    order: Integers,
    position: Integers,
    parent: Integers,
    ancestor: Integers,
) -> None:
    """Liu's algorithm: each column becomes the parent of the roots of the trees that hold its earlier neighbours.

    `ancestor` is the tree with path compression.
    """
    side = order.size
    for column in range(side):
        parent[column] = ancestor[column] = side
        for edge in range(pointers[order[column]], pointers[order[column] + 1]):
            node = position[neighbours[edge]]
            while node < column:
                above = ancestor[node]
                ancestor[node] = column
                if above == side:
                    parent[node] = column
                node = above


@loops(slow_up_to=INTERPRETED)
def _number_in_postorder(parent: Integers, number: Integers, subtree_size: Integers, free_below: Integers) -> None:
    """A postorder without a stack. From the roots down, each subtree gets a range of numbers, and its root the last.

    The numbers that a node has not yet handed to its children are those of its range below `free_below[node]`.
    """
    side = parent.size - 1
    for node in range(side + 1):
        subtree_size[node] = 1
    for node in range(side):
        subtree_size[parent[node]] += subtree_size[node]
    number[side] = free_below[side] = side
    for node in range(side - 1, -1, -1):
        number[node] = free_below[node] = free_below[parent[node]] - 1
        free_below[parent[node]] -= subtree_size[node]


@loops(slow_up_to=INTERPRETED)
def _count_columns(
    neighbours: Positions,
    pointers: Positions,
    order: Integers,
    position: Integers,
    parent: Integers,
    counts: Integers,
    previous_column: Integers,
    ancestor: Integers,
) -> None:
    """Gilbert, Ng and Peyton's column counts, for an order that is a postorder.

    Row i of L is its row subtree: the union of the tree's paths from the entries of row i of the matrix up to i. Give
    weight +1 to the column of each such entry, -1 to the least common ancestor of each two successive ones, and -1 to
    i. The weights in the subtree of j then sum to 1 if L_ij is an entry below the diagonal, and to 0 if not. So the
    count of column j is the sum over its subtree of all rows' weights. `ancestor` is a union-find structure, with path
    halving.
    """
    for column in range(counts.size):
        counts[column] = 0
        previous_column[column] = -1
        ancestor[column] = column
    for column in range(order.size):
        for edge in range(pointers[order[column]], pointers[order[column] + 1]):
            row = position[neighbours[edge]]
            if row >= column:
                counts[column] += 1
                common = previous_column[row]
                previous_column[row] = column
                if common >= 0:
                    while ancestor[common] != common:
                        ancestor[common] = ancestor[ancestor[common]]
                        common = ancestor[common]
                    counts[common] -= 1
        counts[column] -= 1
        counts[parent[column]] += counts[column]
        ancestor[column] = parent[column]
