"""A network form as a saddle problem, in the two ways that an agent can treat its own terms.

In both, consensus has the multiplier nu, which moves by W G x. The diagonal W weighs the entries of the shared
vector, alike for all agents, and nu is the tail of the dual vector.
"""

import numpy as np

from cvxpd.engine.metrics.base import Metric, Proximal
from cvxpd.engine.metrics.exact import Exact
from cvxpd.engine.metrics.network_form import NetworkForm
from cvxpd.forms import CompositeForm, Point
from cvxpd.linalg.arrays import Array, as_slice
from cvxpd.linalg.spectrum import ritz_range
from cvxpd.linalg.systems import FactorisationPlan
from cvxpd.network.gossip import Gossip


class NetworkMetric(Metric):
    W: Array

    def __init__(self, network: NetworkForm, gossip: Gossip) -> None:
        self.network, self.gossip, self.form, self.norm = network, gossip, network.local, gossip.norm
        self._copies, self._shape = as_slice(network.copies.ravel()), network.copies.shape

    def _local_point(self) -> Point:
        return super().point()

    def point(self) -> Point:
        """G x, which the last step needed anyway, overstates how far each copy is from the mean."""
        return self.network.point(self._local_point(), self._sent - self._pull / self.gossip.least, self._nu)

    def _gossip(self, nu: Array, x: Array, step: float) -> Array:
        self._sent = x[self._copies].reshape(self._shape)
        self._pull = self.gossip.apply(self._sent)
        self._nu = nu.reshape(self._shape) + step * self.W * self._pull
        return self._nu.ravel()

    def _length(self, change: Array, weights: Array) -> float:
        return float(np.sqrt(self.network.links.reduce([change**2 @ weights])[0]))


class Stepping(NetworkMetric):
    """As in the papers: the prox of the terms on x, and a gradient step on the others, which must all be smooth."""

    def __init__(self, network: NetworkForm, gossip: Gossip, adaptive: bool) -> None:
        super().__init__(network, gossip)
        form, links, copies = self.form, network.links, network.copies
        if adaptive:
            weights = network.units.weights[: form.n].copy()
            weights[copies] = np.exp(links.mean(np.log(weights[copies])))
            self.W = links.least(form.f.tie(weights)[copies])
        else:
            weights, self.W = form.f.tie(np.ones(form.n)), np.ones(copies.shape[1])
            weights /= weights[copies].min(initial=1.0)
        self.primal = Proximal(form.f, weights)
        self._smooth = CompositeForm(form) if form.m or form.P is not None else None
        self.lipschitz = links.reduce(maxima=[self._curvature(weights**-0.5)])[0]

    def enter(self, point: Point) -> tuple[Array, Array]:
        return point.x, point.y[self.form.m :]

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        slope = self._gradient(centre)
        slope[self._copies] += dual
        return self.primal(centre, slope, mu)

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        return self._gossip(dual, x, step)

    def primal_distance(self, change: Array) -> float:
        return self._length(change, self.primal.weights)

    def dual_distance(self, change: Array) -> float:
        return self._length(change, np.tile(1 / (self.norm * self.W), self._shape[0]))

    def _local_point(self) -> Point:
        z = self.form.rows(self.primal.u)
        return Point(self.primal.u, z, self.primal.subgradient(), self._row_gradient(z))

    def _row_gradient(self, z: Array) -> Array:
        return self._smooth.row_gradient(z, np.zeros(0)) if self._smooth else z

    def _gradient(self, x: Array) -> Array:
        form = self.form
        gradient = form.K.T.apply(self._row_gradient(form.rows(x))) if form.m else np.zeros(form.n)
        return gradient if form.P is None else gradient + form.P.apply(x)

    def _curvature(self, roots: Array) -> float:
        """L_f for this rank's agents, in the units of the weights."""
        if self._smooth is None:
            return 0.0
        hessian = self._smooth.hessian(self._smooth.row_curvature(np.zeros(0), 1.0), roots)
        return ritz_range(hessian, np.random.default_rng(0).standard_normal(roots.size), 60)[1]


class Projecting(NetworkMetric):
    """For any agent: it solves its own linear equations and quadratic terms exactly, in the primal step.

    All its other terms act through multipliers, each by its own prox with weights D. The primal weights are D plus
    W, so any D and W converge, and an agent can change its D without asking the others.
    """

    def __init__(self, network: NetworkForm, gossip: Gossip, plan: FactorisationPlan | None) -> None:
        """No `plan` is needed if there are neither rows nor a quadratic form."""
        super().__init__(network, gossip)
        self._plane = Exact(self.form, plan) if plan else None
        self._size = self.form.n + self.form.m

    def reweigh(self, D: Array, W: Array) -> None:
        self.primal, self.W = Proximal(self.form.joint, D), W
        self._stiffness, self._mu = D.copy(), np.nan
        self._stiffness[self._copies] += np.tile(W, self._shape[0])

    def enter(self, point: Point) -> tuple[Array, Array]:
        local, _, nu = self.network.parts(point)
        return local.u, np.concatenate([local.subgradient, nu.ravel()])

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        slope = dual[: self._size].copy()
        slope[self._copies] += dual[self._size :]
        u = centre - slope / (mu * self._stiffness)
        if self._plane is None:
            return u
        if mu != self._mu:  # Without P, the projection does not depend on the common level.
            self._plane.reweigh(self._stiffness if self.form.P is None else mu * self._stiffness)
            self._mu = mu
        return self._plane.project(u)

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        self.primal(x, -dual[: self._size], step * self.norm)
        return np.concatenate([self.primal.subgradient(), self._gossip(dual[self._size :], x, step)])

    def primal_distance(self, change: Array) -> float:
        return self._length(change, self._stiffness)

    def dual_distance(self, change: Array) -> float:
        weights = np.concatenate([self.primal.weights, np.tile(self.W, self._shape[0])])
        return self._length(change, 1 / (self.norm * weights))
