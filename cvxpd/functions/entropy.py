"""Logarithms, entropies and their conjugates."""

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, Vectorised, Void, clip, larger, smaller
from cython.cimports.cvxpd.core.vectors import clear, exp_into, fill, log_into
from cython.cimports.cvxpd.functions.roots import (
    LAST_STEP,
    MAX_ITERATIONS,
    STRIP,
    Strip,
    exponential_root_into,
    omega_into,
    parts,
    positive_root,
)
from cython.cimports.libc.float import DBL_MIN
from cython.cimports.libc.math import INFINITY, NAN, fabs, isnan, log, log1p

from cvxpd.functions.base import CompiledFunction
from cvxpd.linalg.arrays import Array

#: Below this many entries in a group, a loop across the groups is quicker than one along each.
SHORT = cython.declare(Size, 8)


class NegLog(CompiledFunction):
    """-log z."""

    name = "log"
    elementwise = barrier = True
    finite = False

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        _log_of_positive_part(z, values, groups)
        for g in range(groups):
            values[g] = -values[g]

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        _positive_roots(v, step, z, groups)

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            gradient[g] = -1 / (0.0 if z[g] <= 0 else z[g])

    def curvature(self, z: Array) -> Array:
        return 1 / z**2

    def balance(self, cost: Array) -> Array:
        return 1 / np.where(cost > 0, cost, 1.0)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _log_of_positive_part(z: Vector, logs: Vector, size: Size) -> cython.void:
    for i in range(size):
        logs[i] = clip(z[i], 0.0, INFINITY)
    log_into(logs, logs, size)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _positive_roots(v: Vector, c: Vector, z: Vector, size: Size) -> Vectorised:
    for i in range(size):
        z[i] = positive_root(v[i], c[i])


class NegEntropy(CompiledFunction):
    """z log z."""

    name = "entropy"
    elementwise = True
    finite = False

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            values[g] = 1.0 if z[g] <= 0 else z[g]
        log_into(values, values, groups)
        for g in range(groups):
            value = z[g] * values[g]
            values[g] = INFINITY if z[g] < 0 else value

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for strip in range(parts(groups, STRIP)):
            first = strip * STRIP
            _entropy_prox(v + first, step + first, z + first, min(STRIP, groups - first))

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        _log_of_positive_part(z, gradient, groups)
        for g in range(groups):
            gradient[g] += 1


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _entropy_prox(v: Vector, step: Vector, z: Vector, size: Size) -> Vectorised:
    """step omega(v / step - 1 - log(step))."""
    log_into(step, z, size)
    for i in range(size):
        z[i] = v[i] / step[i] - 1 - z[i]
    omega_into(z, z, size)
    for i in range(size):
        z[i] *= step[i]


