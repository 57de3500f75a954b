"""A network form as a saddle problem, in the two ways that an agent can treat its own terms.

In both, copies have the multiplier nu, which moves by W G x. Shares are their mirror image: each agent has a price p
among its primal variables, and an allowance, which moves by G p / W and so always adds up to zero over the network.
The tail of the dual vector holds nu for copies, and the allowance for shares.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpd.engine.metrics.base import Metric, Proximal
from cvxpd.forms import CompositeForm, Point
from cvxpd.linalg.arrays import Array, as_slice, join
from cvxpd.linalg.operators.base import Dense
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock, empty
from cvxpd.linalg.spectrum import ritz_range
from cvxpd.network.comm.gossip import Gossip
from cvxpd.network.solver.form import NetworkForm
from cvxpd.network.solver.local_kkt import LARGE_AGENT, LocalKKTSolver
from cvxpd.network.solver.penalties import PenaltyMatrix, diagonal_of


class NetworkMetric(Metric):
    #: A weight for each coupling.
    W: list[PenaltyMatrix]

    def __init__(self, network: NetworkForm, gossips: Sequence[Gossip]) -> None:
        self.network, self.gossips, self.form = network, gossips, network.local
        self.norm, self._places = max(gossip.norm for gossip in gossips), as_slice(network.places)

    def _local_point(self) -> Point:
        return super().point()

    def point(self) -> Point:
        """The last step needed G times what was sent anyway, and that overstates how far each is from the mean."""
        apart = join([pull.ravel() / gossip.least for pull, gossip in zip(self._pulls, self.gossips)])
        near, tail, shares = self._sent - apart, self._tail, self.network.shares
        return self.network.point(self._local_point(), np.where(shares, tail, near), np.where(shares, near, tail))

    def _gossip(self, tail: Array, sent: Array, step: float) -> Array:
        self._sent, self._pulls, moves = sent, [], []
        for number, coupling, span in self.network.each():
            gossip, W = self.gossips[number], self.W[number]
            self._pulls.append(pull := gossip.apply(sent[span].reshape(coupling.places.shape)))
            moves.append((W.solve if coupling.shares else W.times)(step * self.norm / gossip.norm * pull).ravel())
        self._tail = tail + join(moves)
        return self._tail

    def dual_distance(self, change: Array) -> float:
        """Of the couplings' multipliers alone."""
        W = diagonal_of(self.W, self.network)
        return self._length(change[change.size - W.size :], np.where(self.network.shares, W, 1 / W) / self.norm)

    def _length(self, change: Array, weights: Array) -> float:
        return float(np.sqrt(self.network.links.reduce([change**2 @ weights])[0]))


class ProximalMetric(NetworkMetric):
    """As in the papers: the prox of the terms on x, and a gradient step on the others, which must all be smooth.

    It takes copies, and no shares.
    """

    def __init__(self, network: NetworkForm, gossips: Sequence[Gossip], adaptive: bool) -> None:
        super().__init__(network, gossips)
        form, places = self.form, network.places
        if adaptive:
            weights = network.scales.weights[: form.n].copy()
            weights[places] = np.exp(*network.mean(np.log(weights[places])))
            (W,) = network.least(form.f.tie(weights)[places])
        else:
            weights, W = form.f.tie(np.ones(form.n)), np.ones(places.size)
            weights /= weights[places].min(initial=1.0)
        rows = (W[span].reshape(own.places.shape) for own, span in zip(network.couplings, network.spans))
        self.W = [PenaltyMatrix(1.0, np.sqrt(own)) for own in rows]
        self.primal = Proximal(form.f, weights)
        self._smooth = CompositeForm(form) if form.m or form.P is not None else None
        self.lipschitz = network.links.reduce(maxima=[self._curvature(weights**-0.5)])[0]

    def scale(self, point: Point) -> tuple[Array, Array]:
        return point.x, point.y[self.form.m :]

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        slope = self._gradient(centre)
        slope[self._places] += dual
        return self.primal(centre, slope, mu)

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        return self._gossip(dual, x[self._places], step)

    def primal_distance(self, change: Array) -> float:
        return self._length(change, self.primal.weights)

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


