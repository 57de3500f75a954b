"""Symbolic factorisation: the elimination tree, the supernodes of L, their row indices, and where each value is stored.

The parent of column j in the tree is the row of the first entry below the diagonal in column j of L. The tree, its
postorder and the exact column counts are found without forming L. See Davis, Direct Methods for Sparse Linear Systems,
chapter 4.

L has two parts. First come the simplicial columns, which have few entries, as have all their descendants in the
elimination tree. They are factored one entry at a time. The other columns are merged into relaxed supernodes: runs of
columns that share one list of rows, at the price of some stored zeros, so that dense kernels apply.

A supernode is a dense array, stored by columns. It has a row for each of its columns, and then one for each row below
in which any of them has an entry. A simplicial column is stored as a supernode of width one.
"""

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Indices, Size, Void
from cython.cimports.cvxpd.core.storage import index_data
from cython.cimports.cvxpd.linalg.ldl.graph import new_positions

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.ldl.graph import Graph
from cvxpd.linalg.validation import INDEX_LIMIT, check_count

#: The most columns in a supernode. Wider ones make faster products, but waste more in their diagonal blocks.
MAX_WIDTH = 128
#: A simplicial column has fewer entries than this below the diagonal. The target of each of its updates is listed,
#: which saves a search but takes memory by the square of its length.
SIMPLICIAL_COUNT = 12
#: The share of a supernode that may be stored zeros, and a number of them besides. More make supernodes fewer and
#: wider, and add arithmetic.
PADDING, FREE_ZEROS = 0.15, 60


class Elimination:
    """The elimination tree of a graph in a postorder of the given order, which has the same fill.

    Each subtree is then a run of columns that ends at its root. The time is nearly linear in the entries of the matrix,
    whatever the fill.
    """

    def __init__(self, graph: Graph, order: Array) -> None:
        side, scratch = graph.side, Storage()
        self.graph = graph
        #: Column j of L is node `order[j]` of the graph.
        self.order = np.empty(side, np.intp)
        #: Each column's parent. That of a root is the number of columns, as if one more column joined the forest.
        self.parent = np.empty(side, np.intp)
        #: The number of entries below the diagonal in each column of L.
        self.counts = np.zeros(side, np.intp)
        postorder, parent = index_data(self.order, side), index_data(self.parent, side)
        counts, given = index_data(self.counts, side), scratch.hold_indices(order, side, side)
        position, given_parent = scratch.new_indices(side), scratch.new_indices(side)
        number, work = scratch.new_indices(side + 1), scratch.new_indices(2 * side + 2)
        for column in range(side):
            position[given[column]] = column
        for node in range(side):
            if given[position[node]] != node:
                raise ValueError("An order must name each node once.")
        with cython.nogil:
            _find_parents(graph, given, position, given_parent, work)
            _number_in_postorder(given_parent, side, number, work, work + side + 1)
            for column in range(side):
                postorder[number[column]], position[given[column]] = given[column], number[column]
                parent[number[column]] = number[given_parent[column]]
            _count_columns(graph, postorder, position, parent, counts, work, work + side + 1)
        #: The sum of the counts, and that of their squares.
        self.fill = self.operations = 0.0
        for column in range(side):
            self.fill += counts[column]
            self.operations += cython.cast(float, counts[column]) * counts[column]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _find_parents(graph: Graph, order: Indices, position: Indices, parent: Indices, ancestor: Indices) -> cython.void:
    """Liu's algorithm: each column becomes the parent of the roots of the trees that hold its earlier neighbours.

    `ancestor` is the tree with path compression.
    """
    side = graph.side
    for column in range(side):
        parent[column] = ancestor[column] = side
        for edge in range(graph.pointers[order[column]], graph.pointers[order[column] + 1]):
            node = position[graph.neighbours[edge]]
            while node < column:
                above = ancestor[node]
                ancestor[node] = column
                if above == side:
                    parent[node] = column
                node = above


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _number_in_postorder(
    parent: Indices, side: Size, number: Indices, subtree_size: Indices, free_below: Indices
) -> cython.void:
    """A postorder without a stack. From the roots down, each subtree gets a range of numbers, and its root the last.

    The numbers that a node has not yet handed to its children are those of its range below `free_below[node]`.
    """
    for node in range(side + 1):
        subtree_size[node] = 1
    for node in range(side):
        subtree_size[parent[node]] += subtree_size[node]
    number[side] = free_below[side] = side
    for node in range(side - 1, -1, -1):
        number[node] = free_below[node] = free_below[parent[node]] - 1
        free_below[parent[node]] -= subtree_size[node]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _count_columns(
    graph: Graph,
    order: Indices,
    position: Indices,
    parent: Indices,
    counts: Indices,
    previous_column: Indices,
    ancestor: Indices,
) -> cython.void:
    """Gilbert, Ng and Peyton's column counts, for an order that is a postorder. They start as zeros.

    Row i of L is its row subtree: the union of the tree's paths from the entries of row i of the matrix up to i. Give
    weight +1 to the column of each such entry, -1 to the least common ancestor of each two successive ones, and -1 to
    i. The weights in the subtree of j then sum to 1 if L_ij is an entry below the diagonal, and to 0 if not. So the
    count of column j is the sum over its subtree of all rows' weights. `ancestor` is a union-find structure, with path
    halving.
    """
    for column in range(graph.side + 1):
        previous_column[column], ancestor[column] = -1, column
    for column in range(graph.side):
        for edge in range(graph.pointers[order[column]], graph.pointers[order[column] + 1]):
            row = position[graph.neighbours[edge]]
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
        if parent[column] < graph.side:
            counts[parent[column]] += counts[column]
        ancestor[column] = parent[column]


