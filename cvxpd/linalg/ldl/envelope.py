"""What can be said of a sparse factor in linear time, without a fill-reducing order."""

import numpy as np
import scipy.sparse as sp

from cvxpd.kernels.kernel import loops
from cvxpd.kernels.types import Integers, Positions
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.ldl.etree import eliminate
from cvxpd.linalg.ldl.ordering import INTERPRETED, Graph

#: Hubs are eliminated last. An ordinary column is taken to meet at most this many of them.
HUB_REACH = 1000
#: A graph is contracted to this many nodes to look for separators. More would take longer to order, and fewer would
#: give up on dense ends that can be factored in seconds.
CLUSTERS = 30_000
UNSEEN = 2**32 - 1


def envelope(graph: Graph) -> tuple[Array, Array]:
    """The reverse Cuthill-McKee order, and its envelope's column counts. They can far exceed those of a good order."""
    degrees = np.diff(graph.pointers)
    ordinary = _ordinary(degrees)
    hubs, position = np.flatnonzero(~ordinary), np.where(ordinary, UNSEEN, 0).astype(np.uint32)
    order, reach = np.empty((2, degrees.size - hubs.size), np.uint32)
    seeds = np.argsort(np.minimum(degrees, 255).astype(np.uint8), kind="stable")
    _breadth_first(graph.neighbours, graph.pointers, seeds, position, order, reach)
    counts = np.cumsum(np.bincount(reach, minlength=order.size)[::-1] - 1.0) + min(hubs.size, HUB_REACH)
    return np.concatenate([order[::-1], hubs]), np.concatenate([counts, np.arange(hubs.size - 1.0, -1.0, -1.0)])


def from_both_ends(order: Array, graph: Graph) -> Array:
    """The envelope's order as two halves that meet in the middle. A processor can work on both at once."""
    count = int(np.count_nonzero(_ordinary(np.diff(graph.pointers))))
    return np.concatenate([order[: count // 2], order[count // 2 : count][::-1], order[count:]])


def lacks_separators(upper: Matrix) -> bool:
    """Whether a large graph is so well connected that no order helps. Minimum degree takes quadratic time on those.

    Contracting connected clusters never raises the treewidth. So if the contracted graph has a factor that is mostly
    dense, the whole graph has a dense end of at least that side.
    """
    from scipy.sparse.csgraph import dijkstra

    if upper.shape[0] <= 3 * CLUSTERS:
        return False
    graph = _without_hubs(upper)
    seeds = np.sort(np.random.default_rng(0).permutation(graph.shape[0])[:CLUSTERS])
    nearest = dijkstra(graph, indices=seeds, min_only=True, return_predecessors=True)[2]
    reached = np.flatnonzero(nearest >= 0)
    members = np.ones(reached.size), (reached, np.searchsorted(seeds, nearest[reached]))
    clusters = sp.csr_array(members, (graph.shape[0], seeds.size))
    contracted = sp.triu(clusters.T @ graph @ clusters, format="csc").sorted_indices()
    return bool(eliminate(contracted).counts.max() > CLUSTERS / 2)


def _without_hubs(upper: Matrix) -> Matrix:
    pattern = sp.csr_array((np.ones(upper.nnz, np.float32), upper.indices, upper.indptr), shape=upper.shape)
    graph = (pattern + pattern.T).tocsr()
    ordinary = _ordinary(np.diff(graph.indptr))
    return graph if ordinary.all() else graph[ordinary][:, ordinary]


def _ordinary(degrees: Array) -> Array:
    """Marks all nodes but the few of very high degree."""
    return degrees <= max(50, int(3 * np.sqrt(degrees.size)))


@loops(slow_up_to=INTERPRETED)
def _breadth_first(
    neighbours: Positions, pointers: Positions, seeds: Integers, position: Positions, order: Positions, reach: Positions
) -> None:
    """Order the unseen nodes, and note for each the position of its last neighbour."""
    done = found = 0
    for seed in seeds:
        if position[seed] == UNSEEN:
            position[seed], order[found], found = found, seed, found + 1
        while done < found:
            node, last = order[done], np.int64(done)
            for link in range(pointers[node], pointers[node + 1]):
                other = neighbours[link]
                if position[other] == UNSEEN:
                    position[other], order[found], found = found, other, found + 1
                last = max(last, np.int64(position[other]))
            reach[done], done = last, done + 1
