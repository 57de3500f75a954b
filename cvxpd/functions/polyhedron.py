"""The projection onto sets on which sums of absolute values, positive parts and linear terms stay below bounds."""

from typing import Any

import cython
from cython.cimports.cvxpd.core.c import Indices, Size, Vector, Vectorised, Void, clip
from cython.cimports.libc.math import INFINITY

from cvxpd.core.storage import Storage
from cvxpd.functions.block import Block
from cvxpd.functions.losses import Abs, Linear, Pos

#: Each of these is max(left * z, z).
LEFT_SLOPES = {Abs: -1.0, Pos: 0.0, Linear: 1.0}


class Polyhedron(Storage):
    """The members of a sublevel set as one block, sorted by their constraints."""

    def sort_members(self, members: Any, owners: Indices, entries: Size, constraints: Size) -> Void:
        """The members are prepared, and `owners` has the constraint of each of their entries in turn."""
        self.constraints = constraints
        self.starts, self.index = self.new_indices(constraints + 2), self.new_indices(entries)
        self.weight = self.new_vector(6 * entries)
        self.scale, self.shift, self.left = self.weight + entries, self.weight + 2 * entries, self.weight + 3 * entries
        self.argument, self.inner = self.weight + 4 * entries, self.weight + 5 * entries

        # A counting sort, in which starts[row + 1] moves from the row's start to its end.
        for k in range(entries):
            self.starts[owners[k] + 2] += 1
        for row in range(constraints):
            self.starts[row + 2] += self.starts[row + 1]
        member: Block
        for member in members:
            left: float = LEFT_SLOPES[type(member.function)]
            for g in range(member.groups):
                k = self.starts[owners[g] + 1]
                self.starts[owners[g] + 1] += 1
                self.index[k], self.weight[k], self.left[k] = member.places[g], member.weights[g], left
                self.scale[k] = member.scales[g] if member.scales else 1.0
                self.shift[k] = member.shifts[g] if member.shifts else 0.0
            owners += member.groups

    def project(self, v: Vector, step: Vector, bound: Vector, z: Vector, multipliers: Vector) -> None:
        """Each constraint's multiplier starts from the value given."""
        index, weight, scale, shift, left = self.index, self.weight, self.scale, self.shift, self.left
        argument, inner = self.argument, self.inner
        for k in range(self.starts[self.constraints]):
            argument[k] = scale[k] * v[index[k]] + shift[k]
            inner[k] = step[index[k]] * weight[k] * (scale[k] * scale[k])
        for row in range(self.constraints):
            start, stop = self.starts[row], self.starts[row + 1]
            _find_multiplier(
                argument + start,
                inner + start,
                weight + start,
                left + start,
                stop - start,
                bound[row],
                multipliers + row,
            )
            root = multipliers[row]
            for k in range(start, stop):
                move = clip(argument[k], left[k] * root * inner[k], root * inner[k])
                z[index[k]] = (argument[k] - move - shift[k]) / scale[k]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _find_multiplier(
    v: Vector, step: Vector, weight: Vector, left: Vector, size: Size, bound: float, multiplier: Vector
) -> Vectorised:
    """Update the multiplier of one constraint, whose left side is convex and piecewise linear in it.

    So one step of Newton's method leads to below the root, and from there the steps rise until they land on it.
    """
    root = multiplier[0] if multiplier[0] < INFINITY else 0.0
    rising: cython.bint = False
    while True:
        level = slope = 0.0
        for k in range(size):
            height = max(left[k] * v[k], v[k])
            term, rate = weight[k] * height, weight[k] * step[k]
            moving: cython.bint = (height > root * step[k]) | (left[k] > 0)
            level += term if moving else 0.0
            slope += rate if moving else 0.0
        new = max((level - bound) / slope, 0.0) if slope > 0 else 0.0
        if new == root or (rising and not new > root):
            break
        root, rising = new, True
    multiplier[0] = root
