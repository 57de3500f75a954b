"""The weights of the couplings. All members of a group hold the same, and learn them from one sweep a stage."""

from dataclasses import dataclass, replace

import numpy as np

from cvxpd.engine.metrics.penalty.update import Balance, Penalties
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, join, largest
from cvxpd.network.comm.channel import Channel
from cvxpd.network.solver.curvature import Curvature
from cvxpd.network.solver.form import Coupling, NetworkForm

#: The most that a stage may change one diagonal weight, and how far that may stray from their common level.
OWN_STEP, SPREAD = 3.0, 1e4
#: The agents' matrix weights may hold this many times as many numbers as their data, within these totals. More cost
#: time, memory and bytes, and fewer cost rounds.
MATRIX_SHARE, FEWEST_ENTRIES, MOST_ENTRIES = 30, 4e6, 2.5e7
#: The longest vector that gets a full matrix, whose eigenvalues take a cubic time, and the rank for any other.
LONGEST, RANK = 1200, 50
#: Eigenvalues within this factor of the least one, once the diagonal is scaled out, are not worth their arithmetic.
NEARLY_DIAGONAL = 4.0
#: The least eigenvalue that a weight keeps, relative to its diagonal. Below that, rounding would decide.
FLOOR = 1e-9
#: The multiples of the mean curvature that a weight may be. Below them copies move more, which asks for a still lower
#: weight. Above them the agents' own weights fall behind, and multipliers that grow never settle into a certificate.
LEAST_LEVEL, MOST_LEVEL = 2.0, 20.0
#: The curvature is measured again once one of an agent's weights has changed by this factor.
STALE = 2.0


@dataclass(frozen=True, eq=False)
class PenaltyMatrix:
    """W = level R (I + U diag(excess) U') R, for the rows of one coupling. R is diagonal, and U orthonormal."""

    level: float
    R: Array
    U: Array | None = None
    excess: Array | float = 0.0

    @property
    def diagonal(self) -> Array:
        """The part of W without U."""
        return self.level * self.R**2

    def times(self, rows: Array) -> Array:
        return self.level * self.R * self._stretched(self.R * rows, self.excess)

    def solve(self, rows: Array) -> Array:
        return self._stretched(rows / self.R, 1 / (1 + self.excess) - 1) / (self.level * self.R)

    def squares(self, rows: Array, power: int) -> Array:
        """Terms that add up to the squared lengths of the rows in W, or with a power of -1 in its inverse."""
        return self.level**power * self._stretched(self.R**power * rows, (1 + self.excess) ** (power / 2) - 1) ** 2

    def _stretched(self, rows: Array, by: Array | float) -> Array:
        return rows if self.U is None else rows + (rows @ self.U * by) @ self.U.T


class _Diagonal:
    """A weight for each entry of each group, which follows the ratio of its dual to its primal movement."""

    def __init__(self, first: Array, channel: Channel) -> None:
        self._first, self._rule = first, Balance(first.size, OWN_STEP, SPREAD)
        self._rows = slice(None) if channel.everyone else channel.group

    @property
    def weight(self) -> PenaltyMatrix:
        return PenaltyMatrix(
            self._rule.primal_weight, np.sqrt(self._rule.factors.reshape(self._first.shape) * self._first)[self._rows]
        )

    def balance(self, of_nu: Array, of_x: Array, totals: Array) -> None:
        self._rule.adapt(of_nu.ravel(), of_x.ravel(), *totals)


class _Matrix(_Diagonal):
    """A multiple of the mean of the agents' curvatures, so that the scale and correlation of data cost no rounds."""

    #: Whether another look at the curvature could tell more.
    curious = True

    def __init__(self, first: Array, channel: Channel) -> None:
        super().__init__(first, channel)
        self._shape, self._rule.primal_weight = PenaltyMatrix(1.0, np.sqrt(first)), LEAST_LEVEL

    @property
    def weight(self) -> PenaltyMatrix:
        return replace(self._shape, level=self._rule.primal_weight * self._shape.level)

    def balance(self, of_nu: Array, of_x: Array, totals: Array) -> None:
        super().balance(of_nu, of_x, totals)
        self._rule.primal_weight = min(max(self._rule.primal_weight, LEAST_LEVEL), MOST_LEVEL)

    def probes(self) -> Array:
        """The directions along which it needs the agents' curvature."""
        return np.eye(self._first.size)

    def fit(self, H: Array) -> None:
        """From the mean curvature times the probes."""
        R = np.sqrt(np.maximum(H.diagonal(), 1e-12 * self._first))
        values, U = np.linalg.eigh((H + H.T) / (2 * R * R.T))
        least = max(values[0], FLOOR)
        kept = values > 2 * least
        nearly_diagonal = values[-1] <= NEARLY_DIAGONAL * least
        self._shape = (
            PenaltyMatrix(1.0, R) if nearly_diagonal else PenaltyMatrix(least, R, U[:, kept], values[kept] / least - 1)
        )


