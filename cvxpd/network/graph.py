"""A communication graph, read from any of its usual spellings, and the Laplacians that its weights give."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.spectrum import Map, ritz_range
from cvxpd.linalg.validation import canonical_csr, check_structure
from cvxpd.runtime.caching import cached_property

#: Up to this many nodes, a dense decomposition is exact and takes no time.
SMALL_GRAPH = 200
#: The most nodes that are tried as the root of the spanning tree. More may find a lower tree, and take time.
CENTRE_SEARCHES = 6
SPELLINGS = "Give a NetworkX graph, a list of edges (u, v) or (u, v, weight), or a symmetric adjacency matrix."


@dataclass(frozen=True, eq=False)
class Graph:
    """Connected and undirected. Edge e joins nodes[tails[e]] and nodes[heads[e]], and tails[e] < heads[e]."""

    nodes: tuple[Hashable, ...]
    tails: Array
    heads: Array
    weights: Array

    @classmethod
    def read(cls, graph: Any, lone: Hashable = 0) -> "Graph":
        """`lone` names the one node of an empty edge list. Loops and edges of weight zero are left out."""
        nodes, edges = _nodes_and_edges(graph)
        for edge in edges:
            nodes.update(dict.fromkeys(edge[:2]))
        order = tuple(nodes) or (lone,)
        if set(order) == set(range(len(order))):
            order = tuple(range(len(order)))
        weights = _distinct(edges, {node: number for number, node in enumerate(order)})
        tails, heads = np.array(list(weights), int).reshape(-1, 2).T
        read = cls(order, tails, heads, np.array(list(weights.values()), float))
        read._check_connected()
        return read

    @property
    def size(self) -> int:
        return len(self.nodes)

    @cached_property
    def differences(self) -> Matrix:
        """The incidence matrix, which takes values on the nodes to their differences along the edges."""
        edges = np.arange(self.tails.size)
        places = np.tile(edges, 2), np.concatenate([self.tails, self.heads])
        return sp.csr_array((np.repeat([1.0, -1.0], edges.size), places), shape=(edges.size, self.size))

    @cached_property
    def laplacian(self) -> Matrix:
        return sp.csr_array(self.differences.T @ (self.differences * self.weights[:, None]))

    @cached_property
    def depths(self) -> Array:
        """Each node's depth in a breadth-first spanning tree, whose root is as central as a few searches can find."""
        hops = best = self._hops(0)
        farthest = np.zeros(self.size)
        for _ in range(CENTRE_SEARCHES):
            # A node's distance from the ends of long paths is a lower bound on the height of its tree.
            farthest = np.maximum(farthest, self._hops(int(hops.argmax())))
            source = int(farthest.argmin())
            if farthest[source] >= best.max():
                break
            hops = self._hops(source)
            best = hops if hops.max() < best.max() else best
        return best.astype(int)

    def weighted(self, rule: str) -> "Graph":
        """The graph whose Laplacian is I - W, for the mixing matrix W of this rule, or itself for "laplacian"."""
        if rule == "laplacian" or not self.weights.size:
            return self
        degrees = self.laplacian.diagonal()
        if rule == "max_degree":
            divisor = degrees.max() + self.weights.max()
        else:
            divisor = np.maximum(degrees[self.tails], degrees[self.heads]) + self.weights
        return Graph(self.nodes, self.tails, self.heads, self.weights / divisor)

    def among(self, members: Array) -> "Graph":
        """The subgraph induced by the nodes with these numbers, in rising order. It may not be connected."""
        if members.size == self.size:
            return self
        place = {node: number for number, node in enumerate(members.tolist())}
        edges = [(place[u], place[v], w) for u in place for v, w in self._later[u] if v in place]
        tails, heads, weights = np.array(edges, float).reshape(-1, 3).T
        return Graph(tuple(self.nodes[node] for node in place), tails.astype(int), heads.astype(int), weights)

    def with_relays(self, members: Array) -> Array:
        """These numbers of nodes, and those on shortest paths that join them if they are not connected."""
        if members.size <= 2 and self.among(members).tails.size == members.size - 1:
            return members
        while True:
            pieces, piece = sp.csgraph.connected_components(self.among(members).laplacian, directed=False)
            if pieces == 1:
                return members
            hops, before, _ = sp.csgraph.dijkstra(
                abs(self.laplacian), True, members[piece == 0], return_predecessors=True, unweighted=True, min_only=True
            )
            others = members[piece > 0]
            path = others[hops[others] == hops[others].min()]
            while (path := before[path][before[path] >= 0]).size:
                members = np.union1d(members, path)

    @cached_property
    def _later(self) -> list[list[tuple[int, float]]]:
        """For each node, its neighbours with higher numbers, and the weights of the edges to them."""
        later: list[list[tuple[int, float]]] = [[] for _ in self.nodes]
        for tail, head, weight in zip(self.tails.tolist(), self.heads.tolist(), self.weights.tolist()):
            later[tail].append((head, weight))
        return later

    def labelled_edges(self) -> dict[frozenset, float]:
        """The weight of each edge by its two labels, which does not depend on how the graph was given."""
        return {frozenset((self.nodes[i], self.nodes[j])): w for i, j, w in zip(self.tails, self.heads, self.weights)}

    def _hops(self, source: int) -> Array:
        return sp.csgraph.shortest_path(abs(self.laplacian), "D", unweighted=True, indices=source)

    def _check_connected(self) -> None:
        pieces, piece = sp.csgraph.connected_components(self.laplacian, directed=False)
        if pieces > 1:
            stranded = self.nodes[np.flatnonzero(piece != piece[0])[0]]
            raise ValueError(
                f"The graph is not connected: it has {pieces} disconnected parts, and no path leads from node "
                f"{self.nodes[0]!r} to node {stranded!r}. Add edges between the parts, or solve each on its own."
            )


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
        """L + typical * 11'/n, whose eigenvalue for the constant vector is the mean of the others instead of zero."""
        return L @ v + typical * v.mean()

    early_low, _ = ritz_range(deflated, start, 150)
    low, high = ritz_range(deflated, start, 300)
    if low < 0.9 * early_low:  # Lanczos has not converged, as on long, thin graphs, which have sparse factors.
        low = 1 / ritz_range(pseudo_inverse(graph), start, 20)[1]
    return low, min(1.01 * high, float((degrees[graph.tails] + degrees[graph.heads]).max()))


