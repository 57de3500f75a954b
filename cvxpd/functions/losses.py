"""Elementwise losses and penalties."""

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, Vectorised, Void, clip, smaller
from cython.cimports.cvxpd.core.vectors import copy, exp_into, fill, log_into
from cython.cimports.cvxpd.functions.roots import (
    LAST_STEP,
    MAX_ITERATIONS,
    STRIP,
    Strip,
    abs_power_into,
    exponential_root_into,
    parts,
    power_root_into,
)
from cython.cimports.libc.math import INFINITY, copysign, fabs

from cvxpd.functions.base import CompiledFunction
from cvxpd.linalg.arrays import Array


class Linear(CompiledFunction):
    """z."""

    name = "linear"
    elementwise = smooth = polyhedral = True
    lipschitz = 0.0

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        copy(z, values, groups)

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            z[g] = v[g] - step[g]

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        fill(gradient, groups, 1.0)


class Square(CompiledFunction):
    """z^2."""

    name = "square"
    elementwise = smooth = coercive = True
    lipschitz = 2.0

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            values[g] = z[g] * z[g]

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            z[g] = v[g] / (1 + 2 * step[g])

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            gradient[g] = 2 * z[g]


class Abs(CompiledFunction):
    """|z|."""

    name = "abs"
    elementwise = coercive = polyhedral = sparsifying = True

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            values[g] = fabs(z[g])

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        _shrink(v, step, -1.0, z, groups)

    def slopes(self, z: Array) -> tuple[Array, Array]:
        return np.where(z > 0, 1.0, -1.0), np.where(z < 0, -1.0, 1.0)


class Pos(CompiledFunction):
    """max(z, 0)."""

    name = "pos"
    elementwise = polyhedral = True

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            values[g] = clip(z[g], 0.0, INFINITY)

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        _shrink(v, step, 0.0, z, groups)

    def slopes(self, z: Array) -> tuple[Array, Array]:
        return np.heaviside(z, 0.0), np.heaviside(z, 1.0)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _shrink(v: Vector, step: Vector, left: float, z: Vector, size: Size) -> Vectorised:
    """The prox of a function whose slope is `left` below zero and one above."""
    for i in range(size):
        z[i] = v[i] - clip(v[i], left * step[i], step[i])


class Huber(CompiledFunction):
    """z^2 where |z| <= 1, and 2 |z| - 1 elsewhere."""

    name = "huber"
    elementwise = smooth = coercive = True
    lipschitz = 2.0

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            inner = min(fabs(z[g]), 1.0)
            values[g] = inner * (2 * fabs(z[g]) - inner)

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            length, threshold = fabs(v[g]), 2 * step[g]
            z[g] = copysign(max(length / (1 + threshold), length - threshold), v[g])

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            gradient[g] = 2 * clip(z[g], -1.0, 1.0)


class SquaredPos(CompiledFunction):
    """max(z, 0)^2."""

    name = "squared pos"
    elementwise = smooth = True
    lipschitz = 2.0

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            positive = clip(z[g], 0.0, INFINITY)
            values[g] = positive * positive

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            z[g] = smaller(v[g], v[g] / (1 + 2 * step[g]))

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            gradient[g] = 2 * clip(z[g], 0.0, INFINITY)


