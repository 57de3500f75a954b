"""A fill-reducing order of a graph's nodes.

The order has three parts. Nodes of degree <= 3 are eliminated first, and dense rows last. Approximate minimum degree
(AMD, by Amestoy, Davis and Duff) orders the rest. Most nodes of a KKT system have a low degree, so that AMD, which is
the slow part, sees a much smaller graph.
"""

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.ldl.graph import Graph
from cvxpd.linalg.ldl.symbolic import Elimination

#: Up to so many nodes, the plain minimum degree takes less time than a call to AMD, although it is quadratic in them.
FEW_NODES = 400
#: A row is dense if its degree exceeds both this multiple of the median and this number. AMD takes quadratic time on
#: dense rows, but orders better with them in sight.
DENSE_DEGREE_RATIO, LEAST_DENSE_DEGREE = 10, 200
#: Each dense row that is put last may add an entry to every column. So that is done only if their number is at most
#: this multiple of the median degree.
DENSE_ROW_COUNT_RATIO = 5


def eliminate(upper: Matrix | Graph, order: Array | None = None) -> Elimination:
    """The elimination of a pattern in this order, or by default in one that reduces the fill."""
    graph = Graph.of(upper)
    return Elimination(graph, fill_reducing_order(graph) if order is None else order)


def fill_reducing_order(graph: Graph) -> Array:
    """The nodes in the order of their elimination: those of low degree, then AMD's order, then the dense rows."""
    order, rest = graph.eliminate_low_degree()
    nodes = order[graph.side - rest.side :]
    if rest.side <= FEW_NODES:
        nodes[:] = nodes[rest.minimum_degree()]
        return order

    degrees = np.diff(rest.lists[1])
    median_degree = np.median(degrees[:: 1 + degrees.size // 500])  # Of a sample.
    is_dense = degrees > max(DENSE_DEGREE_RATIO * median_degree, LEAST_DENSE_DEGREE)
    if 0 < np.count_nonzero(is_dense) <= DENSE_ROW_COUNT_RATIO * median_degree:
        nodes[:] = np.concatenate([nodes[~is_dense], nodes[is_dense]])
        rest = rest.without(is_dense)
    nodes[: rest.side] = nodes[_approximate_minimum_degree(rest, graph.largest_dense_block())]
    return order


def _approximate_minimum_degree(graph: Graph, block_side: int) -> Array:
    """The AMD order, taken from qdldl without paying for its factorisation.

    qdldl orders the pattern of A + A' but factors only the upper triangle of A. Given the lower one, it factors a
    diagonal matrix.
    """
    import qdldl

    # AMD puts nodes of degree over 10 sqrt(side) last and unordered, which could join all the dense diagonal blocks
    # into one. Isolated nodes are added until that limit is twice the side of the largest block.
    isolated = max(0, (block_side // 5) ** 2 - graph.side)
    indices, indptr = graph.lower_triangle(isolated)
    lower = sp.csc_matrix((np.ones(indices.size), indices, indptr), (graph.side + isolated,) * 2)
    order = qdldl.Solver(lower, upper=True).factors()[2]
    return order[order < graph.side]
