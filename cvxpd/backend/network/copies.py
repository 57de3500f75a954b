"""One rank's agents as a single CVXPY problem, and the mapping of its solution back to the user's problems.

Each agent gets a copy of every shared variable that it keeps, and a share of every resource. "Places" are the indices
of those in the compiled problem's x.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.error import DCPError
from cvxpy.reductions.solution import Solution
from cvxpy.utilities import Canonical

from cvxpd.backend.network.request import Layout, Request
from cvxpd.backend.preparation import Prepared
from cvxpd.canon.reading.constants import leaf_value
from cvxpd.canon.reading.tree import bottom_up
from cvxpd.linalg.arrays import Array, as_array, join
from cvxpd.network.comm.channel import Channel
from cvxpd.network.solver.form import Coupling
from cvxpd.runtime.holds import ignoring_warnings

UNMATCHED = (
    "The agents' copies of a shared variable were not compiled to the same entries. Write the model with real "
    "variables and data, or give every agent the term 0 * cp.sum_squares(variable)."
)


class Agent(NamedTuple):
    """An agent in terms of its own copies. A maximised objective counts as a negative cost."""

    cost: cp.Expression
    #: The user's, followed by one for each resource.
    constraints: list[cp.Constraint]
    #: By the position of the shared variable.
    copies: dict[int, cp.Variable]
    shares: list[cp.Variable]


class Copies:
    """`problem` minimises the agents' costs, with nothing to tie their copies or their shares together."""

    def __init__(self, request: Request, layout: Layout) -> None:
        size = layout.links.graph.size
        self.agents: dict[Hashable, Agent] = {}
        for (node, problem), kept in zip(request.agents.items(), layout.kept()):
            shares = [cp.Variable(shape) for shape in layout.shapes]
            held = [resource.held(node, size, share) for resource, share in zip(request.resources, shares)]
            self.agents[node] = _copied(
                problem, held, {position: request.shared[position] for position in kept}, shares
            )
        #: A rank with no agents has a dummy agent, to learn how the variables are laid out and to take their values.
        self._all = list(self.agents.values()) or [
            _copied(
                cp.Problem(cp.Minimize(0)),
                [],
                {position: request.shared[position] for position in layout.everywhere},
                [],
            )
        ]
        self.problem = _pooled(self._all)

    def compiled(self) -> Prepared:
        """Compile all the agents at once. If that fails, compile each alone, so that the error can name its agent."""
        try:
            return Prepared(self.problem)
        except (ValueError, DCPError, cp.SolverError):
            for node, agent in self.agents.items():
                try:
                    Prepared(_pooled([agent]))
                except (ValueError, DCPError, cp.SolverError) as error:
                    raise type(error)(f"Agent {node!r}: {error}") from None
            raise

    def couplings(self, prepared: Prepared, layout: Layout, weights: str) -> tuple[list[Coupling], Array]:
        """A coupling for each length of shared vector, then one for all shares, and the places of a dummy's copies."""
        links, numbered = layout.links, numbering(prepared)
        copies = defaultdict(list)
        for agent in self._all:
            for position, copy in agent.copies.items():
                copies[position].append(numbered[copy])
        rows = {
            number: np.hstack([places(copies[position]) for position in positions])
            for number, (_, positions) in enumerate(layout.groups)
            if positions[0] in copies
        }
        lengths_of_ranks = links.transport.everyone({number: block.shape[1] for number, block in rows.items()})
        lengths = {number: length for of_rank in lengths_of_ranks for number, length in of_rank.items()}
        if any(lengths[number] != length for of_rank in lengths_of_ranks for number, length in of_rank.items()):
            raise cp.SolverError(UNMATCHED)
        alike = defaultdict(list)  # Groups whose vectors have one length share a channel.
        for number, (members, _) in enumerate(layout.groups):
            alike[lengths[number], members.size == links.graph.size].append(number)
        couplings = []
        for (length, _), numbers in alike.items():
            channel = Channel(links, [layout.groups[number][0] for number in numbers], weights)
            blocks = [rows[number] for number in numbers if number in rows and self.agents]
            couplings.append(Coupling(channel, np.vstack([np.zeros((0, length), int), *blocks])))
        if layout.shapes:
            channel = (
                couplings[0].channel if layout.everywhere else Channel(links, [np.arange(links.graph.size)], weights)
            )
            shares = [np.ravel(numbered[share]) for agent in self._all for share in agent.shares]
            length = sum(int(np.prod(shape)) for shape in layout.shapes)
            couplings.append(Coupling(channel, join(shares).round().astype(int).reshape(-1, length) - 1, shares=True))
        check_places(couplings, prepared.compiled.form.n)
        return couplings, join([] if self.agents else [block.ravel() for block in rows.values()], int)

    def values(self, request: Request) -> dict[int, Array]:
        """The present values of the user's variables, as those of the private variables and the copies."""
        values = {variable.id: leaf_value(variable) for variable in self.problem.variables()}
        for agent in self._all:
            values |= {copy.id: leaf_value(request.shared[position]) for position, copy in agent.copies.items()}
        return {key: as_array(value) for key, value in values.items() if value is not None}

    def write_back(self, request: Request, solution: Solution) -> None:
        """Give the user's problems their status, values and dual values."""
        values, duals = dict(solution.primal_vars), dict[int, Any]()
        if values:
            values |= {
                request.shared[position].id: values[c.id] for agent in self._all for position, c in agent.copies.items()
            }
        for problem, agent in zip(request.agents.values(), self.agents.values()):
            for constraint, copy in zip(problem.constraints, agent.constraints):
                if (dual := solution.dual_vars.get(copy.id)) is not None:
                    duals[constraint.id] = duals.get(constraint.id, 0) + dual  # Several agents may hold one constraint.
        for variable in request.shared:
            variable.save_value(values.get(variable.id))
        for problem in request.agents.values():
            sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
            problem.unpack(Solution(solution.status, sign * solution.opt_val, values, duals, {}))


