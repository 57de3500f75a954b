"""What can be said of a sparse factor in linear time, without a fill-reducing order."""

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.elimination import eliminate

#: Hubs are eliminated last. An ordinary column is taken to meet at most this many of them.
HUB_REACH = 1000
#: A graph is contracted to this many nodes to look for separators. More would take longer to order, and fewer would
#: give up on dense ends that can be factored in seconds.
CLUSTERS = 30_000


def envelope_counts(upper: Matrix) -> Array:
    """The column counts of the envelope in reverse Cuthill-McKee order. They can far exceed those of a good order."""
    graph, hubs = _without_hubs(upper)
    return np.concatenate([_envelope(graph) + min(hubs, HUB_REACH), np.arange(hubs - 1.0, -1.0, -1.0)])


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


def _without_hubs(upper: Matrix) -> tuple[Matrix, int]:
    """The matrix's graph less its few nodes of very high degree, and their number."""
    pattern = sp.csr_array((np.ones(upper.nnz, np.float32), upper.indices, upper.indptr), shape=upper.shape)
    graph = (pattern + pattern.T).tocsr()
    ordinary = np.diff(graph.indptr) <= max(50, 3 * np.sqrt(upper.shape[0]))
    hubs = int((~ordinary).sum())
    return (graph[ordinary][:, ordinary] if hubs else graph), hubs


def _envelope(graph: Matrix) -> Array:
    """For each column in reverse Cuthill-McKee order, the number of rows whose envelope covers it."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    side = graph.shape[0]
    if not side:
        return np.zeros(0)
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    return np.cumsum(np.bincount(first, minlength=side) - 1.0)
