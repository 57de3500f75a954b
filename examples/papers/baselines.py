"""The four methods that the homotopy paper compares itself with, for the geometric median of the rows of b.

Each starts from zero and yields the agents' copies. W is the mixing matrix.
"""

from itertools import count

import numpy as np


def metropolis(graph):
    W = np.zeros((len(graph), len(graph)))
    for u, v in graph.edges:
        W[u, v] = W[v, u] = 1 / (1 + max(graph.degree[u], graph.degree[v]))
    return W + np.diag(1 - W.sum(axis=1))


def shrink(v, b, step):
    """The prox of each agent's distance to its point."""
    distance = np.linalg.norm(v - b, axis=1, keepdims=True)
    return v - (v - b) * (step / np.maximum(distance, step))


def with_average(iterates):
    average = 0
    for t, x in enumerate(iterates, 1):
        average = average + (x - average) / t
        yield x, average


def subgradient(W, b, step):
    """Nedic and Ozdaglar's decentralized subgradient method, with steps that fall as 1 / sqrt(t). One round each."""
    x = np.zeros_like(b)
    for t in count(1):
        x = W @ x - step / np.sqrt(t) * (x - b) / np.maximum(np.linalg.norm(x - b, axis=1, keepdims=True), 1e-300)
        yield x


def pg_extra(W, b, step):
    """Shi, Ling, Wu and Yin's PG-EXTRA, with no smooth part. One round each."""
    x = mixed = z = np.zeros_like(b)
    while True:
        previous, previous_mixed, x = x, mixed, shrink(z, b, step)
        mixed = W @ x
        z = z + mixed - (previous + previous_mixed) / 2
        yield x


def jacobian_admm(W, b, rho):
    """Deng, Lai, Peng and Yin's proximal Jacobian ADMM on (I - W) x = 0, in its prox-linear form. Two rounds each."""
    A = np.eye(len(W)) - W
    tau = 1.01 * rho * np.linalg.norm(A, 2) ** 2
    x = residual = multiplier = np.zeros_like(b)
    while True:
        x = shrink(x - A @ (multiplier + rho * residual) / tau, b, 1 / tau)
        residual = A @ x
        multiplier = multiplier + rho * residual
        yield x


def fixed_smoothing(W, b, mu):
    """Necoara and Suykens's accelerated ascent on a dual smoothed once, with its own weighted average. Two rounds."""
    A = np.eye(len(W)) - W
    step = mu / np.linalg.norm(A, 2) ** 2
    multiplier = previous = average = np.zeros_like(b)
    for t in count():
        ahead = multiplier + max(t - 1, 0) / (t + 2) * (multiplier - previous)
        x = shrink(-A @ ahead / mu, b, 1 / mu)
        previous, multiplier = multiplier, ahead + step * A @ x
        average = average + 2 / (t + 2) * (x - average)
        yield x, average
