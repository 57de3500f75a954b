"""The elimination tree of a pattern in some order, and the factor's exact column counts."""

from dataclasses import dataclass

import numpy as np

from cvxpd.kernels.kernel import loops
from cvxpd.kernels.types import Integers, Positions
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.ldl.ordering import INTERPRETED, Graph, fill_reducing_order


@dataclass(frozen=True)
class Elimination:
    """Column j of the factor is node `order[j]`. Each subtree is a run of columns that ends at its root."""

    graph: Graph
    order: Integers
    #: Each column's parent in the elimination tree. That of a root is the number of columns.
    parent: Integers
    #: Each column's entries below the diagonal.
    counts: Integers


def eliminate(upper: Matrix, order: Integers | None = None, graph: Graph | None = None) -> Elimination:
    """The time is nearly linear in the entries of the matrix, whatever the fill, except for that of the ordering."""
    graph, side = graph or Graph.of(upper), upper.shape[0]
    order = fill_reducing_order(upper, graph) if order is None else order
    parent, renumbered, counts, first, second = np.empty((5, side + 1), np.int64)
    _find_parents(graph.neighbours, graph.pointers, order, inverse(order), parent, first)
    _number_in_postorder(parent, renumbered, first, second)
    postorder = inverse(renumbered[:side])
    order, parent = order[postorder], renumbered[parent[postorder]]
    _count_columns(graph.neighbours, graph.pointers, order, inverse(order), parent, counts, first, second)
    return Elimination(graph, order, parent, counts[:side])


def inverse(order: Array) -> Integers:
    position = np.empty(order.size, np.int64)
    position[order] = np.arange(order.size)
    return position


@loops(slow_up_to=INTERPRETED)
def _find_parents(
    neighbours: Positions, pointers: Positions, order: Integers, position: Integers, parent: Integers, top: Integers
) -> None:
    """Liu's method: each column adopts the roots of the trees that it is linked to. `top` shortens the way there."""
    side = order.size
    for column in range(side):
        parent[column] = top[column] = side
        for link in range(pointers[order[column]], pointers[order[column] + 1]):
            node = position[neighbours[link]]
            while node < column:
                above, top[node] = top[node], column
                if above == side:
                    parent[node] = column
                node = above


@loops(slow_up_to=INTERPRETED)
def _number_in_postorder(parent: Integers, number: Integers, sizes: Integers, free: Integers) -> None:
    """A node takes the last number of the range that its subtree is given, and its children share out the rest."""
    side = parent.size - 1
    for node in range(side + 1):
        sizes[node] = 1
    for node in range(side):
        sizes[parent[node]] += sizes[node]
    number[side] = free[side] = side
    for node in range(side - 1, -1, -1):
        number[node] = free[node] = free[parent[node]] - 1
        free[parent[node]] -= sizes[node]


@loops(slow_up_to=INTERPRETED)
def _count_columns(
    neighbours: Positions,
    pointers: Positions,
    order: Integers,
    position: Integers,
    parent: Integers,
    counts: Integers,
    last: Integers,
    top: Integers,
) -> None:
    """Gilbert, Ng and Peyton's method, for an order that is a postorder.

    A row of the factor is the union of the paths from its entries up to its diagonal. Put +1 at each entry, and -1
    where the paths of successive entries meet and above the diagonal: a subtree then sums to 1 if the row holds its
    root, and to 0 if not.
    """
    for column in range(counts.size):
        counts[column], last[column], top[column] = 0, -1, column
    for column in range(order.size):
        for link in range(pointers[order[column]], pointers[order[column] + 1]):
            row = position[neighbours[link]]
            if row >= column:
                counts[column] += 1
                meeting, last[row] = last[row], column
                if meeting >= 0:
                    while top[meeting] != meeting:
                        top[meeting] = top[top[meeting]]
                        meeting = top[meeting]
                    counts[meeting] -= 1
        counts[column] -= 1
        counts[parent[column]] += counts[column]
        top[column] = parent[column]
