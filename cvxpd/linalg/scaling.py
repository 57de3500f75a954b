"""The cone scaling T: a block diagonal change of variables t = T u, with one small block for each cone.

ADMM's penalty on u is then T' diag(rho) T instead of diag(rho). Multipliers transform by T^-T, so that y'u is
unchanged.
"""

from dataclasses import dataclass

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import CALL_COST
from cvxpd.linalg.scaling_maps import ScalingMap
from cvxpd.runtime.caching import cached_property


@dataclass(frozen=True, eq=False)
class ScaledBlock:
    """T = map @ diag(scale) on the coordinates `index`, which like `scale` has shape (entries in a group, groups)."""

    index: Array
    scale: Array
    map: ScalingMap

    def __post_init__(self) -> None:
        if not self.index.shape == self.scale.shape == self.map.shape:
            raise ValueError("The indices, the scale and the map of a scaled block differ in shape.")

    @property
    def start(self) -> int:
        return self.index[0, 0]

    def moved(self, by: int) -> "ScaledBlock":
        return ScaledBlock(self.index + by, self.scale, self.map)

    def dual(self) -> "ScaledBlock":
        """T^-T."""
        return ScaledBlock(self.index, 1 / self.scale, self.map.dual())

    def gram(self) -> Array:
        """The entries of T'T in the map's `pattern`, for each group."""
        rows, cols, auxiliary = self.map.pattern()
        scale = np.concatenate([self.scale, np.ones((auxiliary, self.index.shape[1]))]) if auxiliary else self.scale
        return self.map.gram() * scale.take(rows, axis=0) * scale.take(cols, axis=0)


@dataclass(frozen=True, eq=False)
class Scaling:
    """T, which is the identity outside its blocks. The penalties that go with it must be equal within each group."""

    blocks: tuple[ScaledBlock, ...] = ()

    def apply(self, u: Array) -> Array:
        self.apply_in_place(t := u.copy() if self.blocks else u)
        return t

    def adjoint(self, t: Array) -> Array:
        self.adjoint_in_place(u := t.copy() if self.blocks else t)
        return u

    def apply_in_place(self, u: Array) -> None:
        self._check_length(u)
        for block in self.blocks:
            block.map.apply_at(u, block.index, block.scale)

    def adjoint_in_place(self, t: Array) -> None:
        self._check_length(t)
        for block in self.blocks:
            block.map.adjoint_at(t, block.index, block.scale)

    def _check_length(self, vector: Array) -> None:
        """Raises ValueError if an index is outside the vector, since the maps' kernels check none."""
        if vector.size < self._least_length:
            raise ValueError(
                f"The scaling needs a vector of {self._least_length} entries, but was given {vector.size}."
            )

    @cached_property
    def _least_length(self) -> int:
        if any(block.index.min(initial=0) < 0 for block in self.blocks):
            raise ValueError("A scaled block has a negative index.")
        return max((int(block.index.max(initial=-1)) + 1 for block in self.blocks), default=0)

    @cached_property
    def dual(self) -> "Scaling":
        """T^-T, by which multipliers transform. So its `adjoint` applies T^-1."""
        return Scaling(tuple(block.dual() for block in self.blocks))

    @property
    def cost(self) -> float:
        return sum(5 * CALL_COST + 4 * block.index.size + block.map.cost for block in self.blocks)

    def covers(self, size: int) -> Array:
        """Marks the coordinates that are in a block, in a vector of this size."""
        marks = np.zeros(size, bool)
        for block in self.blocks:
            marks[block.index] = True
        return marks


IDENTITY = Scaling()
