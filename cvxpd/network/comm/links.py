"""One rank's share of a network: who holds which agent, reductions of scalars, and the count of all that is sent."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array
from cvxpd.network.comm.transport import Transport
from cvxpd.network.graph import Graph, some

Item = TypeVar("Item")
Combine = Callable[[Array, Array], Array]


class Tree(NamedTuple):
    """A rank's place in a tree of ranks. The root's parent is -1."""

    parent: int
    children: tuple[int, ...]


class Links:
    """All ranks must make the same calls. The counts are those of the agents, however they are spread over ranks."""

    def __init__(self, graph: Graph, holdings: Sequence[Sequence[Hashable]], transport: Transport) -> None:
        """`holdings` lists each rank's agents."""
        self.graph, self.transport = graph, transport
        self.rounds = self.bytes_sent = self.reductions = 0
        #: The rank of each node, and this rank's nodes, by their numbers in the graph.
        self.owner, self.local_nodes = _owners(graph, holdings, transport.rank)
        self._tree = self.tree(graph, self.owner)

    def reduce(self, sums: Sequence[float] = (), maxima: Sequence[float] = ()) -> list[float]:
        """A few scalars, added up or maximised over the ranks."""
        self.reductions += 1
        added = np.arange(len(sums) + len(maxima)) < len(sums)
        numbers = np.array([*sums, *maxima], float)
        return self.over(self._tree, numbers, lambda a, b: np.where(added, a + b, np.maximum(a, b))).tolist()

    def anywhere(self, condition: object) -> bool:
        return bool(self.reduce(maxima=[bool(condition)])[0])

    def abreast(self, items: Iterable[Item]) -> Iterator[Item]:
        """Iterates over exchanges that could run concurrently, and counts only the rounds of the longest."""
        first = last = self.rounds
        for item in items:
            self.rounds = first
            yield item
            last = max(last, self.rounds)
        self.rounds = last

    def tree(self, graph: Graph, owner: Array) -> Tree:
        """A breadth-first tree of the ranks that a subgraph joins. For the whole graph, idle ranks join the root."""
        rank, size = self.transport.rank, self.transport.size
        joined = sp.csr_array((graph.weights, (owner[graph.tails], owner[graph.heads])), shape=(size, size))
        parents = sp.csgraph.breadth_first_order(joined, owner[0], directed=False)[1]
        parents[parents < 0] = owner[0] if graph.size == self.graph.size else -1
        parents[owner[0]] = -1
        return Tree(int(parents[rank]), tuple(np.flatnonzero(parents == rank).tolist()))

    def over(self, tree: Tree, value: Array, combine: Combine) -> Array:
        """An all-reduce: up the tree and down again. All ranks get the root's result, so they agree to the last bit."""
        for child in tree.children:
            value = combine(value, self.transport.receive(child))
        if tree.parent >= 0:
            self.transport.send(tree.parent, value)
            value = self.transport.receive(tree.parent)
        for child in tree.children:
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
