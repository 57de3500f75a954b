"""The violation and the dual value of each coupling constraint, from the agents' constraints on their shares.

Among N agents, a coupling E <= 0 or E == 0 is split into use_i <= share_i or use_i == share_i, where the uses add up to
E and the shares to zero. At a solution all N constraints have the same multiplier, which is the price.
"""

import numpy as np
from cvxpy.reductions.solution import Solution

from cvxpd.backend.network.copies import Copies
from cvxpd.backend.network.total import Resource
from cvxpd.canon.checking.audit import NOISE
from cvxpd.canon.checking.evaluation import Evaluation
from cvxpd.canon.compiled import Compiled
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.componentwise import unit_for
from cvxpd.linalg.arrays import Array, join, largest
from cvxpd.network.solver.form import Coupling


class Prices:
    """Arrays have the entries of all resources side by side."""

    def __init__(
        self,
        resources: list[Resource],
        shapes: list[tuple[int, ...]],
        copies: Copies,
        coupling: Coupling,
        compiled: Compiled,
        settings: Settings,
    ) -> None:
        self._compiled, self._settings = compiled, settings
        self._resources, self._shapes, self._coupling = resources, shapes, coupling
        self._held = [
            constraint.id for agent in copies.agents.values() for constraint in agent.constraints[-len(resources) :]
        ]
        self._constants = join(
            [np.broadcast_to(resource.constant(), shape).ravel() for resource, shape in zip(resources, shapes)]
        )
        self._equations = join(
            [np.full(shape, resource.equation).ravel() for resource, shape in zip(resources, shapes)]
        )

    def parts(self, x: Array) -> Array:
        """The sum of this rank's uses at x, and that of the squares of its parts."""
        compiled, shares = self._compiled, x[self._coupling.places]
        value_of = Evaluation(compiled.values(x), compiled)
        constraints = {constraint.id: constraint for constraint in compiled.problem.constraints}
        # Each constraint's expression is use - share, and is None outside the domain of the part.
        overuses = [(value_of(constraints[key].expr), constraints[key].size) for key in self._held]
        overuse = join([np.zeros(size) if value is None else value.ravel() for value, size in overuses])
        uses = shares + overuse.reshape(shares.shape)
        parts = uses - self._constants / self._coupling.channel.size
        return np.hstack([uses, parts**2]).sum(axis=0)

    def error(self, sums: Array) -> float:
        """The worst violation, as a multiple of a tolerance that is relative to the limit or to the parts."""
        settings, (excess, squares) = self._settings, np.split(sums, 2)
        size = np.maximum(np.abs(self._constants), np.sqrt(squares))
        violation = np.where(self._equations, np.abs(excess), np.maximum(excess, 0))
        # As in the stopping test, a small limit lowers the absolute tolerance, unless it is only a rounding error.
        limits = np.abs(self._constants)
        unit = unit_for(limits)
        errors = violation / (settings.eps_abs * unit + (settings.eps_rel + NOISE) * size + 1e-300)
        return largest(np.nan_to_num(errors[np.isfinite(self._constants)], nan=np.inf))

    def write_back(self, solution: Solution, priced: bool) -> None:
        """Each price is the mean of the agents' own multipliers. An unbounded network is not `priced`."""
        prices: list[Array | None] = [None] * len(self._resources)
        if priced:
            multipliers = join([np.ravel(solution.dual_vars[key]) for key in self._held]).reshape(
                self._coupling.places.shape
            )
            pieces = np.split(
                self._coupling.channel.mean(multipliers)[0], np.cumsum([*map(np.prod, self._shapes)], dtype=int)
            )
            prices = [piece.reshape(shape)[()] for piece, shape in zip(pieces, self._shapes)]
        for resource, price in zip(self._resources, prices):
            resource.constraint.dual_variables[0].save_value(price)
