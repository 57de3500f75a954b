"""A fill-reducing order, its elimination tree and the factor's exact column counts, with no compiled code of ours.

A pattern is the upper triangle of a symmetric matrix in CSC form, sorted, with every diagonal entry stored.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix


@dataclass(frozen=True)
class Elimination:
    """Column j of the factor is node `order[j]`. Each subtree is a run of columns that ends at its root."""

    order: Array
    #: Each column's parent in the elimination tree. That of a root is the number of columns.
    parent: Array
    #: Each column's entries below the diagonal.
    counts: Array


def eliminate(upper: Matrix) -> Elimination:
    """The time is nearly linear in the entries of the matrix, whatever the fill, except for that of the ordering."""
    order = _minimum_degree(upper)
    skeleton = _skeleton(permuted(upper, order))
    postorder, parent, sizes = _elimination_tree(skeleton)
    return Elimination(order[postorder], parent, _column_counts(permuted(skeleton, postorder), parent, sizes))


def entry_columns(upper: Matrix) -> Array:
    return np.repeat(np.arange(upper.shape[1], dtype=upper.indices.dtype), np.diff(upper.indptr))


def inverse(order: Array) -> Array:
    position = np.empty(order.size, np.int32)
    position[order] = np.arange(order.size)
    return position


def permuted(upper: Matrix, order: Array) -> Matrix:
    """The pattern with its nodes in this order. The values tell where each entry was in `upper.data`."""
    position = inverse(order)
    one, other = position[upper.indices], np.repeat(position, np.diff(upper.indptr))
    entries = np.arange(upper.nnz, dtype=upper.indptr.dtype), (np.minimum(one, other), np.maximum(one, other))
    return sp.coo_array(entries, upper.shape).tocsr().tocsc()  # Going by rows sorts the columns in linear time.


def _minimum_degree(upper: Matrix) -> Array:
    """qdldl's approximate minimum degree order, without its factorisation.

    qdldl orders the pattern of A + A' but factors only the upper triangle of A. Given the lower one, it factors a
    diagonal matrix.
    """
    import qdldl

    # AMD puts nodes with over 10 sqrt(side) links last and unordered, which could join all the dense diagonal blocks
    # into one. Isolated nodes raise that limit above the side of any block.
    side = upper.shape[0]
    spare = max(0, (_block_side(upper) // 5) ** 2 - side)
    rows = np.concatenate([upper.indices, np.arange(side, side + spare)])
    pointers = np.concatenate([upper.indptr, upper.nnz + 1 + np.arange(spare)])
    lower = sp.csr_matrix((np.ones(rows.size), rows, pointers), (side + spare,) * 2).tocsc()
    order = qdldl.Solver(lower, upper=True).factors()[2]
    return order[order < side]


def _block_side(upper: Matrix) -> int:
    """About the side of the largest dense diagonal block, in which each column starts a run one longer than before."""
    starts = np.flatnonzero(np.diff(upper.indices, prepend=upper.shape[0]) != 1)
    ends = upper.indptr[1:]
    runs = np.minimum(ends - starts[np.searchsorted(starts, ends) - 1], np.diff(upper.indptr))
    breaks = np.flatnonzero(np.diff(runs, prepend=np.inf, append=0) != 1)
    return int(np.diff(breaks).max())


def _skeleton(upper: Matrix) -> Matrix:
    """A pattern with the same factor: if i is linked to i + 1 and to j, then (i + 1, j) fills in anyway."""
    rows, diagonal = upper.indices, upper.indptr[1:] - 1
    follows = np.diff(rows, prepend=rows[0]) == 1
    follows[upper.indptr[:-1]] = False
    needed = ~(follows & follows[diagonal][rows])
    needed[diagonal] = True
    kept = np.flatnonzero(needed)
    return sp.csc_array((np.ones(kept.size), rows[kept], np.searchsorted(kept, upper.indptr)), upper.shape)


def _elimination_tree(upper: Matrix) -> tuple[Array, Array, Array]:
    """A postorder of the tree and, in that numbering, each node's parent and the size of its subtree.

    The tree records how components merge as the nodes are added in turn, so a minimum spanning forest is enough.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    side = upper.shape[0]
    places = (part.astype(np.int32) for part in (upper.indices, upper.indptr))  # SciPy 1.16 takes no others.
    links = sp.csr_array((entry_columns(upper) + 1.0, *places), upper.shape)
    forest = minimum_spanning_tree(links).tocoo()
    parent, top, sizes = [side] * side, list(range(side)), [1] * side
    for node, root in zip(forest.row.tolist(), forest.col.tolist()):
        while top[root] != root:
            top[root], root = node, top[root]
        parent[root] = top[root] = node
        sizes[node] += sizes[root]
    position, free = [0] * side, [side] * (side + 1)
    for node in reversed(range(side)):
        position[node] = free[node] = free[parent[node]] - 1
        free[parent[node]] -= sizes[node]
    renumbered = np.array([*position, side])
    postorder = inverse(renumbered[:-1])
    return postorder, renumbered[parent][postorder], np.array(sizes)[postorder]


def _column_counts(upper: Matrix, parent: Array, sizes: Array) -> Array:
    """Gilbert, Ng and Peyton's method, for a pattern in postorder.

    A row of the factor is the union of the paths from its entries up to its diagonal. Put +1 at each entry, and -1
    where the paths of successive entries meet and above the diagonal: a subtree then sums to 1 if the row holds its
    root, and to 0 if not.
    """
    side, rows = upper.shape[0], upper.indices
    successive = np.delete(np.arange(upper.nnz), upper.indptr[1:] - 1)
    meetings = _range_maxima(parent, rows[successive], rows[successive + 1])
    marks = np.bincount(rows, minlength=side + 1) - np.bincount(np.concatenate([meetings, parent]), minlength=side + 1)
    sums = np.concatenate([[0], np.cumsum(marks[:side])])
    return sums[1:] - sums[np.arange(1, side + 1) - sizes] - 1.0


def _range_maxima(values: Array, starts: Array, stops: Array) -> Array:
    """The maximum of each `values[start:stop]`, from two overlapping windows whose length is a power of two."""
    maxima, powers = np.empty(starts.size, values.dtype), np.frexp(stops - starts)[1].astype(np.int8) - 1
    for power in range(powers.max(initial=-1) + 1):
        length, chosen = 2**power, np.flatnonzero(powers == power)
        maxima[chosen] = np.maximum(values[starts[chosen]], values[stops[chosen] - length])
        values = np.maximum(values[:-length], values[length:])
    return maxima
