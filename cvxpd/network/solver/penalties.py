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

from cvxpd.engine.metrics.penalty.update import Balance, Penalties
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, join, largest
from cvxpd.network.comm.channel import Channel
from cvxpd.network.solver.curvature import Curvature
from cvxpd.network.solver.form import Coupling, NetworkForm

#: The most that a stage may change an entry of a diagonal W, beyond their common factor. More adapts sooner, and
#: oscillates.
ENTRY_STEP = 3.0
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
    """W = diag(primal weight * factors * initial), with a factor for each entry of each group's vector."""

    def __init__(self, initial: Array, channel: Channel) -> None:
        self._initial = initial
        self._balance = Balance(initial.size, ENTRY_STEP, SPREAD)
        self._group_of_row = slice(None) if channel.everyone else channel.group

    @property
    def matrix(self) -> PenaltyMatrix:
        R = np.sqrt(self._balance.factors.reshape(self._initial.shape) * self._initial)
        return PenaltyMatrix(self._balance.primal_weight, R[self._group_of_row])

    def rebalance(self, dual_squares: Array, primal_squares: Array, totals: Array) -> None:
        """From the `squares` of dnu and of dx: their means over each group, and their sums over the network."""
        self._balance.adapt(dual_squares.ravel(), primal_squares.ravel(), *totals)


class _DenseRule(_DiagonalRule):
    """W = primal weight * H, where the eigenvalues of H that are within twice the least are rounded down to it."""

    #: Whether measuring H again could change W.
    refittable = True

    def __init__(self, initial: Array, channel: Channel) -> None:
        super().__init__(initial, channel)
        self._hessian = PenaltyMatrix(1.0, np.sqrt(initial))
        self._balance.primal_weight = LEAST_MULTIPLE

    @property
    def matrix(self) -> PenaltyMatrix:
        return replace(self._hessian, rho=self._balance.primal_weight * self._hessian.rho)

    def rebalance(self, dual_squares: Array, primal_squares: Array, totals: Array) -> None:
        super().rebalance(dual_squares, primal_squares, totals)
        self._balance.primal_weight = min(max(self._balance.primal_weight, LEAST_MULTIPLE), MOST_MULTIPLE)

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

    def rebalance(self, dual_squares: Array, primal_squares: Array, totals: Array) -> None:
        super().rebalance(dual_squares, primal_squares, totals)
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
        form = network.local
        self.local = Penalties(form, network.local_scales)
        data, unfactored = network.links.reduce([form.K.entries + (form.P.entries if form.P else 0)], [not factored])
        entries = 0 if unfactored else min(max(MATRIX_SHARE * data, FEWEST_ENTRIES), MOST_ENTRIES)
        # Each W starts as the geometric mean, over the group, of the penalties that equilibration suggests.
        mean_logs = network.swept(Channel.mean, np.log(network.scales.penalties[network.places]))
        self._rules = [
            _choose_rule(coupling, np.exp(mean_log), entries)
            for coupling, (mean_log,) in zip(network.couplings, mean_logs)
        ]
        #: D as it was when H was last measured.
        self._measured_at: Array | None = None

    @property
    def of_couplings(self) -> list[PenaltyMatrix]:
        return [rule.matrix for rule in self._rules]

    def adapt(self, network: NetworkForm, curvature: Curvature, earlier: Point | None, point: Point) -> None:
        """Update D and W after a stage that went from `earlier` to `point`. With no earlier point, only measure H."""
        before, _, earlier_nu = network.parts(earlier or point)
        local, _, nu = network.parts(point)
        matrices = self.of_couplings
        if earlier:
            self.local.adapt(local)
        for number, coupling, span in network.each():
            rule, W, length = self._rules[number], matrices[number], coupling.places.shape[1]
            dx = (local.x - before.x)[coupling.places]
            dnu = (nu - earlier_nu)[span].reshape(-1, length)
            message = [W.squares(dnu, -1), W.squares(dx, 1)]
            sums = [squares.sum() for squares in message]
            *totals, measuring = network.links.reduce(sums, [self._wants_hessian(rule, network)])
            if measuring and isinstance(rule, _DenseRule):
                # Other couplings count as curvature of the agents' costs, and this one does not.
                self._measured_at = self.local.values
                D = self.local.values.copy()
                D[network.places] += diagonal_of(matrices, network)
                D[coupling.places] = self.local.values[coupling.places]
                message.append(curvature.times(D, coupling.places, rule.probes()))
            if earlier or measuring:
                means = coupling.channel.mean(np.hstack(message))
                dual_squares, primal_squares, HQ = np.split(means, [length, 2 * length], axis=1)
                if measuring and isinstance(rule, _DenseRule):
                    rule.fit(HQ.reshape(length, -1))
                if earlier:
                    rule.rebalance(dual_squares, primal_squares, np.array(totals))

    def _wants_hessian(self, rule: _DiagonalRule, network: NetworkForm) -> bool:
        """Subspace iteration gains from every fit. A dense W gains only if the D of a non-quadratic term has moved."""
        if not (isinstance(rule, _DenseRule) and rule.refittable):
            return False
        if self._measured_at is None or isinstance(rule, _LowRankRule):
            return True
        return largest(np.log(self.local.values / self._measured_at)[~network.local.joint.plain]) > np.log(STALE)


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
