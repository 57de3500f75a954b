"""The primal and dual steps of a primal-dual method on a network, in the two ways that an agent can treat its terms.

A rank's agents together have the cost x'Px/2 + f(x) + h(z), with z = Kx + c. Couplings tie some entries of x to
other agents'. G is a coupling's gossip matrix, a polynomial in the graph's Laplacian whose null space is consensus,
and W is its penalty matrix (see penalties.py). There are two kinds of coupling:

    Copies s must agree, so G s = 0. Their multiplier nu takes the dual step  nu <- nu + step W G s.
    Shares s must add up to zero. By duality the agents' prices p must then agree, so p joins the primal variables.
    Its multiplier is the allowance a, with  a <- a + step W^-1 G p.  As 1'G = 0, the allowances add up to zero.

The dual vector ends in the coupling duals: nu for copies, and a for shares. Only the product with G communicates.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpd.engine.metrics.base import Metric, Proximal
from cvxpd.engine.metrics.penalty.update import RANGE
from cvxpd.forms import CompositeForm, Point
from cvxpd.linalg.arrays import Array, as_slice, join
from cvxpd.linalg.operators.base import Dense
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock, empty
from cvxpd.linalg.spectrum import ritz_range
from cvxpd.network.comm.gossip import Gossip
from cvxpd.network.comm.sweep import Background
from cvxpd.network.solver.agent_penalties import weight_changes
from cvxpd.network.solver.form import NetworkForm
from cvxpd.network.solver.local_kkt import LARGE_AGENT, LocalKKTSolver
from cvxpd.network.solver.penalties import PenaltyMatrix, diagonal_of


class NetworkMetric(Metric):
    """The dual step of the couplings, which both metrics share."""

    #: One for each coupling.
    W: list[PenaltyMatrix]

    def __init__(self, network: NetworkForm, gossips: Sequence[Gossip]) -> None:
        self.network, self.gossips, self.form = network, gossips, network.local
        self.norm = max(gossip.norm for gossip in gossips)
        self._places = as_slice(network.places)

    def _local_point(self) -> Point:
        return super().point()

    def point(self) -> Point:
        """The mean of the vectors v that were last sent is estimated as v - G v / lambda_2(G), with no further round.

        That overstates the disagreement, since |G v| / lambda_2(G) >= |v - mean|.
        """
        deviation = join([Gv.ravel() / gossip.least for Gv, gossip in zip(self._gossiped, self.gossips)])
        mean, duals, shares = self._sent - deviation, self._coupling_duals, self.network.shares
        return self.network.point(self._local_point(), np.where(shares, duals, mean), np.where(shares, mean, duals))

    def _ascend_couplings(self, duals: Array, sent: Array, step: float) -> Array:
        """The coupling duals after a step. `sent` has the copies and the prices. Each G is scaled to the same norm."""
        self._sent = sent
        couplings, changes = self.network.couplings, []
        rows = [sent[span].reshape(coupling.places.shape) for coupling, span in zip(couplings, self.network.spans)]
        self._gossiped = self.network.links.multiply([gossip.times(v) for gossip, v in zip(self.gossips, rows)])
        for coupling, gossip, W, Gv in zip(couplings, self.gossips, self.W, self._gossiped):
            changes.append((W.solve if coupling.shares else W.times)(step * self.norm / gossip.norm * Gv).ravel())
        self._coupling_duals = duals + join(changes)
        return self._coupling_duals

    def dual_distance(self, change: Array) -> float:
        """This rank's norm of the change in the coupling duals alone, with each W replaced by its diagonal part."""
        W = diagonal_of(self.W, self.network)
        return float(np.sqrt(change[change.size - W.size :] ** 2 @ np.where(self.network.shares, W, 1 / W) / self.norm))


