"""The virtual-queue method for composite programs.

H. Yu and M. J. Neely, "A primal-dual parallel method with O(1/epsilon) convergence for constrained composite
convex programs", arXiv:1708.00322.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from cvxpd.linalg.arrays import Array


class Composite(Protocol):
    """Minimise f(x) + f~(x) over X subject to G(x) = g(x) + g~(x) <= 0, with distances in the problem's weights."""

    def constraints(self, x: Array) -> Array:
        """G(x)."""

    def gradient(self, x: Array, w: Array) -> Array:
        """The gradient of f + w'g."""

    def minimise(self, x: Array, d: Array, w: Array, alpha: float) -> Array:
        """The minimiser over X of d'u + f~(u) + w'g~(u) + alpha |u - x|^2."""


class Queued(NamedTuple):
    x: Array
    #: The multiplier estimate with which x was found.
    w: Array
    Q: Array
    alpha: float


def virtual_queue(problem: Composite, x: Array, beta: float, L_f: float, L_g: Array, alpha: float) -> Iterator[Queued]:
    """The published method. beta is a Lipschitz constant of G, and L_f and L_g are those of the gradients."""
    G = problem.constraints(x)
    Q = np.maximum(0, -G)
    while True:
        w = Q + G
        alpha = max(alpha, (beta**2 + L_f + w @ L_g) / 2)
        x = problem.minimise(x, problem.gradient(x, w), w, alpha)
        G = problem.constraints(x)
        Q = np.maximum(-G, Q + G)
        yield Queued(x, w, Q, alpha)
