"""Cheap bounds on the size of a sparse factor, for matrices on which a fill-reducing order would take long to find.

The envelope of a matrix holds, in each row, all places from the first entry to the diagonal. The factor stays inside
it, so it gives an upper bound in linear time. `lacks_separators` gives evidence that no order can do much better.
"""

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.ldl.graph import Graph
from cvxpd.linalg.ldl.ordering import eliminate

#: Dense rows are eliminated last. Any other column of the factor is taken to have entries in at most this many of them.
DENSE_ROWS_PER_COLUMN = 1000
#: A graph is contracted to this many nodes to look for separators. More would take longer to order, and fewer would
#: give up on dense trailing blocks that can be factored in seconds.
CLUSTERS = 30_000


def envelope(graph: Graph) -> tuple[Array, Array]:
    """A reverse Cuthill-McKee order with the dense rows last, and the column counts of its envelope.

    These can far exceed the counts of a good order. Seeds are taken by degree, but neighbours are not sorted by it.
    """
    degrees, is_dense = np.diff(graph.lists[1]), _is_dense_row(graph)
    dense_rows = np.flatnonzero(is_dense)
    seeds = np.argsort(np.minimum(degrees, 255).astype(np.uint8), kind="stable")  # Keys of 8 bits sort in linear time.
    order, last_neighbour = graph.breadth_first(seeds, is_dense)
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
    count = graph.side - np.count_nonzero(_is_dense_row(graph))
    return np.concatenate([order[: count // 2], order[count // 2 : count][::-1], order[count:]])


def lacks_separators(graph: Graph) -> bool:
    """Whether a large graph is so well connected that no order helps. Minimum degree takes quadratic time on those.

    Each node is merged into the nearest of some random seeds. Contracting connected clusters never raises the
    treewidth. So if the contracted graph's factor is mostly dense, the whole graph's has a dense trailing block of at
    least that side.
    """
    from scipy.sparse.csgraph import dijkstra

    if graph.side <= 3 * CLUSTERS:
        return False
    neighbours, pointers = graph.without(_is_dense_row(graph)).lists
    side = pointers.size - 1
    pointers = pointers.astype(sp.get_index_dtype(maxval=neighbours.size))  # SciPy would widen `neighbours` to match.
    adjacency = sp.csr_array((np.ones(neighbours.size, np.float32), neighbours, pointers), (side, side))
    seeds = np.sort(np.random.default_rng(0).permutation(side)[:CLUSTERS])
    nearest_seed = dijkstra(adjacency, indices=seeds, min_only=True, return_predecessors=True)[2]
    reached = np.flatnonzero(nearest_seed >= 0)
    cluster = np.searchsorted(seeds, nearest_seed[reached])
    membership = sp.csr_array((np.ones(reached.size), (reached, cluster)), (side, seeds.size))
    contracted = sp.triu(membership.T @ adjacency @ membership, format="csc").sorted_indices()
    return bool(eliminate(contracted).counts.max() > CLUSTERS / 2)


def _is_dense_row(graph: Graph) -> Array:
    """Marks the few nodes of very high degree, each of which would make the envelope nearly full."""
    return np.diff(graph.lists[1]) > max(50, int(3 * np.sqrt(graph.side)))
