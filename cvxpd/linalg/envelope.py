"""What can be said of a sparse factor in linear time, without a fill-reducing order."""

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.elimination import eliminate, inverse

#: Hubs are eliminated last. An ordinary column is taken to meet at most this many of them.
HUB_REACH = 1000
#: A graph is contracted to this many nodes to look for separators. More would take longer to order, and fewer would
#: give up on dense ends that can be factored in seconds.
CLUSTERS = 30_000


def envelope(upper: Matrix) -> tuple[Array, Array]:
    """The reverse Cuthill-McKee order, and its envelope's column counts. They can far exceed those of a good order."""
    graph, ordinary = _without_hubs(upper)
    (order, counts), hubs = _envelope(graph), np.flatnonzero(~ordinary)
    counts = np.concatenate([counts + min(hubs.size, HUB_REACH), np.arange(hubs.size - 1.0, -1.0, -1.0)])
    return np.concatenate([np.flatnonzero(ordinary)[order], hubs]), counts


def lacks_separators(upper: Matrix) -> bool:
    """Whether a large graph is so well connected that no order helps. Minimum degree takes quadratic time on those.

    Contracting connected clusters never raises the treewidth. So if the contracted graph has a factor that is mostly
    dense, the whole graph has a dense end of at least that side.
    """
    from scipy.sparse.csgraph import dijkstra

    if upper.shape[0] <= 3 * CLUSTERS:
        return False
    graph = _without_hubs(upper)[0]
    seeds = np.sort(np.random.default_rng(0).permutation(graph.shape[0])[:CLUSTERS])
    nearest = dijkstra(graph, indices=seeds, min_only=True, return_predecessors=True)[2]
    reached = np.flatnonzero(nearest >= 0)
    members = np.ones(reached.size), (reached, np.searchsorted(seeds, nearest[reached]))
    clusters = sp.csr_array(members, (graph.shape[0], seeds.size))
    contracted = sp.triu(clusters.T @ graph @ clusters, format="csc").sorted_indices()
    return bool(eliminate(contracted).counts.max() > CLUSTERS / 2)


def _without_hubs(upper: Matrix) -> tuple[Matrix, Array]:
    """The matrix's graph less its few nodes of very high degree, and the marks of the others."""
    pattern = sp.csr_array((np.ones(upper.nnz, np.float32), upper.indices, upper.indptr), shape=upper.shape)
    graph = (pattern + pattern.T).tocsr()
    ordinary = np.diff(graph.indptr) <= max(50, 3 * np.sqrt(upper.shape[0]))
    return (graph if ordinary.all() else graph[ordinary][:, ordinary]), ordinary


def _envelope(graph: Matrix) -> tuple[Array, Array]:
    """The order, and for each of its columns the number of rows whose envelope covers it."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    side = graph.shape[0]
    if not side:
        return np.zeros(0, int), np.zeros(0)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    first = np.minimum.reduceat(inverse(order)[graph.indices], graph.indptr[:-1])
    return order, np.cumsum(np.bincount(first, minlength=side) - 1.0)
