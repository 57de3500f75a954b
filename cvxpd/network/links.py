"""One rank's share of a network: its agents' links to their neighbours, and the count of all that is sent."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array
from cvxpd.network.graph import Graph, some
from cvxpd.network.transport import Transport


class Links:
    """Arrays have a row for each of this rank's agents. Every method must be called by all ranks together.

    The counts are those of the network of agents, however they are spread over ranks.
    """

    def __init__(self, graph: Graph, holdings: Sequence[Sequence[Hashable]], transport: Transport) -> None:
        """`holdings` lists each rank's agents."""
        self.graph, self.transport = graph, transport
        self.rounds = self.bytes_sent = self.reductions = 0
        owner, own = _owners(graph, holdings, transport.rank)
        rank, row = transport.rank, np.zeros(graph.size, int)
        row[own] = np.arange(own.size)
        near, far = np.concatenate([graph.tails, graph.heads]), np.concatenate([graph.heads, graph.tails])
        leaving = (owner[near] == rank) & (owner[far] != rank)
        near, far = near[leaving], far[leaving]
        #: For each rank that holds neighbours of our agents: the rows that it needs.
        self._border = {int(peer): row[np.unique(near[owner[far] == peer])] for peer in np.unique(owner[far])}
        seen = np.concatenate([own, *(np.unique(far[owner[far] == peer]) for peer in self._border)])
        edges = np.flatnonzero((owner[graph.tails] == rank) | (owner[graph.heads] == rank))
        self._laplacian = graph.laplacian[own][:, seen]
        self._differences = graph.differences[edges][:, seen]
        self._flows = sp.csr_array((self._differences[:, : own.size] * graph.weights[edges, None]).T)
        self._parent, self._children = _rank_tree(graph, owner, transport)

    def laplacian(self, values: Array) -> Array:
        """L values, in one round."""
        return self._laplacian @ self._exchange(values)

    def disagreement(self, values: Array) -> Array:
        """The same, edge by edge, so that what the agents have in common causes no rounding error."""
        return self._flows @ (self._differences @ self._exchange(values))

    def mean(self, values: Array) -> Array:
        return self._sweep(values.sum(axis=0), np.add) / self.graph.size

    def least(self, values: Array) -> Array:
        return self._sweep(values.min(axis=0, initial=np.inf), np.minimum)

    def reduce(self, sums: Sequence[float] = (), maxima: Sequence[float] = ()) -> list[float]:
        """A few scalars, added up or maximised over the ranks."""
        self.reductions += 1
        added = np.arange(len(sums) + len(maxima)) < len(sums)
        numbers = np.array([*sums, *maxima], float)
        return self._over_ranks(numbers, lambda a, b: np.where(added, a + b, np.maximum(a, b))).tolist()

    def anywhere(self, condition: object) -> bool:
        return bool(self.reduce(maxima=[bool(condition)])[0])

    def _exchange(self, values: Array) -> Array:
        """Our agents' rows, followed by those of their neighbours on other ranks."""
        self.rounds += 1
        self.bytes_sent += 2 * self.graph.tails.size * values.shape[1] * values.itemsize
        for peer, rows in self._border.items():
            self.transport.send(peer, values[rows])
        return np.vstack([values, *map(self.transport.receive, self._border)]) if self._border else values

    def _sweep(self, vector: Array, combine: Callable[[Array, Array], Array]) -> Array:
        """Vectors may only follow edges, so they go up a spanning tree and the result comes down again."""
        self.rounds += 2 * self.graph.height
        self.bytes_sent += 2 * (self.graph.size - 1) * vector.nbytes
        return self._over_ranks(vector, combine)

    def _over_ranks(self, value: Array, combine: Callable[[Array, Array], Array]) -> Array:
        """The root's result is handed down, so every rank gets the very same bits."""
        for child in self._children:
            value = combine(value, self.transport.receive(child))
        if self._parent >= 0:
            self.transport.send(self._parent, value)
            value = self.transport.receive(self._parent)
        for child in self._children:
            self.transport.send(child, value)
        return value


def _owners(graph: Graph, holdings: Sequence[Sequence[Hashable]], rank: int) -> tuple[Array, Array]:
    """The rank of each node, and the nodes of this rank."""
    number: dict[Any, int] = {node: place for place, node in enumerate(graph.nodes)}
    if strangers := [node for held in holdings for node in held if node not in number]:
        raise ValueError(
            f"The agents do not match the graph's nodes: the graph has no node {some(strangers)}. Its nodes are "
            f"{some(graph.nodes)}. Use the same labels for both, and give every agent an edge."
        )
    owner = np.full(graph.size, -1)
    for holder, held in enumerate(holdings):
        for node in held:
            if owner[number[node]] >= 0:
                raise ValueError(
                    f"Agent {node!r} is owned by two ranks, {owner[number[node]]} and {holder}. Each rank must pass "
                    "only its own agents."
                )
            owner[number[node]] = holder
    if orphans := [graph.nodes[place] for place in np.flatnonzero(owner < 0)]:
        lack = "there is no agent" if len(holdings) == 1 else "no rank owns an agent"
        raise ValueError(
            f"The agents do not match the graph's nodes: {lack} for node {some(orphans)}. Give each node a problem, "
            "or remove it from the graph."
        )
    return owner, np.array([number[node] for node in holdings[rank]], int)


def _rank_tree(graph: Graph, owner: Array, transport: Transport) -> tuple[int, list[int]]:
    """This rank's parent and children in a tree of ranks that share edges. Ranks with no agents hang on its root."""
    joined = sp.csr_array((graph.weights, (owner[graph.tails], owner[graph.heads])), shape=(transport.size,) * 2)
    parents = sp.csgraph.breadth_first_order(joined, owner[0], directed=False)[1]
    parents[parents < 0] = owner[0]
    parents[owner[0]] = -1
    return int(parents[transport.rank]), np.flatnonzero(parents == transport.rank).tolist()
