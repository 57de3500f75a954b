"""The separability check: which terms can sit on the variables themselves, and which get rows of their own.

A term sits on x if each entry of its argument is one variable, and no earlier term has taken that variable. Any
other term h(Kx + c) is split: it moves to new coordinates z, tied to x by z = Kx + c.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cvxpd.canon.shaping.intervals import Intervals
from cvxpd.canon.shaping.rows import distinct
from cvxpd.canon.shaping.table import unless_ones
from cvxpd.canon.shaping.terms import Summand, Term, Terms
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.functions.block import Block
from cvxpd.functions.losses import Abs, Square
from cvxpd.functions.norms import Ball, Norm2, NormInBall
from cvxpd.functions.separable import Separable
from cvxpd.functions.sublevel import Sublevel
from cvxpd.functions.variation import TotalVariation
from cvxpd.linalg.arrays import Array, join

#: A term in a x + b goes on a row of its own if |a| is below this share of |b|. On x it would be off by 1e-16 b / a.
LEAST_COEFFICIENT = 1e-8
#: A total variation with more edges than this gets its direct prox even beside other terms.
LONG_CHAIN = 3000


class PlacedTerm(NamedTuple):
    """Where a term went. The block is over u = (x, z), and is None for a quadratic or a constant."""

    term: Term
    block: Block | None
    on_x: bool


class Placement:
    def __init__(self, terms: Terms, boxes: Intervals, n: int) -> None:
        self.n, self.terms, self.boxes = n, terms, boxes
        linear = terms.linear
        self._counts = linear.counts
        first = linear.indptr[:-1]
        self._column, self._leading = (
            part.take(first, mode="clip") if linear.nnz else first for part in (linear.indices, linear.data)
        )
        # A prox on x recovers the variable from a x + b, which rounding prevents if a is tiny or b is huge beside it.
        recoverable = np.abs(self._leading) > LEAST_COEFFICIENT * np.abs(terms.offsets) + 1e-100
        self._is_single_variable = (self._counts == 1) & (self._column < n) & recoverable
        self._boxed = self._bounded(boxes)
        self._taken, self._reserved = np.zeros(n, bool), np.zeros(n, bool)

        self.placed: list[PlacedTerm] = []
        #: Each sublevel set, its block over u, and the inequalities that it holds.
        self.sublevels: list[tuple[Sublevel, Block, Array]] = []
        self.constant = 0.0
        #: f's quadratic part is the sum of curvature (x - centre)^2 / 2.
        self._curvature: Array = np.zeros(n)
        self._centre: Array = np.zeros(n)
        self._on_x: list[Block] = []
        self._on_z: list[Block] = []
        self._rows = [boxes.rows]
        self._gains: list[Array] = [np.ones(boxes.rows.size)]
        self._row_curvature: list[Array] = [np.zeros(boxes.rows.size)]
        self._height = boxes.rows.size
        self._place_all()

    def _place_all(self) -> None:
        """Place the terms, in the order of their claim on x.

        Domains and cones come first, so that they hold exactly. Smooth terms come last, since they lose least by being
        split.
        """
        objective = [term for term in map(self._without_constants, self.terms.objective) if term.weight.size]
        balls = [term for term in self.terms.sets if isinstance(term.function, Ball)]
        cones = [term for term in self.terms.sets if term not in balls]
        squares = [term for term in objective if isinstance(term.function, Square)]
        others = [term for term in objective if term not in squares]
        for term in squares:
            self._place_squares(term)
        left = [self._place_on_x(term) for term in [term for term in others if not term.function.finite] + cones]
        left += [self._place_on_x(term) for term in others if term.function.finite and not term.function.smooth]
        self._place_sublevels()
        left += [self._place_on_x(self._merge_into_norms(term)) for term in balls]
        left += [self._place_on_x(term) for term in others if term.function.smooth]
        left = [term for term in left if term.weight.size]
        for term in map(self._in_order, left):
            if not self._place_chain(term, alone=len(left) == 1 and not self._height):
                self.placed.append(PlacedTerm(term, self._split(term).moved(self.n), False))

    def rows(self) -> tuple[Array, Array]:
        """The table's row behind each z, and its factor."""
        self._rows, self._gains = [join(self._rows, int)], [join(self._gains)]
        return self._rows[0], self._gains[0]

    def allows(self, boxes: Intervals) -> bool:
        """Whether the terms can stay where they are if the same rows have these bounds."""
        if any(block.function.elementwise and not self._in_domain(block, boxes).all() for block in self._on_x):
            return False
        return not (self._bounded(boxes) != self._boxed).any()

    def functions(self, cost: Array, boxes: Intervals) -> tuple[Separable, Separable]:
        n, lower, upper = self.n, boxes.lower, boxes.upper
        f = Separable(cost, self._curvature, self._centre, lower[:n], upper[:n], tuple(self._on_x))
        unbounded, zeros = np.full(self._height - boxes.rows.size, np.inf), np.zeros(self._height)
        lower, upper = np.concatenate([lower[n:], -unbounded]), np.concatenate([upper[n:], unbounded])
        return f, Separable(zeros, join(self._row_curvature), zeros, lower, upper, tuple(self._on_z))

    def _bounded(self, boxes: Intervals) -> Array:
        return (boxes.lower[: self.n] > -np.inf) | (boxes.upper[: self.n] < np.inf)

    def _in_domain(self, block: Block, boxes: Intervals) -> Array:
        """Marks the groups of an elementwise block in whose domain the bounds leave a point, if only its edge."""
        if block.function.finite:
            return np.ones(block.weight.size, bool)
        top = np.maximum(block.argument(boxes.lower[: self.n]), block.argument(boxes.upper[: self.n]))
        return np.isfinite(block.function.value(np.minimum(top, 1)))

    def _without_constants(self, term: Term) -> Term:
        """The term without its groups that have no variable, whose value goes into `constant`."""
        counts = self._counts[term.rows]
        if np.count_nonzero(counts) == counts.size or not term.function.finite:
            return term
        constant = np.count_nonzero(counts, axis=0) == 0
        if constant.any():
            self.constant += term.weight[constant] @ term.function.value(self.terms.offsets[term.rows[:, constant]])
        return term.only(~constant)

    def _as_block(self, term: Term) -> Block:
        """A term whose rows each pick one variable, as a block on the variables."""
        scale, shift = self._leading[term.rows], self.terms.offsets[term.rows]
        if term.gain is not None:
            scale, shift = term.gain * scale, term.gain * shift
        index = self._column[term.rows].astype(np.intp)
        if len(index) > 1:
            order = Block(term.function, index, term.weight).order
            scale, shift = np.asarray(scale, order=order), np.asarray(shift, order=order)
        return Block(term.function, index, term.weight, unless_ones(scale), shift if shift.any() else None)

    def _place_squares(self, term: Term) -> None:
        """Squares of single variables add up to f's diagonal quadratic. The others go on rows, as h's."""
        single = self._is_single_variable[term.rows[0]]
        if single.any():
            squares = term.only(single)
            rows = squares.rows[0]
            column, curvature = self._column[rows], 2 * squares.weight * self._leading[rows] ** 2
            centre = -self.terms.offsets[rows] / self._leading[rows]
            self._curvature = np.bincount(column, curvature, self.n)
            self._centre = np.bincount(column, curvature * centre / self._curvature[column], self.n)
            self.constant += curvature @ (centre - self._centre[column]) ** 2 / 2
            self.placed.append(PlacedTerm(squares, None, True))
        if not single.all():
            squares = term.only(~single)
            self._add_rows(squares, 2 * squares.weight)
            self.placed.append(PlacedTerm(squares, None, False))

    def _place_on_x(self, term: Term) -> Term:
        """Put on x the groups that fit there, and return the others."""
        if not np.count_nonzero(single := self._is_single_variable[term.rows]):
            return term
        fits = single.all(axis=0)
        fits &= ~self._taken.take(self._column[term.rows[0]], mode="clip")
        if not np.count_nonzero(fits):
            return term
        candidates, block = fits.nonzero()[0], self._as_block(term.only(fits))
        granted = self._free(block)
        granted[granted] = self._first_claims(block.index[:, granted]).all(axis=0)
        if not np.count_nonzero(granted):
            return term
        on_x = np.zeros(fits.size, bool)
        on_x[candidates[granted]] = True
        placed_block = self._as_block(term.only(on_x)) if not granted.all() else block
        if not (granted.all() or term.function.is_set):  # Repeats of a group add their weight to it.
            match = placed_block.matching_groups(block, self.n)
            placed_block = placed_block.replace(weight=np.bincount(match[match >= 0], block.weight[match >= 0]))
            on_x[candidates[match >= 0]] = True
        if placed_block.function.tied and self._curvature[placed_block.index].any():
            placed_block = placed_block.replace(uniform=True)
        self._taken[placed_block.index] = True
        self._on_x.append(placed_block)
        self.placed.append(PlacedTerm(term.only(on_x), placed_block, True))
        return term.only(~on_x)

    def _free(self, block: Block) -> Array:
        """Marks the groups whose prox would still be cheap, given what is on their variables already."""
        function, index = block.function, block.index
        free = np.asarray(~self._taken[index].any(axis=0))
        if not function.elementwise:
            free &= ~(self._boxed | self._reserved)[index].any(axis=0)
        else:
            free &= self._in_domain(block, self.boxes)
        if function.tied:
            curvature = self._curvature[index] / (1.0 if block.scale is None else block.scale**2)
            free &= np.ptp(curvature, axis=0) <= 1e-14 * curvature[0]
        return free

    def _first_claims(self, columns: Array) -> Array:
        """Marks the entries that are the first to name their variable, going group by group."""
        order = np.arange(columns.size).reshape(columns.shape[::-1]).T
        first = np.empty(self.n, int)
        first[columns.T.ravel()[::-1]] = np.arange(columns.size)[::-1]
        return first[columns] == order

    def _merge_into_norms(self, balls: Term) -> Term:
        """Merge balls with the norms on x that have the same centre, for a joint prox. Returns the other balls."""
        if not any(isinstance(norms.function, Norm2) for norms in self._on_x):
            return balls
        single = self._is_single_variable[balls.rows].all(axis=0)
        gain = np.ones(balls.rows.shape) if balls.gain is None else balls.gain
        round_ones = np.flatnonzero(single & (np.ptp(gain, axis=0) == 0))
        for number, norms in enumerate(self._on_x):
            if isinstance(norms.function, Norm2) and round_ones.size:
                candidates = balls.only(round_ones)
                match = norms.matching_groups(self._as_block(Term(Norm2(), candidates.rows, candidates.weight)), self.n)
                merged = np.flatnonzero(match >= 0)[np.unique(match[match >= 0], return_index=True)[1]]
                if merged.size == norms.weight.size:
                    radius = 1 / gain[0, round_ones[merged]]
                    self._on_x[number] = norms.replace(function=NormInBall(radius))
                    self.placed.append(PlacedTerm(candidates.only(merged), self._on_x[number], True))
                    return balls.only(~np.isin(np.arange(single.size), round_ones[merged]))
        return balls

    def _place_sublevels(self) -> None:
        summands = self.terms.summands
        if not summands:
            return
        rows = join([term.rows.T.ravel() for term in summands])
        owners = join([np.repeat(term.source, len(term.rows)) for term in summands])
        fits = np.ones(self.terms.offsets.size, bool)
        fits[owners[~self._is_single_variable[rows]]] = False
        entries = np.flatnonzero(fits[owners])
        entries = entries[np.argsort(owners[entries], kind="stable")]
        columns = self._column[rows[entries]]
        unavailable = (self._taken | self._boxed | (self._curvature > 0))[columns]
        fits[owners[entries[unavailable | ~self._first_claims(columns[None])[0]]]] = False
        for on_x in (True, False):
            fitting = [term.only(marks) for term in summands if np.count_nonzero(marks := fits[term.source] == on_x)]
            if fitting:
                self._add_sublevel(fitting, on_x)

    def _add_sublevel(self, terms: list[Summand], on_x: bool) -> None:
        sources = distinct([term.source for term in terms])
        blocks = [self._as_block(term) if on_x else self._block_on_new_rows(term) for term in terms]
        index = join([block.index.ravel() for block in blocks])
        starts = accumulate((block.index.size for block in blocks), initial=0)
        members = tuple(
            block.replace(index=np.arange(start, start + block.index.size).reshape(block.index.shape))
            for block, start in zip(blocks, starts)
        )
        owners = tuple(np.searchsorted(sources, term.source) for term in terms)
        sublevel = Sublevel(members, owners, -self.terms.offsets[sources])
        whole = Block(sublevel, index[:, None], np.ones(1))
        (self._on_x if on_x else self._on_z).append(whole)
        self.sublevels.append((sublevel, whole if on_x else whole.moved(self.n), sources))
        self.placed += [PlacedTerm(term, None, on_x) for term in terms]
        if on_x:
            self._taken[index] = True
            return
        for term in (term for term in terms if not term.function.smooth):  # Leave room for them in the composite form.
            self._reserved[self._column[term.rows[self._is_single_variable[term.rows]]]] = True

    def _place_chain(self, term: Term, alone: bool) -> bool:
        """Place a total variation of consecutive variables on x, and say whether that was done.

        It has a direct prox, which pays if it is long, or if it is the only term left and so is needed just once.
        """
        rows, linear = term.rows[0], self.terms.linear
        if not isinstance(term.function, Abs) or not (alone or rows.size > LONG_CHAIN):
            return False
        if (self._counts[rows] != 2).any() or self.terms.offsets[rows].any():
            return False
        left, second = self._column[rows], linear.indptr[rows] + 1
        span = np.arange(left.min(), left.max() + 2)
        chained = (linear.indices[second] == left + 1).all() and (linear.data[second] == -self._leading[rows]).all()
        if not chained or span[-1] >= self.n or (self._taken | self._boxed | self._reserved)[span].any():
            return False
        penalties = np.bincount(left - span[0], term.weight * np.abs(self._leading[rows]))
        typical = max(float(penalties.mean()), NEGLIGIBLE)
        self._on_x.append(Block(TotalVariation(penalties / typical), span[:, None], np.array([typical])))
        self._taken[span] = True
        self.placed.append(PlacedTerm(term, self._on_x[-1], True))
        return True

    def _in_order(self, term: Term) -> Term:
        """The term, if it is long with its groups sorted by variable, so that products read x from front to back."""
        first = self._column[term.rows[0]]
        return term.only(np.argsort(first, kind="stable")) if first.size > 5000 and first.max() < self.n else term

    def _split(self, term: Term) -> Block:
        self._on_z.append(self._block_on_new_rows(term))
        return self._on_z[-1]

    def _block_on_new_rows(self, term: Term) -> Block:
        return Block(term.function, self._add_rows(term, np.zeros(term.rows.size)), term.weight)

    def _add_rows(self, term: Term, curvature: Array) -> Array:
        self._rows.append(term.rows.ravel())
        self._gains.append(np.ones(term.rows.size) if term.gain is None else term.gain.ravel())
        self._row_curvature.append(curvature)
        self._height += term.rows.size
        return np.arange(self._height - term.rows.size, self._height).reshape(term.rows.shape)