class ProximalMetric(NetworkMetric):
    """The papers' primal step, a proximal gradient step in a diagonal metric D. With g = x'Px/2 + h(Kx + c):

        x <- argmin  f(x) + (grad g(centre) + nu)'x + mu/2 |x - centre|_D^2

    So h must be smooth. The couplings must all be of copies.
    """

    def __init__(self, network: NetworkForm, gossips: Sequence[Gossip], adaptive: bool) -> None:
        """The step size condition needs W <= D at every copy. The published methods have W = I."""
        super().__init__(network, gossips)
        form, places, links = self.form, network.places, network.links
        if adaptive:  # D is from equilibration, with its geometric mean over the group at the copies.
            D = network.scales.penalties[: form.n].copy()
            D[places] = np.exp(*links.finish(network.mean(np.log(D[places]))))
            W = -links.finish(network.maximum(-form.f.tie(D)[places]))[0]
        else:
            D = form.f.tie(np.ones(form.n))
            D /= D[places].min(initial=1.0)
            W = np.ones(places.size)
        self.W = [
            PenaltyMatrix(1.0, np.sqrt(W[span].reshape(coupling.places.shape)))
            for coupling, span in zip(network.couplings, network.spans)
        ]
        self.primal = Proximal(form.f, D)
        self._smooth = CompositeForm(form) if form.m or form.P is not None else None
        if network.survey.has_rows:
            (self.lipschitz,) = links.finish(links.reduce(maxima=[self._local_lipschitz(D**-0.5)]))
        #: The sums over the network of a stage's squared movements, on their way.
        self._movements: Background[list[float]] | None = None

    def scale(self, point: Point) -> tuple[Array, Array]:
        return point.x, point.y[self.form.m :]

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        gradient = self._gradient(centre)
        gradient[self._places] += dual
        return self.primal(centre, gradient, mu)

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        return self._ascend_couplings(dual, x[self._places], step)

    def rebalanced(self, weight: float, primal_move: Array, dual_move: Array) -> float:
        """The weight follows the movements of an earlier stage, once their sums have arrived."""
        links, earlier, change = self.network.links, self._movements, 1.0
        if earlier and not earlier.is_done(links.now):
            return weight
        if earlier:
            dual, primal = earlier.answer
            change = float(weight_changes(np.array(dual), weight**2 * np.array(primal)))
        squares = [self.norm * self.dual_distance(dual_move) ** 2, self.primal_distance(primal_move) ** 2]
        self._movements = Background(links.reduce(squares))
        return float(np.clip(weight * change, 1 / RANGE, RANGE))

    def _local_point(self) -> Point:
        z = self.form.rows(self.primal.u)
        return Point(self.primal.u, z, self.primal.subgradient(), self._row_gradient(z))

    def _row_gradient(self, z: Array) -> Array:
        """The gradient of h. If there is no smooth part, z is empty."""
        return self._smooth.row_gradient(z, np.zeros(0)) if self._smooth else z

    def _gradient(self, x: Array) -> Array:
        """The gradient of g."""
        form = self.form
        gradient = form.K.T.apply(self._row_gradient(form.rows(x))) if form.m else np.zeros(form.n)
        return gradient if form.P is None else gradient + form.P.apply(x)

    def _local_lipschitz(self, scaling: Array) -> float:
        """The Lipschitz constant of the gradient of g(scaling * x) for this rank's agents, by Lanczos steps."""
        if self._smooth is None:
            return 0.0
        hessian = self._smooth.hessian(self._smooth.row_curvature(np.zeros(0), 1.0), scaling)
        return ritz_range(hessian, np.random.default_rng(0).standard_normal(scaling.size), 60)[1]


