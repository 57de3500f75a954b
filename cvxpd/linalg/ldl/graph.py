"""The adjacency graph of a symmetric pattern, and the passes over it from which orders are made.

A pattern is the upper triangle of a symmetric matrix in CSC form, sorted, with every diagonal entry stored.
"""

from __future__ import annotations

from typing import Any

import cython
import numpy as np
from cython.cimports import numpy as cnp
from cython.cimports.cvxpd.core.c import Indices, Positions, Size, Void
from cython.cimports.cvxpd.core.storage import index_data

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.validation import check_count, check_structure

cnp.import_array()

#: Eliminating a node of degree d removes d edges and adds at most d (d - 1) / 2. Up to this degree, that is no loss.
LOW_DEGREE = cython.declare(Size, 3)
#: Such nodes are eliminated in rounds. A round rebuilds the graph, which pays if it removes this share of the nodes.
LEAST_SHARE_PER_ROUND = cython.declare(cython.double, 0.1)


def empty_positions(size: Size) -> Any:
    return cnp.PyArray_EMPTY(1, cython.cast(cython.pointer(cnp.npy_intp), cython.address(size)), cnp.NPY_INT, 0)


def position_data(array: Any, size: Size) -> Positions:
    """The entries of a contiguous array of so many 32-bit integers. They last as long as the caller keeps the array."""
    checked: cnp.ndarray = array
    if not (cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(checked), cnp.NPY_INT) and cnp.PyArray_ISCARRAY_RO(checked)):
        raise TypeError("A contiguous array of int32 is needed here.")
    if cnp.PyArray_SIZE(checked) != size:
        raise ValueError(f"An array of {size} indices is needed here, but this one has {array.size}.")
    return cython.cast(Positions, cnp.PyArray_DATA(checked))


def new_positions(owner: Storage, size: Size) -> Positions:
    """They are not set."""
    return position_data(owner._keep(empty_positions(size)), size)


