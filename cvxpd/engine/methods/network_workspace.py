"""A network form, with what its ranks know and have prepared together."""

from dataclasses import replace
from math import inf

import numpy as np

from cvxpd.engine.methods.traits import Traits
from cvxpd.engine.methods.workspace import Workspace
from cvxpd.engine.metrics.network_form import NetworkForm
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array
from cvxpd.network.gossip import Gossip


class NetworkTraits(Traits):
    """Those of one rank's agents, and those of the whole network, which all ranks must work out together."""

    networked = True

    def __init__(self, network: NetworkForm, plain: Gossip) -> None:
        """`plain` is the gossip of the scalar metric."""
        super().__init__(network.local)
        self.network, self.plain, form = network, plain, network.local
        smooth = not form.h.boxed.any() and all(block.function.lipschitz < inf for block in form.h.blocks)
        #: Whether any agent has a term with no prox on its own variables, and one with no Lipschitz gradient either.
        self.coupled, self.rough = network.links.reduce(maxima=[form.m or form.P is not None, not smooth])

    def gossip(self, metric: str, degree: int | None) -> Gossip:
        if metric == "chebyshev":
            return self.plain.accelerated(self.network.links, degree)
        return Gossip.exact(self.network.links) if metric == "exact" else self.plain


class NetworkWorkspace(Workspace):
    """Its form is that of this rank's agents, and its points are those of the network form."""

    traits: NetworkTraits

    def __init__(self, network: NetworkForm, plain: Gossip) -> None:
        super().__init__(network.local)
        self.network, self.traits, self.units = network, NetworkTraits(network, plain), network.local_units

    def point_near(self, x: Array) -> Point:
        local = super().point_near(x)
        return self.network.point(local, local.x[self.network.copies], np.zeros(self.network.copies.shape))

    def feasibility_problem(self) -> "Workspace":
        return NetworkWorkspace(replace(self.network, local=self.form.without_objective()), self.traits.plain)
