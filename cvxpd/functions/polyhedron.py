"""The projection onto sets on which sums of absolute values, positive parts and linear terms stay below bounds."""

import numpy as np

from cvxpd.functions.block import Block
from cvxpd.functions.losses import Abs, Linear, Pos
from cvxpd.kernels.kernel import loops, ready
from cvxpd.kernels.types import Integers
from cvxpd.linalg.arrays import Array

#: Each of these is max(left * z, z).
LEFT_SLOPES = {Abs: -1.0, Pos: 0.0, Linear: 1.0}


class Polyhedron:
    """The members of a sublevel set as one block, sorted by their constraints. It remembers the last multipliers."""

    def __init__(self, members: tuple[Block, ...], owners: tuple[Array, ...], bound: Array) -> None:
        owner = np.concatenate(owners)
        order = np.argsort(owner, kind="stable")

        def joined(parts: list[Array | float]) -> Array:
            return np.concatenate([np.full(member.index.shape, part)[0] for member, part in zip(members, parts)])[order]

        self._index, self._weight = (
            joined([member.index for member in members]),
            joined([member.weight for member in members]),
        )
        self._scale = joined([1.0 if member.scale is None else member.scale for member in members])
        self._shift = joined([0.0 if member.shift is None else member.shift for member in members])
        self._left = joined([LEFT_SLOPES[type(member.function)] for member in members])
        self._starts = np.searchsorted(owner[order], np.arange(bound.size + 1))
        self._bound, self._multipliers = bound, np.zeros(bound.size)

    @staticmethod
    def takes(members: tuple[Block, ...]) -> bool:
        return all(type(member.function) in LEFT_SLOPES for member in members) and ready(_project)

    def project(self, v: Array, step: Array) -> tuple[Array, Array]:
        """The projection, and each constraint's multiplier."""
        z, (argument, inner) = np.empty(v.size), np.empty((2, v.size))
        members = self._index, self._weight, self._scale, self._shift, self._left
        _project(v, step, z, *members, self._starts, self._bound, self._multipliers, argument, inner)
        return z, self._multipliers.copy()


@loops()
def _project(
    v: Array,
    step: Array,
    z: Array,
    index: Integers,
    weight: Array,
    scale: Array,
    shift: Array,
    left: Array,
    starts: Integers,
    bound: Array,
    multipliers: Array,
    argument: Array,
    inner: Array,
) -> None:
    for k in range(index.size):
        argument[k], inner[k] = scale[k] * v[index[k]] + shift[k], step[index[k]] * weight[k] * scale[k] ** 2
    for row in range(bound.size):
        span = slice(starts[row], starts[row + 1])
        multipliers[row] = root = _root(
            argument[span], inner[span], weight[span], left[span], bound[row], multipliers[row]
        )
        for k in range(starts[row], starts[row + 1]):
            move = min(max(argument[k], left[k] * root * inner[k]), root * inner[k])
            z[index[k]] = (argument[k] - move - shift[k]) / scale[k]


def _root(v: Array, step: Array, weight: Array, left: Array, bound: float, guess: float) -> float:
    """The multiplier of one constraint, whose left side is convex and piecewise linear in it.

    So one step of Newton's method leads to below the root, and from there the steps rise until they land on it.
    """
    root, rising = guess if guess < np.inf else 0.0, False
    while True:
        level = slope = 0.0
        for k in range(v.size):
            size = max(left[k] * v[k], v[k])
            if size > root * step[k] or left[k] > 0:
                level, slope = level + weight[k] * size, slope + weight[k] * step[k]
        new = max((level - bound) / slope, 0.0) if slope > 0 else 0.0
        if new == root or (rising and not new > root):
            return root
        root, rising = new, True
