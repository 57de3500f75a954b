"""What one rank has asked of `solve_network`, checked on its own and against the other ranks."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import ParameterError

from cvxpd.backend.network.rank_checks import agree_on_resource, mismatch, require_equal, signature
from cvxpd.backend.network.total import Resource
from cvxpd.linalg.arrays import Array
from cvxpd.network.comm.links import Links
from cvxpd.network.comm.transport import Transport
from cvxpd.network.graph import Graph


class Request:
    def __init__(self, agents: Any, shared: Any, coupling: Any) -> None:
        if not isinstance(agents, Mapping | list | tuple):
            raise TypeError(f"agents must be a dict from each node to its cp.Problem, not a {type(agents).__name__}.")
        self.agents: dict[Hashable, cp.Problem] = dict(agents if isinstance(agents, Mapping) else enumerate(agents))
        #: Whether `shared` came as one variable, which every agent must then use.
        self.single = isinstance(shared, cp.Variable)
        self.shared = _variables([shared] if self.single else [] if shared is None else shared)
        coupling = [] if coupling is None else coupling if isinstance(coupling, list | tuple) else [coupling]
        self.resources = [Resource(constraint, number) for number, constraint in enumerate(coupling)]
        if len(set(map(id, coupling))) < len(coupling):
            raise ValueError("coupling lists one constraint twice. List each once.")
        self._positions = {variable.id: position for position, variable in enumerate(self.shared)}
        self._holder: dict[int, Hashable] = {}
        uses = {node: self._of_agent(node, problem) for node, problem in self.agents.items()}
        for resource in self.resources:
            for node, part in resource.parts():
                self._check_part(resource, node, part)
                uses[node] |= self._shared_in(part.variables())
        #: For each agent, the positions of the shared variables that it uses.
        self.uses = {node: sorted(positions) for node, positions in uses.items()}

    def _shared_in(self, variables: list[cp.Variable]) -> set[int]:
        return {self._positions[variable.id] for variable in variables if variable.id in self._positions}

    def _of_agent(self, node: Hashable, problem: Any) -> set[int]:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"Agent {node!r} is a {type(problem).__name__}. Each agent must be a cp.Problem.")
        used = self._shared_in(problem.variables())
        if self.single and not used:
            raise ValueError(
                f"The problem of agent {node!r} does not use the shared variable {self.shared[0].name()}. Build every "
                "problem from that one variable, or pass shared as a list, whose variables any agent may go without."
            )
        for variable in (variable for variable in problem.variables() if variable.id not in self._positions):
            if self._holder.setdefault(variable.id, node) != node:
                raise ValueError(
                    f"Agents {self._holder[variable.id]!r} and {node!r} both use the variable {variable.name()}, but "
                    "only `shared` is common to agents. Give each its own, or list it in `shared`."
                )
        for parameter in problem.parameters():
            if parameter.value is None:
                raise ParameterError(f"The Parameter {parameter.name()} of agent {node!r} has no value. Set it first.")
        return used

    def _check_part(self, resource: Resource, node: Hashable, part: cp.Expression) -> None:
        if node not in self.agents:
            raise ValueError(
                f"The {resource.name} has a part for node {node!r}, which is not among the agents passed. Use the "
                "agents' labels, and under MPI give each rank only its own agents' parts."
            )
        for variable in (variable for variable in part.variables() if variable.id not in self._positions):
            if variable.id not in self._holder or self._holder[variable.id] != node:
                whose = f"belongs to agent {self._holder[variable.id]!r}" if variable.id in self._holder else None
                raise ValueError(
                    f"In {resource.name}, the part of agent {node!r} uses the variable {variable.name()}, which "
                    f"{whose or 'is not in its problem'}. A part may use only its agent's variables and shared ones."
                )


@dataclass(frozen=True)
class Layout:
    """The network's structure, which is the same on all ranks."""

    links: Links
    #: Each group is the numbers of some connected nodes, and the positions in `shared` of the variables that exactly
    #: these nodes keep. The largest group comes first.
    groups: list[tuple[Array, list[int]]]
    #: The shape of each coupling.
    shapes: list[tuple[int, ...]]
    #: Whether any agent minimises.
    minimises: bool

    @classmethod
    def agreed(cls, transport: Transport, request: Request, graph: Any, options: Hashable) -> "Layout":
        """Learn who holds which agent and variable, and check that all ranks were asked the same."""
        counts = {"number of shared variables": len(request.shared), "number of couplings": len(request.resources)}
        asked = {**counts, **_signatures(request), "options": options}
        minimises = any(isinstance(problem.objective, cp.Minimize) for problem in request.agents.values())
        uses, minimising, requests = zip(*transport.everyone((request.uses, minimises, asked)))
        require_equal(requests)
        if not (request.shared or request.resources):
            raise ValueError("Nothing ties the agents together. Pass shared=, coupling= or both.")
        if not any(uses):
            raise ValueError("There are no agents. Pass a dict from each node of the graph to its cp.Problem.")
        local_graph = Graph.read(graph, lone=next(node for held in uses for node in held))
        common = transport.broadcast(local_graph)
        if common is not local_graph and local_graph.labelled_edges() != common.labelled_edges():
            raise mismatch(0, transport.rank, "graph")
        links = Links(common, [list(held) for held in uses], transport)
        groups = _groups(common, request.shared, uses)
        shapes = [agree_on_resource(transport, resource) for resource in request.resources]
        return cls(links, groups, shapes, any(minimising))

    def kept(self) -> list[list[int]]:
        """For each of this rank's agents, the positions of the shared variables that it uses or relays."""
        kept: dict[int, list[int]] = {node: [] for node in self.links.local_nodes.tolist()}
        for members, positions in self.groups:
            for node in kept.keys() & members.tolist():
                kept[node] += positions
        return list(kept.values())

    @property
    def everywhere(self) -> list[int]:
        """The positions of the variables that all agents keep."""
        return [
            position
            for members, positions in self.groups
            if members.size == self.links.graph.size
            for position in positions
        ]


