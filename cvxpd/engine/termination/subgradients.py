"""Whether a candidate's multipliers are subgradients, which a prox with an enormous step may have lost to rounding.

g is a subgradient of f at u exactly if u = prox_tf(u + tg), for any step t > 0. If that prox misses u by m, then
g - m/t is a subgradient at u + m. With t = |u| / |g| in each coordinate, rounding hides neither error.
"""

from __future__ import annotations

from typing import Any

import cython
from cython.cimports.cvxpd.core.c import Vector, Void, count, item, larger
from cython.cimports.cvxpd.core.vectors import copy
from cython.cimports.cvxpd.functions.block import Block
from cython.cimports.cvxpd.functions.separable import COVERED, IN_SET
from cython.cimports.libc.float import DBL_EPSILON
from cython.cimports.libc.math import fabs, isfinite, sqrt

from cvxpd.core.storage import Storage
from cvxpd.functions.separable import Prox, Separable

#: The relative accuracy that a prox which iterates is trusted to have.
PROX_ACCURACY = 1e-11
ACCURACY = cython.declare(cython.double, PROX_ACCURACY)


class SubgradientTest(Storage):
    def __init__(self, function: Separable, tolerance: float) -> None:
        self.function, self.tolerance, self.prox = function, tolerance, Prox(function)
        others = [block for block in function.blocks if not (block.function.smooth or block.function.barrier)]
        self.non_smooth: Any = Prox(function.with_blocks(tuple(others))) if len(others) < len(function.blocks) else None
        size = function.size
        self.u_size, self.g_size, self.step = self.new_scratch(size), self.new_scratch(size), self.new_scratch(size)
        self.rest, self.moved = self.new_scratch(size), self.new_scratch(size)

    def error(self, u: Vector, g: Vector, u_unit: Vector, g_unit: Vector, allowed_gap: float) -> float:
        """The ratio to its tolerance of the error in (u, g), or of the gap |m/t|'|u| that this error could hide."""
        size, u_size, g_size = self.function.size, self.u_size, self.g_size
        for i in range(size):
            u_size[i] = fabs(u[i]) + u_unit[i]
            # Far from the origin a gradient matters to the gap however small it is, as that of log(x) does.
            least = min(g_unit[i], allowed_gap / (self.tolerance * u_size[i]))
            g_size[i] = fabs(g[i]) + fabs(self.function.costs[i]) + least
        if self.function.any_kind & COVERED:  # A prox may need one step for all the entries of a group.
            _pool_norms(self.function, u_size)
            _pool_norms(self.function, g_size)
        rounding = products = 0.0
        for i in range(size):
            self.step[i] = g_size[i] / u_size[i]
            products += fabs(u[i]) * g_size[i]
            # A normal to a curved set is known only to rounding, and so is its product with the point.
            rounding += DBL_EPSILON * fabs(u[i] * g[i]) if self.function.kinds[i] & IN_SET else 0.0
        if rounding > 10 * allowed_gap:
            return rounding / (10 * allowed_gap + 1e-300)
        self.function.tie_in_place(self.step)
        for i in range(size):
            self.step[i] = 1 / self.step[i]
        allowed_hidden_gap = 10 * allowed_gap + ACCURACY * products + 1e-300
        # Taking the smooth terms by their gradients is the stricter test, and their prox may be far dearer.
        by_gradients: bool = self.non_smooth is not None and self.remove_gradients(u, g)
        if by_gradients and self.miss(self.non_smooth, u, self.rest, allowed_hidden_gap) <= 1:
            return 0.0
        return self.miss(self.prox, u, g, allowed_hidden_gap)

    def remove_gradients(self, u: Vector, g: Vector) -> bool:
        """Set `rest` to g less the gradients of the smooth terms. False if u is outside the domain of one."""
        copy(g, self.rest, self.function.size)
        for k in range(count(self.function.blocks)):
            if not isfinite(_remove_gradient(cython.cast(Block, item(self.function.blocks, k)), u, self.rest)):
                return False
        return True

    def miss(self, prox: Prox, u: Vector, g: Vector, allowed_hidden_gap: float) -> float:
        step, moved = self.step, self.moved
        for i in range(prox.size):
            moved[i] = u[i] + step[i] * g[i]
        prox.set_steps(step)
        prox.apply(moved, moved)
        error = hidden_gap = 0.0
        for i in range(prox.size):
            miss = fabs(moved[i] - u[i])
            error = larger(error, miss / (self.tolerance * larger(self.u_size[i], step[i] * self.g_size[i])))
            hidden_gap += miss / step[i] * fabs(u[i])
        return larger(error, hidden_gap / allowed_hidden_gap)


@cython.cfunc
@cython.nogil
def _pool_norms(function: Separable, sizes: Vector) -> Void:
    """The root mean square over each group whose steps are tied."""
    for i in range(function.size):
        sizes[i] *= sizes[i]
    function.pool_in_place(sizes)
    for i in range(function.size):
        sizes[i] = sqrt(sizes[i])


@cython.cfunc
@cython.nogil
def _remove_gradient(block: Block, u: Vector, g: Vector) -> float:
    """Returns the block's value if it is smooth or a barrier. Otherwise it does nothing."""
    return block.add_gradient(u, -1.0, g, True) if block.smooth or block.barrier else 0.0
