"""Many agents' problems as one, in which each has its own copy of the shared variable, and the way back."""

import warnings
from collections.abc import Hashable, Mapping
from copy import deepcopy
from hashlib import sha256
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.error import ParameterError
from cvxpy.reductions.solution import Solution

from cvxpd.canon.reading.tree import bottom_up
from cvxpd.linalg.arrays import Array, as_array


class Copies:
    """`problem` minimises the agents' costs, a maximised objective counting as a negative cost. It has no consensus."""

    def __init__(self, agents: Mapping[Hashable, cp.Problem], shared: cp.Variable) -> None:
        self.agents, self.shared = agents, shared
        _check(agents, shared)
        # A rank with no agents still needs to know how the variable is laid out.
        problems = list(agents.values()) or [cp.Problem(cp.Minimize(0 * cp.real(cp.sum(shared))))]
        self.variables, costs, self._constraints = zip(*(_copied(problem, shared) for problem in problems))
        constraints = [constraint for own in self._constraints for constraint in own]
        with warnings.catch_warnings():  # CVXPY would advise the user to vectorise what only we have put together.
            warnings.filterwarnings("ignore", ".*too many subexpressions")
            self.problem = cp.Problem(cp.Minimize(AddExpression(costs) if len(costs) > 1 else costs[0]), constraints)

    def write_back(self, solution: Solution) -> float:
        """Give the user's problems their status, values and dual values. Returns the sum of their costs."""
        values, duals = dict(solution.primal_vars), dict[int, Any]()
        if values:
            values[self.shared.id] = values[self.variables[0].id]
        for problem, copied in zip(self.agents.values(), self._constraints):
            for constraint, copy in zip(problem.constraints, copied):
                if (dual := solution.dual_vars.get(copy.id)) is not None:
                    duals[constraint.id] = duals.get(constraint.id, 0) + dual  # Several agents may hold one constraint.
        self.shared.save_value(values.get(self.shared.id))
        cost = 0.0
        for problem in self.agents.values():
            sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
            problem.unpack(Solution(solution.status, sign * solution.opt_val, values, duals, {}))
            cost += sign * problem.value
        return cost


def places(values: list[Any]) -> Array:
    """Where the copies' free entries are in x, a row for each copy, from their values at x = (1, 2, 3, ...)."""
    entries = np.array([np.ravel(as_array(value)) for value in values])
    numbers = np.abs(np.hstack([entries.real, entries.imag])).round().astype(int)
    distinct, columns = np.unique(numbers[0], return_index=True)
    return numbers[:, np.sort(columns[distinct > 0])] - 1


def signature(shared: cp.Variable) -> dict[str, Hashable]:
    """All that gives the variable its layout and its meaning, however it was spelled, and short enough to send."""
    flags = {f"attribute {name}": bool(value) for name, value in shared.attributes.items() if name != "bounds"}
    pattern = None if shared.sparse_idx is None else _digest(np.array(shared.sparse_idx))
    sides = (bound.value if isinstance(bound, cp.Expression) else bound for bound in shared.bounds or (-np.inf, np.inf))
    bounds = tuple(_digest(np.broadcast_to(as_array(side), shared.shape)) for side in sides)
    return {"shape": shared.shape, **flags, "sparsity pattern": pattern, "bounds": bounds}


def _digest(values: Array) -> bytes:
    return sha256((values.astype(float) + 0.0).tobytes()).digest()  # The sum turns -0.0 into 0.0.


def _copied(problem: cp.Problem, shared: cp.Variable) -> tuple[cp.Variable, cp.Expression, list[cp.Constraint]]:
    """Only the shared variable and the nodes of the tree are new. The data and the private variables are the user's."""
    kept = [*problem.variables(), *problem.parameters(), *problem.constants(), *shared.parameters()]
    memo: dict[Any, Any] = {id(leaf): leaf for leaf in kept if leaf is not shared}
    for root in [problem.objective.expr, *(arg for constraint in problem.constraints for arg in constraint.args)]:
        for node in bottom_up(root, memo):  # From the leaves up, so that deepcopy never has to go deep.
            deepcopy(node, memo)
    copy, objective, constraints = deepcopy((shared, problem.objective.expr, problem.constraints), memo)
    cost = -objective if isinstance(problem.objective, cp.Maximize) else objective
    return copy, cost if cost.shape == () else cp.sum(cost), constraints


def _check(agents: Mapping[Hashable, cp.Problem], shared: cp.Variable) -> None:
    if not isinstance(shared, cp.Variable):
        raise TypeError(
            f"shared must be one cp.Variable, not a {type(shared).__name__}. To share several, make them slices of one."
        )
    holder: dict[int, Hashable] = {}
    for node, problem in agents.items():
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"Agent {node!r} is a {type(problem).__name__}. Each agent must be a cp.Problem.")
        private = [variable for variable in problem.variables() if variable is not shared]
        if len(private) == len(problem.variables()):
            raise ValueError(
                f"The problem of agent {node!r} does not use the shared variable {shared.name()}. Build every problem "
                "from that one variable. An agent that only relays can minimise 0 * cp.sum(shared)."
            )
        for variable in private:
            if holder.setdefault(variable.id, node) != node:
                raise ValueError(
                    f"Agents {holder[variable.id]!r} and {node!r} both use the variable {variable.name()}, but only "
                    "`shared` is common to agents. Give each its own, or make it a slice of the shared variable."
                )
        for parameter in problem.parameters():
            if parameter.value is None:
                raise ParameterError(f"The Parameter {parameter.name()} of agent {node!r} has no value. Set it first.")
