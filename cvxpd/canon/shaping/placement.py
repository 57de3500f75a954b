"""The separability check: which terms can sit on the variables themselves, and which get rows of their own.

A term sits on x if each entry of its argument is one variable, and no earlier term has taken that variable. Any
other term h(Kx + c) is split: it moves to new coordinates z, tied to x by z = Kx + c.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cvxpd.canon.shaping.intervals import Intervals
from cvxpd.canon.shaping.sites import (
    Chain,
    OnRows,
    OnVariables,
    PlacedTerm,
    Placement,
    SublevelSet,
    completed_squares,
    scale_and_shift,
)
from cvxpd.canon.shaping.terms import UNIT, NormBalls, SquareBalls, Term, Terms
from cvxpd.functions.block import Block
from cvxpd.functions.losses import Abs, Square
from cvxpd.functions.norms import Ball, Norm2
from cvxpd.linalg.arrays import Array, join

T = TypeVar("T")
#: A term in a x + b goes on a row of its own if |a| is below this share of |b|. On x it would be off by 1e-16 b / a.
LEAST_COEFFICIENT = 1e-8
#: A total variation with more edges than this gets its direct prox even beside other terms.
LONG_CHAIN = 3000


class Numbers(NamedTuple):
    """What a placement's decisions look at."""

    terms: Terms
    boxes: Intervals
    n: int


def place(numbers: Numbers) -> Placement:
    return _Placer(numbers).placement