def numbering(prepared: Prepared) -> dict[cp.Variable, Any]:
    """The variables' values at x = (1, 2, 3, ...), so that each entry shows its index in x, plus one."""
    form = prepared.compiled.form
    return prepared.values_at(replace(form.at(np.zeros(form.n)), x=np.arange(1.0, form.n + 1)))


def places(values: Any) -> Array:
    """Where the free entries of one variable's copies are in x, a row for each copy, from their `numbering`."""
    entries = np.array([np.ravel(as_array(value)) for value in values])
    numbers = np.abs(np.hstack([entries.real, entries.imag])).round().astype(int)
    if ((numbers > 0) != (numbers[0] > 0)).any():
        raise cp.SolverError(UNMATCHED)
    distinct, columns = np.unique(numbers[0], return_index=True)
    return numbers[:, np.sort(columns[distinct > 0])] - 1


def check_places(couplings: list[Coupling], size: int) -> None:
    """The places become the column indices of a sparse matrix, which compiled loops do not check."""
    indices = join([coupling.places.ravel() for coupling in couplings], int)
    if ((indices < 0) | (indices >= size)).any() or np.unique(indices).size < indices.size:
        raise cp.SolverError(UNMATCHED)


def with_columns(objective: cp.Expression, variables: Iterable[cp.Variable]) -> cp.Expression:
    """The objective plus terms of weight zero, which give every part of these variables its columns in x."""
    for variable in (variable for variable in variables if variable.size):
        whole = cp.sum(variable)
        objective = objective + 0 * (cp.real(whole) + cp.imag(whole) if variable.is_complex() else cp.real(whole))
    return objective


def may_vanish(*sources: cp.Problem | cp.Constraint) -> list[cp.Variable]:
    """The variables that the reduction to real numbers could lose a part of, as it loses imag(z) from real(z)."""
    if not any(leaf.is_complex() for leaf in _leaves(sources)):
        return []
    return list({variable.id: variable for source in sources for variable in source.variables()}.values())


def _leaves(sources: Iterable[Any]) -> list[cp.Expression]:
    return [leaf for source in sources for leaf in (*source.variables(), *source.parameters(), *source.constants())]


def _pooled(agents: list[Agent]) -> cp.Problem:
    costs = [agent.cost for agent in agents]
    if not any(agent.copies or agent.shares for agent in agents):  # A form needs a variable.
        costs.append(0 * cp.Variable())
    # CVXPY would advise the user to vectorise what only we have put together.
    with ignoring_warnings(".*too many subexpressions"):
        constraints = [constraint for agent in agents for constraint in agent.constraints]
        return cp.Problem(cp.Minimize(AddExpression(costs) if len(costs) > 1 else costs[0]), constraints)


def _copied(
    problem: cp.Problem, held: list[cp.Constraint], shared: dict[int, cp.Variable], shares: list[cp.Variable]
) -> Agent:
    """The agent with fresh copies of `shared`, and `held` among its constraints. No data is copied."""
    objective, constraints = problem.objective.expr, [*problem.constraints, *held]
    used = {variable.id for source in (problem, *held) for variable in source.variables()}
    relayed = [variable for variable in shared.values() if variable.id not in used]
    objective = with_columns(objective, relayed + may_vanish(problem, *held))
    if shared:
        leaves = _leaves([problem, *held, *shared.values()])
        copied = set(map(id, shared.values()))
        memo: dict[Any, Any] = {id(leaf): leaf for leaf in leaves if id(leaf) not in copied}
        for root in [objective, *(arg for constraint in constraints for arg in constraint.args)]:
            for node in bottom_up(root, memo):  # From the leaves up, so that deepcopy never has to go deep.
                deepcopy(node, memo)
        shared, objective, constraints = deepcopy((shared, objective, constraints), memo)
        # CVXPY leaves each node that it has copied in a reference cycle, which would keep the user's data alive.
        for node in (*memo.values(), *memo.get(id(memo), ())):
            if isinstance(node, Canonical):
                vars(node).pop("__deepcopy__", None)
    cost = -objective if isinstance(problem.objective, cp.Maximize) else objective
    return Agent(cost if cost.shape == () else cp.sum(cost), constraints, shared, shares)