def pseudo_inverse(graph: Graph) -> Map:
    """v -> L^+ v, by a sparse factorisation of L without row and column 0."""
    grounded = splu(graph.laplacian[1:, 1:].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

    def apply(v: Array) -> Array:
        potential = np.zeros(v.shape)
        potential[1:] = grounded.solve((v - v.mean(axis=0))[1:])
        return potential - potential.mean(axis=0)

    return apply


def some(nodes: Collection[Hashable]) -> str:
    """The first few nodes, as text for an error message."""
    shown = ", ".join(repr(node) for node, _ in zip(nodes, range(5)))
    return shown if len(nodes) <= 5 else f"{shown} and {len(nodes) - 5} more"


def _nodes_and_edges(graph: Any) -> tuple[dict[Hashable, None], list[tuple]]:
    if hasattr(graph, "is_directed"):
        if graph.is_directed():
            raise ValueError("The graph is directed, but neighbours must hear each other. Pass graph.to_undirected().")
        if not graph.nodes:
            raise ValueError("The graph has no nodes. It needs one for each agent.")
        return dict.fromkeys(graph.nodes), list(graph.edges(data="weight", default=1.0))
    if isinstance(graph, str | dict) or not isinstance(graph, Iterable):
        raise TypeError(f"A graph cannot be a {type(graph).__name__}. {SPELLINGS}")
    if not (sp.issparse(graph) or hasattr(graph, "__array__")):
        graph = list(graph)
    if not _is_adjacency(graph):
        rows = np.asarray(graph).tolist() if hasattr(graph, "__array__") else graph
        return {}, [_edge(row) for row in rows]
    if sp.issparse(graph):
        check_structure(graph, "An adjacency matrix")
    matrix = sp.csr_array(canonical_csr(graph) if sp.issparse(graph) else np.asarray(graph, float), dtype=float)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"An adjacency matrix must be square, but this one has shape {matrix.shape}.")
    if abs(matrix - matrix.T).max() > 1e-12 * abs(matrix).max():
        raise ValueError(
            "The adjacency matrix is not symmetric, so the graph is directed, but neighbours must hear each other. "
            "Pass A + A.T, or a list of tuples if these rows are edges."
        )
    entries = sp.coo_array(sp.triu(matrix, 1))
    return dict.fromkeys(range(matrix.shape[0])), list(zip(*(a.tolist() for a in (*entries.coords, entries.data))))


def _is_adjacency(graph: Any) -> bool:
    """Two or three rows may be edges too: they are unless the diagonal is zero or nothing exceeds one."""
    if sp.issparse(graph):
        return True
    try:
        array = np.asarray(graph)
    except ValueError:
        return False
    if array.ndim != 2 or array.dtype.kind not in "biuf" or array.shape[0] != array.shape[1]:
        return False
    if len(array) not in (2, 3):
        return True
    tuples = isinstance(graph, list) and isinstance(graph[0], tuple)
    return not tuples and bool(array.max() <= 1 or not array.diagonal().any())


def _edge(row: Any) -> tuple:
    if isinstance(row, str) or not isinstance(row, Collection) or len(row) not in (2, 3):
        raise ValueError(f"{row!r} is not an edge. {SPELLINGS}")
    u, v, weight = (*row, 1.0)[:3]
    return u, v, weight.get("weight", 1.0) if isinstance(weight, Mapping) else weight


def _distinct(edges: list[tuple], number: dict[Hashable, int]) -> dict[tuple[int, int], float]:
    weights: dict[tuple[int, int], float] = {}
    for u, v, weight in edges:
        if not (isinstance(weight, Real) and 0 <= float(weight) < np.inf):
            raise ValueError(f"The edge ({u!r}, {v!r}) has weight {weight!r}. Weights must be finite and not negative.")
        i, j = sorted((number[u], number[v]))
        if i != j and weight and weights.setdefault((i, j), float(weight)) != weight:
            raise ValueError(
                f"The edge ({u!r}, {v!r}) has two weights, {weights[i, j]:g} and {weight!r}, as in a directed graph "
                "or a multigraph. Give each pair of neighbours one weight."
            )
    return weights
