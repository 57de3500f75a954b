"""The verdicts on a network. All ranks get the same numbers, and so take the same decisions."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.residuals import Measure
from cvxpd.engine.termination.results import End, Residuals, Result
from cvxpd.engine.termination.verdict import Polish, Termination, TestedPoint
from cvxpd.engine.termination.verification import verified
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, join
from cvxpd.network.comm.channel import Channel
from cvxpd.network.solver.certificates import find_certificate
from cvxpd.network.solver.workspace import NetworkWorkspace
from cvxpd.runtime.caching import cached_property

#: Moves an x into the domains of the user's atoms, and gives the error of the user's model there.
Settle = Callable[[Array], tuple[Array, float]]
#: The error at x of the constraints on totals, each taken as a whole. All ranks must ask together.
Totals = Callable[[Array], float]


class NetworkTermination(Termination):
    """It tests the agents' own copies first, which takes a few scalars and no vector.

    Only a candidate that passes is averaged over the network, and then tested again with that mean in place of
    every copy, because this is the point that the user gets.
    """

    def __init__(
        self,
        workspace: NetworkWorkspace,
        settings: Settings,
        settle: Settle | None = None,
        totals: Totals | None = None,
    ) -> None:
        self.workspace, self.settings, self._settle, self._totals = workspace, settings, settle, totals
        self.network, self.scales = workspace.network, workspace.network.scales
        self.latest: Point | None = None
        #: The other ranks' share of the objective.
        self._elsewhere = 0.0
        self._agreed: Result | None = None

    def residuals(self, candidate: Point) -> Residuals:
        self.latest = candidate
        residuals = self._pooled(self._local_residuals(candidate, verify=False), candidate)
        return self.agreement(candidate).residuals if residuals.error <= 1 else residuals

    def observe(self, candidate: Point) -> Residuals:
        """At the agents' copies, with no sweep. Only a test may update the other ranks' share of the objective."""
        scratch = copy(self)
        return scratch._pooled(scratch._local_residuals(candidate, verify=False), candidate)

    def examine(self, candidate: Point, polish: Polish | None, has_fallback: bool) -> TestedPoint:
        """A network's points are tested as they are."""
        return TestedPoint(candidate, self.residuals(candidate))

    def check_infeasibility(self, candidate: Point, earlier: Point) -> tuple[End, Point] | None:
        return find_certificate(self.network, candidate, earlier)

    def conclude(self, result: Result) -> Result:
        if result.end in (End.INFEASIBLE, End.DESCENT, End.FAILED):
            return result
        # A published method keeps its last iterate, since to pick the best would be to look at the whole network.
        published = self.settings.algorithm is not None and not self.settings.algorithm.adaptive
        return replace(self.agreement(self.latest if published and self.latest else result.candidate), end=result.end)

    def agreement(self, candidate: Point) -> Result:
        """The result with one value in place of every copy, and the residuals there."""
        if self._agreed is None or self._agreed.candidate is not candidate:
            self._agreed = self._agree(candidate)
        return self._agreed

    def _agree(self, candidate: Point) -> Result:
        network, f = self.network, self.network.local.f
        (local, agreed, nu), shares = network.parts(candidate), network.shares
        values = np.where(shares, agreed, local.x[network.places])
        means = network.swept(Channel.mean, values, nu)
        of_values, of_nu = network.spread(means)
        common, x, on_model = self._audited([mean for mean, _ in means], local.x)
        agreed = np.where(shares, values - of_values, x[network.places])
        apart = network.point(local, agreed, network.balanced(nu, of_nu))
        before = self._local_residuals(apart)
        after = before if np.array_equal(x, local.x) else self._local_residuals(replace(apart, x=x))
        # The subgradients were found at the copies, and hold at the mean only up to this Bregman divergence.
        divergence = abs(f.value(x) - f.value(local.x) - local.g @ (x - local.x))
        primal, error = max(before.primal, after.primal), max(before.error, after.error, on_model)
        residuals = self._pooled(replace(after, primal=primal, gap=after.gap + divergence, error=error), apart)
        if self._totals and residuals.error <= 1:  # Each agent's share may pass, and their errors still add up.
            residuals = replace(residuals, error=max(residuals.error, self._totals(x)))
        return Result(End.OPTIMAL, candidate, residuals, (join([value.ravel() for value in common]), x))

    def _audited(self, common: list[Array], x: Array) -> tuple[list[Array], Array, float]:
        """The groups' values, the x with them, and its error.

        If an agent has to move its copy into a domain, all must follow, until none wants to move again.
        """
        network, places = self.network, self.network.places
        for attempt in range(5):
            common = [np.clip(value, -floor, ceiling) for value, (floor, ceiling) in zip(common, self._common_bounds)]
            x, (values,) = x.copy(), network.spread([[value] for value in common])
            x[places] = np.where(network.shares, x[places], values)
            if attempt == 4:
                break
            x, error = self._settle(x) if self._settle else (x, 0.0)
            moves = np.where(network.shares, 0.0, x[places] - values)
            if not network.links.anywhere(moves.any()):
                return common, x, error
            extremes = network.swept(Channel.least, np.minimum(moves, 0), np.minimum(-moves, 0))
            common = [value + (down - negated_up) for value, (down, negated_up) in zip(common, extremes)]
        return common, x, max(error, 2.0)

    @cached_property
    def _common_bounds(self) -> list[list[Array]]:
        """Each group's negated floor and its ceiling: bounds and domains of single entries, which are kept exactly."""
        network, f = self.network, self.network.local.f
        confined = f.boxed | f.covered(lambda block: block.function.elementwise and not block.function.finite)
        if not network.links.anywhere((confined[network.places] & ~network.shares).any()):
            return [[np.array(np.inf)] * 2] * len(network.couplings)
        ends = [network.local.into_domain(np.where(confined, far, 0.0), self.scales.x**2) for far in (-1e100, 1e100)]
        floors, ceilings = (np.where(confined, end, far)[network.places] for end, far in zip(ends, (-np.inf, np.inf)))
        return network.swept(Channel.least, -floors, ceilings)

    def _local_residuals(self, point: Point, verify: bool = True) -> Residuals:
        """This rank's residuals. Its gap is relative to the whole objective, as far as that was last known."""
        form = self.network.pinned(self.network.parts(point)[1])
        measure = Measure(replace(form, constant=form.constant + self._elsewhere), self.scales, self.settings)
        residuals = measure(point)
        if verify:
            residuals = verified(measure, point, residuals, coupling_rows=self.network.places.size)
        return replace(residuals, objective=residuals.objective - self._elsewhere)

    def _pooled(self, local: Residuals, point: Point) -> Residuals:
        """The residuals of the network. The ranks' gaps must pass as a sum too."""
        unit = min(self.scales.primal * self.scales.dual, 1.0)
        rounding = 1e-12 * (abs(local.objective) + unit + np.abs(point.x) @ np.abs(point.g))
        objective, gap, rounding, primal, dual, error, unit = self.network.links.reduce(
            [local.objective, local.gap, rounding], [local.primal, local.dual, local.error, unit]
        )
        self._elsewhere = objective - local.objective if np.isfinite(objective) else 0.0
        allowed = self.settings.eps_abs * unit + self.settings.eps_rel * abs(objective) + rounding
        return Residuals(objective, primal, dual, gap, max(error, gap / allowed) if np.isfinite(gap) else np.inf)
