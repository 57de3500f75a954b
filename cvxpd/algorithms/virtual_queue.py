"""The virtual-queue method for composite programs.

H. Yu and M. J. Neely, "A primal-dual parallel method with O(1/epsilon) convergence for constrained composite
convex programs", arXiv:1708.00322.
"""

from collections.abc import Iterator
from math import sqrt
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

    def curvature(self, x: Array, u: Array, w: Array) -> float:
        """<gradient(u, w) - gradient(x, w), u - x>."""

    def inner(self, a: Array, b: Array) -> float:
        """The weighted inner product."""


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


def accelerated_queue(
    problem: Composite, x: Array, Q: Array, rho: Array, alpha: float, patience: float
) -> Iterator[Queued]:
    """The same step with constraints scaled by rho, alpha found by backtracking, and momentum with restarts.

    While Q stands still, this is FISTA on the augmented Lagrangian, whose multiplier estimate is
    w = max(0, Q + rho G(x)). Q moves to w once |w - Q|^2 / rho is `patience` times alpha |step|^2, so a larger
    patience solves each inner problem more accurately. With no constraints it is plain FISTA.
    """
    extrapolated, t = x, 1.0
    while True:
        G = problem.constraints(extrapolated)
        w = np.maximum(0, Q + rho * G)
        d = problem.gradient(extrapolated, w)
        while True:  # Raise alpha until 2 alpha |step|^2 bounds the curvature along the step.
            new = problem.minimise(extrapolated, d, w, alpha)
            step = new - extrapolated
            new_G = problem.constraints(new)
            new_w = np.maximum(0, Q + rho * new_G)
            curvature = problem.curvature(extrapolated, new, w) + (new_w - w) @ (new_G - G)
            squared_step = problem.inner(step, step)
            if curvature <= 2.000001 * alpha * squared_step or not 0 < squared_step < np.inf or alpha > 1e150:
                break
            needed = 0.55 * curvature / squared_step if np.isfinite(curvature) else np.inf
            alpha = min(max(1.5 * alpha, needed), 100 * alpha)
        yield Queued(new, w, Q, alpha)
        if Q.size and patience * alpha * squared_step <= (new_w - Q) ** 2 @ (1 / rho):
            Q = new_w
        move = new - x
        if problem.inner(step, move) < 0:  # The step opposes the momentum, so restart.
            t = 1.0
        next_t = (1 + sqrt(1 + 4 * t**2)) / 2
        extrapolated = new + (t - 1) / next_t * move
        x, t = new, next_t
        alpha *= 0.9
