"""The extreme non-zero eigenvalues of a graph's Laplacian, and its pseudo-inverse."""

import numpy as np
from scipy.sparse.linalg import splu

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.spectrum import Map, ritz_range
from cvxpd.network.graph import Graph

#: Up to this many nodes, a dense decomposition is exact and takes no time.
SMALL_GRAPH = 200


def extreme_eigenvalues(graph: Graph) -> tuple[float, float]:
    """lambda_2 and lambda_n. On a large graph: an estimate of the first, and a bound on the second."""
    L, n = graph.laplacian, graph.size
    if n == 1:
        return 1.0, 1.0
    if n <= SMALL_GRAPH:
        values = np.linalg.eigvalsh(L.toarray())
        return float(max(values[1], 1e-15 * values[-1])), float(values[-1])
    degrees, start = L.diagonal(), np.random.default_rng(0).standard_normal(n)
    typical = degrees.sum() / (n - 1)

    def deflated(v: Array) -> Array:
        """L with its zero eigenvalue moved in among the others."""
        return L @ v + typical * v.mean()

    (rough, _), (low, high) = ritz_range(deflated, start, 150), ritz_range(deflated, start, 300)
    if low < 0.9 * rough:  # Lanczos is slow on long, thin graphs, and just those have sparse factors.
        low = 1 / ritz_range(pseudo_inverse(graph), start, 20)[1]
    return low, min(1.01 * high, float((degrees[graph.tails] + degrees[graph.heads]).max()))


def pseudo_inverse(graph: Graph) -> Map:
    """By a sparse factorisation of the Laplacian with node 0 grounded."""
    grounded = splu(graph.laplacian[1:, 1:].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

    def apply(v: Array) -> Array:
        potential = np.zeros(v.shape)
        potential[1:] = grounded.solve((v - v.mean(axis=0))[1:])
        return potential - potential.mean(axis=0)

    return apply
