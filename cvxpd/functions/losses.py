"""Elementwise losses and penalties."""

from dataclasses import dataclass

import numpy as np

from cvxpd.functions.base import Function
from cvxpd.functions.roots import exponential_root, newton, power_root
from cvxpd.kernels.kernel import entrywise
from cvxpd.linalg.arrays import Array, clipped


class Linear(Function):
    """z."""

    name = "linear"
    polyhedral = True
    elementwise = smooth = True
    lipschitz = 0.0

    def value(self, z: Array) -> Array:
        return z[0].copy()

    def prox(self, v: Array, step: Array) -> Array:
        return v - step

    def gradient(self, z: Array) -> Array:
        return np.ones(z.shape)


class Square(Function):
    """z^2."""

    name = "square"
    elementwise = smooth = coercive = True
    lipschitz = 2.0

    def value(self, z: Array) -> Array:
        return z[0] ** 2

    def prox(self, v: Array, step: Array) -> Array:
        return v / (1 + 2 * step)

    def gradient(self, z: Array) -> Array:
        return 2 * z


class Abs(Function):
    """|z|."""

    name = "abs"
    elementwise = coercive = polyhedral = sparsifying = True

    def value(self, z: Array) -> Array:
        return np.abs(z[0])

    def prox(self, v: Array, step: Array) -> Array:
        return _shrunk(v, step, -1.0)

    def slopes(self, z: Array) -> tuple[Array, Array]:
        return np.where(z > 0, 1.0, -1.0), np.where(z < 0, -1.0, 1.0)


class Pos(Function):
    """max(z, 0)."""

    name = "pos"
    elementwise = polyhedral = True

    def value(self, z: Array) -> Array:
        return np.maximum(z[0], 0.0)

    def prox(self, v: Array, step: Array) -> Array:
        return _shrunk(v, step, 0.0)

    def slopes(self, z: Array) -> tuple[Array, Array]:
        return np.heaviside(z, 0.0), np.heaviside(z, 1.0)


class Huber(Function):
    """z^2 where |z| <= 1, and 2 |z| - 1 elsewhere."""

    name = "huber"
    elementwise = smooth = coercive = True
    lipschitz = 2.0

    def value(self, z: Array) -> Array:
        size = np.abs(z[0])
        inner = np.minimum(size, 1.0)
        return inner * (2 * size - inner)

    def prox(self, v: Array, step: Array) -> Array:
        size, threshold = np.abs(v), 2 * step
        return np.copysign(np.maximum(size / (1 + threshold), size - threshold), v)

    def gradient(self, z: Array) -> Array:
        return 2 * np.minimum(np.maximum(z, -1.0), 1.0)


class SquaredPos(Function):
    """max(z, 0)^2."""

    name = "squared pos"
    elementwise = smooth = True
    lipschitz = 2.0

    def value(self, z: Array) -> Array:
        return np.maximum(z[0], 0.0) ** 2

    def prox(self, v: Array, step: Array) -> Array:
        return np.minimum(v, v / (1 + 2 * step))

    def gradient(self, z: Array) -> Array:
        return 2 * np.maximum(z, 0.0)


class Logistic(Function):
    """log(1 + exp(z))."""

    name = "logistic"
    iterative = True
    elementwise = smooth = True
    lipschitz = 0.25

    def value(self, z: Array) -> Array:
        return np.maximum(z[0], 0.0) + np.log1p(np.exp(-np.abs(z[0])))

    def prox(self, v: Array, step: Array) -> Array:
        """By f(z) = z + f(-z), reflect so that z <= 0. There the gradient is within a factor of two of exp(z)."""
        mirrored = step - v
        u = np.minimum(v, mirrored)

        def equation(z: Array) -> tuple[Array, Array]:
            odds = np.exp(z)
            total = 1 + odds
            move = step * odds / total
            return z - u + move, 1 + move / total

        z = newton(equation, exponential_root(u, step))
        return np.where(v > mirrored, -z, z)

    def gradient(self, z: Array) -> Array:
        return 1 / (1 + np.exp(-z))


class Exp(Function):
    """exp(z)."""

    name = "exp"
    elementwise = smooth = True

    def value(self, z: Array) -> Array:
        return np.exp(z[0])

    def prox(self, v: Array, step: Array) -> Array:
        return exponential_root(v, step)

    def gradient(self, z: Array) -> Array:
        return np.exp(z)


@dataclass(frozen=True)
class Power(Function):
    """On z >= 0: z^p if p > 1 or p < 0, and -z^p if 0 < p < 1."""

    p: float

    name = "power"
    elementwise = True
    finite = False

    @property
    def open_domain(self) -> bool:
        return self.p < 0

    def value(self, z: Array) -> Array:
        sign = -1.0 if 0 < self.p < 1 else 1.0
        return np.where(z[0] < 0, np.inf, sign * np.abs(z[0]) ** self.p)

    def prox(self, v: Array, step: Array) -> Array:
        return power_root(v, abs(self.p) * step, self.p - 1)

    def gradient(self, z: Array) -> Array:
        return np.copysign(self.p, self.p - 1) * np.where(z <= 0, 0.0, z) ** (self.p - 1)

    def slopes(self, z: Array) -> tuple[Array, Array]:
        derivative = self.gradient(z)
        return np.where(z <= 0, -np.inf, derivative), derivative


@dataclass(frozen=True)
class AbsPower(Function):
    """|z|^p for p > 1."""

    p: float

    name = "abs power"
    elementwise = smooth = coercive = True

    def value(self, z: Array) -> Array:
        return np.abs(z[0]) ** self.p

    def prox(self, v: Array, step: Array) -> Array:
        return np.copysign(Power(self.p).prox(np.abs(v), step), v)

    def gradient(self, z: Array) -> Array:
        return np.copysign(self.p * np.abs(z) ** (self.p - 1), z)


@entrywise
def _shrunk(v: Array, step: Array, left: float) -> Array:
    """The prox of a function whose slope is `left` below zero and one above."""
    return v - clipped(v, left * step, step)
