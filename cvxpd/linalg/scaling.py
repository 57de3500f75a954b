"""A change of variables t = T u that mixes coordinates only within small groups."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.maps import BlockMap
from cvxpd.linalg.operators import CALL_COST


@dataclass(frozen=True, eq=False)
class ScaledBlock:
    """T = map @ diag(scale) on the coordinates `index`, which like `scale` has shape (entries in a group, groups)."""

    index: Array
    scale: Array
    map: BlockMap

    def dual(self) -> "ScaledBlock":
        return ScaledBlock(self.index, 1 / self.scale, self.map.dual())

    def gram(self) -> Array:
        """T'T, in the map's pattern."""
        rows, cols, auxiliary = self.map.pattern()
        scale = np.vstack([self.scale, np.ones((auxiliary, self.index.shape[1]))])
        return self.map.gram() * scale[rows] * scale[cols]


@dataclass(frozen=True, eq=False)
class Scaling:
    """T is the identity outside the blocks. Weights that go with it must be equal within each group."""

    blocks: tuple[ScaledBlock, ...] = ()

    def apply(self, u: Array) -> Array:
        t = u.copy() if self.blocks else u
        for block in self.blocks:
            t[block.index] = block.map.apply(block.scale * u[block.index])
        return t

    def adjoint(self, t: Array) -> Array:
        u = t.copy() if self.blocks else t
        for block in self.blocks:
            u[block.index] = block.scale * block.map.adjoint(t[block.index])
        return u

    @cached_property
    def dual(self) -> "Scaling":
        """The inverse of T', by which multipliers transform. So its adjoint is the inverse of T."""
        return Scaling(tuple(block.dual() for block in self.blocks))

    @property
    def cost(self) -> float:
        return sum(5 * CALL_COST + 4 * block.index.size + block.map.cost for block in self.blocks)

    def covers(self, size: int) -> Array:
        """Marks the coordinates of the blocks."""
        marks = np.zeros(size, bool)
        for block in self.blocks:
            marks[block.index] = True
        return marks

    def split(self, n: int) -> tuple["Scaling", "Scaling"]:
        """The parts on the first n coordinates and on the rest."""
        first = tuple(block for block in self.blocks if block.index[0, 0] < n)
        rest = tuple(replace(block, index=block.index - n) for block in self.blocks if block.index[0, 0] >= n)
        return Scaling(first), Scaling(rest)


IDENTITY = Scaling()
