"""Logarithms, entropies and their conjugates."""

import numpy as np
from scipy.special import entr, rel_entr

from cvxpd.functions.base import Function
from cvxpd.functions.roots import MAX_ITERATIONS, exponential_root, newton, omega, positive_root
from cvxpd.linalg.arrays import Array


class NegLog(Function):
    """-log z."""

    name = "log"
    elementwise = barrier = True
    finite = False

    def value(self, z: Array) -> Array:
        return -np.log(np.maximum(z[0], 0.0))

    def prox(self, v: Array, step: Array) -> Array:
        return positive_root(v, step)

    def gradient(self, z: Array) -> Array:
        return np.where(z <= 0, -np.inf, -1 / z)

    def curvature(self, z: Array) -> Array:
        return 1 / z**2

    def balance(self, cost: Array) -> Array:
        return 1 / np.where(cost > 0, cost, 1.0)


class NegEntropy(Function):
    """z log z."""

    name = "entropy"
    elementwise = True
    finite = False

    def value(self, z: Array) -> Array:
        return -entr(z[0])

    def prox(self, v: Array, step: Array) -> Array:
        return step * omega(v / step - 1 - np.log(step))

    def gradient(self, z: Array) -> Array:
        return 1 + np.log(np.maximum(z, 0.0))


class RelativeEntropy(Function):
    """x log(x / y) for each group (x, y)."""

    name = "relative entropy"
    iterative = True
    finite = False

    def value(self, z: Array) -> Array:
        return rel_entr(z[0], z[1])

    def prox(self, v: Array, step: Array) -> Array:
        """With r = log(x / y), optimality reads x = a - s (r + 1) and y = b + t exp(r).

        The equation x = y exp(r) is convex in r where y > 0. Dropping either term of y gives a start at most
        log 2 above its root. If no r makes both x and y positive, the prox is the origin.
        """
        (a, b), (s, t) = v, step
        edge = np.log(np.maximum(-b, 0.0) / t)
        level = a / s - 1
        origin = (b <= 0) & (level <= edge)
        level = np.maximum(level, edge)
        linear, quadratic = b / s, t / s

        def equation(r: Array) -> tuple[Array, Array]:
            ratio = np.exp(r)
            first, second = linear * ratio, quadratic * ratio * ratio
            return first + second + r - level, first + 2 * second + 1

        start = np.logaddexp(0.5 * exponential_root(2 * level, 2 * quadratic), edge)
        r = newton(equation, np.minimum(start, exponential_root(level, np.maximum(linear, 0.0))))
        ratio = np.exp(r)
        x, y = a - s * (r + 1), b + t * ratio
        y_cancels = -b * ratio > np.abs(a) + s
        return np.where(origin, 0.0, np.maximum(np.where(y_cancels, (x, x / ratio), (y * ratio, y)), 0.0))


class LogSumExp(Function):
    """log(sum(exp(z)))."""

    name = "log-sum-exp"
    iterative = True
    smooth = True
    lipschitz = 0.5

    def value(self, z: Array) -> Array:
        top = z.max(axis=0)
        return top + np.log(np.exp(z - top).sum(axis=0))

    def prox(self, v: Array, step: Array) -> Array:
        """z = v - step p, where step p = omega(v + log(step) - f(z)) and the shares p sum to one.

        Their sum is convex in the unknown f(z), and its logarithm has a slope of at least -1. So from below,
        neither Newton's step nor the logarithm of the sum overshoots, and the longer one is taken.
        """
        x = v - (v - step).max(axis=0) + np.log(step)
        for _ in range(MAX_ITERATIONS):
            moves = omega(x)
            shares = moves / step
            total = shares.sum(axis=0)
            if not (np.abs(total - 1) > 1e-13).any():
                break
            x -= np.maximum(
                (total - 1) / (shares / (1 + moves)).sum(axis=0), np.where(total > 1, np.log(total), -np.inf)
            )
        return v - moves / total

    def gradient(self, z: Array) -> Array:
        shares = np.exp(z - z.max(axis=0))
        return shares / shares.sum(axis=0)

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        top = z.max(axis=0)
        shares = np.exp(z - top)
        total = shares.sum(axis=0)
        return top + np.log(total), shares / total
