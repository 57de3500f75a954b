"""The network form: one rank's agents as a single linear form, and the vectors in it that tie them to the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array, join
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.network.comm.channel import Channel
from cvxpd.network.comm.links import Links
from cvxpd.network.comm.sweep import Inquiry, arrival
from cvxpd.network.solver.separation import agents_of, own_scales
from cvxpd.network.solver.survey import Survey
from cvxpd.runtime.caching import cached_property


@dataclass(frozen=True, eq=False)
class Coupling:
    """The vectors of one channel. In each group they are copies that must agree, or shares that must add up to zero.

    The two are dual to each other: the multipliers of copies add up to zero, and those of shares agree on a price.
    """

    channel: Channel
    #: Their places in x, a row for each of the channel's.
    places: Array
    shares: bool = False
    #: Whether equations of the form join one agent's copy to another's, so that none has a curvature of its own.
    joined: bool = False


@dataclass(frozen=True, eq=False)
class NetworkForm:
    """Minimise the sum over the ranks of `local`, subject to the couplings.

    Its points are those of `pinned`: after the local rows come the values agreed on, with the multipliers nu. These
    two, and all that the methods here take and return, have an entry for each of `places`.
    """

    local: LinearForm
    couplings: tuple[Coupling, ...]
    links: Links

    @cached_property
    def places(self) -> Array:
        return join([coupling.places.ravel() for coupling in self.couplings], int)

    @cached_property
    def shares(self) -> Array:
        """Marks the places that hold shares."""
        return join([np.full(coupling.places.size, coupling.shares) for coupling in self.couplings], bool)

    @cached_property
    def spans(self) -> list[slice]:
        """Each coupling's part of `places`."""
        ends = np.cumsum([0] + [coupling.places.size for coupling in self.couplings]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def sweep(self, averaged: Sequence[Array], maximised: Sequence[Array] = ()) -> Inquiry[list[list[Array]]]:
        """For each coupling and each vector, the means or the maxima of its groups. All go in one sweep."""
        sweeps, vectors = [], [*averaged, *maximised]
        for coupling, span in zip(self.couplings, self.spans):
            rows = np.hstack([vector[span].reshape(coupling.places.shape) for vector in vectors])
            sweeps.append(coupling.channel.sweep(*np.split(rows, [len(averaged) * coupling.places.shape[1]], axis=1)))
        return [np.split(results, len(vectors), axis=1) for results in (yield from arrival(sweeps))]

    def spread(self, results: list[list[Array]]) -> list[Array]:
        """The groups' results at each of their members' places."""
        return [
            join([result[coupling.channel.group].ravel() for coupling, result in zip(self.couplings, of_vector)])
            for of_vector in zip(*results)
        ]

    def mean(self, *vectors: Array) -> Inquiry[list[Array]]:
        return self.spread((yield from self.sweep(vectors)))

    def maximum(self, *vectors: Array) -> Inquiry[list[Array]]:
        return self.spread((yield from self.sweep([], vectors)))

    def balanced(self, nu: Array, mean: Array) -> Array:
        """The nearest multipliers that the couplings can have."""
        return np.where(self.shares, mean, nu - mean)

    @cached_property
    def _with_places(self) -> BlockMatrix:
        K, count = self.local.K, self.places.size
        picks = sp.csr_array((np.ones(count), self.places, np.arange(count + 1)), (count, self.local.n))
        return BlockMatrix(sp.vstack([K.sparse.array, picks], format="csr"), K.blocks)

    def pinned(self, agreed: Array) -> LinearForm:
        """The local form with each place held at a value. Its optimum is the network's if the nu are balanced."""
        local = self.local
        h = local.h.followed_by(Separable.zero(agreed.size).replace(lower=agreed, upper=agreed))
        return replace(local, h=h, K=self._with_places, offset=np.concatenate([local.offset, np.zeros(agreed.size)]))

    @cached_property
    def pinned_at_zero(self) -> LinearForm:
        """For those who do not look at the values agreed on."""
        return self.pinned(np.zeros(self.places.size))

    @cached_property
    def agents(self) -> Array:
        """For each entry of the local u = (x, z), the number of its agent on this rank."""
        nodes = [np.repeat(coupling.channel.node, coupling.places.shape[1]) for coupling in self.couplings]
        return agents_of(self.local, self.places, join(nodes, int))

    @cached_property
    def survey(self) -> Survey:
        """All ranks must first ask for it together."""
        scale = own_scales(self.pinned_at_zero, np.append(self.agents, self.agents[self.places]), self.places)
        return Survey.of(self.links, self.local, self.pinned_at_zero, self.places[~self.shares], scale)

    @property
    def scales(self) -> ScalingFactors:
        """Those of `pinned`. Each agent equilibrates by itself, and the typical sizes are the network's."""
        return self.survey.scales

    @cached_property
    def local_scales(self) -> ScalingFactors:
        return replace(self.scales, scale=self.scales.scale[: self.local.n + self.local.m])

    def point(self, local: Point, agreed: Array, nu: Array) -> Point:
        return Point(local.x, np.concatenate([local.z, agreed]), local.g, np.concatenate([local.y, nu]))

    def parts(self, point: Point) -> tuple[Point, Array, Array]:
        """The arguments that `point` was made from."""
        m = self.local.m
        return Point(point.x, point.z[:m], point.g, point.y[:m]), point.z[m:], point.y[m:]
