"""Total variation along a chain.

N. A. Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation", 2013.
"""

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void, clip, larger, smaller
from cython.cimports.cvxpd.core.scratch import borrow, give_back
from cython.cimports.libc.math import fabs

from cvxpd.functions.base import CompiledFunction
from cvxpd.linalg.arrays import Array


class TotalVariation(CompiledFunction):
    """sum(penalties[i] |z[i + 1] - z[i]|) for a single group, with non-negative penalties."""

    name = "total variation"
    polyhedral = True
    parameters = None

    def __init__(self, penalties: Array) -> None:
        self.penalties, self._edges = penalties, penalties.size
        self._penalties = self.hold(penalties, self._edges)

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return type(self), (self.penalties,)

    def memory_size(self, size: Size, groups: Size) -> Size:
        if size != self._edges + 1 or groups != 1:
            raise ValueError(f"This total variation takes one group of {self._edges + 1}, not {groups} of {size}.")
        return 0

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        total = 0.0
        for i in range(self._edges):
            total += self._penalties[i] * fabs(z[i + 1] - z[i])
        values[0] = total

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        # Most of the scratch is never reached. Taken from `memory`, it would all be cleared, and for each caller.
        scratch = borrow(5 * size)
        _fuse(v, step, self._penalties, z, size, scratch)
        give_back(scratch)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _fuse(v: Vector, step: Vector, penalties: Vector, z: Vector, size: Size, scratch: Vector) -> cython.void:
    """Minimise sum(weights (z - v)^2 / 2) plus the variation, where weights = 1 / step.

    The least cost of the entries up to i, as a function of z[i], has an increasing piecewise linear derivative,
    whose slope changes by jumps[k] at knots[k] for first <= k <= last. The next edge clips that derivative to
    ±penalty, which it reaches at floor[i] and ceiling[i]. Going back, z[i] is z[i + 1] clipped to that interval.
    """
    floor, ceiling, knots, jumps = z, scratch, scratch + size, scratch + 3 * size
    largest_useful = _largest_multiplier(v, step, size)
    first, last = size, size - 1
    previous = 0.0
    for i in range(size):
        weight, penalty = 1 / step[i], smaller(penalties[i] if i < size - 1 else 0.0, largest_useful)
        moment = weight * v[i]

        slope, offset = weight, penalty - previous - moment
        while first <= last and slope * knots[first] + offset < 0:
            slope += jumps[first]
            offset -= jumps[first] * knots[first]
            first += 1
        first -= 1
        floor[i] = knots[first] = -offset / slope
        jumps[first] = slope

        slope, offset = weight, previous - penalty - moment
        while first < last and slope * knots[last] + offset > 0:
            slope -= jumps[last]
            offset += jumps[last] * knots[last]
            last -= 1
        last += 1
        ceiling[i] = knots[last] = -offset / slope
        jumps[last] = -slope
        previous = penalty

    for i in range(size - 2, -1, -1):
        z[i] = clip(z[i + 1], floor[i], ceiling[i])


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _largest_multiplier(v: Vector, step: Vector, size: Size) -> float:
    """No edge's multiplier exceeds this, and a larger penalty would only round the data away."""
    lowest, highest, weight = v[0], v[0], 0.0
    for i in range(size):
        lowest, highest, weight = min(lowest, v[i]), larger(highest, v[i]), weight + 1 / step[i]
    return (highest - lowest) * weight