class Logistic(CompiledFunction):
    """log(1 + exp(z))."""

    name = "logistic"
    elementwise = smooth = iterative = True
    lipschitz = 0.25

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        """max(z, 0) + log(1 + e) with e = exp(-|z|). The last term gives back what rounding 1 + e has lost."""
        e = cython.declare(Strip)
        for strip in range(parts(groups, STRIP)):
            first = strip * STRIP
            count, entries, logs = min(STRIP, groups - first), z + first, values + first
            for i in range(count):
                e[i] = -fabs(entries[i])
            exp_into(e, e, count)
            for i in range(count):
                logs[i] = 1 + e[i]
            log_into(logs, logs, count)
            for i in range(count):
                logs[i] += clip(entries[i], 0.0, INFINITY) + (e[i] - ((1 + e[i]) - 1)) / (1 + e[i])

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for strip in range(parts(groups, STRIP)):
            first = strip * STRIP
            _logistic_prox(v + first, step + first, z + first, min(STRIP, groups - first))

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for strip in range(parts(groups, STRIP)):
            first = strip * STRIP
            _logistic_gradient(z + first, gradient + first, min(STRIP, groups - first))


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _logistic_prox(v: Vector, step: Vector, z: Vector, size: Size) -> Vectorised:
    """By f(z) = z + f(-z), reflect so that z <= 0. There the gradient is within a factor of two of exp(z).

    So the prox of exp is a start from which Newton's method needs no safeguard.
    """
    u = cython.declare(Strip)
    odds = cython.declare(Strip)
    for i in range(size):
        u[i] = min(v[i], step[i] - v[i])
    exponential_root_into(u, step, z, size)
    for _ in range(MAX_ITERATIONS):
        exp_into(z, odds, size)
        unsolved: Size = 0
        for i in range(size):
            complement = 1 / (1 + odds[i])
            pull = step[i] * odds[i] * complement
            move = (z[i] - u[i] + pull) / (1 + pull * complement)
            z[i] -= move
            unsolved += fabs(move) > LAST_STEP + 1e-14 * fabs(z[i])
        if not unsolved:
            break
    for i in range(size):
        z[i] = -z[i] if v[i] > u[i] else z[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _logistic_gradient(z: Vector, gradient: Vector, size: Size) -> Vectorised:
    for i in range(size):
        gradient[i] = -z[i]
    exp_into(gradient, gradient, size)
    for i in range(size):
        gradient[i] = 1 / (1 + gradient[i])


class Exp(CompiledFunction):
    """exp(z)."""

    name = "exp"
    elementwise = smooth = True

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        exp_into(z, values, groups)

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        exponential_root_into(v, step, z, groups)

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        exp_into(z, gradient, groups)


class Power(CompiledFunction):
    """On z >= 0: z^p if p > 1 or p < 0, and -z^p if 0 < p < 1."""

    name = "power"
    elementwise = True
    finite = False

    def __init__(self, p: float) -> None:
        self.p = p

    @property
    def parameters(self) -> tuple[float]:
        return (self.p,)

    @property
    def open_domain(self) -> bool:
        return self.p < 0

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        sign = -1.0 if 0 < self.p < 1 else 1.0
        abs_power_into(z, self.p, values, groups)
        for g in range(groups):
            value = sign * values[g]
            values[g] = INFINITY if z[g] < 0 else value

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        factor = fabs(self.p)
        for g in range(groups):
            z[g] = factor * step[g]
        power_root_into(v, z, self.p - 1, z, groups)

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        factor = copysign(self.p, self.p - 1)
        for g in range(groups):
            gradient[g] = clip(z[g], 0.0, INFINITY)
        abs_power_into(gradient, self.p - 1, gradient, groups)
        for g in range(groups):
            gradient[g] *= factor

    def slopes(self, z: Array) -> tuple[Array, Array]:
        derivative = self.gradient(z)
        return np.where(z <= 0, -np.inf, derivative), derivative


class AbsPower(CompiledFunction):
    """|z|^p for p > 1."""

    name = "abs power"
    elementwise = smooth = coercive = True

    def __init__(self, p: float) -> None:
        self.p = p

    @property
    def parameters(self) -> tuple[float]:
        return (self.p,)

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        abs_power_into(z, self.p, values, groups)

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        p = self.p
        lengths = cython.declare(Strip)
        for strip in range(parts(groups, STRIP)):
            first = strip * STRIP
            count, roots = min(STRIP, groups - first), z + first
            for i in range(count):
                lengths[i], roots[i] = fabs(v[first + i]), p * step[first + i]
            power_root_into(lengths, roots, p - 1, roots, count)
            for i in range(count):
                roots[i] = copysign(roots[i], v[first + i])

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        p = self.p
        abs_power_into(z, p - 1, gradient, groups)
        for g in range(groups):
            gradient[g] = copysign(p * gradient[g], z[g])
