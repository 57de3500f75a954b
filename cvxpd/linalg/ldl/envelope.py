"""Cheap bounds on the size of a sparse factor, for matrices on which a fill-reducing order would take long to find.

The envelope of a matrix holds, in each row, all places from the first entry to the diagonal. The factor stays inside
it, so it gives an upper bound in linear time. `lacks_separators` gives evidence that no order can do much better.
"""

import numpy as np
import scipy.sparse as sp

from cvxpd.kernels.kernel import loops
from cvxpd.kernels.types import Integers, Positions
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.ldl.etree import eliminate
from cvxpd.linalg.ldl.ordering import INTERPRETED, Graph

#: Dense rows are eliminated last. Any other column of the factor is taken to have entries in at most this many of them.
DENSE_ROWS_PER_COLUMN = 1000
#: A graph is contracted to this many nodes to look for separators. More would take longer to order, and fewer would
#: give up on dense trailing blocks that can be factored in seconds.
CLUSTERS = 30_000
UNSEEN = 2**32 - 1


def envelope(graph: Graph) -> tuple[Array, Array]:
    """A reverse Cuthill-McKee order with the dense rows last, and the column counts of its envelope.

    These can far exceed the counts of a good order. Seeds are taken by degree, but neighbours are not sorted by it.
    """
    degrees = np.diff(graph.pointers)
    is_sparse = _is_sparse_row(degrees)
    dense_rows = np.flatnonzero(~is_sparse)
    position = np.where(is_sparse, UNSEEN, 0).astype(np.uint32)  # The search passes over the dense rows as seen.
    order, last_neighbour = np.empty((2, degrees.size - dense_rows.size), np.uint32)
    seeds = np.argsort(np.minimum(degrees, 255).astype(np.uint8), kind="stable")  # Keys of 8 bits sort in linear time.
    _breadth_first(graph.neighbours, graph.pointers, seeds, position, order, last_neighbour)
    # In the reversed order, a row enters the envelope at its last neighbour's column, and leaves it at its diagonal.
    entering = np.bincount(last_neighbour, minlength=order.size)[::-1]
    counts = np.cumsum(entering - 1.0) + min(dense_rows.size, DENSE_ROWS_PER_COLUMN)
    dense_counts = np.arange(dense_rows.size - 1.0, -1.0, -1.0)
    return np.concatenate([order[::-1], dense_rows]), np.concatenate([counts, dense_counts])


def from_both_ends(order: Array, graph: Graph) -> Array:
    """The envelope's order with its second half reversed, as in a twisted factorisation. Dense rows stay last.

    In a narrow band each column depends on the one before. Two independent chains let the processor overlap them.
    Long chains of differences, as in fitting a convex sequence of 10,000 points, solve 1.2 to 1.4 times as fast.
    """
    count = int(np.count_nonzero(_is_sparse_row(np.diff(graph.pointers))))
    return np.concatenate([order[: count // 2], order[count // 2 : count][::-1], order[count:]])


def lacks_separators(upper: Matrix) -> bool:
    """Whether a large graph is so well connected that no order helps. Minimum degree takes quadratic time on those.

    Each node is merged into the nearest of some random seeds. Contracting connected clusters never raises the
    treewidth. So if the contracted graph's factor is mostly dense, the whole graph's has a dense trailing block of at
    least that side.
    """
    from scipy.sparse.csgraph import dijkstra

    if upper.shape[0] <= 3 * CLUSTERS:
        return False
    graph = _without_dense_rows(upper)
    seeds = np.sort(np.random.default_rng(0).permutation(graph.shape[0])[:CLUSTERS])
    nearest_seed = dijkstra(graph, indices=seeds, min_only=True, return_predecessors=True)[2]
    reached = np.flatnonzero(nearest_seed >= 0)
    cluster = np.searchsorted(seeds, nearest_seed[reached])
    membership = sp.csr_array((np.ones(reached.size), (reached, cluster)), (graph.shape[0], seeds.size))
    contracted = sp.triu(membership.T @ graph @ membership, format="csc").sorted_indices()
    return bool(eliminate(contracted).counts.max() > CLUSTERS / 2)


def _without_dense_rows(upper: Matrix) -> Matrix:
    """The symmetric adjacency matrix of the other nodes."""
    pattern = sp.csr_array((np.ones(upper.nnz, np.float32), upper.indices, upper.indptr), shape=upper.shape)
    graph = (pattern + pattern.T).tocsr()
    is_sparse = _is_sparse_row(np.diff(graph.indptr))
    return graph if is_sparse.all() else graph[is_sparse][:, is_sparse]


def _is_sparse_row(degrees: Array) -> Array:
    """False for the few nodes of very high degree, each of which would make the envelope nearly full."""
    return degrees <= max(50, int(3 * np.sqrt(degrees.size)))


@loops(slow_up_to=INTERPRETED)
def _breadth_first(
    neighbours: Positions,
    pointers: Positions,
    seeds: Integers,
    position: Positions,
    order: Positions,
    last_neighbour: Positions,
) -> None:
    """Put the unseen nodes in breadth-first order, and note for each the largest position among its neighbours."""
    head = tail = 0  # The queue is order[head:tail].
    for seed in seeds:
        if position[seed] == UNSEEN:
            position[seed] = tail
            order[tail] = seed
            tail += 1
        while head < tail:
            node = order[head]
            last = np.int64(head)
            for edge in range(pointers[node], pointers[node + 1]):
                other = neighbours[edge]
                if position[other] == UNSEEN:
                    position[other] = tail
                    order[tail] = other
                    tail += 1
                last = max(last, np.int64(position[other]))
            last_neighbour[head] = last
            head += 1
