"""The virtual-queue step with constraints scaled by rho, alpha found by backtracking, and momentum with restarts.

While Q stands still, this is FISTA on the augmented Lagrangian, whose multiplier estimate is w = max(0, Q + rho G(x)).
Q moves to w once |w - Q|^2 / rho is `patience` times alpha |step|^2, so a larger patience solves each inner problem
more accurately. With no constraints it is plain FISTA.

A. Beck and M. Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems", SIAM J.
Imaging Sci. 2, 2009.
"""

from __future__ import annotations

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void, larger
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data, zeros
from cython.cimports.cvxpd.core.vectors import copy
from cython.cimports.libc.math import INFINITY, isfinite, sqrt

from cvxpd.algorithms.virtual_queue import Queued
from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array


class CompiledComposite(Storage):
    """The `Composite` of `virtual_queue.py`, in place and without the lock.

    A point has `size` entries, which are an affine function of the first `variables`. There are `count` constraints.
    """

    def __init__(self, size: Size, variables: Size, count: Size) -> None:
        self.size, self.variables, self.count = size, variables, count

    def constraints_into(self, x: Vector, G: Vector) -> Void:
        raise NotImplementedError

    def gradient_into(self, x: Vector, w: Vector, d: Vector) -> Void:
        raise NotImplementedError

    def minimise_into(self, x: Vector, d: Vector, w: Vector, alpha: float, u: Vector) -> Void:
        raise NotImplementedError

    def curvature(self, u: Vector, step: Vector, w: Vector) -> float:
        """<gradient(u, w) - gradient(x, w), step>, where the last gradient was taken at x = u - step."""
        raise NotImplementedError

    def inner(self, a: Vector, b: Vector) -> float:
        """The weighted inner product."""
        raise NotImplementedError


class AcceleratedQueue(Storage):
    """An endless iterator over states, whose arrays the next iteration overwrites."""

    def __init__(
        self, problem: CompiledComposite, x: Array, Q: Array, rho: Array, alpha: float, patience: float
    ) -> None:
        size, count, x, Q = problem.size, problem.count, as_doubles(x), as_doubles(Q)
        self.problem, self.rho, self.alpha, self.patience = problem, self.hold(rho, count), alpha, patience
        self.arrays = new, w, Q = zeros(size), zeros(count), copied(data(Q, count), count)
        self.new, self.w, self.Q = data(new, size), data(w, count), data(Q, count)
        self.x, self.extrapolated, self.step = self.new_vector(size), self.new_vector(size), self.new_vector(size)
        self.d = self.new_vector(problem.variables)
        self.G, self.new_G, self.new_w = self.new_vector(count), self.new_vector(count), self.new_vector(count)
        copy(data(x, size), self.x, size)
        copy(self.x, self.extrapolated, size)
        self.t, self.squared_step, self.started = 1.0, 0.0, False

    def __iter__(self) -> AcceleratedQueue:
        return self

    def __next__(self) -> Queued:
        with cython.nogil:
            if self.started:
                self._update_queues()
                self._extrapolate()
                self.alpha *= 0.9
            self._take_step()
        self.started = True
        new, w, Q = self.arrays
        return Queued(new, w, Q, self.alpha)

    def _take_step(self) -> Void:
        """From the extrapolated point to `new`. alpha rises until 2 alpha |step|^2 bounds the curvature on the way."""
        start, new, step = self.extrapolated, self.new, self.step
        self._estimate_multipliers(start, self.G, self.w)
        self.problem.gradient_into(start, self.w, self.d)
        while True:
            alpha = self.alpha
            self.problem.minimise_into(start, self.d, self.w, alpha, new)
            for i in range(self.problem.size):
                step[i] = new[i] - start[i]
            self._estimate_multipliers(new, self.new_G, self.new_w)
            curvature = self.problem.curvature(new, step, self.w)
            for k in range(self.problem.count):
                curvature += (self.new_w[k] - self.w[k]) * (self.new_G[k] - self.G[k])
            self.squared_step = squared_step = self.problem.inner(step, step)
            if curvature <= 2.000001 * alpha * squared_step or not 0 < squared_step < INFINITY or alpha > 1e150:
                return 0
            needed = 0.55 * curvature / squared_step if isfinite(curvature) else INFINITY
            self.alpha = min(max(1.5 * alpha, needed), 100 * alpha)

    def _estimate_multipliers(self, x: Vector, G: Vector, w: Vector) -> Void:
        self.problem.constraints_into(x, G)
        for k in range(self.problem.count):
            w[k] = larger(0.0, self.Q[k] + self.rho[k] * G[k])

    def _update_queues(self) -> None:
        squared_change = 0.0
        for k in range(self.problem.count):
            squared_change += (self.new_w[k] - self.Q[k]) ** 2 / self.rho[k]
        if self.patience * self.alpha * self.squared_step <= squared_change:
            copy(self.new_w, self.Q, self.problem.count)

    def _extrapolate(self) -> Void:
        x, new, move = self.x, self.new, self.extrapolated
        for i in range(self.problem.size):
            move[i], x[i] = new[i] - x[i], new[i]
        if self.problem.inner(self.step, move) < 0:  # The step opposes the momentum, so restart.
            self.t = 1.0
        next_t = (1 + sqrt(1 + 4 * self.t**2)) / 2
        momentum, self.t = (self.t - 1) / next_t, next_t
        for i in range(self.problem.size):
            self.extrapolated[i] = new[i] + momentum * move[i]