class KKTMetric(NetworkMetric):
    """For any agent: it solves its own linear equations and quadratic terms exactly, in the primal step.

    All its other terms act through multipliers, each by its own prox with weights D. The primal weights are D plus
    W, so any D and W converge, and an agent can change its D without asking the others. The factor of a matrix W
    enters the agent's equations as further rows.
    """

    def __init__(self, network: NetworkForm, gossips: Sequence[Gossip]) -> None:
        super().__init__(network, gossips)
        self.kkt = self._plane = LocalKKTSolver(self.form.K, self.form.P)
        self._basis: Array | None = None
        self._rows = BlockMatrix(empty(0, self.form.n))
        self._size, self._shares = self.form.n + self.form.m, np.flatnonzero(network.shares)

    def reweigh(self, D: Array, W: list[PenaltyMatrix], near: Point) -> None:
        """Steps are solved for as changes from `near`, so that rounding errors shrink with its residuals."""
        form, (local, _, _) = self.form, self.network.parts(near)
        self.primal, self.W, self._mu = Proximal(form.joint, D), W, np.nan
        self._origin = np.concatenate([local.x, form.rows(local.x)])
        self._slope = np.concatenate([form.K.T.apply(local.y) + (form.P.apply(local.x) if form.P else 0.0), -local.y])
        if W[0].U is not self._basis:  # Only the first coupling can have a matrix.
            self._basis, self._rows = W[0].U, _basis_rows(W[0], self.network.couplings[0].places, form.n)
            blocks = form.K.blocks + tuple(replace(tile, rows=tile.rows + form.m) for tile in self._rows.blocks)
            K = BlockMatrix(sp.vstack([form.K.sparse.array, self._rows.sparse.array], format="csr"), blocks)
            self._plane = LocalKKTSolver(K, form.P) if self._rows.shape[0] else self.kkt

    def scale(self, point: Point) -> tuple[Array, Array]:
        local, agreed, nu = self.network.parts(point)
        tail = np.where(self.network.shares, agreed, nu)
        return np.concatenate([local.u, nu[self._shares]]), np.concatenate([local.subgradient, tail])

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        if mu != self._mu:
            self._factor(mu)
        size, shares, at = self._size, self._shares, self.network.places[self._shares]
        price, pull = centre[size:], dual[size:].copy()
        allowance = pull[shares]
        pull[shares] = price + self._penalty * (centre[at] - allowance)
        slope = dual[:size] + self._slope
        slope[self._places] += pull
        near = centre[:size] - self._origin
        target = np.concatenate([near - slope / self._stiffness, self._rows.apply(near[: self.form.n])])
        u = self._origin + self._plane.project(target, np.append(near, target[size:]))[:size]
        return np.concatenate([u, price + self._penalty * (u[at] - allowance)])

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        size, sent = self._size, x[self.network.places]
        sent[self._shares] = x[size:]
        self.primal(x[:size], -dual[:size], step * self.norm)
        return np.concatenate([self.primal.subgradient(), self._gossip(dual[size:], sent, step)])

    def _factor(self, mu: float) -> None:
        """A weight of mu / W on a price is one of W / mu on its share."""
        W = diagonal_of(self.W, self.network) * np.where(self.network.shares, 1 / mu, mu)
        self._stiffness, self._penalty, self._mu = mu * self.primal.weights, W[self._shares], mu
        self._stiffness[self._places] += W
        on_basis = np.resize(mu * self.W[0].level * self.W[0].excess, self._rows.shape[0])
        self._plane.reweigh(np.append(self._stiffness, on_basis))


def _basis_rows(W: PenaltyMatrix, places: Array, n: int) -> BlockMatrix:
    """The matrix that takes x to U'R times each copy."""
    if W.U is None:
        return BlockMatrix(empty(0, n))
    block, rank = np.ascontiguousarray(W.U.T * W.R), W.U.shape[1]
    shape = len(places) * rank, n
    if block.size >= LARGE_AGENT:
        blocks = (MatrixBlock(Dense(block), rank * number + np.arange(rank), own) for number, own in enumerate(places))
        return BlockMatrix(empty(*shape), tuple(blocks))
    columns, starts = np.repeat(places, rank, axis=0).ravel(), places.shape[1] * np.arange(shape[0] + 1)
    return BlockMatrix(sp.csr_array((np.tile(block.ravel(), len(places)), columns, starts), shape=shape))
