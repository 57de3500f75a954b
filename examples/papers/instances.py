"""The two papers' test problems, and their answers worked out without cvxpd."""

import cvxpy as cp
import networkx as nx
import numpy as np

#: The homotopy paper's networks: agents, and the share of all pairs that are joined.
MEDIAN_NETWORKS = ((20, 0.15), (50, 0.13), (100, 0.1))


def random_network(size, edges, seed=0):
    """A graph with this many edges, drawn uniformly until one is connected."""
    generator = np.random.default_rng(seed)
    while not nx.is_connected(graph := nx.gnm_random_graph(size, edges, seed=generator)):
        pass
    return graph


def median_network(size, connectivity, seed=0):
    return random_network(size, round(connectivity * size * (size - 1) / 2), seed)


def median_points(size, dimension=100, seed=0):
    return np.random.default_rng(seed).uniform(0, 10, (size, dimension))


def median_agents(points):
    x = cp.Variable(points.shape[1])
    return {node: cp.Problem(cp.Minimize(cp.norm(x - point))) for node, point in enumerate(points)}, x


def weiszfeld(points):
    """The geometric median to rounding error, if it is not one of the points."""
    median = points.mean(axis=0)
    for _ in range(500):
        weights = 1 / np.linalg.norm(points - median, axis=1)
        median = weights @ points / weights.sum()
    return median


class SparseRecovery:
    """Agent i measures b_i = A_i x + noise. All the rows together are orthonormal, and x is a few spikes of +-1."""

    def __init__(self, agents=100, rows=10, unknowns=1024, spikes=10, seed=0):
        generator = np.random.default_rng(seed)
        signal = np.zeros(unknowns)
        signal[generator.choice(unknowns, spikes, replace=False)] = generator.choice([-1.0, 1.0], spikes)
        orthonormal = np.linalg.qr(generator.standard_normal((unknowns, agents * rows)))[0].T
        self.A = np.ascontiguousarray(orthonormal).reshape(agents, rows, unknowns)
        self.b = self.A @ signal + 0.1 * generator.standard_normal((agents, rows))
        self.penalty = 0.01 / agents

    def agents(self):
        x = cp.Variable(self.A.shape[2])
        costs = (cp.sum_squares(A @ x - b) / 2 + self.penalty * cp.norm1(x) for A, b in zip(self.A, self.b))
        return {node: cp.Problem(cp.Minimize(cost)) for node, cost in enumerate(costs)}, x

    def cost(self, copies):
        """The sum of the agents' costs, each at its own copy."""
        misfit = (self.A @ copies[..., None])[..., 0] - self.b
        return (misfit**2).sum() / 2 + self.penalty * np.abs(copies).sum()

    def solution(self):
        """By soft thresholding with unit steps, which orthonormal rows allow."""
        A, b = self.A.reshape(self.b.size, -1), self.b.ravel()
        x, threshold = np.zeros(A.shape[1]), self.penalty * len(self.A)
        for _ in range(2000):
            moved = x - A.T @ (A @ x - b)
            x = np.sign(moved) * np.maximum(np.abs(moved) - threshold, 0)
        return x