class SymbolicFactor(Storage):
    """All that the numeric factorisation needs to know of a pattern. Many factors can share it.

    Supernode s has the columns from `starts[s]`, the `rows` from `pointers[s]` and the values from `offsets[s]`. Each
    range ends where that of s + 1 begins. The `simplicial` columns are the first columns, and the first supernodes.
    """

    def __init__(self, elimination: Elimination) -> None:
        side, scratch = elimination.graph.side, Storage()
        self.side, self.entries = side, elimination.graph.triangle_size
        counts, parent = index_data(elimination.counts, side), index_data(elimination.parent, side)
        columns, ranges = scratch.new_indices(side), scratch.new_indices(side + 1)
        most_values = (elimination.fill + side * (1 + FREE_ZEROS / 2)) / (1 - PADDING)
        targets_fit: bool = most_values < INDEX_LIMIT  # The targets of simplicial updates have 32 bits.
        self._simplicial_first(counts, parent, SIMPLICIAL_COUNT if targets_fit else 0, columns)
        #: Column j of L is node `order[j]` of the matrix.
        self.order = new_positions(self, side)
        postorder = index_data(elimination.order, side)
        for j in range(side):
            self.order[j] = postorder[columns[j]]
        self._partition(columns, counts, parent, ranges)
        self._find_rows(elimination.graph, ranges)
        self._list_updates()

    def _simplicial_first(self, counts: Indices, parent: Indices, count_limit: Size, columns: Indices) -> Void:
        """Lists the tree's columns in a new order with the same fill.

        The simplicial ones come first, level by level from the leaves: columns of one level are independent, so that
        the processor can overlap their work. The others keep their postorder.
        """
        side, scratch = self.side, Storage()
        # A column's level is the height of its subtree, or `side` if the count of a column in that reaches the limit.
        levels, next_place = scratch.new_indices(side + 1), scratch.new_indices(side + 2)
        for column in range(side):
            if counts[column] >= count_limit:
                levels[column] = side
            levels[parent[column]] = min(max(levels[parent[column]], levels[column] + 1), side)
            next_place[levels[column] + 1] += 1
        for level in range(side):
            next_place[level + 1] += next_place[level]
        self.simplicial = next_place[side]
        for column in range(side):
            columns[next_place[levels[column]]] = column
            next_place[levels[column]] += 1

    def _partition(self, columns: Indices, counts: Indices, parent: Indices, ranges: Indices) -> Void:
        """Merges each column into the supernode before if it is that one's parent or sibling, and adds few zeros.

        `ranges` becomes the running sum of upper bounds on the supernodes' heights, which are nearly always attained.
        """
        max_width: Size = MAX_WIDTH
        padding: float = PADDING
        free_zeros: Size = FREE_ZEROS
        self.starts, self.supernode_of = new_positions(self, self.side + 1), new_positions(self, self.side)
        # Of the latest supernode: its number, its true entries, and the parent of its last column.
        last: Size = -1
        entries: Size = 0
        last_parent: Size = -1
        for j in range(self.side):
            column = columns[j]
            count = counts[column]
            entries += count + 1
            height: Size = 0
            is_related: bool = (last_parent == column or last_parent == parent[column]) and last_parent < self.side
            if j > self.simplicial and is_related and (width := j + 1 - self.starts[last]) <= max_width:
                # The rows of siblings lie among those of their parent, with its diagonal.
                rows_below = count if last_parent == column else counts[last_parent] + 1
                if entries + free_zeros >= (1 - padding) * width * (rows_below + (width + 1) / 2.0):
                    height = width + rows_below
            if not height:
                last += 1
                self.starts[last] = j
                entries = height = count + 1
            ranges[last + 1] = ranges[last] + height
            self.supernode_of[j], last_parent = last, parent[column]
        self.supernodes = last + 1
        self.starts[self.supernodes] = self.side
        check_count(ranges[self.supernodes], "row indices in a sparse factor")

    def _find_rows(self, graph: Graph, ranges: Indices) -> Void:
        """Appends each row to the supernodes of its row subtree: those on the paths from its entries to its diagonal.

        Each supernode's rows grow in a range of their own, and the gaps are closed at the end. The supernodal
        elimination tree is built on the way.
        """
        side, supernodes, scratch = self.side, self.supernodes, Storage()
        rows = self.rows = new_positions(self, ranges[supernodes])
        self.pointers, self.offsets = new_positions(self, supernodes + 1), self.new_indices(supernodes + 1)
        #: For each entry of the matrix's upper triangle, its index among the values of L.
        self.entry_targets = self.new_indices(self.entries)
        position, entry_columns = new_positions(scratch, side), new_positions(scratch, self.entries)
        ends, parent = new_positions(scratch, supernodes), new_positions(scratch, supernodes)
        with cython.nogil:
            for j in range(side):
                position[self.order[j]] = j
            for supernode in range(supernodes):
                ends[supernode], parent[supernode] = ranges[supernode], -1
            for row in range(side):
                diagonal_supernode = self.supernode_of[row]
                rows[ends[diagonal_supernode]] = row
                ends[diagonal_supernode] += 1
                for edge in range(graph.pointers[self.order[row]], graph.pointers[self.order[row] + 1]):
                    column = position[graph.neighbours[edge]]
                    if column <= row:
                        supernode = holder = self.supernode_of[column]
                        while rows[ends[supernode] - 1] != row:
                            rows[ends[supernode]] = row
                            ends[supernode] += 1
                            if parent[supernode] < 0:
                                parent[supernode] = diagonal_supernode
                            supernode = parent[supernode]
                        # So far a target is only the place of the entry's row in its supernode.
                        self.entry_targets[graph.entries[edge]] = ends[holder] - 1 - ranges[holder]
                        entry_columns[graph.entries[edge]] = column

            self.pointers[0] = self.widest = self.highest = 0
            for supernode in range(supernodes):
                width, height = self.starts[supernode + 1] - self.starts[supernode], ends[supernode] - ranges[supernode]
                for i in range(height):
                    rows[self.pointers[supernode] + i] = rows[ranges[supernode] + i]
                self.pointers[supernode + 1] = self.pointers[supernode] + height
                self.offsets[supernode + 1] = self.offsets[supernode] + width * height
                self.widest, self.highest = max(self.widest, width), max(self.highest, height)
            for entry in range(self.entries):
                self.entry_targets[entry] += _column_offset(self, entry_columns[entry])

    def _list_updates(self) -> Void:
        """For each simplicial column and each two of its rows r <= s below the diagonal, the index of L[s, r].

        Those columns' entries below the diagonal are listed too, as triplets.
        """
        rows, pointers = self.rows, self.pointers
        updates: Size = 0
        for column in range(self.simplicial):
            height: Size = pointers[column + 1] - pointers[column]
            updates += height * (height - 1) // 2
        self.update_targets = targets = new_positions(self, updates)
        self.triplets = pointers[self.simplicial] - self.simplicial
        self.triplet_rows, self.triplet_columns = new_positions(self, self.triplets), new_positions(self, self.triplets)
        done: Size = 0
        with cython.nogil:
            for column in range(self.simplicial):
                end: Size = pointers[column + 1]
                for j in range(pointers[column] + 1, end):
                    self.triplet_rows[j - column - 1], self.triplet_columns[j - column - 1] = rows[j], column
                    target, offset = self.supernode_of[rows[j]], _column_offset(self, rows[j])
                    place: Size = pointers[target] + rows[j] - self.starts[target]
                    for i in range(j, end):
                        if rows[place] != rows[i]:  # It is not simply the next row, so bisect.
                            beyond: Size = pointers[target + 1]
                            while beyond - place > 1:
                                middle = (place + beyond) >> 1
                                if rows[middle] <= rows[i]:
                                    place = middle
                                else:
                                    beyond = middle
                        targets[done] = offset + place - pointers[target]
                        done += 1
                        place += 1


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _column_offset(symbolic: SymbolicFactor, column: Size) -> Size:
    """The index among the values of L at which a column starts."""
    supernode = symbolic.supernode_of[column]
    height = symbolic.pointers[supernode + 1] - symbolic.pointers[supernode]
    return symbolic.offsets[supernode] + (column - symbolic.starts[supernode]) * height