def _variables(shared: Any) -> list[cp.Variable]:
    for entry in shared if isinstance(shared, list | tuple) else [shared]:
        if not isinstance(entry, cp.Variable):
            raise TypeError(f"shared must be one cp.Variable or a list of them, but it has a {type(entry).__name__}.")
    positions = {variable.id: position for position, variable in enumerate(shared)}
    for position, variable in enumerate(shared):
        if positions[variable.id] != position:
            raise ValueError(f"shared lists the variable {variable.name()} twice. List each once.")
    return list(shared)


def _groups(graph: Graph, shared: list[cp.Variable], uses: Sequence[dict]) -> list[tuple[Array, list[int]]]:
    """The `Layout.groups`. A variable is kept by its users, and by any relays that are needed to connect them."""
    number = {node: place for place, node in enumerate(graph.nodes)}
    users = [set[int]() for _ in shared]
    for node, positions in (pair for held in uses for pair in held.items()):
        for position in positions:
            users[position].add(number[node])
    for variable, nodes in zip(shared, users):
        if not nodes:
            raise ValueError(f"No agent uses the shared variable {variable.name()}. Remove it from `shared`.")
    keepers = {nodes: tuple(graph.with_relays(np.array(sorted(nodes)))) for nodes in set(map(frozenset, users))}
    groups = defaultdict(list)
    for position, nodes in enumerate(users):
        groups[keepers[frozenset(nodes)]].append(position)
    return sorted(
        ((np.array(members), positions) for members, positions in groups.items()), key=lambda group: -group[0].size
    )


def _signatures(request: Request) -> dict[str, Hashable]:
    return {
        f"{name} of {'the shared variable' if request.single else f'shared variable {position}'}": value
        for position, variable in enumerate(request.shared)
        for name, value in signature(variable).items()
    }
