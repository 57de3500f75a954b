"""The penalty matrix W of each coupling, which plays the part of ADMM's rho, and how it is adapted between stages.

Copies x of a shared vector have the multiplier update nu <- nu + W G x, where G is the gossip matrix (see metrics.py).
Any positive definite W converges, provided that all members of a group use the same. So W is computed from means over
the group, which one sweep of a spanning tree delivers to all. There are three rules:

    _DiagonalRule   W is diagonal, and moves towards |dnu|_(W^-1) = |dx|_W, for the changes dx and dnu over a stage.
    _DenseRule      W is a multiple of the mean H of the agents' Hessians in x (see curvature.py).
    _LowRankRule    W is diagonal plus low rank, from Nystrom's approximation of H.

The last two make the number of iterations insensitive to the scale and the correlation of the data's columns.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxpd.engine.metrics.penalty.update import RANGE, Balance
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, join, largest
from cvxpd.network.comm.channel import Channel
from cvxpd.network.comm.sweep import Inquiry, arrival
from cvxpd.network.solver.agent_penalties import AgentPenalties, safeguards, weight_changes
from cvxpd.network.solver.curvature import Curvature
from cvxpd.network.solver.form import Coupling, NetworkForm

#: The most that a stage may change an entry of a diagonal W, beyond their common factor. More adapts sooner, and
#: oscillates.
ENTRY_STEP = 2.0
#: The most that an entry may differ from the common factor. More fits uneven data, and takes longer to undo.
SPREAD = 1e4
#: All agents' copies of W together may hold this many times as many numbers as their data, within these totals. More
#: cost time, memory and bytes, and fewer cost rounds.
MATRIX_SHARE, FEWEST_ENTRIES, MOST_ENTRIES = 30, 4e6, 2.5e7
#: The longest vector that gets a dense W, whose eigendecomposition takes cubic time, and the rank for a longer one.
LONGEST, RANK = 1200, 50
#: If H with a unit diagonal has a smaller condition number than this, its off-diagonal part is not worth applying.
NEARLY_DIAGONAL = 4.0
#: The least eigenvalue that W keeps, relative to its diagonal. A smaller one would be rounding error.
FLOOR = 1e-9
#: Safeguard: W / H stays in this range. Below it dx grows, which lowers W further. Above it the agents' local penalties
#: lag behind W, and the multipliers of an infeasible problem never converge to a certificate.
LEAST_MULTIPLE, MOST_MULTIPLE = 2.0, 20.0
#: H is measured again once a local penalty has changed by this factor. Less costs bytes, and more costs iterations.
STALE = 2.0
#: To the safeguard of a diagonal W, an entry of x is at least this share of its typical size, since it may be zero.
LEAST_SIZE = 0.1


@dataclass(frozen=True, eq=False)
class PenaltyMatrix:
    """W = rho R (I + U diag(excess) U') R, with R diagonal and U'U = I. It acts on each row of an array."""

    rho: float
    R: Array
    U: Array | None = None
    excess: Array | float = 0.0

    @property
    def diagonal(self) -> Array:
        """rho R^2, which is W without its low-rank term."""
        return self.rho * self.R**2

    def times(self, rows: Array) -> Array:
        return self.rho * self.R * self._plus_low_rank(self.R * rows, self.excess)

    def solve(self, rows: Array) -> Array:
        return self._plus_low_rank(rows / self.R, 1 / (1 + self.excess) - 1) / (self.rho * self.R)

    def squares(self, rows: Array, power: int) -> Array:
        """For a power of 1 or -1, a term for each entry of a row v, such that they add up to v' W^power v."""
        root = (1 + self.excess) ** (power / 2) - 1
        return self.rho**power * self._plus_low_rank(self.R**power * rows, root) ** 2

    def _plus_low_rank(self, rows: Array, values: Array | float) -> Array:
        """(I + U diag(values) U') times each row."""
        return rows if self.U is None else rows + (rows @ self.U * values) @ self.U.T


class _DiagonalRule:
    """W = diag(primal weight * factors * initial), with a weight for each group and a factor for each entry."""

    def __init__(self, initial: Array, channel: Channel) -> None:
        self._initial = initial
        self._balance = Balance(initial.size, ENTRY_STEP, SPREAD)
        self.primal_weights = np.ones(len(initial))
        self._everyone = channel.everyone
        self._group_of_row = slice(None) if channel.everyone else channel.group

    @property
    def matrix(self) -> PenaltyMatrix:
        factors = self.primal_weights[:, None] * self._balance.factors.reshape(self._initial.shape)
        return PenaltyMatrix(1.0, np.sqrt(factors * self._initial)[self._group_of_row])

    def sizes(self, nu: Array, x: Array) -> Array:
        """For each row the squares of |nu| and of |x|, in the norms of the initial W."""
        initial = self._initial[self._group_of_row]
        return np.column_stack([(nu**2 / initial).sum(axis=1), (x**2 * initial).sum(axis=1)])

    def rebalance(self, dual_squares: Array, primal_squares: Array, sizes: Array) -> None:
        """From each group's means of the `squares` of dnu and of dx, and of the `sizes`."""
        self._balance.adapt(dual_squares.ravel(), primal_squares.ravel(), 1.0, 1.0)
        changes = weight_changes(dual_squares.sum(axis=1), primal_squares.sum(axis=1))
        self.primal_weights = self._next_weights(changes, sizes)

    def _next_weights(self, changes: Array, sizes: Array) -> Array:
        """Where x stays at a bound, nu is not unique and drifts in proportion to W, which only the safeguard stops.

        A local group's movements are too noisy to drive both its factors and its weight, which then has only that.
        """
        changes = safeguards(self.primal_weights, *sizes.T) * (changes if self._everyone else 1.0)
        return np.clip(self.primal_weights * changes, 1 / RANGE, RANGE)


class _DenseRule(_DiagonalRule):
    """W = primal weight * H, where the eigenvalues of H that are within twice the least are rounded down to it."""

    #: Whether measuring H again could change W.
    refittable = True

    def __init__(self, initial: Array, channel: Channel) -> None:
        super().__init__(initial, channel)
        self._hessian = PenaltyMatrix(1.0, np.sqrt(initial))
        self.primal_weights *= LEAST_MULTIPLE

    @property
    def matrix(self) -> PenaltyMatrix:
        return replace(self._hessian, rho=self.primal_weights[0] * self._hessian.rho)

    def _next_weights(self, changes: Array, sizes: Array) -> Array:
        return np.clip(self.primal_weights * changes, LEAST_MULTIPLE, MOST_MULTIPLE)

    def probes(self) -> Array:
        """The matrix Q for which `fit` needs H Q."""
        return np.eye(self._initial.size)

    def fit(self, HQ: Array) -> None:
        """Here Q = I. With R^2 = diag(H), the eigenvectors of R^-1 H R^-1 give U."""
        R = np.sqrt(np.maximum(HQ.diagonal(), 1e-12 * self._initial))
        eigenvalues, U = np.linalg.eigh((HQ + HQ.T) / (2 * R * R.T))
        least = max(eigenvalues[0], FLOOR)
        if eigenvalues[-1] <= NEARLY_DIAGONAL * least:
            self._hessian = PenaltyMatrix(1.0, R)
        else:
            kept = eigenvalues > 2 * least
            self._hessian = PenaltyMatrix(least, R, U[:, kept], eigenvalues[kept] / least - 1)


class _LowRankRule(_DenseRule):
    """For a long vector. R is that of the diagonal rule, and U holds the dominant eigenvectors of C = R^-1 H R^-1.

    They are those of Nystrom's approximation (CB)(B'CB)^-1 (CB)', for an orthonormal basis B. They become the next B,
    so each fit is also a step of subspace iteration.
    """

    def __init__(self, initial: Array, channel: Channel, rank: int) -> None:
        super().__init__(initial, channel)
        self._basis = np.linalg.qr(np.random.default_rng(0).standard_normal((initial.size, rank)))[0]
        self._fits = 0

    def probes(self) -> Array:
        return self._basis / self._R.T

    @property
    def _R(self) -> Array:
        return np.sqrt(self._balance.factors * self._initial)

    def rebalance(self, dual_squares: Array, primal_squares: Array, sizes: Array) -> None:
        super().rebalance(dual_squares, primal_squares, sizes)
        if self._hessian.U is None:
            self._hessian = replace(self._hessian, R=self._R)

    def fit(self, HQ: Array) -> None:
        R = self._R
        CB = HQ / R.T
        ritz_values, ritz_vectors = np.linalg.eigh(self._basis.T @ CB)
        # The approximation is factor @ factor.T.
        factor = CB @ ritz_vectors / np.sqrt(np.maximum(ritz_values, FLOOR * ritz_values[-1]) + 1e-300)
        self._basis, singular_values, _ = np.linalg.svd(factor, full_matrices=False)
        eigenvalues = singular_values**2
        least = max(eigenvalues[-1], FLOOR * eigenvalues[0]) + 1e-300
        kept = eigenvalues > NEARLY_DIAGONAL * least
        U = self._basis[:, kept] if kept.any() else None
        self._hessian = PenaltyMatrix(least, R, U, eigenvalues[kept] / least - 1)
        self._fits += 1
        self.refittable = bool(kept.any()) or self._fits < 2


class NetworkPenalties:
    """The agents' local penalties D, and each coupling's W. A later solve can start from them."""

    def __init__(self, network: NetworkForm, factored: bool) -> None:
        """`factored` says whether all of this rank's agents factor their KKT systems. If not, every W is diagonal."""
        self.local = AgentPenalties(network)
        # Each W starts as the geometric mean, over the group, of the penalties that equilibration suggests.
        logs, sweeps = np.log(network.scales.penalties), []
        for coupling in network.couplings:
            sweeps.append(coupling.channel.sweep(logs[coupling.places], _column(coupling, not factored)))
        entries = min(max(MATRIX_SHARE * network.survey.entries, FEWEST_ENTRIES), MOST_ENTRIES)
        self._rules = [
            _choose_rule(coupling, np.exp(found[:, :-1]), 0 if found[:, -1].any() else entries)
            for coupling, found in zip(network.couplings, network.links.finish(arrival(sweeps)))
        ]
        #: D as it was when H was last measured, and whether any agent's had left that behind at the last sweep.
        self._measured_at, self._stale = self.local.values, True
        #: This rank's largest violation over the last stage, and its largest entry of u, both equilibrated.
        self.violation = self.point_size = 0.0

    @property
    def of_couplings(self) -> list[PenaltyMatrix]:
        return [rule.matrix for rule in self._rules]

    def measure(self, network: NetworkForm, curvature: Curvature) -> Inquiry[None]:
        """The first H, if a rule needs one."""
        if isinstance(rule := self._rules[0], _DenseRule):
            sweep = network.couplings[0].channel.sweep(self._hessians(rule, network, curvature))
            yield sweep
            rule.fit(sweep.values.reshape(network.couplings[0].places.shape[1], -1))
            self._stale = network.survey.is_nonquadratic

    def adapt(
        self, network: NetworkForm, curvature: Curvature, earlier: Point, point: Point, may_rise: bool
    ) -> Inquiry[None]:
        """Update D and W from the movement between two points. Each W needs one sweep of its group."""
        (before, _, earlier_nu), (local, _, nu) = network.parts(earlier), network.parts(point)
        if network.places.size:
            # A multiplier moves by its penalty times the violation of its constraint.
            scale = network.local_scales.scale
            of_terms = (local.subgradient - before.subgradient) / (self.local.values * scale)
            of_couplings = (nu - earlier_nu) / (diagonal_of(self.of_couplings, network) * scale[network.places])
            self.violation, self.point_size = max(largest(of_terms), largest(of_couplings)), largest(local.u / scale)
        self.local.adapt(before, local, may_rise)
        sweeps, least_x = [], LEAST_SIZE * network.scales.primal * network.scales.x
        for coupling, span, rule in zip(network.couplings, network.spans, self._rules):
            dx = (local.x - before.x)[coupling.places]
            dnu = (nu - earlier_nu)[span].reshape(dx.shape)
            W, stale = rule.matrix, None
            x = np.maximum(np.abs(local.x[coupling.places]), least_x[coupling.places])
            message = [W.squares(dnu, -1), W.squares(dx, 1), rule.sizes(nu[span].reshape(dx.shape), x)]
            if isinstance(rule, _DenseRule):
                # Subspace iteration gains from every fit. A dense W gains only if the D of a non-quadratic term moves.
                drift = largest(np.log(self.local.values / self._measured_at)[~network.local.joint.plain])
                stale = _column(coupling, drift > np.log(STALE))
                if rule.refittable and (self._stale or isinstance(rule, _LowRankRule)):
                    message.append(self._hessians(rule, network, curvature))
            sweeps.append(coupling.channel.sweep(np.hstack(message), stale))

        for coupling, rule, found in zip(network.couplings, self._rules, (yield from arrival(sweeps))):
            length = coupling.places.shape[1]
            dual_squares, primal_squares, sizes, rest = np.split(found, np.cumsum([length, length, 2]), axis=1)
            if isinstance(rule, _DenseRule):
                HQ, self._stale = rest[0, :-1], bool(rest[0, -1])
                if HQ.size:
                    rule.fit(HQ.reshape(length, -1))
            rule.rebalance(
                dual_squares if may_rise else np.minimum(dual_squares, primal_squares), primal_squares, sizes
            )

    def _hessians(self, rule: _DenseRule, network: NetworkForm, curvature: Curvature) -> Array:
        """Each agent's H Q. The couplings count as curvature of its cost, except the first, which has the rule."""
        self._measured_at, places = self.local.values, network.couplings[0].places
        D = self.local.values.copy()
        D[network.places] += diagonal_of(self.of_couplings, network)
        D[places] = self.local.values[places]
        return curvature.times(D, places, rule.probes())


def _column(coupling: Coupling, flag: object) -> Array:
    """A flag of this rank, as each of its agents would send it."""
    return np.full((len(coupling.places), 1), float(bool(flag)))


def diagonal_of(matrices: list[PenaltyMatrix], network: NetworkForm) -> Array:
    """The diagonal parts of the couplings' W, with an entry for each of `network.places`."""
    pairs = zip(matrices, network.couplings)
    return join([np.broadcast_to(W.diagonal, coupling.places.shape).ravel() for W, coupling in pairs])


def _choose_rule(coupling: Coupling, initial: Array, entries: float) -> _DiagonalRule:
    """Only copies that every agent keeps get a matrix, of the highest rank that `entries` numbers in all allow."""
    channel, length = coupling.channel, initial.shape[1]
    rank = int(entries / (channel.size * length))
    if coupling.shares or coupling.joined or not channel.everyone or min(rank, length) < 2:
        return _DiagonalRule(initial, channel)
    if length <= min(rank, LONGEST):
        return _DenseRule(initial, channel)
    return _LowRankRule(initial, channel, min(rank, RANK))
