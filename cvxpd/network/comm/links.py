"""One rank's share of a network: who holds which agent, the clock of rounds, and the count of all that is sent.

In a round each rank sends at most one message to each other. It has the vectors that neighbours exchange, and the
numbers of every sweep that is due to cross that link. So a sweep travels while the iterations go on, and holds them up
only if it is waited for.
"""

from collections import defaultdict
from collections.abc import Generator, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array
from cvxpd.network.comm.sweep import Forest, Hop, Inquiry, Sweep, Tree
from cvxpd.network.comm.transport import Transport
from cvxpd.network.graph import Graph, some

Answer = TypeVar("Answer")


class Parcel(NamedTuple):
    """A vector for each agent of this rank, which its neighbours need."""

    values: Array
    #: For each rank that holds such neighbours: the rows that it needs.
    border: dict[int, Array]
    #: The edges that such vectors cross, in the whole network.
    edges: int


#: A product with a gossip matrix. For each round it yields its parcel, if any, and is sent the parcel's rows followed
#: by those of their neighbours on other ranks.
Product = Generator[Parcel | None, Any, Array]


class Links:
    """All ranks must make the same calls. The counts are those of the agents, however they are spread over ranks."""

    def __init__(self, graph: Graph, holdings: Sequence[Sequence[Hashable]], transport: Transport) -> None:
        """`holdings` lists each rank's agents."""
        self.graph, self.transport = graph, transport
        #: The rank of each node, and this rank's nodes, by their numbers in the graph.
        self.owner, self.local_nodes = _owners(graph, holdings, transport.rank)
        self._tree = self.tree(graph, self.owner)
        self._forest = Forest.of([graph], [(self._tree, [0])] if transport.size > 1 else [])
        #: The rounds so far, and those of them in which agents only waited for a reduction.
        self.now = self._waited = 0
        #: The reductions that agents have waited for, and those of them that served an observer.
        self.reductions = self._observed = 0
        self._numbers_sent = 0
        #: The sweeps that are under way, by the round in which they end, and this rank's hops in the rounds to come.
        self._under_way: dict[int, list[Sweep]] = defaultdict(list)
        self._hops: dict[int, list[Hop]] = defaultdict(list)

    @property
    def rounds(self) -> int:
        """Those of exchanges and of sweeps with vectors."""
        return self.now - self._waited

    @property
    def traffic(self) -> dict[str, Any]:
        """The counts, by their names in the Report."""
        on_the_way = sum(sweep.numbers_sent(self.now) for sweeps in self._under_way.values() for sweep in sweeps)
        return {
            "total_rounds": self.now + self._observed * self._forest.rounds,
            "rounds": self.rounds,
            "reductions": self.reductions,
            "bytes_sent": 8 * (self._numbers_sent + on_the_way),
        }

    def multiply(self, products: Sequence[Product]) -> list[Array]:
        """The results of these products, which share their rounds."""
        results: list[Any] = [None] * len(products)
        replies: dict[int, Array | None] = dict.fromkeys(range(len(products)))
        while True:
            parcels = {}
            for number, reply in replies.items():
                try:
                    parcels[number] = products[number].send(reply)
                except StopIteration as finished:
                    results[number] = finished.value
            if not parcels:
                return results
            replies = dict.fromkeys(parcels)
            replies |= self._round({number: parcel for number, parcel in parcels.items() if parcel})

    def start(self, sweep: Sweep) -> Sweep:
        """The sweep leaves with the next round."""
        sweep.due = self.now + sweep.forest.rounds
        if sweep.due == self.now:  # A lone agent has no edge, and only idle ranks have to be told.
            self._combine_now(sweep)
            return sweep
        self._under_way[sweep.due].append(sweep)
        for delay, hop in sweep.hops():
            self._hops[self.now + delay].append(hop)
        return sweep

    def wait(self, sweep: Sweep) -> Array:
        """Its result, after rounds in which only sweeps move."""
        if sweep.forest is self._forest and sweep.due > self.now:
            self.reductions += 1
            self._waited += sweep.due - self.now
        while self.now < sweep.due:
            self._round({})
        return sweep.values

    def finish(self, inquiry: Inquiry[Answer]) -> Answer:
        """Its answer, waiting for each of its sweeps."""
        try:
            while True:
                self.wait(next(inquiry))
        except StopIteration as finished:
            return finished.value

    def reduce(self, sums: Sequence[float] = (), maxima: Sequence[float] = ()) -> Inquiry[list[float]]:
        """Scalars that are added up or maximised over the whole network."""
        sweep = self.start(self._reduction(sums, maxima))
        yield sweep
        return sweep.values[0].tolist()

    def observe(self, sums: Sequence[float] = (), maxima: Sequence[float] = ()) -> list[float]:
        """A reduction for an observer. The clock stands still meanwhile, so that watching changes no iterate."""
        sweep = self._reduction(sums, maxima)
        self._combine_now(sweep)
        self._observed += 1
        self.reductions += bool(self._forest.rounds)
        return sweep.values[0].tolist()

    def tree(self, graph: Graph, owner: Array) -> Tree:
        """A breadth-first tree of the ranks that a subgraph joins. For the whole graph, idle ranks join the root.

        It is no higher than the agents' own spanning tree, so a sweep crosses it within that tree's rounds.
        """
        rank, size, root = self.transport.rank, self.transport.size, owner[graph.depths.argmin()]
        joined = sp.csr_array((graph.weights, (owner[graph.tails], owner[graph.heads])), shape=(size, size))
        parents = sp.csgraph.breadth_first_order(joined, root, directed=False)[1]
        parents[parents < 0] = root if graph.size == self.graph.size else -1
        parents[root] = -1
        depth, ancestor = 0, parents[rank]
        while ancestor >= 0:
            depth, ancestor = depth + 1, parents[ancestor]
        return Tree(int(parents[rank]), tuple(np.flatnonzero(parents == rank).tolist()), depth)

    def _reduction(self, sums: Sequence[float], maxima: Sequence[float]) -> Sweep:
        return Sweep(self._forest, np.array([[*sums, *maxima]], float), len(sums))

    def _round(self, parcels: dict[int, Parcel]) -> dict[int, Array]:
        """Each parcel's rows, followed by those of their neighbours on other ranks."""
        hops = self._hops.pop(self.now, [])
        self.now += 1
        for parcel in parcels.values():
            self._numbers_sent += 2 * parcel.edges * parcel.values.shape[1]
        for sweep in self._under_way.pop(self.now, ()):
            self._numbers_sent += sweep.numbers_sent(self.now)
        if self.transport.size == 1:
            return {number: parcel.values for number, parcel in parcels.items()}

        outgoing: dict[int, list[Array]] = defaultdict(list)
        for parcel in parcels.values():
            for peer, rows in parcel.border.items():
                outgoing[peer].append(parcel.values[rows])
        senders = {*outgoing, *(hop.peer for hop in hops if not hop.sends)}
        for hop in (hop for hop in hops if hop.sends):
            outgoing[hop.peer].append(hop.sweep.values[hop.rows])
        for peer, message in outgoing.items():
            self.transport.send(peer, message)

        incoming = {peer: iter(self.transport.receive(peer)) for peer in senders}
        extended = {
            number: np.vstack([parcel.values, *(next(incoming[peer]) for peer in parcel.border)])
            for number, parcel in parcels.items()
        }
        for hop in (hop for hop in hops if not hop.sends):
            hop.take(next(incoming[hop.peer]))
        return extended

    def _combine_now(self, sweep: Sweep) -> None:
        """Take all of a sweep's hops at once, in messages of their own."""
        for _, hop in sweep.hops():
            if hop.sends:
                self.transport.send(hop.peer, [sweep.values[hop.rows]])
            else:
                hop.take(*self.transport.receive(hop.peer))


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
