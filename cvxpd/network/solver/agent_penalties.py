"""The diagonal penalties D of the agents' own terms, which each agent adapts from its own iterates alone.

The rule is that of one machine, in engine/metrics/penalty/update.py, with a primal weight for each agent.
"""

import numpy as np

from cvxpd.engine.metrics.penalty.update import PRIMAL_WEIGHT_STEP, RANGE, Balance
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array
from cvxpd.network.solver.form import NetworkForm

#: The factor of an equation, and the reciprocal of a free variable's.
EQUATION_FACTOR = 1e5
#: The safeguard acts once a primal weight is further than this factor from |y| / |u|, by at most the second a stage.
BAND, SAFEGUARD_STEP = 10.0, 7.0
#: The relative accuracy of an iterate. A change below it is rounding error.
NOISE = 1e-14


def weight_changes(dual: Array, primal: Array) -> Array:
    """The factors on primal weights, from their squared dual and primal movements."""
    return np.clip(((dual + 1e-300) / (primal + 1e-300)) ** 0.25, 1 / PRIMAL_WEIGHT_STEP, PRIMAL_WEIGHT_STEP)


def safeguards(weights: Array, dual: Array, primal: Array) -> Array:
    """Factors that take primal weights halfway back to within BAND of |y| / |u|, from the squares of those norms."""
    ratios = np.where((primal > 0) & (dual > 0), np.sqrt(dual / primal) / weights, 1.0)
    factors = np.sqrt(ratios / np.clip(ratios, 1 / BAND, BAND))
    return np.clip(np.nan_to_num(factors, nan=1.0), 1 / SAFEGUARD_STEP, SAFEGUARD_STEP)


class AgentPenalties:
    """D_i = the primal weight of i's agent * factor_i * base_i, or the curvature of a plain quadratic."""

    def __init__(self, network: NetworkForm) -> None:
        self._function, self._agents = network.local.joint, network.agents
        self._base = network.local_scales.penalties
        self._balance = Balance(self._base.size)
        self.primal_weights = np.ones(self._agents.max() + 1)
        self._set_values()

    @property
    def unadapted(self) -> Array:
        """The penalties with every factor at one."""
        return self.primal_weights[self._agents] * self._base

    def adapt(self, earlier: Point, point: Point, may_rise: bool) -> None:
        u, y = point.u, point.subgradient
        dual = ((y - earlier.subgradient) ** 2 + (NOISE * y) ** 2) / self.values
        primal = ((u - earlier.u) ** 2 + (NOISE * u) ** 2) * self.values
        dual = dual if may_rise else np.minimum(dual, primal)
        moves = [np.bincount(self._agents, terms) for terms in (dual, primal)]
        sizes = [np.bincount(self._agents, terms) for terms in (y**2 / self._base, u**2 * self._base)]
        changes = weight_changes(*moves) * safeguards(self.primal_weights, *sizes)
        self.primal_weights = np.clip(self.primal_weights * changes, 1 / RANGE, RANGE)
        self._balance.adapt(self._function.pool(dual), self._function.pool(primal), 1.0, 1.0)
        self._set_values()

    def _set_values(self) -> None:
        function = self._function
        factors = np.where(function.fixed, EQUATION_FACTOR, self._balance.factors)
        factors[function.plain] = 1 / EQUATION_FACTOR
        quadratic = function.plain & (function.curvature > 0)
        self.values = function.tie(np.where(quadratic, function.curvature, factors * self.unadapted))
