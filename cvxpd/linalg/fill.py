"""The size of a sparse LDL' factor, estimated before any memory is spent on it."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.jit import compiled_above
from cvxpd.linalg.operators import Matrix

#: With fewer entries than this, even the worst fill is affordable and an estimate costs more than it saves.
SMALL = 40_000


def estimate_fill(upper: Callable[[], Matrix], side: int, entries: int, thorough: bool) -> tuple[float, float]:
    """The entries of the factor, and the operations to compute it.

    The envelope after a bandwidth-reducing order is a quick upper bound. If that is large, a `thorough` estimate
    counts the fill of a minimum-degree order, which is close to what the factorisation will find.
    """
    if entries <= SMALL:
        fill = min(2.0 * entries + side, side**2 / 2)
        return fill, 3 * fill**2 / max(side, 1)
    graph, hubs = _without_hubs(upper())
    counts = _envelope(graph)
    if thorough and counts.sum() > 10 * entries:
        counts = _minimum_degree_counts(graph)
    counts = np.concatenate([counts + min(hubs, _HUB_REACH), np.full(hubs, hubs / 2)])
    return float(counts.sum()) + entries, float(counts @ counts)


#: Hubs go last. An ordinary column is taken to meet at most this many of them.
_HUB_REACH = 1000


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


def _minimum_degree_counts(graph: Matrix) -> Array:
    from scipy.sparse.linalg import spilu

    # An incomplete factorisation that drops everything is the cheapest way to SuperLU's ordering.
    dominant = sp.csc_matrix(graph + 1e9 * sp.eye_array(graph.shape[0]))
    position = spilu(dominant, drop_tol=0.5, fill_factor=1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).perm_c
    order = np.argsort(position)
    lower = sp.tril(graph[order][:, order], -1, format="csr")
    return _column_counts(lower.indices, lower.indptr, 2e9)


@compiled_above(20_000)
def _column_counts(indices: Array, pointers: Array, limit: float) -> Array:
    """Walk up the elimination tree from each entry of each row. Beyond `limit` entries, call the rest dense."""
    side = pointers.size - 1
    parent, seen, counts = np.full(side, -1), np.full(side, -1), np.zeros(side)
    total = 0
    for row in range(side):
        if total > limit:
            counts[row] = side - row
            continue
        for node in indices[pointers[row] : pointers[row + 1]]:
            while node != row and seen[node] != row:
                seen[node] = row
                counts[node] += 1
                total += 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
    return counts
