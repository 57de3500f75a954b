"""A matrix cone moved from its rows onto its variables, where bounds on a few of them had kept it off.

The bounds get rows instead. The Schur complement can then be formed on the side of the rows, which are few.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpd.forms.linear import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.cones.psd import Congruent
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import same
from cvxpd.linalg.operators.block_matrix import BlockMatrix


class PrimalCones:
    """For semidefinite programs that fix a few entries of the matrix, as diag(X) = 1 does.

    The max-cut relaxation on 100 nodes takes a quarter of the iterations with it, and 60% of the time.
    """

    def __init__(
        self, original: LinearForm, blocks: list[tuple[Block, Block]], earlier: "PrimalCones | None" = None
    ) -> None:
        """`blocks` pairs each block of h that moves with the same term as a block on x."""
        self.original = original
        self._blocks = blocks
        f = original.f
        kept = ~original.h.with_blocks(tuple(block for block, _ in blocks)).covered()
        moved = f.with_blocks(tuple(on_x for _, on_x in blocks)).covered()
        self._kept, self._bounded = np.flatnonzero(kept), np.flatnonzero(moved & f.boxed)
        lower, upper = np.where(moved, -np.inf, f.lower), np.where(moved, np.inf, f.upper)
        on_x = f.replace(lower=lower, upper=upper, blocks=f.blocks + tuple(on_x for _, on_x in blocks))
        bounds = Separable.zero(self._bounded.size).replace(lower=f.lower[self._bounded], upper=f.upper[self._bounded])
        K = earlier.form.K if earlier and self._has_rows_of(earlier) else self._matrix(kept)
        offset = np.concatenate([original.offset[kept], np.zeros(bounds.size)])
        h = original.h.only(self._kept).followed_by(bounds)
        self.form: LinearForm = LinearForm(on_x, h, K, offset, None, original.constant)

    def _has_rows_of(self, other: "PrimalCones") -> bool:
        return self.original.K is other.original.K and same((self._kept, self._bounded), (other._kept, other._bounded))

    def _matrix(self, kept: Array) -> BlockMatrix:
        """The marked rows of K, and then one for each bounded variable."""
        K = self.original.K
        rows = [K.sparse.matrix()[self._kept], sp.eye_array(K.shape[1], format="csr")[self._bounded]]
        blocks = tuple(replace(block, rows=np.cumsum(kept)[block.rows] - 1) for block in K.blocks)
        return BlockMatrix(sp.vstack(rows, format="csr"), blocks)

    @classmethod
    def of(cls, form: LinearForm, earlier: "PrimalCones | None" = None) -> "PrimalCones | None":
        cones = [block for block in form.h.blocks if isinstance(block.function, Congruent)]
        if not cones or form.P is not None:
            return None
        # Each row that moves takes a variable that no block has, so most forms can be declined by counting.
        room = form.n - sum(block.index.size for block in form.f.blocks)
        cones = [block for block in cones if block.index.size <= room]
        if not cones or 2 * (form.m - sum(block.index.size for block in cones)) >= form.n:
            return None
        blocks = []
        taken = form.f.covered() | (form.f.curvature > 0)
        for block in cones:
            on_x = form.on_variables(block)
            if on_x and not taken[on_x.index].any() and np.bincount(on_x.index.ravel()).max() == 1:
                taken[on_x.index] = True
                blocks.append((block, on_x))
        rows = form.m + sum(form.f.boxed[on_x.index].sum() - block.index.size for block, on_x in blocks)
        return cls(form, blocks, earlier) if blocks and 2 * rows < form.n else None

    def restore(self, point: Point, steps: Array) -> Point:
        form, bounded, count = self.original, self._bounded, self._kept.size
        x, g = point.x.copy(), point.g.copy()
        z, y = np.empty((2, form.m))
        z[self._kept], y[self._kept] = point.z[:count], point.y[:count]
        for block, on_x in self._blocks:
            cost = on_x.read(form.f.cost)
            block.write(z, on_x.argument(point.x))
            block.write(y, (on_x.read(point.g) - cost) / on_x.scale)
            on_x.write(g, cost)
        x[bounded] = point.z[count:]
        g[bounded] += point.y[count:]
        return Point(x, z, g, y)
