"""`solve_network`: from the agents' own problems to one answer, in one process or on many."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.settings import SOLUTION_PRESENT

from cvxpd.backend.monitor import Monitor
from cvxpd.backend.network.copies import Copies
from cvxpd.backend.network.memory import Memory
from cvxpd.backend.network.mpi import MPITransport
from cvxpd.backend.network.prices import Prices
from cvxpd.backend.network.request import Layout, Request
from cvxpd.backend.network.run import NetworkRun, default_weights
from cvxpd.backend.options import Options, parse
from cvxpd.engine.report import Report
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, as_array
from cvxpd.network.comm.transport import Transport
from cvxpd.runtime.threads import one_thread

WEIGHTS = ("metropolis", "laplacian", "max_degree", "metropolis_squared")


def solve_network(
    agents: Mapping[Any, cp.Problem] | Sequence[cp.Problem],
    graph: Any,
    shared: cp.Variable | Sequence[cp.Variable] | None = None,
    comm: Any = None,
    *,
    coupling: Sequence[cp.Constraint] | None = None,
    weights: str | None = None,
    verbose: bool = False,
    warm_start: bool | None = None,
    **options: Any,
) -> Report:
    """Minimise the sum of the agents' objectives, subject to all their constraints, by exchanges between neighbours.

    Sets the shared and the private variables, the dual values, and each problem's status and value.

    Args:
        agents: Each node's own problem. Every variable not in `shared` is private. A list stands for nodes 0, 1, ...
        graph: A NetworkX graph, an edge list or an adjacency matrix. It must be connected and undirected.
        shared: The variable that all agents must agree on, or a list of variables, each kept by those that use it.
        comm: An mpi4py communicator. All its ranks call this together, each with just its own agents.
        coupling: Constraints on a `cvxpd.total` of the agents' parts. Their dual values are the prices.
        weights: "metropolis", "laplacian", "max_degree" or "metropolis_squared". The default is the first, except
            that the published primal-dual method takes the Laplacian, as in its paper.
        verbose: Print the progress.
        warm_start: Start from the last solve's point and multipliers, or from the variables' values if you have set
            them since. The default goes on from the last solve only if a Parameter has changed.
        **options: Those of `problem.solve(solver="PDHOMOTOPY")`.
    """
    started = perf_counter()
    transport = Transport() if comm is None else MPITransport(comm)
    with transport, np.errstate(all="ignore"), one_thread():
        with transport.interrupts.allowed():
            parsed = parse(options)
            weights, request = _weights(weights, parsed), Request(agents, shared, coupling)
        layout = Layout.agreed(transport, request, graph, (parsed.settings, weights))
        with transport.interrupts.allowed():
            memory = Memory.of(request, layout)
            copies, prepared = memory.compiled(request, layout)
        links, (couplings, spare) = layout.links, copies.couplings(prepared, layout, weights)
        run = NetworkRun(prepared, couplings, links, weights, spare)
        memory.recall(run.workspace, copies, request, None if warm_start is None else bool(warm_start))
        prices = None
        if request.resources:
            prices = Prices(request.resources, layout.shapes, copies, couplings[-1], prepared.compiled, parsed.settings)
        sign = 1.0 if layout.minimises else -1.0

        def values_at(point: Point) -> dict[cp.Variable, Any]:
            return _stacked(request, copies, prepared.values_at(point))

        monitor = Monitor(parsed, verbose, lambda value: sign * value, values_at)
        answer, result = run.solve(monitor, copies.values(request) if warm_start else {}, started, prices)
        local = _local(request, copies, prepared.values_at(result.candidate)) if result.agreement else None
        copies.write_back(request, answer.solution)
        if answer.pending is not None:
            raise answer.pending
        if answer.report.status in SOLUTION_PRESENT:
            memory.keep(run.workspace.warm_start(), copies, request)
    return replace(answer.report, value=sign * answer.report.value, local=local)


def _weights(weights: str | None, options: Options) -> str:
    if weights is None:
        return default_weights(options.settings)
    if not (isinstance(weights, str) and weights in WEIGHTS):
        raise ValueError(
            f"weights cannot be {weights!r}. The choices are {', '.join(WEIGHTS)}. Edges' own weights go in the graph."
        )
    return weights


def _local(request: Request, copies: Copies, values: dict[cp.Variable, Any]) -> dict[Hashable, Any]:
    """Each agent's own copies of the variables that it uses."""
    local = {
        node: {request.shared[position]: as_array(values[agent.copies[position]]) for position in request.uses[node]}
        for node, agent in copies.agents.items()
    }
    return {node: by_variable[request.shared[0]] for node, by_variable in local.items()} if request.single else local


def _stacked(request: Request, copies: Copies, values: dict[cp.Variable, Any]) -> dict[cp.Variable, Any]:
    """The private variables, and for each shared one the copies of this rank's agents that use it."""
    stacks: dict[cp.Variable, list[Array]] = defaultdict(list)
    for node, agent in copies.agents.items():
        for position in request.uses[node]:
            stacks[request.shared[position]].append(as_array(values[agent.copies[position]]))
    private = (
        variable for problem in request.agents.values() for variable in problem.variables() if variable in values
    )
    shared = {variable: np.array(stacks[variable]).reshape(-1, *variable.shape) for variable in request.shared}
    return {variable: values[variable] for variable in private} | shared
