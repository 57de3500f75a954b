"""The stopping test on a network. Each rank measures its part, and sweeps give all of them the same verdict."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.residuals import Measure
from cvxpd.engine.termination.results import End, Residuals, Result
from cvxpd.engine.termination.verdict import Termination
from cvxpd.engine.termination.verification import verified
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, join, largest
from cvxpd.network.comm.sweep import Inquiry
from cvxpd.network.solver.survey import confined
from cvxpd.network.solver.workspace import NetworkWorkspace
from cvxpd.runtime.caching import cached_property

#: The most times that a common value is moved into the agents' domains.
MOST_MOVES = 4


class Model(Protocol):
    """This rank's agents as the user wrote them."""

    def settled(self, x: Array) -> tuple[Array, float]:
        """x moved into the domains of the atoms, and the error of the objective and the constraints there."""

    def cost(self, x: Array) -> float:
        """The objective to be minimised."""


class Totals(Protocol):
    """The constraints on totals, each taken as a whole."""

    def parts(self, x: Array) -> Array:
        """This rank's terms of the sums that `error` needs."""

    def error(self, sums: Array) -> float: ...


class NetworkTermination(Termination):
    """`screen` tests the agents' own copies, which takes a few scalars and no vector, and decides no status.

    Only a candidate that passes is averaged over the network. `agreement` then applies the whole test with that mean
    in place of every copy, because this is the point that the user gets.
    """

    def __init__(
        self, workspace: NetworkWorkspace, settings: Settings, model: Model | None = None, totals: Totals | None = None
    ) -> None:
        self.workspace, self.settings, self._model, self._totals = workspace, settings, model, totals
        self.network, self.scales = workspace.network, workspace.network.scales
        #: The last candidate whose test has started.
        self.latest: Point | None = None
        self._measure_of_copies = Measure(self.network.pinned_at_zero, self.scales, settings)
        #: The largest equilibrated entry, on any rank, of the last candidate whose screening has come back.
        self._size = self.scales.primal

    def screen(self, candidate: Point) -> Inquiry[Residuals]:
        """The residuals at the agents' copies."""
        sums, maxima = self._measured(candidate)
        size = max(largest(candidate.x / self.scales.x), largest(candidate.z / self.scales.z))
        size = size if self.network.links.local_nodes.size else 0.0
        *pooled, self._size = yield from self.network.links.reduce(sums, [*maxima, size])
        return self._judged(*pooled)

    def observe(self, candidate: Point) -> Residuals:
        return self._judged(*self.network.links.observe(*self._measured(candidate)))

    def conclude(self, result: Result) -> Result:
        """A run that ended at a limit has yet to agree on its point."""
        if result.agreement or result.end in (End.INFEASIBLE, End.DESCENT, End.FAILED):
            return result
        # A published method keeps its last iterate, since to pick the best would be to look at the whole network.
        published = self.settings.algorithm is not None and not self.settings.algorithm.adaptive
        candidate = self.latest if published and self.latest else result.candidate
        agreed = self.network.links.finish(self.agreement(candidate, result.residuals.allowed_gap))
        return replace(agreed, end=result.end)

    def agreement(self, candidate: Point, allowed_gap: float) -> Inquiry[Result]:
        """The result with one value in place of every copy. It must start when the candidate's screening comes back.

        If an agent has to move its copy into a domain, all must follow, until none wants to move again.
        """
        network, size = self.network, self._size
        (local, agreed, nu), shares, places = network.parts(candidate), network.shares, network.places
        values = np.where(shares, agreed, local.x[places])
        found = yield from network.sweep([values, nu], self._own_bounds)
        of_values, of_nu, *_ = network.spread(found)
        nu, common = network.balanced(nu, of_nu), [mean for mean, *_ in found]
        bounds = [(ends[0], -ends[1]) if ends else (-np.inf, np.inf) for _, _, *ends in found]

        for moves_left in range(MOST_MOVES, -1, -1):
            common = [np.clip(value, floor, ceiling) for value, (floor, ceiling) in zip(common, bounds)]
            x, (at_places,) = local.x.copy(), network.spread([[value] for value in common])
            x[places] = np.where(shares, x[places], at_places)
            x, error = (self._model.settled(x) if self._model else (x, 0.0)) if moves_left else (x, 2.0)
            moves = np.where(shares, 0.0, x[places] - at_places)
            apart = network.point(local, np.where(shares, values - of_values, x[places]), nu)
            residuals, moved = yield from self._at_common_value(apart, x, size, allowed_gap, error, bool(moves.any()))
            if not moved:
                break
            extremes = yield from network.sweep([], [np.maximum(moves, 0), np.maximum(-moves, 0)])
            common = [value + (up - down) for value, (up, down) in zip(common, extremes)]
        return Result(End.OPTIMAL, candidate, residuals, (join([value.ravel() for value in common]), x))

    def _at_common_value(
        self, apart: Point, x: Array, size: float, allowed_gap: float, error: float, moved: bool
    ) -> Inquiry[tuple[Residuals, bool]]:
        """The whole test, both of `apart` and with this x in it, and whether any rank has `moved`.

        `error` is this rank's on the user's model. The objective of the residuals is the user's too.
        """
        network, f = self.network, self.network.local.f
        measure = Measure(network.pinned(network.parts(apart)[1]), self.scales, self.settings)
        measure.as_part(size, network.survey.n)
        of_points = []
        for point in [apart] if np.array_equal(x, apart.x) else [apart, replace(apart, x=x)]:
            local = replace(measure(point), allowed_gap=allowed_gap, primal_error=0.0, dual_error=0.0)
            local = verified(measure, point, local, coupling_rows=network.places.size)
            negated = np.negative(measure.allowed_factors)
            of_points.append([local.primal, local.error, *measure.needed_factors, *negated])
        primal, of_form, *factors = np.max(of_points, axis=0)
        # The subgradients were found at the copies, and hold at the mean only up to this Bregman divergence.
        gap = local.gap + abs(f.value(x) - f.value(apart.x) - apart.g @ (x - apart.x))
        sums, maxima = _terms(measure, replace(local, primal=primal, gap=gap, error=np.maximum(of_form, error)))
        cost = self._model.cost(x) if self._model else local.objective
        parts = self._totals.parts(x) if self._totals else np.zeros(0)

        found = yield from network.links.reduce([*parts, cost, *sums], [*maxima, *factors, moved])
        of_totals, (cost,), pooled, needed, negated_allowed, anywhere = np.split(
            np.array(found), np.cumsum([parts.size, 1, len(sums) + len(maxima), 2, 2])
        )
        residuals = self._judged(*pooled.tolist())
        # Each agent's share of a total may pass, and their errors still add up.
        errors = [residuals.error, *(needed / -negated_allowed), self._totals.error(of_totals) if self._totals else 0.0]
        return replace(residuals, objective=float(cost), error=float(np.max(errors))), bool(anywhere[0])

    @cached_property
    def _own_bounds(self) -> list[Array]:
        """At each place its floor and its negated ceiling, if any copy in the network has one. They hold exactly."""
        network, marks = self.network, confined(self.network.local)
        if not network.survey.confines_copies:
            return []
        ends = [network.local.into_domain(np.where(marks, far, 0.0), self.scales.x**2) for far in (-1e100, 1e100)]
        return [np.where(marks, sign * end, -np.inf)[network.places] for sign, end in zip((1, -1), ends)]

    def _measured(self, candidate: Point) -> tuple[list[float], list[float]]:
        measure = self._measure_of_copies
        measure.as_part(self._size, self.network.survey.n)
        return _terms(measure, measure(candidate))

    def _judged(self, *pooled: float) -> Residuals:
        """The residuals of the network from its `_terms`. The gap and the largest violation are judged only here."""
        objective, gap, rounding, primal, dual, error, allowed_violation, gap_floor = pooled
        allowed = gap_floor + self.settings.eps_rel * abs(objective) + rounding
        error = float(np.max([error, gap / (allowed + 1e-300), primal / (allowed_violation + 1e-300)]))
        return Residuals(objective, primal, dual, gap, error if np.isfinite(error + objective) else np.inf, allowed)


def _terms(measure: Measure, local: Residuals) -> tuple[list[float], list[float]]:
    """What a rank adds up with the others, and what it maximises, after the measure has found these residuals."""
    maxima = [local.primal, local.dual, local.error, measure.allowed_violation, measure.gap_floor]
    return [local.objective, local.gap, measure.gap_rounding], maxima