class _Placer:
    def __init__(self, numbers: Numbers) -> None:
        self.numbers, self.linear, self.n = numbers, numbers.terms.linear, numbers.n
        self.placement = placement = Placement(self.n)
        self._is_single_variable, self._boxed = self._decide(_single_variables), self._decide(_boxed_variables)
        self._taken, self._reserved = np.zeros(self.n, bool), np.zeros(self.n, bool)
        self._rows = [self._decide(_bounded_rows)]
        self._height = self._rows[0].size
        self._place_all(numbers.terms)
        placement.rows = np.concatenate(self._rows, axis=None, dtype=np.intp)
        for number, site in enumerate(placement.on_x + placement.on_z):
            site.number = number

    def _decide(self, test: Callable[..., T], *structure: Any) -> T:
        return self.placement.decisions.make(test, self.numbers, *structure)

    def _place_all(self, terms: Terms) -> None:
        """Place the terms, in the order of their claim on x.

        Domains and cones come first, so that they hold exactly. Smooth terms come last, since they lose least by being
        split.
        """
        objective = [term for term in map(self._without_constants, terms.objective) if term.groups]
        balls = [term for term in terms.sets if isinstance(term.function, Ball)]
        cones = [term for term in terms.sets if term not in balls]
        others = [term for term in objective if not isinstance(term.function, Square)]
        for term in objective:
            if term not in others:
                self._place_squares(term)
        left = [self._place_on_x(term) for term in [term for term in others if not term.function.finite] + cones]
        left += [self._place_on_x(term) for term in others if term.function.finite and not term.function.smooth]
        self._place_sublevels(terms)
        left += [self._place_on_x(self._merge_into_norms(term)) for term in balls]
        left += [self._place_on_x(term) for term in others if term.function.smooth]
        to_split = [term for term in left if term and term.groups]
        for term in map(self._in_order, to_split):
            if not self._place_chain(term, alone=len(to_split) == 1 and not self._height):
                self.placement.on_z.append(site := self._on_new_rows(term))
                self.placement.placed.append(PlacedTerm(term, site, False))

    def _without_constants(self, term: Term) -> Term:
        """The term without its groups that have no variable."""
        counts = self.linear.counts.take(term.rows)
        if np.count_nonzero(counts) == counts.size or not term.function.finite:
            return term
        constant = np.count_nonzero(counts, axis=0) == 0
        if constant.any():
            self.placement.constants.append(term.only(constant))
        return term.only(~constant)

    def _place_squares(self, term: Term) -> None:
        """Squares of single variables add up to f's diagonal quadratic. The others go on rows, as h's."""
        single, placement = self._is_single_variable.take(term.rows[0]), self.placement
        if count := np.count_nonzero(single):
            placement.squares = term.only(single)
            placement.placed.append(PlacedTerm(placement.squares, None, True))
        if count < term.groups:
            squares = term.only(~single)
            placement.row_squares = squares, self._add_rows(squares)
            placement.placed.append(PlacedTerm(squares, None, False))

    def _place_on_x(self, term: Term) -> Term | None:
        """Put on x the groups that fit there, and return any others."""
        if not np.count_nonzero(single := self._is_single_variable.take(term.rows)):
            return term
        columns = self.linear.leading(term.rows)[0]
        fits = single.all(axis=0) & ~self._taken.take(columns[0], mode="clip")
        if not np.count_nonzero(fits):
            return term
        candidates, index = term.only(fits), columns.compress(fits, axis=1)
        granted = self._free(candidates, index)
        granted[granted] = self._first_claims(index.compress(granted, axis=1)).all(axis=0)
        if not (count := np.count_nonzero(granted)):
            return term
        site = OnVariables(candidates.only(granted), index.compress(granted, axis=1))
        if count < candidates.groups and not term.function.is_set:  # Repeats of a group add their weight to it.
            match = self._decide(_matching_groups, site.term, candidates)
            granted = match >= 0
            site.repeats = candidates.only(granted), match[granted]
        site.uniform = term.function.tied and bool(self._curved()[site.index].any())
        self._taken[site.index] = True
        self.placement.on_x.append(site)
        self.placement.placed.append(PlacedTerm(placed := candidates.only(granted), site, True))
        if placed is term:
            return None
        fits[fits] = granted
        return term.only(~fits)

    def _free(self, term: Term, index: Array) -> Array:
        """Marks the groups whose prox would still be cheap, given what is on their variables already."""
        function = term.function
        unavailable = self._taken if function.elementwise else self._taken | self._boxed | self._reserved
        free = np.logical_not(unavailable.take(index).any(axis=0))
        if function.elementwise and not function.finite:
            free &= self._decide(_in_domain, term, index)
        if function.tied:
            free &= self._decide(_evenly_curved, term, index, self.placement.squares)
        return free

    def _curved(self) -> Array:
        """Marks the variables on which f has a quadratic part."""
        squares = self.placement.squares
        return np.zeros(self.n, bool) if squares is None else self._decide(_curved_variables, squares)

    def _first_claims(self, columns: Array) -> Array:
        """Marks the entries that are the first to name their variable, going group by group."""
        order, first = np.arange(columns.size), np.empty(self.n, int)
        first[columns.T.ravel()[::-1]] = order[::-1]
        return first.take(columns) == order.reshape(columns.shape[::-1]).T

    def _merge_into_norms(self, balls: Term) -> Term:
        """Merge balls with the norms on x that have the same centre, for a joint prox. Returns the other balls."""
        sites = [site for site in self.placement.on_x if isinstance(site, OnVariables) and site.balls is None]
        if not (sites := [site for site in sites if isinstance(site.term.function, Norm2)]):
            return balls
        round_ones = np.flatnonzero(self._is_single_variable[balls.rows].all(axis=0) & self._decide(_round, balls))
        if not round_ones.size:
            return balls
        candidates = balls.only(round_ones)
        as_norms = Term(Norm2(), candidates.rows, np.full(candidates.groups, UNIT))
        for norms in sites:
            match = self._decide(_matching_groups, norms.term, as_norms)
            merged = np.flatnonzero(match >= 0)[np.unique(match[match >= 0], return_index=True)[1]]
            if merged.size == norms.term.groups:
                norms.balls = candidates.only(merged)
                self.placement.placed.append(PlacedTerm(norms.balls, norms, True))
                return balls.only(~np.isin(np.arange(balls.groups), round_ones[merged]))
        return balls

    def _place_sublevels(self, terms: Terms) -> None:
        summands = terms.summands
        if not summands:
            return
        rows = join([term.rows.T.ravel() for term in summands])
        owners = join([term.source.repeat(len(term.rows)) for term in summands])
        fits = np.ones(self.linear.height, bool)
        fits[owners[~self._is_single_variable[rows]]] = False
        entries = fits[owners].nonzero()[0]
        entries = entries[owners[entries].argsort(kind="stable")]
        columns = self.linear.leading(rows[entries])[0]
        unavailable = (self._taken | self._boxed | self._curved())[columns]
        fits[owners[entries[unavailable | ~self._first_claims(columns[None])[0]]]] = False
        for on_x in (True, False):
            fitting = [term.only(marks) for term in summands if np.count_nonzero(marks := fits[term.source] == on_x)]
            if fitting:
                self._add_sublevel(fitting, on_x)

    def _add_sublevel(self, summands: list[Any], on_x: bool) -> None:
        placement, leading = self.placement, self.linear.leading
        site = SublevelSet(
            [OnVariables(term, leading(term.rows)[0]) if on_x else self._on_new_rows(term) for term in summands]
        )
        (placement.on_x if on_x else placement.on_z).append(site)
        placement.placed += [PlacedTerm(term, None, on_x) for term in summands]
        if on_x:
            self._taken[site.index] = True
            return
        for term in summands:
            if not term.function.smooth:  # Leave room for it in the composite form.
                self._reserved[leading(term.rows[self._is_single_variable[term.rows]])[0]] = True

    def _place_chain(self, term: Term, alone: bool) -> bool:
        """Place a total variation of consecutive variables on x, and say whether that was done.

        It has a direct prox, which pays if it is long, or if it is the only term left and so is needed just once.
        """
        rows, linear = term.rows[0], self.linear
        if not isinstance(term.function, Abs) or not (alone or rows.size > LONG_CHAIN):
            return False
        if (linear.counts[rows] != 2).any():
            return False
        left = linear.leading(rows)[0]
        span = np.arange(left.min(), left.max() + 2)
        if (linear.indices[linear.indptr[rows] + 1] != left + 1).any() or span[-1] >= self.n:
            return False
        if (self._taken | self._boxed | self._reserved)[span].any() or not self._decide(_are_differences, rows):
            return False
        self._taken[span] = True
        self.placement.on_x.append(site := Chain(term, span[:, None], left - span[0]))
        self.placement.placed.append(PlacedTerm(term, site, True))
        return True

    def _in_order(self, term: Term) -> Term:
        """The term, if it is long with its groups sorted by variable, so that products read x from front to back."""
        if term.groups <= 5000:
            return term
        first = self.linear.leading(term.rows[0])[0]
        return term.only(first.argsort(kind="stable")) if first.max() < self.n else term

    def _on_new_rows(self, term: Term) -> OnRows:
        span = self._add_rows(term)
        return OnRows(term, np.arange(span.start, span.stop).reshape(term.rows.shape))

    def _add_rows(self, term: Term) -> slice:
        span = slice(self._height, self._height + term.rows.size)
        self._rows.append(term.rows)
        self._height = span.stop
        if isinstance(term, (NormBalls, SquareBalls)):
            self.placement.with_gains.append((term, span))
        return span


