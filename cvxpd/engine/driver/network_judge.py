"""The verdicts on a network. All ranks get the same numbers, and so take the same decisions."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpd.engine.driver.certificates import REACH, descent, separation
from cvxpd.engine.driver.judge import End, Ending, Judge
from cvxpd.engine.driver.stopping import Residuals, StoppingTest
from cvxpd.engine.methods.network_workspace import NetworkWorkspace
from cvxpd.engine.metrics.network_form import NetworkForm
from cvxpd.engine.settings import Settings
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, largest

#: Moves an x into the domains of the user's atoms, and gives the error of the user's model there.
Settle = Callable[[Array], tuple[Array, float]]


class NetworkJudge(Judge):
    """It tests the agents' own copies first, which takes a few scalars and no vector.

    Only a candidate that passes is averaged over the network, and then tested again with that mean in place of
    every copy, because this is the point that the user gets.
    """

    def __init__(self, workspace: NetworkWorkspace, settings: Settings, settle: Settle | None = None) -> None:
        self.workspace, self.settings, self._settle = workspace, settings, settle
        self.network, self.units = workspace.network, workspace.network.units
        self.latest: Point | None = None
        #: The other ranks' share of the objective.
        self._elsewhere = 0.0
        self._agreed: Ending | None = None

    def residuals(self, candidate: Point) -> Residuals:
        self.latest = candidate
        residuals = self._pooled(self._own_residuals(candidate), candidate)
        return self.agreement(candidate).residuals if residuals.error <= 1 else residuals

    def refute(self, candidate: Point, earlier: Point) -> tuple[End, Point] | None:
        """A proof needs the drift of x to be the same for all agents, and those of nu to add up to zero.

        Making them so takes a sweep, which is spent only on drifts that convince as they are.
        """
        network, m, copies = self.network, self.network.local.m, self.network.copies
        ray, pushes = candidate.x - earlier.x, [candidate.y - earlier.y, candidate.y]
        if not _verdict(network, ray, pushes, [np.zeros(1)] * 2, candidate):
            return None
        drifts = np.hstack([ray[copies], *(push[m:].reshape(copies.shape) for push in pushes)])
        ray[copies], *imbalances = np.split(network.links.mean(drifts), 3)
        return _verdict(network, ray, pushes, imbalances, candidate)

    def conclude(self, ending: Ending) -> Ending:
        if ending.end in (End.INFEASIBLE, End.DESCENT, End.FAILED):
            return ending
        # A published method keeps its last iterate, since to pick the best would be to look at the whole network.
        published = self.settings.algorithm is not None and not self.settings.algorithm.adaptive
        return replace(self.agreement(self.latest if published and self.latest else ending.candidate), end=ending.end)

    def agreement(self, candidate: Point) -> Ending:
        """The ending with one value in place of every copy, and the residuals there."""
        if self._agreed is None or self._agreed.candidate is not candidate:
            self._agreed = self._agree(candidate)
        return self._agreed

    def _agree(self, candidate: Point) -> Ending:
        network, f = self.network, self.network.local.f
        local, _, nu = network.parts(candidate)
        mean, imbalance = np.split(network.links.mean(np.hstack([local.x[network.copies], nu])), 2)
        shared, x = np.clip(mean, *self._common_bounds), local.x.copy()
        x[network.copies] = shared
        shared, x, on_model = self._audited(shared, x)
        apart = network.point(local, shared, nu - imbalance)
        before, after = self._own_residuals(apart), self._own_residuals(replace(apart, x=x))
        # The subgradients were found at the copies, and hold at the mean only up to this.
        bend = abs(f.value(x) - f.value(local.x) - local.g @ (x - local.x))
        primal, error = max(before.primal, after.primal), max(before.error, after.error, on_model)
        own = replace(after, primal=primal, gap=after.gap + bend, error=error)
        return Ending(End.OPTIMAL, candidate, self._pooled(own, apart), (shared, x))

    def _audited(self, shared: Array, x: Array) -> tuple[Array, Array, float]:
        """If an agent has to move its copy into a domain, all must follow, until none wants to move again."""
        links, copies = self.network.links, self.network.copies
        for _ in range(4):
            x, error = self._settle(x) if self._settle else (x, 0.0)
            moves = x[copies] - shared
            if not links.anywhere(moves.any()):
                return shared, x, error
            down, negated_up = np.split(np.minimum(links.least(np.hstack([moves, -moves])), 0), 2)
            x[copies] = shared = np.clip(shared + (down - negated_up), *self._common_bounds)
        return shared, x, max(error, 2.0)

    @cached_property
    def _common_bounds(self) -> tuple[Array, Array]:
        """The bounds and the domains of single entries, which the answer keeps exactly for every agent."""
        network, f = self.network, self.network.local.f
        confined = f.boxed | f.covered(lambda block: block.function.elementwise and not block.function.finite)
        if not network.links.anywhere(confined[network.copies].any()):
            return np.array(-np.inf), np.array(np.inf)
        ends = [network.local.into_domain(np.where(confined, far, 0.0), self.units.x**2) for far in (-1e100, 1e100)]
        floors, ceilings = (np.where(confined, end, far)[network.copies] for end, far in zip(ends, (-np.inf, np.inf)))
        negated_floor, ceiling = np.split(network.links.least(np.hstack([-floors, ceilings])), 2)
        return -negated_floor, ceiling

    def _own_residuals(self, point: Point) -> Residuals:
        """This rank's residuals. Its gap is relative to the whole objective, as far as that was last known."""
        form = self.network.pinned(self.network.parts(point)[1])
        own = StoppingTest(replace(form, constant=form.constant + self._elsewhere), self.units, self.settings)(point)
        return replace(own, objective=own.objective - self._elsewhere)

    def _pooled(self, own: Residuals, point: Point) -> Residuals:
        """The residuals of the network. The ranks' gaps must pass as a sum too."""
        unit = self.units.primal * self.units.dual
        rounding = 1e-12 * (abs(own.objective) + unit + np.abs(point.x) @ np.abs(point.g))
        objective, gap, rounding, primal, dual, error, unit = self.network.links.reduce(
            [own.objective, own.gap, rounding], [own.primal, own.dual, own.error, unit]
        )
        self._elsewhere = objective - own.objective if np.isfinite(objective) else 0.0
        allowed = self.settings.eps_abs * min(1.0, unit) + self.settings.eps_rel * abs(objective) + rounding
        return Residuals(objective, primal, dual, gap, max(error, gap / allowed) if np.isfinite(gap) else np.inf)