class KKTMetric(NetworkMetric):
    """For any agent, as in ADMM: the primal step solves its equations and quadratic terms, by its KKT system.

    With u = (x, z), the terms F(u) = f(x) + h(z) act through a multiplier y, with diagonal penalties D:

        primal   u <- argmin over z = Kx + c of  x'Px/2 + y'u + nu's + mu/2 (|u - centre|_D^2 + |s - s_centre|_W^2)
        dual     y <- the subgradient of F at the prox of F, in the metric step |G| D, of u + (step |G| D)^-1 y

    The primal metric D + W dominates both dual steps, so any D and W converge, and an agent may change its D alone.
    For shares, the terms in s are p's + W/(2 mu) |s - a|^2 instead, and then p <- p + W/mu (s - a).

    The primal vector is (u, p), and the dual vector is y followed by the coupling duals.
    """

    def __init__(self, network: NetworkForm, gossips: Sequence[Gossip]) -> None:
        super().__init__(network, gossips)
        self.kkt = LocalKKTSolver(self.form.K, self.form.P)
        #: The low-rank term of W is a diagonal penalty on further rows U'R s of K. These are U, those rows, and the
        #: solver that has them.
        self._U: Array | None = None
        self._low_rank_rows = BlockMatrix(empty(0, self.form.n))
        self._extended_kkt = self.kkt
        self._u_size = self.form.n + self.form.m
        self._shares = np.flatnonzero(network.shares)

    def set_penalties(self, D: Array, W: list[PenaltyMatrix], reference: Point) -> None:
        """Take new penalties. Steps are solved for as changes from `reference`, to keep rounding errors small."""
        form, local = self.form, self.network.parts(reference)[0]
        self.primal, self.W = Proximal(form.joint, D), W
        self._mu = np.nan  # The next step factors.
        self._origin = np.concatenate([local.x, form.rows(local.x)])
        # The gradient Px at the origin, plus (K'y, -y). That is orthogonal to z = Kx, so it changes no step, but it
        # cancels most of the multiplier.
        Px = form.P.apply(local.x) if form.P else 0.0
        self._origin_gradient = np.concatenate([form.K.T.apply(local.y) + Px, -local.y])
        if W[0].U is not self._U:  # Only the first coupling can have a low-rank term.
            self._U = W[0].U
            self._low_rank_rows = rows = _low_rank_rows(W[0], self.network.couplings[0].places, form.n)
            blocks = form.K.blocks + tuple(replace(block, rows=block.rows + form.m) for block in rows.blocks)
            K = BlockMatrix(sp.vstack([form.K.sparse.array, rows.sparse.array], format="csr"), blocks)
            self._extended_kkt = LocalKKTSolver(K, form.P) if rows.shape[0] else self.kkt

    def scale(self, point: Point) -> tuple[Array, Array]:
        local, agreed, nu = self.network.parts(point)
        coupling_duals = np.where(self.network.shares, agreed, nu)
        return np.concatenate([local.u, nu[self._shares]]), np.concatenate([local.subgradient, coupling_duals])

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        if mu != self._mu:
            self._factor(mu)
        size, shares = self._u_size, self._shares
        share_places = self.network.places[shares]
        price, allowance = centre[size:], dual[size:][shares]

        coupling_gradient = dual[size:].copy()
        coupling_gradient[shares] = price + self._share_penalty * (centre[share_places] - allowance)
        gradient = dual[:size] + self._origin_gradient
        gradient[self._places] += coupling_gradient

        # Completing the square turns the linear terms into a shift of the centre.
        start = centre[:size] - self._origin
        target = np.concatenate([start - gradient / self._diagonal, self._low_rank_rows.apply(start[: self.form.n])])
        u = self._origin + self._extended_kkt.project(target, np.append(start, target[size:]))[:size]
        return np.concatenate([u, price + self._share_penalty * (u[share_places] - allowance)])

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        size, sent = self._u_size, x[self.network.places]
        sent[self._shares] = x[size:]
        self.primal(x[:size], -dual[:size], step * self.norm)
        return np.concatenate([self.primal.subgradient(), self._ascend_couplings(dual[size:], sent, step)])

    def _factor(self, mu: float) -> None:
        """The proximal term mu/W on a price gives the penalty W/mu on its share."""
        self._mu = mu
        W = diagonal_of(self.W, self.network) * np.where(self.network.shares, 1 / mu, mu)
        self._share_penalty = W[self._shares]
        self._diagonal = mu * self.primal.weights
        self._diagonal[self._places] += W
        on_low_rank_rows = np.resize(mu * self.W[0].rho * self.W[0].excess, self._low_rank_rows.shape[0])
        self._extended_kkt.set_penalties(np.append(self._diagonal, on_low_rank_rows))


def _low_rank_rows(W: PenaltyMatrix, places: Array, n: int) -> BlockMatrix:
    """The matrix that takes x to U'R s for each agent's copy s: dense blocks if they are large, and sparse if not."""
    if W.U is None:
        return BlockMatrix(empty(0, n))
    UR, rank = np.ascontiguousarray(W.U.T * W.R), W.U.shape[1]
    shape = len(places) * rank, n
    if UR.size >= LARGE_AGENT:
        blocks = (MatrixBlock(Dense(UR), rank * agent + np.arange(rank), copy) for agent, copy in enumerate(places))
        return BlockMatrix(empty(*shape), tuple(blocks))
    columns = np.repeat(places, rank, axis=0).ravel()
    row_starts = places.shape[1] * np.arange(shape[0] + 1)
    return BlockMatrix(sp.csr_array((np.tile(UR.ravel(), len(places)), columns, row_starts), shape=shape))
