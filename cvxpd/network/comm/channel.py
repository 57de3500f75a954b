"""Groups of agents that each pass a vector among themselves, along the edges between them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, join
from cvxpd.network.comm.links import Links, Parcel, Product
from cvxpd.network.comm.sweep import Forest, Sweep, Tree
from cvxpd.network.graph import Graph, extreme_eigenvalues


class Channel:
    """Any number of groups whose vectors have one length, so that they travel as one array.

    Arrays have a row for each group and each of its members on this rank, in the order of `Links.local_nodes`.
    Sweeps return a row for each group that has a member on this rank. All ranks must call every method together.
    """

    def __init__(self, links: Links, groups: Sequence[Array], weights: str) -> None:
        """Each group lists the numbers of connected nodes, in rising order. `weights` is the rule for its edges."""
        self.links, rank = links, links.transport.rank
        graphs = _distinct([links.graph.among(members) for members in groups], weights)
        with links.transport.interrupts.allowed():
            spectra = {graph: extreme_eigenvalues(graph) for graph in set(graphs) if rank == 0}
        low, high = np.array(links.transport.broadcast([spectra.get(graph) for graph in graphs])).T
        #: The least and the largest non-zero eigenvalue, once every group's Laplacian is scaled to the same norm.
        self.spectrum = float((low * (high.max() / high)).min()), float(high.max())
        sizes = np.array([members.size for members in groups])
        union = _disjoint_union(graphs, high.max() / high)
        #: The number of members of all groups, and that of their edges.
        self.size, self.edges = union.size, union.tails.size
        #: Whether the one group is the whole network.
        self.everyone = sizes.tolist() == [links.graph.size]

        node, group = join(list(groups)), np.repeat(np.arange(sizes.size), sizes)
        owner, order = links.owner[node], np.zeros(links.graph.size, int)
        order[links.local_nodes] = np.arange(links.local_nodes.size)
        local = np.flatnonzero(owner == rank)
        local = local[np.lexsort((order[node[local]], group[local]))]
        #: The groups that this rank has a part in, and for each row its place among those, and its node.
        self.groups = np.union1d(group[local], np.flatnonzero(sizes == links.graph.size))
        self.group, self.node = np.searchsorted(self.groups, group[local]), node[local]
        self._sizes = sizes[self.groups, None]
        self._find_neighbours(union, owner, local)
        self.forest = Forest.of(graphs, self._find_trees(groups, graphs))

    def laplacian(self, values: Array) -> Product:
        """L values, in one round."""
        return self._laplacian @ (yield Parcel(values, self._border, self.edges))

    def disagreement(self, values: Array) -> Product:
        """L values from the differences along the edges, so that a large common mean causes no cancellation."""
        return self._flows @ (self._differences @ (yield Parcel(values, self._border, self.edges)))

    def sweep(self, averaged: Array, maximised: Array | None = None) -> Sweep:
        """Start a sweep of each group's tree. Its columns are the means of the first array and the second's maxima."""
        parts = [self._by_group(averaged, np.add, 0.0) / self._sizes]
        if maximised is not None:
            parts.append(self._by_group(maximised, np.maximum, -np.inf))
        return self.links.start(Sweep(self.forest, np.hstack(parts), averaged.shape[1]))

    def mean(self, values: Array) -> Array:
        """Each group's mean, for which its members wait."""
        return self.links.wait(self.sweep(values))

    def _by_group(self, values: Array, combine: np.ufunc, neutral: float) -> Array:
        combined = np.full((self.groups.size, values.shape[1]), neutral)
        if self.groups.size == 1:
            combined[0] = combine.reduce(values, initial=neutral)
        else:
            combine.at(combined, self.group, values)
        return combined

    def _find_neighbours(self, graph: Graph, owner: Array, local: Array) -> None:
        rank, row = self.links.transport.rank, np.zeros(graph.size, int)
        row[local] = np.arange(local.size)
        near, far = np.concatenate([graph.tails, graph.heads]), np.concatenate([graph.heads, graph.tails])
        leaving = (owner[near] == rank) & (owner[far] != rank)
        near, far = near[leaving], far[leaving]
        #: For each rank that holds neighbours of our agents: the rows that it needs.
        self._border = {int(peer): row[np.unique(near[owner[far] == peer])] for peer in np.unique(owner[far])}
        seen = np.concatenate([local, *(np.unique(far[owner[far] == peer]) for peer in self._border)])
        edges = np.flatnonzero((owner[graph.tails] == rank) | (owner[graph.heads] == rank))
        self._laplacian = graph.laplacian[local][:, seen]
        self._differences = graph.differences[edges][:, seen]
        self._flows = sp.csr_array((self._differences[:, : local.size] * graph.weights[edges, None]).T)

    def _find_trees(self, groups: Sequence[Array], graphs: list[Graph]) -> list[tuple[Tree, list[int]]]:
        """Groups that join the same ranks in the same way share their messages. All ranks list them in one order."""
        alike: dict[tuple, list[int]] = defaultdict(list)
        trees = {}
        for place, number in enumerate(self.groups if self.links.transport.size > 1 else ()):
            graph, owner = graphs[number], self.links.owner[groups[number]]
            joined = frozenset(zip(owner[graph.tails].tolist(), owner[graph.heads].tolist()))
            key = int(owner[graph.depths.argmin()]), joined, graph.size == self.links.graph.size
            if key not in trees:
                trees[key] = self.links.tree(graph, owner)
            alike[key].append(place)
        return [(trees[key], places) for key, places in alike.items()]


def _distinct(graphs: list[Graph], weights: str) -> list[Graph]:
    """The graphs with these weights. Those that differ only in their labels become one object, and are studied once."""
    keys = [(graph.size, graph.tails.tobytes(), graph.heads.tobytes(), graph.weights.tobytes()) for graph in graphs]
    weighted = {key: graph.weighted(weights) for key, graph in dict(zip(keys, graphs)).items()}
    return [weighted[key] for key in keys]


def _disjoint_union(graphs: list[Graph], factors: Array) -> Graph:
    starts = np.cumsum([0] + [graph.size for graph in graphs])
    tails = join([graph.tails + start for graph, start in zip(graphs, starts)])
    heads = join([graph.heads + start for graph, start in zip(graphs, starts)])
    return Graph(tuple(range(starts[-1])), tails, heads, join([g.weights * f for g, f in zip(graphs, factors)]))
