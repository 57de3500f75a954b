"""The resources as a whole, from the agents' own constraints on their shares: whether they hold, and their prices."""

import numpy as np
from cvxpy.reductions.solution import Solution

from cvxpd.backend.network.copies import Copies
from cvxpd.backend.network.total import Resource
from cvxpd.canon.checking.audit import NOISE
from cvxpd.canon.checking.evaluation import Evaluation
from cvxpd.canon.compiled import Compiled
from cvxpd.engine.settings import Settings
from cvxpd.linalg.arrays import Array, join, largest
from cvxpd.network.solver.form import Coupling


class Prices:
    """Arrays have the entries of all resources side by side."""

    def __init__(
        self, resources: list[Resource], shapes: list[tuple[int, ...]], copies: Copies, coupling: Coupling
    ) -> None:
        self._resources, self._shapes, self._coupling = resources, shapes, coupling
        self._held = [own.id for agent in copies.agents.values() for own in agent.constraints[-len(resources) :]]
        self._unused = join([np.broadcast_to(own.constant(), shape).ravel() for own, shape in zip(resources, shapes)])
        self._equations = join([np.full(shape, own.equation).ravel() for own, shape in zip(resources, shapes)])

    def error(self, compiled: Compiled, settings: Settings, x: Array) -> float:
        """The worst violation at x, as a multiple of a tolerance that is relative to the limit or to the parts."""
        channel, shares = self._coupling.channel, x[self._coupling.places]
        value_of = Evaluation(compiled.values(x), compiled.snapshot, compiled.curvatures)
        constraints = {constraint.id: constraint for constraint in compiled.problem.constraints}
        beyond = [(value_of(constraints[key].expr), constraints[key].size) for key in self._held]
        uses = shares + join([np.zeros(size) if own is None else own.ravel() for own, size in beyond]).reshape(
            shares.shape
        )
        parts = uses - self._unused / channel.size
        excess, squares = np.split(channel.size * channel.mean(np.hstack([uses, parts**2]))[0], 2)
        size = np.maximum(np.abs(self._unused), np.sqrt(squares))
        violation = np.where(self._equations, np.abs(excess), np.maximum(excess, 0))
        errors = violation / (settings.eps_abs + (settings.eps_rel + NOISE) * size + 1e-300)
        return largest(np.nan_to_num(errors[np.isfinite(self._unused)], nan=np.inf))

    def write_back(self, solution: Solution, priced: bool) -> None:
        """Each price is the mean of the agents' own multipliers. An unbounded network is not `priced`."""
        prices: list[Array | None] = [None] * len(self._resources)
        if priced:
            own = join([np.ravel(solution.dual_vars[key]) for key in self._held]).reshape(self._coupling.places.shape)
            pieces = np.split(self._coupling.channel.mean(own)[0], np.cumsum([*map(np.prod, self._shapes)], dtype=int))
            prices = [piece.reshape(shape)[()] for piece, shape in zip(pieces, self._shapes)]
        for resource, price in zip(self._resources, prices):
            resource.constraint.dual_variables[0].save_value(price)
