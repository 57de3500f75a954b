"""The traits of a network form, which decide its method and its gossip, and the state that a solve keeps for it."""

from dataclasses import dataclass, replace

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
#: The nanoseconds of an agent's step, for each entry of its matrices and for each coordinate that takes a prox.
ENTRY_COST, COORDINATE_COST = 1.0, 50.0


class NetworkTraits(Traits):
    """The traits of one rank's agents and of the whole network. All ranks must construct them together."""

    networked = True

    def __init__(self, network: NetworkForm, squared: bool) -> None:
        """`squared` asks for the square of the Laplacian in its place."""
        super().__init__(network.local)
        self.network, self.squared = network, squared
        survey = network.survey
        #: Whether a coupling is by shares.
        self.priced = any(coupling.shares for coupling in network.couplings)
        #: Whether any agent has a term that is not a prox on its variables themselves.
        self.coupled = survey.has_rows or self.priced
        #: Whether such a term has no Lipschitz gradient either.
        self.nonsmooth = survey.has_nonsmooth_rows or self.priced
        work = ENTRY_COST * survey.entries + COORDINATE_COST * (survey.n + survey.m)
        sent = sum(2 * coupling.channel.edges * coupling.places.shape[1] for coupling in network.couplings)
        #: The cost of an agent's local step, in rounds.
        self.rounds_per_step = work / (LATENCY * network.links.graph.size + NUMBER_COST * sent)

    @property
    def suits_sweeps(self) -> bool:
        """Whether the costs are smooth in one common vector, and a step takes longer than a sweep."""
        first, *others = self.network.couplings
        only_copies = not (self.network.survey.has_more_than_copies or others) and first.channel.everyone
        return (
            self.coupled
            and not self.nonsmooth
            and only_copies
            and first.places.shape[1] <= penalties.LONGEST
            and self.rounds_per_step > max(first.channel.forest.rounds, 2)
        )

    def gossips(self, metric: str, algorithm: Algorithm) -> list[Gossip]:
        """G for each coupling. A published method takes the paper's degree, and an adaptive one the cheapest."""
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
    """The point and the penalties at which a solve ended."""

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
        self.network = network
        self.traits = NetworkTraits(network, squared)
        self.scales = network.local_scales
        #: The penalties, once a method has adapted any.
        self.learnt: NetworkPenalties | None = None

    def warm_start(self) -> WarmStart:
        assert self.last is not None
        return WarmStart(self.form, self.network.places, self.last, self.learnt)

    def resume(self, warm: WarmStart, with_weights: bool) -> None:
        self.last = replace(warm.point, x=self.form.into_domain(warm.point.x, self.scales.x**2))
        self.learnt = warm.learnt if with_weights else None

    def point_near(self, x: Array) -> Point:
        local, network = super().point_near(x), self.network
        return network.point(
            local, np.where(network.shares, 0.0, local.x[network.places]), np.zeros(network.places.size)
        )

    def feasibility_problem(self) -> Workspace:
        return NetworkWorkspace(replace(self.network, local=self.form.without_objective()), self.traits.squared)
