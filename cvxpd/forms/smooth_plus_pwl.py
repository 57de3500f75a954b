"""Smooth plus piecewise linear: minimise a smooth function of x, plus kinks and bounds on its single entries."""

from dataclasses import replace
from itertools import filterfalse

import numpy as np

from cvxpd.forms.linear import LinearForm, Point
from cvxpd.functions.block import Block
from cvxpd.functions.cones import PSDCone
from cvxpd.functions.piecewise_linear import PiecewiseLinear, is_kink
from cvxpd.functions.separable import slopes_at_zero
from cvxpd.functions.spectral import NegLogDet
from cvxpd.linalg.arrays import Array, clipped
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.runtime.caching import cached_property


class SmoothPlusPiecewiseLinear:
    """A linear form read as a `smooth` one plus `kinks`. The smooth one may have barriers, and so an open domain."""

    def __init__(self, linear: LinearForm, kinks: PiecewiseLinear, moved: list[tuple[Block, Block]]) -> None:
        """`moved` has the blocks of h that are among the kinks, each with the same as a block on x."""
        self.linear, self.kinks = linear, kinks
        self._moved = moved
        self.has_barriers = any(block.function.barrier for block in linear.f.blocks + linear.h.blocks)

    @cached_property
    def _kept(self) -> Array | None:
        """Marks the rows of the smooth form. None if it has them all."""
        h = self.linear.h
        return None if all(map(_is_smooth, h.blocks)) else ~h.covered(lambda block: not _is_smooth(block))

    @cached_property
    def smooth(self) -> LinearForm:
        linear, kept = self.linear, self._kept
        f = linear.f.with_blocks(tuple(filterfalse(is_kink, linear.f.blocks)))
        if kept is None:
            return LinearForm(f, linear.h, linear.K, linear.offset, linear.P)
        blocks = tuple(replace(block, rows=np.cumsum(kept)[block.rows] - 1) for block in linear.K.blocks)
        rows = kept.nonzero()[0]
        K = BlockMatrix(linear.K.sparse.matrix()[rows], blocks)
        return LinearForm(f, linear.h.only(rows), K, linear.offset[kept], linear.P)

    @classmethod
    def of(cls, linear: LinearForm) -> "SmoothPlusPiecewiseLinear | None":
        """None if the form is of another kind, or no point of its domain is at hand.

        Elementwise barriers on x alone are left to methods that take their prox, which is as cheap as their gradient.
        """
        f, h = linear.f, linear.h
        if h.has_bounds or not (h.size or linear.P):
            return None
        kinked_rows, on_rows = [], False
        for block in h.blocks:
            if is_kink(block):
                kinked_rows.append(block)
            elif not (_is_smooth(block) or _is_implied(block, linear)):
                return None
            on_rows = on_rows or block.function.barrier
        for block in f.blocks:
            function = block.function
            if not (_is_smooth(block) or is_kink(block)) or (function.barrier and function.elementwise and not on_rows):
                return None
        moved = []
        for block in kinked_rows:
            if (on_x := linear.on_variables(block)) is None:
                return None
            moved.append((block, on_x))
        kinks = PiecewiseLinear.of([*filter(is_kink, f.blocks), *[on_x for _, on_x in moved]], f.lower, f.upper)
        if kinks is None:
            return None
        form = cls(linear, kinks, moved)
        return form if not on_rows or form.value(form.centre) < np.inf else None

    @cached_property
    def _barriers_on_x(self) -> list[Block]:
        """The barriers whose arguments are plain variables, as blocks on x."""
        smooth = self.smooth
        of_rows = (smooth.on_variables(block) for block in smooth.h.blocks if block.function.barrier)
        return [block for block in (*smooth.f.blocks, *of_rows) if block and block.function.barrier]

    @cached_property
    def coupling_barriers(self) -> list[Block]:
        """The barriers on x that are not elementwise, and name no variable twice."""
        if not self.has_barriers:
            return []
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
        return clipped(x, self.linear.f.lower, self.linear.f.upper)

    def value(self, x: Array) -> float:
        """The objective, up to a constant."""
        smooth = self.smooth
        quadratic = 0.0 if smooth.P is None else x @ smooth.P.apply(x) / 2
        return float(smooth.f.value(x) + smooth.h.value(smooth.rows(x)) + quadratic + self.kinks.value(x))

    def restore(self, point: Point, of_kinks: Array) -> Point:
        """A point of the linear form, from one of the smooth form whose g includes the subgradient `of_kinks`.

        The kinks of one variable each go the same share of the way from their left slope to their right one.
        """
        if self._kept is None:
            return point
        linear, kinks, picks = self.linear, self.kinks, self.linear.K.sparse
        shares = clipped((of_kinks - kinks.left) / (kinks.right - kinks.left + 1e-300), 0.0, 1.0)
        g, y = point.g.copy(), np.zeros(linear.m)
        y[self._kept] = point.y
        for block, on_x in self._moved:
            ends = np.multiply.outer(slopes_at_zero(on_x.function), on_x.pull_back(np.ones(on_x.index.shape))[0])
            left, right = ends.min(axis=0), ends.max(axis=0)
            slope = left + shares[on_x.index[0]] * (right - left)
            block.write(y, slope / picks.data[block.read(picks.indptr)])
            g -= np.bincount(on_x.index[0], slope, linear.n)
        return Point(point.x, linear.rows(point.x), g, y)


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
