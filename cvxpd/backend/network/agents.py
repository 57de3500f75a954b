"""`solve_network`: from the agents' own problems to one answer, in one process or on many."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError

from cvxpd.backend.monitor import Monitor
from cvxpd.backend.network.copies import Copies, signature
from cvxpd.backend.network.mpi import MPITransport
from cvxpd.backend.network.run import NetworkRun, default_weights
from cvxpd.backend.options import Options, parse
from cvxpd.backend.preparation import Prepared
from cvxpd.engine.report import Report
from cvxpd.forms import Point
from cvxpd.linalg.arrays import as_array
from cvxpd.linalg.threads import one_thread
from cvxpd.network.graph import Graph
from cvxpd.network.links import Links
from cvxpd.network.transport import Transport

WEIGHTS = ("metropolis", "laplacian", "max_degree", "metropolis_squared")


def solve_network(
    agents: Mapping[Any, cp.Problem] | Sequence[cp.Problem],
    graph: Any,
    shared: cp.Variable,
    comm: Any = None,
    *,
    weights: str | None = None,
    verbose: bool = False,
    warm_start: bool = False,
    **options: Any,
) -> Report:
    """Minimise the sum of the agents' objectives, subject to all their constraints, by exchanges between neighbours.

    Sets `shared.value`, the private variables, the dual values, and each problem's status and value.

    Args:
        agents: Each node's own problem. Every variable but `shared` is private. A list stands for nodes 0, 1, ...
        graph: A NetworkX graph, an edge list or an adjacency matrix. It must be connected and undirected.
        shared: The variable that the agents must agree on.
        comm: An mpi4py communicator. All its ranks call this together, each with just its own agents.
        weights: "metropolis", "laplacian", "max_degree" or "metropolis_squared". The default is the first, except
            that the published primal-dual method takes the Laplacian, as in its paper.
        verbose: Print the progress.
        warm_start: Start from the variables' present values, not from zero.
        **options: Those of `problem.solve(solver="PDHOMOTOPY")`.
    """
    started = perf_counter()
    with Transport() if comm is None else MPITransport(comm) as transport, np.errstate(all="ignore"), one_thread():
        with transport.interrupts.allowed():
            parsed = parse(options)
            weights, agents = _weights(weights, parsed), _by_node(agents)
            copies = Copies(agents, shared)
        links = _join(transport, graph, copies, weights, parsed)
        with transport.interrupts.allowed():
            prepared = _compile(copies)
        run = NetworkRun(
            prepared, lambda values: [values[copy] for copy in copies.variables], links, len(agents), weights
        )
        sign = 1.0 if links.anywhere(any(isinstance(own.objective, cp.Minimize) for own in agents.values())) else -1.0

        def values_at(point: Point) -> dict[cp.Variable, Any]:
            """The private variables, and for the shared one all of this rank's copies."""
            values = prepared.values_at(point)
            own = np.array([as_array(values.pop(copy)) for copy in copies.variables])
            return {**values, shared: own[: len(agents)]}

        monitor = Monitor(parsed, verbose, lambda value: sign * value, values_at)
        answer, ending = run.solve(monitor, warm_start, started)
        local = dict(zip(agents, values_at(ending.candidate)[shared])) if ending.agreement else None
        (cost,) = links.reduce([copies.write_back(answer.solution)])
        if answer.pending is not None:
            raise answer.pending
    return replace(answer.report, value=sign * cost, reductions=links.reductions, local=local)


def _weights(weights: str | None, options: Options) -> str:
    if weights is None:
        return default_weights(options.settings)
    if not (isinstance(weights, str) and weights in WEIGHTS):
        raise ValueError(
            f"weights cannot be {weights!r}. The choices are {', '.join(WEIGHTS)}. Edges' own weights go in the graph."
        )
    return weights


def _by_node(agents: Mapping[Any, cp.Problem] | Sequence[cp.Problem]) -> dict[Hashable, cp.Problem]:
    if not isinstance(agents, Mapping | list | tuple):
        raise TypeError(f"agents must be a dict from each node to its cp.Problem, not a {type(agents).__name__}.")
    return dict(agents if isinstance(agents, Mapping) else enumerate(agents))


def _join(transport: Transport, graph: Any, copies: Copies, weights: str, options: Options) -> Links:
    """Learn who holds which agent, and check that all ranks were asked the same."""
    asked = {f"{name} of the shared variable": value for name, value in signature(copies.shared).items()}
    asked["options"] = options.settings, weights
    holdings, requests = zip(*transport.everyone((list(copies.agents), asked)))
    for rank, request in enumerate(requests[1:], start=1):
        for name in asked:
            if request.get(name) != requests[0].get(name):
                raise _mismatch(rank, name)
    if not any(holdings):
        raise ValueError("There are no agents. Pass a dict from each node of the graph to its cp.Problem.")
    own = Graph.read(graph, lone=next(held[0] for held in holdings if held))
    common = transport.broadcast(own)
    if common is not own and own.labelled_edges() != common.labelled_edges():
        raise _mismatch(transport.rank, "graph")
    return Links(common.weighted(weights), holdings, transport)


def _mismatch(rank: int, name: str) -> ValueError:
    return ValueError(f"Ranks 0 and {rank} differ in the {name}. All ranks must pass the same.")


def _compile(copies: Copies) -> Prepared:
    """All the agents at once. If that fails, find the one at fault."""
    try:
        return Prepared(copies.problem)
    except (ValueError, DCPError, cp.SolverError):
        for node, problem in copies.agents.items():
            try:
                Prepared(problem)
            except (ValueError, DCPError, cp.SolverError) as error:
                raise type(error)(f"Agent {node!r}: {error}") from None
        raise
