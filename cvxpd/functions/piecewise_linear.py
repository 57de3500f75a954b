"""A separable piecewise linear function, with at most one kink and two bounds on each coordinate."""

from __future__ import annotations

from collections.abc import Sequence

import cython
from cython.cimports.cvxpd.core.c import Indices, Marks, Size, Vector, Vectorised, clip, larger, smaller
from cython.cimports.cvxpd.core.storage import as_doubles, data, zeros
from cython.cimports.libc.math import INFINITY

from cvxpd.core.storage import Storage
from cvxpd.functions.block import Block
from cvxpd.functions.separable import slopes_at_zero
from cvxpd.linalg.arrays import Array


class PiecewiseLinear(Storage):
    """Each coordinate has the slope `left` below its `position`, and `right` above it."""

    def __init__(self, lower: Array, upper: Array) -> None:
        """The indicator of a box. `of` adds the kinks."""
        self.size = size = len(lower)
        self.position, self.left, self.right = zeros(size), zeros(size), zeros(size)
        self._position = self.hold(self.position, size)
        self._left, self._right = self.hold(self.left, size), self.hold(self.right, size)
        self._lower, self._upper = self.hold(lower, size), self.hold(upper, size)
        self._kinked = False

    @staticmethod
    def of(blocks: Sequence[Block], lower: Array, upper: Array) -> PiecewiseLinear | None:
        """The sum of elementwise polyhedral blocks, which may share coordinates. None if one gets two kinks."""
        total = PiecewiseLinear(lower, upper)
        placed = total.new_marks(total.size)
        for block in blocks:
            if not total._add(block, placed):
                return None
        return total

    def _add(self, block: Block, placed: Marks) -> bool:
        """False if the block has a kink elsewhere on a coordinate that is marked as placed."""
        count: Size = len(block.weight)
        index, weight = self.hold_indices(block.index, count, self.size), self.hold(block.weight, count)
        scale: Vector = cython.NULL if block.scale is None else self.hold(block.scale, count)
        shift: Vector = cython.NULL if block.shift is None else self.hold(block.shift, count)
        below: float
        above: float
        below, above = slopes_at_zero(block.function)
        for k in range(count):
            i, factor = index[k], scale[k] if scale else 1.0
            position, gain = -shift[k] / factor if shift else 0.0, weight[k] * factor
            if placed[i] and self._position[i] != position:
                return False
            placed[i], self._position[i] = True, position
            self._left[i] += smaller(gain * below, gain * above)
            self._right[i] += larger(gain * below, gain * above)
        self._kinked = True
        return True

    def value(self, x: Array) -> float:
        """The bounds are taken to hold."""
        x = as_doubles(x)
        return self.value_at(data(x, self.size))

    def value_at(self, x: Vector) -> float:
        total = 0.0
        if self._kinked:
            _value(x, self._position, self._left, self._right, self.size, cython.address(total))
        return total

    def descend(self, x: Vector, gradient: Vector, t: float, steps: Vector, end: Vector) -> None:
        """The proximal gradient step: end = the prox at x - t * steps * gradient, with the steps t * steps."""
        position, left, right, lower, upper = self._position, self._left, self._right, self._lower, self._upper
        for i in range(self.size):
            step = t * steps[i]
            v = x[i] - step * gradient[i]
            end[i] = clip(smaller(larger(position[i], v - step * right[i]), v - step * left[i]), lower[i], upper[i])

    def face(self, x: Vector, free: Indices, slopes: Vector, starts: Vector, ends: Vector) -> Size:
        """List the coordinates that are at no kink or bound, with the slope and the two ends of each one's piece.

        Returns their number. The lists need room for all coordinates.
        """
        position, left, right, lower, upper = self._position, self._left, self._right, self._lower, self._upper
        count: Size = 0
        for i in range(self.size):
            start, end, slope = lower[i], upper[i], left[i]
            if left[i] < right[i]:
                if x[i] > position[i]:
                    start, slope = max(start, position[i]), right[i]
                else:
                    end = min(end, position[i])
            if start < x[i] < end:
                free[count], slopes[count], starts[count], ends[count] = i, slope, start, end
                count += 1
        return count

    def balance(self, x: Vector, gradient: Vector, subgradient: Vector) -> None:
        """Find the subgradient at x that is nearest to -gradient."""
        position, left, right, lower, upper = self._position, self._left, self._right, self._lower, self._upper
        for i in range(self.size):
            least = -INFINITY if x[i] <= lower[i] else right[i] if x[i] > position[i] else left[i]
            most = INFINITY if x[i] >= upper[i] else left[i] if x[i] < position[i] else right[i]
            subgradient[i] = clip(-gradient[i], least, most)


def is_kink(block: Block) -> bool:
    function = block.function
    return function.elementwise and function.polyhedral and not function.smooth


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _value(x: Vector, position: Vector, left: Vector, right: Vector, size: Size, result: Vector) -> Vectorised:
    total = 0.0
    for i in range(size):
        below, above = left[i], right[i]
        total += (x[i] - position[i]) * (above if x[i] > position[i] else below)
    result[0] = total
