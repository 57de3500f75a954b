"""Total variation along a chain.

N. A. Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation", 2013.
"""

from dataclasses import dataclass

import numpy as np

from cvxpd.functions.base import Function
from cvxpd.kernels.kernel import loops
from cvxpd.linalg.arrays import Array

#: The prox of a longer chain waits for the compiler, if it must.
COMPILED_LENGTH = 3000


@dataclass(frozen=True, eq=False)
class TotalVariation(Function):
    """sum(penalties[i] |z[i + 1] - z[i]|) for a single group, with non-negative penalties."""

    penalties: Array

    name = "total variation"
    polyhedral = True

    def value(self, z: Array) -> Array:
        return self.penalties @ np.abs(z[1:] - z[:-1])

    def prox(self, v: Array, step: Array) -> Array:
        weights = 1 / step.ravel()
        # No edge's multiplier exceeds this, and a larger penalty would only round the data away.
        largest_useful = (v.max() - v.min()) * weights.sum()
        z, ceiling, knots, jumps = np.empty(v.size), np.empty(v.size), np.empty(2 * v.size), np.empty(2 * v.size)
        _fuse(v.ravel(), weights, np.minimum(np.append(self.penalties, 0.0), largest_useful), z, ceiling, knots, jumps)
        return z[:, None]


@loops(slow_up_to=COMPILED_LENGTH)
def _fuse(v: Array, weights: Array, penalties: Array, z: Array, ceiling: Array, knots: Array, jumps: Array) -> None:
    """Minimise sum(weights (z - v)^2 / 2) plus the variation. The last of the n penalties is zero.

    The least cost of the entries up to i, as a function of z[i], has an increasing piecewise linear derivative,
    whose slope changes by jumps[k] at knots[k] for first <= k <= last. The next edge clips that derivative to
    ±penalty, which it reaches at floor[i] and ceiling[i]. Going back, z[i] is z[i + 1] clipped to that interval.
    """
    n, floor = v.size, z
    first, last = n, n - 1
    previous = 0.0
    for i in range(n):
        weight, penalty = weights[i], penalties[i]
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

    for i in range(n - 2, -1, -1):
        z[i] = min(max(z[i + 1], floor[i]), ceiling[i])