def _verdict(
    network: NetworkForm, ray: Array, pushes: list[Array], imbalances: list[Array], near: Point
) -> tuple[End, Point] | None:
    sizes = [largest(push * network.units.z) for push in pushes]
    *sizes, length = network.links.reduce(maxima=[*sizes, largest(ray / network.units.x)])
    for push, imbalance, size in zip(pushes, imbalances, sizes):
        if 0 < size < np.inf and (certificate := _infeasibility(network, push / size, imbalance / size, near)):
            return End.INFEASIBLE, certificate
    return (End.DESCENT, near) if 0 < length < np.inf and _descends(network, ray / length, near) else None


def _infeasibility(network: NetworkForm, push: Array, imbalance: Array, near: Point) -> Point | None:
    """Multipliers that add up to zero do not see the value that the copies are pinned at, so it may as well be zero."""
    units, origin, (local, _, nu) = network.units, np.zeros(1), network.parts(near)
    own, shared = push[: local.y.size], push[local.y.size :].reshape(nu.shape)
    direction = np.concatenate([own, (shared - imbalance).ravel()])
    normal, margin, uncertainty = separation(network.pinned(origin), units, direction, network.point(local, origin, nu))
    rounding = 1e-15 * np.vdot(np.abs(shared), np.maximum(np.abs(near.x), units.primal * units.x)[network.copies])
    margin, uncertainty = network.links.reduce([margin, uncertainty + REACH * rounding])
    return replace(normal, g=normal.g / margin, y=normal.y / margin) if margin > uncertainty else None


def _descends(network: NetworkForm, direction: Array, near: Point) -> bool:
    """An agent may have to bend the direction to stay in its domain, and that casts uncertainty on their agreement."""
    local, _, nu = network.parts(near)
    units = network.local_units
    ray, fall, uncertainty = descent(network.local, units, direction, local)
    price = np.maximum(np.abs(nu), units.dual / units.x[network.copies])
    fall, uncertainty = network.links.reduce(
        [fall, uncertainty + REACH * np.vdot(np.abs(ray - direction)[network.copies], price)]
    )
    return fall > uncertainty