class RelativeEntropy(CompiledFunction):
    """x log(x / y) for each group (x, y)."""

    name = "relative entropy"
    iterative = True
    finite = False

    def memory_size(self, size: Size, groups: Size) -> Size:
        if size != 2:
            raise ValueError(f"A group of {self.name} has two entries, not {size}.")
        return 0

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            values[g] = _relative_entropy(z[2 * g], z[2 * g + 1])

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for strip in range(parts(groups, STRIP)):
            first = strip * STRIP
            _relative_entropy_prox(v + 2 * first, step + 2 * first, z + 2 * first, min(STRIP, groups - first))


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _relative_entropy(x: float, y: float) -> float:
    if isnan(x) or isnan(y):
        return NAN
    if x <= 0 or y <= 0:
        return 0.0 if x == 0 and y >= 0 else INFINITY
    ratio = x / y
    if 0.5 < ratio < 2:  # The rounding of a ratio near one would be large beside its logarithm.
        return x * log1p((x - y) / y)
    return x * (log(ratio) if DBL_MIN < ratio < INFINITY else log(x) - log(y))


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _relative_entropy_prox(v: Vector, step: Vector, z: Vector, groups: Size) -> cython.void:
    """For v = (a, b), step = (s, t) and r = log(x / y), optimality reads x = a - s (r + 1) and y = b + t exp(r).

    So x = y exp(r) becomes r + linear exp(r) + quadratic exp(2r) = level. y is positive where r > edge. If no r makes
    both x and y positive, the prox is the origin.
    """
    linear = cython.declare(Strip)
    quadratic = cython.declare(Strip)
    level = cython.declare(Strip)
    edge = cython.declare(Strip)
    r = cython.declare(Strip)
    ratio = cython.declare(Strip)
    for g in range(groups):
        edge[g] = 1.0 if v[2 * g + 1] >= 0 else -v[2 * g + 1] / step[2 * g + 1]  # The logarithm of zero is slow.
    log_into(edge, edge, groups)
    for g in range(groups):
        a, b, s, t = v[2 * g], v[2 * g + 1], step[2 * g], step[2 * g + 1]
        edge[g] = -INFINITY if b >= 0 else edge[g]
        linear[g], quadratic[g], level[g] = b / s, t / s, larger(a / s - 1, edge[g])

    _log_ratio(linear, quadratic, level, edge, r, groups)
    exp_into(r, ratio, groups)
    for g in range(groups):
        a, b, s, t = v[2 * g], v[2 * g + 1], step[2 * g], step[2 * g + 1]
        x, y = a - s * (r[g] + 1), b + t * ratio[g]
        if b <= 0 and level[g] <= edge[g]:
            x = y = 0.0
        elif -b * ratio[g] > fabs(a) + s:  # The terms of y cancel.
            y = x / ratio[g]
        else:
            x = y * ratio[g]
        z[2 * g], z[2 * g + 1] = clip(x, 0.0, INFINITY), clip(y, 0.0, INFINITY)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _log_ratio(linear: Vector, quadratic: Vector, level: Vector, edge: Vector, r: Vector, size: Size) -> Vectorised:
    """The r >= edge with r + linear exp(r) + quadratic exp(2r) = level, by Newton's method.

    The equation is convex there. Dropping either exponential term gives a start at most log 2 above its root.
    """
    work = cython.declare(Strip)
    for i in range(size):
        r[i], work[i] = 2 * level[i], 2 * quadratic[i]
    exponential_root_into(r, work, r, size)
    # r <- log(exp(r / 2) + exp(edge))
    for i in range(size):
        r[i], work[i] = larger(0.5 * r[i], edge[i]), clip(-fabs(0.5 * r[i] - edge[i]), -40.0, 0.0)
    exp_into(work, work, size)
    for i in range(size):
        work[i] += 1
    log_into(work, work, size)
    for i in range(size):
        r[i] += work[i]
        work[i] = linear[i] if linear[i] > 0 else 1.0
    exponential_root_into(level, work, work, size)
    for i in range(size):
        without_quadratic, without_either = work[i], level[i]
        r[i] = smaller(r[i], without_quadratic if linear[i] > 0 else without_either)

    for _ in range(MAX_ITERATIONS):
        exp_into(r, work, size)
        unsolved: Size = 0
        for i in range(size):
            first, second = linear[i] * work[i], quadratic[i] * work[i] * work[i]
            move = (first + second + r[i] - level[i]) / (first + 2 * second + 1)
            r[i] -= move
            unsolved += fabs(move) > LAST_STEP + 1e-14 * fabs(r[i])
        if not unsolved:
            break


