"""Seeded random networks, with every kind of coupling. All are feasible, and their costs press against their bounds."""

import cvxpy as cp
import networkx as nx
import numpy as np

import cvxpd

KINDS = "common", "resource", "ties", "all"
GRAPHS = (
    lambda size, seed: nx.path_graph(size),
    lambda size, seed: nx.cycle_graph(size + 1),
    lambda size, seed: nx.star_graph(size),
    lambda size, seed: nx.connected_watts_strogatz_graph(size + 3, 4, 0.3, seed=seed),
)
LOSSES = cp.sum_squares, cp.norm1, cp.norm2, lambda r: cp.sum(cp.pos(r)), lambda r: cp.sum(cp.huber(r)), cp.sum


def random_network(seed, nodes=None):
    """The arguments of `solve_network`, for a rank that holds these nodes, or all."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    graph = GRAPHS[rng.integers(len(GRAPHS))](int(rng.integers(2, 10)), seed)
    losses = LOSSES[-1:] if rng.random() < 0.25 else LOSSES  # A quarter are linear programs.
    feasible = {}

    def variable(size):
        made = cp.Variable(size, bounds=[0, 2] if rng.random() < 0.5 else [-1, 1])
        feasible[made] = rng.uniform(0.1, 0.9, size)
        return made

    def affine(variables, rows):
        """A random expression, and its value at the feasible point."""
        matrices = [rng.standard_normal((rows, given.size)) for given in variables]
        pairs = list(zip(matrices, variables))
        return sum(A @ given for A, given in pairs), sum(A @ feasible[given] for A, given in pairs)

    common = [variable(rng.integers(1, 5))] if kind in ("common", "all") else []
    ties = {edge: variable(rng.integers(1, 3)) for edge in graph.edges} if kind in ("ties", "all") else {}
    agents, parts, length = {}, {}, rng.integers(1, 4)
    for node in graph:
        private = variable(rng.integers(2, 5))
        used = [private, *common, *(tie for edge, tie in ties.items() if node in edge)]
        residual, _ = affine(used, rng.integers(2, 7))
        cost = losses[rng.integers(len(losses))](residual - 2 * rng.standard_normal(residual.size))
        row, value = affine(used, 1)
        constraints = [[], [row <= value + 0.1], [row == value]][rng.integers(3)]
        agents[node] = cp.Problem(cp.Minimize(cost + affine([private], 1)[0][0]), constraints)
        parts[node] = affine([private], length)
    held = [node for node in graph if nodes is None or node in nodes]
    arguments = {"agents": {node: agents[node] for node in held}, "graph": graph, "shared": [*common, *ties.values()]}
    if kind in ("resource", "all"):
        use, limit = cvxpd.total({node: parts[node][0] for node in held}), sum(value for _, value in parts.values())
        arguments["coupling"] = [use == limit if rng.random() < 0.4 else use <= limit + 0.1]
    return arguments
