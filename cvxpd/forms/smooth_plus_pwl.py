"""Smooth plus piecewise linear: minimise a smooth function of x, plus kinks and bounds on its single entries."""

from dataclasses import replace

import numpy as np

from cvxpd.forms.linear import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.cones import PSDCone
from cvxpd.functions.piecewise_linear import PiecewiseLinear, end_slopes, is_kink
from cvxpd.functions.spectral import NegLogDet
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.runtime.caching import cached_property


class SmoothPlusPiecewiseLinear:
    """A linear form read as a `smooth` one plus `kinks`. The smooth one may have barriers, and so an open domain."""

    def __init__(self, linear: LinearForm, kinks: PiecewiseLinear, moved: list[tuple[Block, Block]]) -> None:
        """`moved` has the blocks of h that are among the kinks, each with the same as a block on x."""
        self.linear, self.kinks = linear, kinks
        self._moved = [(block, on_x, *end_slopes(on_x)) for block, on_x in moved]
        f = linear.f.with_blocks(tuple(block for block in linear.f.blocks if not is_kink(block)))
        kept = ~linear.h.covered(lambda block: not _is_smooth(block))
        self._kept = np.flatnonzero(kept)
        self.smooth = replace(linear, f=f)
        if not kept.all():
            blocks = tuple(
                replace(matrix_block, rows=np.cumsum(kept)[matrix_block.rows] - 1) for matrix_block in linear.K.blocks
            )
            K = BlockMatrix(linear.K.sparse.matrix()[self._kept], blocks)
            self.smooth = LinearForm(f, linear.h.only(self._kept), K, linear.offset[kept], linear.P)

    @classmethod
    def of(cls, linear: LinearForm) -> "SmoothPlusPiecewiseLinear | None":
        """None if the form is of another kind, or no point of its domain is at hand.

        Elementwise barriers on x alone are left to methods that take their prox, which is as cheap as their gradient.
        """
        f, h = linear.f, linear.h
        if (
            h.boxed.any()
            or not (linear.m or linear.P)
            or not all(_is_smooth(block) or is_kink(block) for block in f.blocks)
        ):
            return None
        if not all(_is_smooth(block) or is_kink(block) or _is_implied(block, linear) for block in h.blocks):
            return None
        on_rows = any(block.function.barrier for block in h.blocks)
        if not on_rows and any(block.function.barrier and block.function.elementwise for block in f.blocks):
            return None
        moved = []
        for block in filter(is_kink, h.blocks):
            if (on_x := linear.on_variables(block)) is None:
                return None
            moved.append((block, on_x))
        kinks = PiecewiseLinear.of([*filter(is_kink, f.blocks), *(on_x for _, on_x in moved)], f.lower, f.upper)
        if kinks is None:
            return None
        form = cls(linear, kinks, moved)
        return form if not on_rows or form.value(form.centre) < np.inf else None

    @cached_property
    def has_barriers(self) -> bool:
        return any(block.function.barrier for block in self.smooth.f.blocks + self.smooth.h.blocks)

    @cached_property
    def _barriers_on_x(self) -> list[Block]:
        """The barriers whose arguments are plain variables, as blocks on x."""
        smooth = self.smooth
        of_rows = (smooth.on_variables(block) for block in smooth.h.blocks if block.function.barrier)
        return [block for block in (*smooth.f.blocks, *of_rows) if block and block.function.barrier]

    @cached_property
    def coupling_barriers(self) -> list[Block]:
        """The barriers on x that are not elementwise, and name no variable twice."""
        coupling = (block for block in self._barriers_on_x if not block.function.elementwise)
        return [block for block in coupling if np.bincount(block.index.ravel()).max() == 1]

    @cached_property
    def centre(self) -> Array:
        """A starting point that roughly minimises each barrier on plain variables plus those variables' linear terms.

        An entry that is inside its domain at zero stays there, since other rows are then likely to be so too.
        """
        x = np.zeros(self.linear.n)
        for block in self._barriers_on_x:
            scale = 1.0 if block.scale is None else block.scale
            kinks = np.where(scale > 0, block.read(self.kinks.right), block.read(self.kinks.left))
            cost = (block.read(self.smooth.f.cost) + kinks) / (block.weight * scale)
            inside = block.function.elementwise and block.values(x) < np.inf
            block.write(x, np.where(inside, block.read(x), block.coordinates(block.function.balance(cost))))
        return self.kinks.into_box(x)

    def value(self, x: Array) -> float:
        """The objective, up to a constant."""
        smooth = self.smooth
        quadratic = 0.0 if smooth.P is None else x @ smooth.P.apply(x) / 2
        return float(smooth.f.value(x) + smooth.h.value(smooth.rows(x)) + quadratic + self.kinks.value(x))

    def restore(self, point: Point, subgradient: Array) -> Point:
        """A point of the linear form, from one of the smooth form and a subgradient of the kinks."""
        linear, x = self.linear, point.x
        g = point.g + subgradient
        if self._kept.size == linear.m:
            return replace(point, g=g)
        shares = self.kinks.shares(subgradient)
        picks = linear.K.sparse.array
        y = np.zeros(linear.m)
        y[self._kept] = point.y
        for block, on_x, left, right in self._moved:
            slope = left + shares[on_x.index[0]] * (right - left)
            block.write(y, slope / picks.data[block.read(picks.indptr)])
            g -= np.bincount(on_x.index[0], slope, linear.n)
        return Point(x, linear.rows(x), g, y)


def _is_smooth(block: Block) -> bool:
    return block.function.smooth or block.function.barrier


def _is_implied(block: Block, linear: LinearForm) -> bool:
    """Whether this block of h is the semidefinite cone, and a log-det on x has the same argument."""
    if not isinstance(block.function, PSDCone) or not any(term.function.barrier for term in linear.f.blocks):
        return False
    if (on_x := linear.on_variables(block)) is None:
        return False
    twin = on_x.replace(function=NegLogDet(block.function.side))
    return any((term.matching_groups(twin, linear.n) >= 0).all() for term in linear.f.blocks)