class LogSumExp(CompiledFunction):
    """log(sum(exp(z))). Its methods take as many whole groups at a time as fit in a strip, and at least one."""

    name = "log-sum-exp"
    smooth = iterative = True
    lipschitz = 0.5

    def memory_size(self, size: Size, groups: Size) -> Size:
        return max(size, STRIP)

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        batch = _groups_in_strip(size)
        for strip in range(parts(groups, batch)):
            g = strip * batch
            _softmax(z + g * size, values + g, memory, size, min(batch, groups - g))

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        batch = _groups_in_strip(size)
        for strip in range(parts(groups, batch)):
            g = strip * batch
            _log_sum_exp_prox(v + g * size, step + g * size, z + g * size, size, min(batch, groups - g), memory)

    def gradient_into(self, z: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        batch = _groups_in_strip(size)
        for strip in range(parts(groups, batch)):
            g = strip * batch
            _softmax(z + g * size, memory, gradient + g * size, size, min(batch, groups - g))

    def value_and_gradient_into(
        self, z: Vector, values: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector
    ) -> Void:
        batch = _groups_in_strip(size)
        for strip in range(parts(groups, batch)):
            g = strip * batch
            _softmax(z + g * size, values + g, gradient + g * size, size, min(batch, groups - g))


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _groups_in_strip(size: Size) -> Size:
    return STRIP // size if 0 < size < STRIP else 1


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _softmax(z: Vector, values: Vector, shares: Vector, size: Size, groups: Size) -> Vectorised:
    """The values and the gradient, for no more groups than a strip has entries."""
    totals = cython.declare(Strip)
    _subtract_maxima(z, values, shares, size, groups)
    exp_into(shares, shares, size * groups)
    _normalise(shares, totals, size, groups)
    log_into(totals, totals, groups)
    for g in range(groups):
        values[g] += totals[g]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _subtract_maxima(z: Vector, maxima: Vector, rest: Vector, size: Size, groups: Size) -> Vectorised:
    fill(maxima, groups, -INFINITY)
    if size < SHORT:
        for i in range(size):
            for g in range(groups):
                maxima[g] = max(maxima[g], z[g * size + i])
        for i in range(size):
            for g in range(groups):
                rest[g * size + i] = z[g * size + i] - maxima[g]
        return
    for g in range(groups):
        top = maxima[g]
        for i in range(g * size, (g + 1) * size):
            top = max(top, z[i])
        for i in range(g * size, (g + 1) * size):
            rest[i] = z[i] - top
        maxima[g] = top


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _normalise(shares: Vector, totals: Vector, size: Size, groups: Size) -> Vectorised:
    """Divide each group by its total."""
    if size < SHORT:
        clear(totals, groups)
        for i in range(size):
            for g in range(groups):
                totals[g] += shares[g * size + i]
        for i in range(size):
            for g in range(groups):
                shares[g * size + i] /= totals[g]
        return
    for g in range(groups):
        total = 0.0
        for i in range(g * size, (g + 1) * size):
            total += shares[i]
        totals[g], factor = total, 1 / total
        for i in range(g * size, (g + 1) * size):
            shares[i] *= factor


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _log_sum_exp_prox(v: Vector, step: Vector, z: Vector, size: Size, groups: Size, x: Vector) -> cython.void:
    """z = v - step p, where step p = omega(x) with x = v + log(step) - f(z), and the shares p sum to one.

    Their sum is convex in the unknown f(z), and its logarithm has a slope of at least -1. So from below,
    neither Newton's step nor the logarithm of the sum overshoots, and the longer one is taken.
    """
    totals = cython.declare(Strip)
    slopes = cython.declare(Strip)
    logs = cython.declare(Strip)
    moves = z
    log_into(step, x, size * groups)
    for g in range(groups):
        least_value = -INFINITY
        for i in range(g * size, (g + 1) * size):
            least_value = max(least_value, v[i] - step[i])
        for i in range(g * size, (g + 1) * size):
            x[i] += v[i] - least_value

    for _ in range(MAX_ITERATIONS):
        omega_into(x, moves, size * groups)
        _sum_shares(moves, step, totals, slopes, size, groups)
        unsolved: Size = 0
        for g in range(groups):
            unsolved += fabs(totals[g] - 1) > 1e-13
        if not unsolved:
            break
        log_into(totals, logs, groups)
        for g in range(groups):
            rise = larger((totals[g] - 1) / slopes[g], logs[g] if totals[g] > 1 else -INFINITY)
            for i in range(g * size, (g + 1) * size):
                x[i] -= rise

    for g in range(groups):
        for i in range(g * size, (g + 1) * size):
            z[i] = v[i] - moves[i] / totals[g]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _sum_shares(moves: Vector, step: Vector, totals: Vector, slopes: Vector, size: Size, groups: Size) -> Vectorised:
    """For each group, the sum of the shares omega(x) / step, and its derivative with respect to a shift of x."""
    for g in range(groups):
        total = slope = 0.0
        for i in range(g * size, (g + 1) * size):
            share = moves[i] / step[i]
            total, slope = total + share, slope + share / (1 + moves[i])
        totals[g], slopes[g] = total, slope
