"""The stopping test on a network. All ranks get the same numbers, and so take the same decisions."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpd.engine.driver import End
from cvxpd.engine.settings import Settings
from cvxpd.engine.stopping import Residuals, StoppingTest
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array
from cvxpd.network.certificates import refute
from cvxpd.network.form import NetworkForm

#: Moves an x into the domains of the user's atoms, and gives the error of the user's model there.
Settle = Callable[[Array], tuple[Array, float]]


class Agreement(NamedTuple):
    """One value for the shared vector, the x in which every copy has it, and how good an answer that is."""

    shared: Array
    x: Array
    residuals: Residuals


class NetworkJudge:
    """The driver's Judge. It tests the agents' own copies first, which takes a few scalars and no vector.

    Only a candidate that passes is averaged over the network, and then tested again with that mean in place of
    every copy, because this is the point that the user gets.
    """

    def __init__(self, network: NetworkForm, settings: Settings, settle: Settle | None) -> None:
        self.network, self.settings, self.units, self._settle = network, settings, network.units, settle
        self.latest: Point | None = None
        #: The other ranks' share of the objective.
        self._elsewhere = 0.0
        self._agreed: tuple[Point, Agreement] | None = None

    def residuals(self, candidate: Point) -> Residuals:
        self.latest = candidate
        residuals = self._pooled(self._test(candidate), candidate)
        return self.agreement(candidate).residuals if residuals.error <= 1 else residuals

    def refute(self, candidate: Point, earlier: Point) -> tuple[End, Point] | None:
        return refute(self.network, candidate, earlier)

    def agreement(self, candidate: Point) -> Agreement:
        if self._agreed is None or self._agreed[0] is not candidate:
            self._agreed = candidate, self._agree(candidate)
        return self._agreed[1]

    def _agree(self, candidate: Point) -> Agreement:
        network, f = self.network, self.network.local.f
        local, _, nu = network.parts(candidate)
        mean, imbalance = np.split(network.links.mean(np.hstack([local.x[network.copies], nu])), 2)
        shared, x = np.clip(mean, *self._common_bounds), local.x.copy()
        x[network.copies] = shared
        shared, x, on_model = self._audited(shared, x)
        apart = network.point(local, shared, nu - imbalance)
        before, after = self._test(apart), self._test(replace(apart, x=x))
        # The subgradients were found at the copies, and hold at the mean only up to this.
        bend = abs(f.value(x) - f.value(local.x) - local.g @ (x - local.x))
        primal, error = max(before.primal, after.primal), max(before.error, after.error, on_model)
        own = replace(after, primal=primal, gap=after.gap + bend, error=error)
        return Agreement(shared, x, self._pooled(own, apart))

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
        ends = [network.nearest_in_domain(np.where(confined, far, 0.0)) for far in (-1e100, 1e100)]
        floors, ceilings = (np.where(confined, end, far)[network.copies] for end, far in zip(ends, (-np.inf, np.inf)))
        negated_floor, ceiling = np.split(network.links.least(np.hstack([-floors, ceilings])), 2)
        return -negated_floor, ceiling

    def _test(self, point: Point) -> Residuals:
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
