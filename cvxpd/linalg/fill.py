"""The size of a sparse LDL' factor, estimated before any memory is spent on it."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.jit import compiled_above
from cvxpd.linalg.memory import memory_budget

#: With fewer entries than the first, any fill is cheap. Up to the second it is taken to be slight, as it is in most
#: real models, unless the envelope needs more than the third in operations.
TINY, SMALL, WIDE = 10_000, 40_000, 2e10
#: Hubs are eliminated last. An ordinary column is taken to meet at most this many of them.
HUB_REACH = 1000


def estimate_fill(upper: Callable[[], Matrix], side: int, entries: int, thorough: bool) -> tuple[float, float]:
    """The entries of the factor, and the operations to compute it.

    The envelope after a bandwidth-reducing order is a quick upper bound. If that is large, a `thorough` estimate
    counts the fill of a minimum-degree order, which is close to what the factorisation will find.
    """
    slight = min(2.0 * entries + side, side**2 / 2)
    guess = slight, 3 * slight**2 / max(side, 1)
    if entries <= TINY:
        return guess
    graph, hubs = _without_hubs(upper())
    counts = _envelope(graph)
    if entries <= SMALL and counts @ counts < WIDE:
        return guess
    if thorough and counts.sum() > 10 * entries:
        counts = _minimum_degree_counts(graph.indices, graph.indptr, memory_budget() / 24)
    counts = np.concatenate([counts + min(hubs, HUB_REACH), np.full(hubs, hubs / 2)])
    return float(counts.sum()) + entries, float(counts @ counts)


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


@compiled_above(20_000)
def _minimum_degree_counts(links: Array, pointers: Array, limit: float) -> Array:
    """The factor's column counts, by elimination in order of approximate degree on the quotient graph.

    An eliminated node stays as an element, whose members are the clique that it made. A node's `links` name nodes and
    elements, and are overwritten. Once what is left is nearly dense, or `limit` entries are spent, it counts as dense.
    """
    side = pointers.size - 1
    ends, degree = pointers[1:].astype(np.int64), (pointers[1:] - pointers[:-1]).astype(np.int64)
    members = [np.zeros(0, np.int32) for _ in range(side)]
    eliminated, mark, outside = np.zeros(side, np.bool_), np.full(side, -1), np.zeros(side, np.int64)
    clique, counts, total = np.empty(side, np.int32), np.arange(side - 1.0, -1.0, -1.0), 0
    # Circular lists of the nodes of each degree. The list of degree d has its head at side + d.
    after, before = np.arange(2 * side + 1), np.arange(2 * side + 1)

    def enlist(node: int) -> None:
        head = side + degree[node]
        after[node], before[node] = after[head], head
        before[after[head]] = node
        after[head] = node

    def delist(node: int) -> None:
        after[before[node]], before[after[node]] = after[node], before[node]

    for node in range(side):
        enlist(node)
    least = 0
    for step in range(side):
        while after[side + least] == side + least:
            least += 1
        pivot, size = after[side + least], 0
        delist(pivot)
        eliminated[pivot] = True
        for link in links[pointers[pivot] : ends[pivot]]:
            for node in members[link] if eliminated[link] else np.full(1, link, np.int32):
                if mark[node] != step and not eliminated[node]:
                    mark[node], clique[size], size = step, node, size + 1
            members[link] = members[link][:0].copy()
        total += size
        if 2 * size > side - step or total > limit:
            break
        counts[step] = size
        for node in clique[:size]:
            for link in links[pointers[node] : ends[node]]:
                if eliminated[link]:
                    outside[link] = (outside[link] if mark[link] == step else members[link].size) - 1
                    mark[link] = step
        for node in clique[:size]:
            end, reach = pointers[node], size - 1
            for link in links[pointers[node] : ends[node]]:
                more = outside[link] if eliminated[link] else int(mark[link] != step)
                if more > 0:
                    links[end], end, reach = link, end + 1, reach + more
            links[end], ends[node] = pivot, end + 1
            delist(node)
            degree[node] = min(reach, degree[node] + size, side - step)
            enlist(node)
            least = min(least, degree[node])
        members[pivot] = clique[:size].copy()
    return counts