class _LowRank(_Matrix):
    """For a long vector: diagonal weights, stiffened along the few directions in which the curvature stands out.

    Those come from Nystrom's approximation, with a step of subspace iteration each time.
    """

    def __init__(self, first: Array, channel: Channel, rank: int) -> None:
        super().__init__(first, channel)
        self._basis = np.linalg.qr(np.random.default_rng(0).standard_normal((first.size, rank)))[0]
        self._fits = 0

    def probes(self) -> Array:
        return self._basis / self._R.T

    @property
    def _R(self) -> Array:
        return np.sqrt(self._rule.factors * self._first)

    def balance(self, of_nu: Array, of_x: Array, totals: Array) -> None:
        super().balance(of_nu, of_x, totals)
        if self._shape.U is None:
            self._shape = replace(self._shape, R=self._R)

    def fit(self, H: Array) -> None:
        R = self._R
        images = H / R.T
        values, vectors = np.linalg.eigh(self._basis.T @ images)
        root = images @ vectors / np.sqrt(np.maximum(values, FLOOR * values[-1]) + 1e-300)
        self._basis, values, _ = np.linalg.svd(root, full_matrices=False)
        least = max(values[-1] ** 2, FLOOR * values[0] ** 2) + 1e-300
        kept, self._fits = values**2 > NEARLY_DIAGONAL * least, self._fits + 1
        self._shape = PenaltyMatrix(
            least, R, self._basis[:, kept] if kept.any() else None, values[kept] ** 2 / least - 1
        )
        self.curious = bool(kept.any()) or self._fits < 2


class NetworkPenalties:
    """All that a run has learnt, which a later one can start from: the agents' own weights, and the couplings'."""

    def __init__(self, network: NetworkForm, factored: bool) -> None:
        """Only copies that every agent keeps get a matrix, and only if all agents have `factored` their equations."""
        form = network.local
        self.local = Penalties(form, network.local_scales)
        data, unfactored = network.links.reduce([form.K.entries + (form.P.entries if form.P else 0)], [not factored])
        entries = 0 if unfactored else min(max(MATRIX_SHARE * data, FEWEST_ENTRIES), MOST_ENTRIES)
        logarithms = network.swept(Channel.mean, np.log(network.scales.weights[network.places]))
        self._rules = [_rule(own, np.exp(mean), entries) for own, (mean,) in zip(network.couplings, logarithms)]
        #: The agents' weights when their curvature was last measured.
        self._measured: Array | None = None

    @property
    def of_couplings(self) -> list[PenaltyMatrix]:
        return [rule.weight for rule in self._rules]

    def adapt(self, network: NetworkForm, curvature: Curvature, earlier: Point | None, point: Point) -> None:
        """Learn from a stage's movement, if there has been one, and from the curvature that the agents now see."""
        (before, _, earlier_nu), (local, _, nu) = network.parts(earlier or point), network.parts(point)
        weights = self.of_couplings
        if earlier:
            self.local.adapt(local)
        for number, coupling, span in network.each():
            rule, W, (_, length) = self._rules[number], weights[number], coupling.places.shape
            dx, dnu = (local.x - before.x)[coupling.places], (nu - earlier_nu)[span].reshape(-1, length)
            rows = [W.squares(dnu, -1), W.squares(dx, 1)]
            wanted = isinstance(rule, _Matrix) and rule.curious and (self._stale(network) or isinstance(rule, _LowRank))
            *totals, measuring = network.links.reduce([own.sum() for own in rows], [wanted])
            if measuring and isinstance(rule, _Matrix):
                self._measured, D = self.local.values, self.local.values.copy()
                D[network.places] += diagonal_of(weights, network)
                D[coupling.places] = self.local.values[coupling.places]
                rows.append(curvature.times(D, coupling.places, rule.probes()))
            if earlier or measuring:
                of_nu, of_x, images = np.split(coupling.channel.mean(np.hstack(rows)), [length, 2 * length], axis=1)
                if measuring and isinstance(rule, _Matrix):
                    rule.fit(images.reshape(length, -1))
                if earlier:
                    rule.balance(of_nu, of_x, np.array(totals))

    def _stale(self, network: NetworkForm) -> bool:
        """The weights of linear and quadratic terms say nothing new."""
        if self._measured is None:
            return True
        return largest(np.log(self.local.values / self._measured)[~network.local.joint.plain]) > np.log(STALE)


def diagonal_of(weights: list[PenaltyMatrix], network: NetworkForm) -> Array:
    """At each of the network's places."""
    return join([np.broadcast_to(W.diagonal, own.places.shape).ravel() for W, own in zip(weights, network.couplings)])


def _rule(coupling: Coupling, first: Array, entries: float) -> _Diagonal:
    channel, length = coupling.channel, first.shape[1]
    rank = int(entries / (channel.size * length))
    if coupling.shares or coupling.joined or not channel.everyone or min(rank, length) < 2:
        return _Diagonal(first, channel)
    if length <= min(rank, LONGEST):
        return _Matrix(first, channel)
    return _LowRank(first, channel, min(rank, RANK))
