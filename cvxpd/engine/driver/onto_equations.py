"""The iteration of polishing: a projection onto the equations, and a prox that puts pinned coordinates back."""

from __future__ import annotations

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void, clip, larger
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data
from cython.cimports.cvxpd.core.vectors import clear
from cython.cimports.cvxpd.functions.separable import COUPLED, FIXED
from cython.cimports.libc.math import INFINITY, fabs

from cvxpd.core.storage import Storage
from cvxpd.engine.metrics.projection import Projection
from cvxpd.forms import Point
from cvxpd.functions.separable import Prox
from cvxpd.linalg.arrays import Array

#: Polishing ends at the first relative error, or below the second as soon as a round gains less than a digit.
ENOUGH = cython.declare(cython.double, 1e-12)
FAIR = cython.declare(cython.double, 1e-8)
#: The most rounds, and the most that a correction is lengthened to make up for what the prox takes back.
ROUNDS = cython.declare(Size, 12)
MOST_GAIN = cython.declare(cython.double, 4.0)
#: The factor on the prox's penalties where the function is smooth. There it only brings the gradient up to date.
SMOOTH_PENALTY = cython.declare(cython.double, 1e3)


def onto_equations(kkt: Projection, scale: Array, point: Point) -> Point | None:
    """The polished point, or None if it meets its equations as it is."""
    size, u, y = kkt.size, as_doubles(point.u), as_doubles(point.subgradient)
    u, y = copied(data(u, size), size), copied(data(y, size), size)
    polishing, of_u, of_y = _Polishing(kkt, scale), data(u, size), data(y, size)
    with cython.nogil:
        rounds = polishing.run(of_u, of_y)
    return Point.of(u, y, kkt.n) if rounds else None


class _Polishing(Storage):
    def __init__(self, kkt: Projection, scale: Array) -> None:
        size, self.kkt, self.images = kkt.size, kkt, kkt.form.images
        self.function, self.prox, self.scale = kkt.form.joint, Prox(kkt.function), self.hold(scale, kkt.size)
        self.function.prepare()
        self.kinds = self.function.kinds
        self.weights, self.change, self.last = self.new_vector(size), self.new_vector(size), self.new_vector(size)

    def run(self, u: Vector, y: Vector) -> Size:
        """Change the point in place, and return the number of rounds."""
        x_size, gain = 0.0, 1.0
        error: float = INFINITY
        for j in range(self.kkt.n):
            x_size = larger(x_size, fabs(u[j]) / self.scale[j])
        for rounds in range(ROUNDS):
            before, error = error, self.violation(u)
            if not ENOUGH * x_size < error < before / (1.5 if error > FAIR * x_size else 10.0):
                return rounds
            if not rounds:
                self.set_weights(u, y)
            if self.function.any_kind & COUPLED:
                share = self.secant()
                gain = clip(gain * share, 1.0, MOST_GAIN) if rounds else gain
            self.step(u, y, gain)
        return ROUNDS

    def set_weights(self, u: Vector, y: Vector) -> Void:
        distances, steps = self.weights, self.last
        self.function.margins_into(u, y, distances, steps)
        for i in range(self.kkt.size):
            held: bool = self.kinds[i] & COUPLED != 0 or distances[i] == 0
            self.weights[i] = self.kkt.rho[i] * (1.0 if held else SMOOTH_PENALTY)
            steps[i] = 1 / self.weights[i]
        self.prox.set_steps(steps)

    def violation(self, u: Vector) -> float:
        """Set `change` to the residual, and return the equations' largest, equilibrated."""
        n, error = self.kkt.n, 0.0
        self.images.set_x(u)
        clear(self.change, n)
        for i in range(n, self.kkt.size):
            self.change[i] = u[i] - self.images.rows[i - n]
            if self.kinds[i] & FIXED:
                error = larger(error, fabs(self.change[i]) / self.scale[i])
        return error

    def secant(self) -> float:
        """The multiple of the last correction that would have left the least residual, after the prox."""
        along = squares = 0.0
        for i in range(self.kkt.n, self.kkt.size):
            if self.kinds[i] & FIXED:
                decrease = self.last[i] - self.change[i] / self.scale[i]
                along, squares = along + self.last[i] * decrease, squares + decrease * decrease
                self.last[i] = self.change[i] / self.scale[i]
        return along / squares

    def step(self, u: Vector, y: Vector, gain: float) -> Void:
        v = self.change
        for i in range(self.kkt.n, self.kkt.size):
            v[i] *= 0.0 if self.kinds[i] & COUPLED else gain
        self.kkt.correct(v)
        self.kkt.scale(u, y, u, y)
        for i in range(self.kkt.size):
            v[i] = u[i] + v[i] + y[i] / self.weights[i]
        self.prox.apply(v, u)
        for i in range(self.kkt.size):
            y[i] = self.weights[i] * (v[i] - u[i])
        self.kkt.unscale(u, y)
