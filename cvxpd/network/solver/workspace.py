"""A network form, with what its ranks know and have prepared together."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from cvxpd.engine.settings import Algorithm
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array
from cvxpd.network.comm.gossip import Gossip
from cvxpd.network.solver import penalties
from cvxpd.network.solver.form import NetworkForm
from cvxpd.network.solver.penalties import NetworkPenalties

#: What a round is taken to cost, in nanoseconds: the latency of a data centre, and 1 Gbit/s for each number sent.
LATENCY, NUMBER_COST = 1e5, 64.0
#: An agent's step, for each entry of its matrices and for each coordinate that takes a prox.
ENTRY_COST, COORDINATE_COST = 1.0, 50.0


class NetworkTraits(Traits):
    """Those of one rank's agents, and those of the whole network, which all ranks must work out together."""

    networked = True

    def __init__(self, network: NetworkForm, squared: bool) -> None:
        """`squared` asks for the square of the Laplacian in its place."""
        super().__init__(network.local)
        self.network, self.squared, form = network, squared, network.local
        smooth = not form.h.boxed.any() and all(block.function.lipschitz < inf for block in form.h.blocks)
        #: Whether a coupling is by shares.
        self.priced = any(coupling.shares for coupling in network.couplings)
        work = ENTRY_COST * (form.K.entries + (form.P.entries if form.P else 0)) + COORDINATE_COST * (form.n + form.m)
        own = network.links.local_nodes.size
        bare = form.f.plain.all() and form.n == network.places.size
        #: Whether any agent has a term with no prox on its own variables, one with no Lipschitz gradient either, and
        #: a private variable or a term on its variables that is not quadratic.
        work, self.coupled, self.nonsmooth, self._intricate = network.links.reduce(
            [work if own else 0.0],
            [form.m or form.P is not None or self.priced, not smooth or self.priced, own and not bare],
        )
        sent = sum(2 * coupling.channel.edges * coupling.places.shape[1] for coupling in network.couplings)
        #: The cost of an agent's own step, in rounds.
        self.rounds_per_step = work / (LATENCY * network.links.graph.size + NUMBER_COST * sent)

    @property
    def suits_sweeps(self) -> bool:
        """Whether the costs are smooth in one common vector, and a step takes longer than a sweep."""

        first, *others = self.network.couplings
        simple = self.coupled and not (self.nonsmooth or self._intricate or others) and first.channel.everyone
        return (
            bool(simple)
            and first.places.shape[1] <= penalties.LONGEST
            and self.rounds_per_step > 2 * max(first.channel.height, 1)
        )

    def gossips(self, metric: str, algorithm: Algorithm) -> list[Gossip]:
        """One for each coupling. A published method takes the paper's degree, and an adaptive one the cheapest."""

        gossips = []
        for channel in (coupling.channel for coupling in self.network.couplings):
            gossip = Gossip.exact(channel) if metric == "exact" else Gossip.plain(channel, self.squared)
            if metric == "chebyshev":
                cheapest = gossip.cheapest_degree(self.rounds_per_step) if algorithm.adaptive else None
                gossip = gossip.accelerated(channel, getattr(algorithm, "degree", None) or cheapest)
            gossips.append(gossip)
        return gossips


@dataclass(frozen=True)
class WarmStart:
    """Where a solve ended."""

    form: LinearForm
    places: Array
    point: Point
    learnt: NetworkPenalties | None

    def fits(self, network: NetworkForm) -> bool:
        same_size = (network.local.n, network.local.m) == (self.form.n, self.form.m)
        return same_size and np.array_equal(network.places, self.places)


class NetworkWorkspace(Workspace):
    """Its form is that of this rank's agents, and its points are those of the network form."""

    traits: NetworkTraits

    def __init__(self, network: NetworkForm, squared: bool) -> None:
        super().__init__(network.local)
        self.network, self.traits, self.scales = network, NetworkTraits(network, squared), network.local_scales
        self.learnt: NetworkPenalties | None = None

    def warm_start(self) -> WarmStart:
        assert self.last is not None
        return WarmStart(self.form, self.network.places, self.last, self.learnt)

    def resume(self, warm: WarmStart, with_weights: bool) -> None:
        self.last = replace(warm.point, x=self.form.into_domain(warm.point.x, self.scales.x**2))
        self.learnt = warm.learnt if with_weights else None
        if self.learnt:
            self.learnt.local.restart()

    def point_near(self, x: Array) -> Point:
        local, network = super().point_near(x), self.network
        return network.point(
            local, np.where(network.shares, 0.0, local.x[network.places]), np.zeros(network.places.size)
        )

    def feasibility_problem(self) -> Workspace:
        return NetworkWorkspace(replace(self.network, local=self.form.without_objective()), self.traits.squared)