def _as_block(terms: Terms, term: Term) -> Block:
    return Block(term.function, terms.linear.leading(term.rows)[0], term.weight(terms), *scale_and_shift(terms, term))


def _curvature(numbers: Numbers, squares: Term) -> Array:
    return completed_squares(numbers.terms, squares, numbers.n)[0]


# The decisions.


def _single_variables(numbers: Numbers) -> Array:
    """A prox on x recovers the variable from a x + b, which rounding prevents if a is tiny or b is huge beside it."""
    return numbers.terms.linear.picks(numbers.n, numbers.terms.offsets, LEAST_COEFFICIENT, 1e-100)


def _boxed_variables(numbers: Numbers) -> Array:
    return numbers.boxes.boxed


def _bounded_rows(numbers: Numbers) -> Array:
    return numbers.boxes.rows


def _curved_variables(numbers: Numbers, squares: Term) -> Array:
    return _curvature(numbers, squares) > 0


def _in_domain(numbers: Numbers, term: Term, index: Array) -> Array:
    """Marks the groups of an elementwise term in whose domain the bounds leave a point, if only its edge."""
    (lower, upper), (scale, shift) = numbers.boxes.bounds(0, numbers.n), scale_and_shift(numbers.terms, term)
    top = upper.take(index) if scale is None else np.maximum(scale * lower.take(index), scale * upper.take(index))
    return np.isfinite(term.function.value(np.minimum(top if shift is None else top + shift, 1)))


def _evenly_curved(numbers: Numbers, term: Term, index: Array, squares: Term | None) -> Array:
    """Marks the groups whose arguments all have the same curvature from f's quadratic part."""
    curvature = np.zeros(index.shape) if squares is None else _curvature(numbers, squares).take(index)
    if (scale := scale_and_shift(numbers.terms, term)[0]) is not None:
        curvature /= scale**2
    return curvature.max(axis=0) - curvature.min(axis=0) <= 1e-14 * curvature[0]


def _matching_groups(numbers: Numbers, term: Term, other: Term) -> Array:
    return _as_block(numbers.terms, term).matching_groups(_as_block(numbers.terms, other), numbers.n)


def _round(numbers: Numbers, balls: Term) -> Array:
    """Marks the balls whose gain is the same in each direction."""
    gain = balls.gain(numbers.terms)
    assert gain is not None
    return np.ptp(gain, axis=0) == 0


def _are_differences(numbers: Numbers, rows: Array) -> bool:
    """Whether these rows with two entries each are a (x[i] - x[j])."""
    linear, first = numbers.terms.linear, numbers.terms.linear.indptr[rows]
    return not numbers.terms.offsets[rows].any() and bool((linear.data[first + 1] == -linear.data[first]).all())
