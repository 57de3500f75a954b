"""Agreement over a graph as a CVXPY constraint."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.network.graph import Graph


def consensus(X: cp.Expression, graph: Any) -> cp.Constraint:
    """The constraint that the rows of X are equal, written along the edges of a graph.

    It is a plain equation with a row sqrt(weight) * (X[u] - X[v]) for each edge, so any solver takes it. If X is a
    Variable, PDHOMOTOPY also sees the graph, and enforces the constraint by exchanges between neighbours.

    `graph` is a NetworkX graph, an edge list or an adjacency matrix. If its nodes are 0, 1, ..., they are the row
    numbers. Otherwise the rows follow the order in which the graph lists its nodes.
    """
    if not isinstance(X, cp.Expression):
        raise TypeError(f"X must be a CVXPY expression with a row for each node, not a {type(X).__name__}.")
    read = Graph.read(graph)
    if X.shape[:1] != (read.size,):
        raise ValueError(f"X has shape {X.shape}, but the graph has {read.size} nodes. X needs one row for each node.")
    constraint = incidence(read) @ (X if X.ndim <= 2 else cp.reshape(X, (read.size, -1), order="C")) == 0
    constraint.consensus = X, read
    return constraint


def incidence(graph: Graph) -> Matrix:
    """The B with B'B = L. A graph of one node gets a row of zeros, since a constraint cannot be empty."""
    roots: Array = np.sqrt(graph.weights)
    return sp.csr_array(graph.differences * roots[:, None]) if roots.size else sp.csr_array((1, 1))
