"""The scalar equations behind proxes without a closed form.

Those here are solved for a strip of entries at a time, since `exp_into` and `log_into` are several times as quick as
a call for each entry. roots.pxd has the routines for a single equation.
"""

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Vectorised, clip
from cython.cimports.cvxpd.core.vectors import exp_into, log_into
from cython.cimports.cvxpd.functions.roots import LAST_STEP, MAX_ITERATIONS, STRIP, Strip, parts
from cython.cimports.libc.math import fabs, sqrt


def omega_into(x: Vector, w: Vector, size: Size) -> None:
    """Wright's function: the w with w + log w = x, kept above 1e-261 so that its logarithm is finite. w may be x."""
    for strip in range(parts(size, STRIP)):
        first = strip * STRIP
        _omega(x + first, w + first, min(STRIP, size - first))


def exponential_root_into(v: Vector, c: Vector, z: Vector, size: Size) -> None:
    """The z with z + c exp(z) = v, for c >= 0. z may be v or c."""
    for strip in range(parts(size, STRIP)):
        first = strip * STRIP
        _exponential_root(v + first, c + first, z + first, min(STRIP, size - first))


def power_root_into(v: Vector, c: Vector, q: float, z: Vector, size: Size) -> None:
    """The z >= 0 with z + sign(q) c z^q = v, or zero if there is none. z may be v or c."""
    if q == 0.5:
        _square_root_case(v, c, z, size)
        return
    for strip in range(parts(size, STRIP)):
        first = strip * STRIP
        _power_root(v + first, c + first, q, z + first, min(STRIP, size - first))


def abs_power_into(x: Vector, p: float, y: Vector, size: Size) -> None:
    """y = |x|^p for p other than zero, as exp(p log |x|). y may be x."""
    for strip in range(parts(size, STRIP)):
        first = strip * STRIP
        _abs_power(x + first, p, y + first, min(STRIP, size - first))


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _omega(x: Vector, result: Vector, size: Size) -> Vectorised:
    """Winitzki's approximation and a Newton step give four digits of log w.

    One step of fourth order (Fritsch, Shafer and Crowley) gives the rest.
    """
    w = cython.declare(Strip)
    logs = cython.declare(Strip)
    for i in range(size):
        w[i] = clip(x[i], -10.0, 20.0)
    exp_into(w, w, size)
    for i in range(size):
        w[i] += 1
    log_into(w, w, size)
    for i in range(size):
        w[i] = clip(x[i], w[i], 1e30)
        logs[i] = 1 + w[i]
    log_into(logs, logs, size)
    for i in range(size):
        w[i] *= 1 - logs[i] / (2 + w[i])

    log_into(w, logs, size)
    for i in range(size):
        move = (clip(x[i], -10.0, 1e30) - w[i] - logs[i]) / (1 + w[i])
        logs[i] = min(logs[i] + move, max(x[i], -600.0))

    exp_into(logs, w, size)
    for i in range(size):
        slope = 1 + w[i]
        move = (clip(x[i], -600.0, 1e30) - w[i] - logs[i]) / slope
        root = w[i] + w[i] * move * (1 + move / (slope * (2 + 4.0 / 3.0 * move) - 2 * move))
        result[i] = x[i] if x[i] > 1e30 else root


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _exponential_root(v: Vector, c: Vector, z: Vector, size: Size) -> Vectorised:
    log_c = cython.declare(Strip)
    w = cython.declare(Strip)
    log_w = cython.declare(Strip)
    log_into(c, log_c, size)
    for i in range(size):
        w[i] = v[i] + log_c[i]
    _omega(w, w, size)
    log_into(w, log_w, size)
    for i in range(size):
        by_logarithm, by_difference = log_w[i] - log_c[i], v[i] - w[i]
        z[i] = by_logarithm if w[i] > 1 else by_difference


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _square_root_case(v: Vector, c: Vector, z: Vector, size: Size) -> Vectorised:
    """q = 1/2, in closed form. It is the prox of the three-halves power, by which market impact is usually priced."""
    for i in range(size):
        root = v[i] / (0.5 * (c[i] + sqrt(c[i] * c[i] + 4 * v[i])))
        z[i] = 0.0 if v[i] <= 0 else root * root


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _power_root(v: Vector, c: Vector, q: float, z: Vector, size: Size) -> Vectorised:
    """Dividing by the largest of the three terms leaves exp(a + j y) + exp(b + k y) = 1 with j, k > 0 and y = ±log z.

    The logarithm of the left side is convex and nearly piecewise linear, so Newton's method needs no safeguard.
    """
    a = cython.declare(Strip)
    j = cython.declare(Strip)
    b = cython.declare(Strip)
    y = cython.declare(Strip)
    first = cython.declare(Strip)
    second = cython.declare(Strip)
    logs = cython.declare(Strip)
    k = q if q > 0 else 1 - q
    for i in range(size):
        a[i] = fabs(v[i])
    log_into(a, a, size)
    log_into(c, b, size)
    for i in range(size):
        log_v, log_c = a[i], b[i]
        if q > 0:
            a[i], j[i], b[i] = -log_v, 1.0, log_c - log_v
        elif v[i] > 0:
            a[i], j[i], b[i] = log_v, 1.0, log_c
        else:
            a[i], j[i], b[i] = log_v - log_c, -q, -log_c
        y[i] = -max(a[i] / j[i], b[i] / k)

    for _ in range(MAX_ITERATIONS):
        for i in range(size):
            first[i], second[i] = a[i] + j[i] * y[i], b[i] + k * y[i]
        exp_into(first, first, size)
        exp_into(second, second, size)
        for i in range(size):
            logs[i] = first[i] + second[i]
        log_into(logs, logs, size)
        unsolved: Size = 0
        for i in range(size):
            move = logs[i] * (first[i] + second[i]) / (j[i] * first[i] + k * second[i])
            y[i] -= move
            unsolved += fabs(move) > LAST_STEP + 1e-14 * fabs(y[i])
        if not unsolved:
            break

    if q < 0:
        for i in range(size):
            y[i] = -y[i] if v[i] > 0 else y[i]
        exp_into(y, z, size)
    else:
        exp_into(y, y, size)
        for i in range(size):
            root = y[i]
            z[i] = 0.0 if v[i] <= 0 else root


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _abs_power(x: Vector, p: float, y: Vector, size: Size) -> Vectorised:
    if p == 0.5:
        for i in range(size):
            y[i] = sqrt(fabs(x[i]))
        return
    for i in range(size):
        y[i] = fabs(x[i])
    log_into(y, y, size)
    for i in range(size):
        y[i] *= p
    exp_into(y, y, size)