class Graph(Storage):
    """Adjacency lists: node j has `neighbours[pointers[j] : pointers[j + 1]]`, and is one of them itself.

    Python sees those two arrays as `lists`. In the graph of a pattern each list is sorted, and `entries` holds for each
    edge the index of its entry in the triangle.
    """

    @staticmethod
    def of(upper: Matrix) -> Graph:
        """Raises ValueError unless this is a pattern or its graph. Every index that LDL' uses is derived from one."""
        if isinstance(upper, Graph):
            return upper
        check_structure(upper)
        check_count(upper.nnz, "entries in a sparse matrix")
        side: Size = upper.shape[0]
        if upper.format == "csc" and upper.shape[1] == side and upper.indices.size == upper.nnz:
            indices, indptr = np.ascontiguousarray(upper.indices, np.int32), np.ascontiguousarray(upper.indptr, np.intp)
            rows, starts = position_data(indices, upper.nnz), index_data(indptr, side + 1)
            if _is_pattern(rows, starts, side):
                return graph_of_triangle(rows, starts, side)
        raise ValueError(
            "LDL' needs the upper triangle of a square matrix in sorted CSC form, with all of its diagonal."
        )

    @property
    def triangle_size(self) -> int:
        """The number of entries in the pattern."""
        return (self.edges + self.side) // 2

    def _allocate(self, side: Size, edges: Size) -> Void:
        self.side, self.edges, self.entries = side, edges, cython.NULL
        self.lists = empty_positions(edges), np.zeros(side + 1, np.intp)
        self.neighbours, self.pointers = position_data(self.lists[0], edges), index_data(self.lists[1], side + 1)

    def _symmetrise(self, rows: Positions, starts: Indices, ends: Indices) -> None:
        """Append each entry of a triangle to the lists of both its nodes. `ends` is the next free place in each."""
        for entry in range(starts[self.side]):
            ends[rows[entry]] += 1
        for node in range(self.side):  # A node's list holds its row and its column, which share the diagonal entry.
            self.pointers[node + 1] = self.pointers[node] + ends[node] + starts[node + 1] - starts[node] - 1
            ends[node] = self.pointers[node]
        for column in range(self.side):
            for entry in range(starts[column], starts[column + 1]):
                row = rows[entry]
                self.neighbours[ends[column]], self.entries[ends[column]] = row, entry
                ends[column] += 1
                if row != column:
                    self.neighbours[ends[row]], self.entries[ends[row]] = column, entry
                    ends[row] += 1

    def eliminate_low_degree(self) -> tuple[Array, Graph]:
        """An order that starts with nodes of low degree, and the graph that they leave on its other nodes."""
        array, scratch = np.empty(self.side, np.intp), Storage()
        order = index_data(array, self.side)
        nodes = scratch.new_indices(self.side)  # For each node of the shrinking graph, its number in this one.
        new_number = scratch.new_indices(self.side)
        for node in range(self.side):
            nodes[node] = node
        rest: Graph = self
        done: Size = 0
        while 0 < (remaining := rest._select_low_degree(new_number)) <= (1 - LEAST_SHARE_PER_ROUND) * rest.side:
            for node in range(rest.side):
                if new_number[node] < 0:
                    order[done] = nodes[node]
                    done += 1
                else:
                    nodes[new_number[node]] = nodes[node]
            rest = rest._without(new_number, remaining, True)
        for node in range(rest.side):
            order[done + node] = nodes[node]
        return array, rest

    def _select_low_degree(self, new_number: Indices) -> Size:
        """Greedily select an independent set of low-degree nodes, the lowest degree first, and count the other nodes.

        `new_number` becomes -1 for the selected nodes, and 0, 1, 2, ... for the others.
        """
        for node in range(self.side):
            new_number[node] = 0
        for degree in range(LOW_DEGREE + 1):
            for node in range(self.side):
                if self.pointers[node + 1] - self.pointers[node] == degree + 1 and new_number[node] == 0:
                    for edge in range(self.pointers[node], self.pointers[node + 1]):
                        new_number[self.neighbours[edge]] = 1  # No longer a candidate.
                    new_number[node] = -1
        return _number_the_rest(new_number, self.side)

    def without(self, removed: Array) -> Graph:
        """The subgraph of the nodes that are not marked."""
        scratch = Storage()
        marks, new_number = scratch.hold_marks(removed, self.side), scratch.new_indices(self.side)
        for node in range(self.side):
            new_number[node] = -1 if marks[node] else 0
        return self._without(new_number, _number_the_rest(new_number, self.side), False)

    def _without(self, new_number: Indices, remaining: Size, with_fill: bool) -> Graph:
        """Removes the nodes whose new number is negative. With fill, an edge to one becomes edges to its neighbours."""
        rest, scratch = Graph(), Storage()
        rest._allocate(remaining, self.edges)
        listed_by = scratch.new_indices(remaining)  # One more than the last node whose list has this one.
        count: Size = 0
        with cython.nogil:
            for node in range(self.side):
                if new_number[node] < 0:
                    continue
                for edge in range(self.pointers[node], self.pointers[node + 1]):
                    other, first, stop = self.neighbours[edge], edge, edge + 1
                    if with_fill and new_number[other] < 0:
                        first, stop = self.pointers[other], self.pointers[other + 1]
                    for onward in range(first, stop):
                        neighbour = new_number[self.neighbours[onward]]
                        if neighbour >= 0 and listed_by[neighbour] != node + 1:
                            listed_by[neighbour] = node + 1
                            rest.neighbours[count] = neighbour
                            count += 1
                rest.pointers[new_number[node] + 1] = count
        rest.edges, rest.lists = count, (rest.lists[0][:count], rest.lists[1])
        return rest

    def minimum_degree(self) -> Array:
        """The plain minimum degree order. The elimination graph is a matrix of bits, so it is for few nodes."""
        side, words = self.side, (self.side + 63) // 64
        array, scratch = np.empty(side, np.intp), Storage()
        order, degrees = index_data(array, side), scratch.new_indices(side)  # A degree counts the node itself.
        adjacent = cython.cast(cython.p_ulonglong, scratch.new_vector(side * words))
        for node in range(side):
            order[node], degrees[node] = node, self.pointers[node + 1] - self.pointers[node]
            for edge in range(self.pointers[node], self.pointers[node + 1]):
                adjacent[node * words + self.neighbours[edge] // 64] |= _bit(self.neighbours[edge])
        for done in range(side):  # The nodes that are left are order[done:].
            best, least = done, degrees[order[done]]
            for k in range(done + 1, side):
                if degrees[order[k]] < least:
                    best, least = k, degrees[order[k]]
            if least == side - done:  # They form a clique, so that every order of them is as good.
                break
            pivot = order[best]
            order[best], order[done] = order[done], pivot
            clique = adjacent + pivot * words
            for k in range(done + 1, side):
                node = order[k]
                if clique[node // 64] & _bit(node):
                    row = adjacent + node * words
                    for word in range(words):
                        if fill := clique[word] & ~row[word]:
                            row[word] |= fill
                            degrees[node] += _count_bits(fill)
                    row[pivot // 64] &= ~_bit(pivot)
                    degrees[node] -= 1
        return array

    def breadth_first(self, seeds: Array, skipped: Array) -> tuple[Array, Array]:
        """The nodes not marked as skipped in breadth-first order, and for each the last place among its neighbours."""
        side, scratch = self.side, Storage()
        roots, is_skipped = scratch.hold_indices(seeds, side, side), scratch.hold_marks(skipped, side)
        position = new_positions(scratch, side)  # -1 for a node that has not been seen.
        arrays = empty_positions(side), empty_positions(side)
        order, last_neighbour = position_data(arrays[0], side), position_data(arrays[1], side)
        head: Size = 0
        tail: Size = 0  # The queue is order[head:tail].
        with cython.nogil:
            for node in range(side):
                position[node] = 0 if is_skipped[node] else -1
            for k in range(side):
                if position[roots[k]] < 0:
                    position[roots[k]], order[tail] = tail, roots[k]
                    tail += 1
                while head < tail:
                    node, last = order[head], head
                    for edge in range(self.pointers[node], self.pointers[node + 1]):
                        other = self.neighbours[edge]
                        if position[other] < 0:
                            position[other], order[tail] = tail, other
                            tail += 1
                        last = max(last, position[other])
                    last_neighbour[head] = last
                    head += 1
        return arrays[0][:tail], arrays[1][:tail]

    def lower_triangle(self, isolated: Size) -> tuple[Array, Array]:
        """The `indices` and `indptr` of the lower triangle in sorted CSC form, with so many isolated nodes added."""
        side, size = self.side + isolated, (self.edges + self.side) // 2 + isolated
        indices, indptr = np.empty(size, np.intp), np.zeros(side + 1, np.intp)
        rows, ends = index_data(indices, size), index_data(indptr, side + 1) + 1
        count: Size = 0
        for column in range(self.side):  # Each column's end is first its start, and moves as its rows are appended.
            ends[column] = count
            for edge in range(self.pointers[column], self.pointers[column + 1]):
                count += self.neighbours[edge] >= column
        for row in range(self.side):
            for edge in range(self.pointers[row], self.pointers[row + 1]):
                if (column := self.neighbours[edge]) <= row:
                    rows[ends[column]] = row
                    ends[column] += 1
        for k in range(isolated):
            rows[count + k], ends[self.side + k] = self.side + k, count + k + 1
        return indices, indptr

    def largest_dense_block(self) -> int:
        """About the side of the largest dense diagonal block of a pattern.

        Each column ends in a run of consecutive rows. Within such a block, that run grows by one from column to column.
        """
        largest: Size = 0
        block: Size = 0
        previous_run: Size = 0
        for column in range(self.side):
            edge = run_start = self.pointers[column]
            while self.neighbours[edge] < column:
                edge += 1
                if self.neighbours[edge] != self.neighbours[edge - 1] + 1:
                    run_start = edge
            run = edge + 1 - run_start
            block = block + 1 if run == previous_run + 1 else 1
            largest, previous_run = max(largest, block), run
        return largest


def graph_of_triangle(rows: Positions, starts: Indices, side: Size) -> Graph:
    """For a pattern that is known to be one. Column j has the `rows` from `starts[j]`."""
    graph, scratch = Graph(), Storage()
    graph._allocate(side, 2 * starts[side] - side)
    graph.entries = new_positions(graph, graph.edges)
    ends = scratch.new_indices(side)
    with cython.nogil:
        graph._symmetrise(rows, starts, ends)
    return graph


@cython.cfunc
@cython.exceptval(check=False)
def _is_pattern(rows: Positions, starts: Indices, side: Size) -> bool:
    for column in range(side):
        if starts[column + 1] == starts[column] or rows[starts[column + 1] - 1] != column:
            return False
        for entry in range(starts[column] + 1, starts[column + 1]):
            if rows[entry] <= rows[entry - 1]:
                return False
    return True


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _number_the_rest(new_number: Indices, side: Size) -> Size:
    """Gives the numbers 0, 1, 2, ... to the nodes whose number is not negative, and counts them."""
    remaining: Size = 0
    for node in range(side):
        if new_number[node] >= 0:
            new_number[node] = remaining
            remaining += 1
    return remaining


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _bit(node: Size) -> cython.ulonglong:
    """A node's bit in its word."""
    return cython.cast(cython.ulonglong, 1) << (node & 63)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _count_bits(word: cython.ulonglong) -> Size:
    count: Size = 0
    while word:
        word &= word - 1
        count += 1
    return count
