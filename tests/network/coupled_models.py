"""Networks with shared resources and local couplings. Each takes the nodes of one rank, and gives the arguments."""

import cvxpy as cp
import numpy as np
from agent_models import centralised, chain, rng

import cvxpd

SIZE = 6


def arguments(agents, **ties):
    return {"agents": agents, "graph": chain(SIZE), **ties}


def vehicles(nodes, limit=14.0):
    power = {node: cp.Variable(4, nonneg=True) for node in nodes}
    agents = {
        node: cp.Problem(cp.Minimize(np.arange(4) @ load + 0.1 * cp.sum_squares(load)), [cp.sum(load) == 4 + node])
        for node, load in power.items()
    }
    return arguments(agents, coupling=[cvxpd.total(power) + np.array([3.0, 0, 1, 0]) <= limit])


def dispatch(nodes):
    """An equation and a convex cap. Agent 2 has a part in neither, and agent 5 none in the cap."""
    output = {node: cp.Variable(bounds=[0, 30]) for node in nodes}
    agents = {node: cp.Problem(cp.Minimize((1 + node) * made + 0.1 * made**2)) for node, made in output.items()}
    demand = cvxpd.total({node: made for node, made in output.items() if node != 2}) == 60
    smoke = cvxpd.total({node: cp.square(made) for node, made in output.items() if node not in (2, 5)}) <= 700
    return arguments(agents, coupling=[demand, smoke])


def utilities(nodes):
    """Matrices as parts, a concave floor, and a shared variable besides."""
    rates, level = {node: cp.Variable((2, 3)) for node in nodes}, cp.Variable()
    agents = {
        node: cp.Problem(cp.Maximize(cp.sum(cp.multiply(1 + rng(node).random((2, 3)), cp.log(rate))) - level**2))
        for node, rate in rates.items()
    }
    room = np.arange(1.0, 7).reshape(2, 3) >= cvxpd.total({node: rate - level for node, rate in rates.items()})
    floor = cvxpd.total({node: cp.sqrt(rate[0, 0]) for node, rate in rates.items() if node < 2}) >= 2
    return arguments(agents, shared=level, coupling=[room, floor])


def tie_lines(nodes, demand=5.0):
    flows, agents = [cp.Variable(2 + line % 2, bounds=[-2, 2]) for line in range(SIZE - 1)], {}
    for node in nodes:
        made, (into, out) = cp.Variable(bounds=[0, 9]), (flows[max(line, 0) : line + 1] for line in (node - 1, node))
        balance = made + sum(map(cp.sum, into)) - sum(map(cp.sum, out)) == demand
        cost = (1 + node % 3) * made**2 + sum(map(cp.sum_squares, out))
        agents[node] = cp.Problem(cp.Minimize(cost), [balance])
    return arguments(agents, shared=flows)


def relayed(nodes):
    """All but agent 3 use `everywhere`, and only agents 0 and 2 use `far`. Agent 5 has `alone` to itself."""
    everywhere, far, alone = cp.Variable(3), cp.Variable((2, 2), PSD=True), cp.Variable(2)
    agents = {}
    for node in nodes:
        cost = cp.norm(everywhere - rng(node).random(3)) if node != 3 else cp.abs(cp.Variable() - 1)
        cost += cp.sum_squares(far - rng(node).standard_normal((2, 2)) - everywhere[0]) if node in (0, 2) else 0
        cost += cp.sum_squares(alone - everywhere[:2] - 1) + cp.norm1(alone) if node == 5 else 0
        agents[node] = cp.Problem(cp.Minimize(cost))
    return arguments(agents, shared=[far, everywhere, alone])


def traders(nodes):
    """The cheap agents would sell to the dear ones without end."""
    sold = {node: cp.Variable() for node in nodes}
    agents = {node: cp.Problem(cp.Minimize(node * amount)) for node, amount in sold.items()}
    return arguments(agents, coupling=[cvxpd.total(sold) == 1])


COUPLED = {model.__name__: model for model in (vehicles, dispatch, utilities, tie_lines, relayed)}
UNSOLVABLE = {
    "overloaded feeder": (lambda nodes: vehicles(nodes, limit=9.0), "infeasible"),
    "short regions": (lambda nodes: tie_lines(nodes, demand=10.0), "infeasible"),
    "traders": (traders, "unbounded"),
}


def pooled(arguments):
    whole = centralised(arguments["agents"])
    return cp.Problem(whole.objective, whole.constraints + arguments.get("coupling", []))
