"""Where each term sits, and how the terms' numbers become f, h and the rows of K from there."""

from collections.abc import Hashable
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cvxpd.canon.shaping.following import Decisions, Parts
from cvxpd.canon.shaping.indices import distinct
from cvxpd.canon.shaping.intervals import Intervals
from cvxpd.canon.shaping.table import unless_ones
from cvxpd.canon.shaping.terms import Term, Terms
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.functions.block import Block
from cvxpd.functions.norms import NormInBall
from cvxpd.functions.separable import Separable
from cvxpd.functions.sublevel import Sublevel
from cvxpd.functions.variation import TotalVariation
from cvxpd.linalg.arrays import Array, join


class Site:
    """The coordinates of x or z that become one block."""

    index: Array
    #: The block's number among those of f and then of h.
    number: int

    def block(self, terms: Terms, parts: Parts, name: Hashable) -> Block:
        raise NotImplementedError


class OnRows(Site):
    """A term on coordinates of z, whose rows of K have its gains in them."""

    def __init__(self, term: Term, index: Array) -> None:
        self.term, self.index = term, index

    def block(self, terms: Terms, parts: Parts, name: Hashable) -> Block:
        return parts.make(name, Block, self.term.function, self.index, self.term.weight(terms), None, None, False)


class OnVariables(Site):
    """A term whose rows each pick one variable."""

    def __init__(self, term: Term, index: Array) -> None:
        self.term, self.index, self.uniform = term, index, False
        #: A term whose groups are all among these, some more than once, and for each the group that it repeats.
        self.repeats: tuple[Term, Array] | None = None
        #: For norms, a ball with the same centre as each.
        self.balls: Term | None = None

    def block(self, terms: Terms, parts: Parts, name: Hashable) -> Block:
        term, function = self.term, self.term.function
        if self.repeats is None:
            weight = term.weight(terms)
        else:
            weight = np.bincount(self.repeats[1], self.repeats[0].weight(terms))
        if self.balls is not None and (gain := self.balls.gain(terms)) is not None:
            function = parts.make((name, NormInBall), NormInBall, 1 / gain[0])
        return parts.make(name, Block, function, self.index, weight, *scale_and_shift(terms, term), self.uniform)


class Chain(Site):
    """Absolute differences of consecutive variables, as one total variation. `links` numbers each difference."""

    def __init__(self, term: Term, index: Array, links: Array) -> None:
        self.term, self.index, self.links = term, index, links

    def block(self, terms: Terms, parts: Parts, name: Hashable) -> Block:
        slopes = np.abs(terms.linear.leading(self.term.rows[0])[1])
        penalties = np.bincount(self.links, self.term.weight(terms) * slopes)
        typical = max(float(penalties.mean()), NEGLIGIBLE)
        function = parts.make((name, TotalVariation), TotalVariation, penalties / typical)
        return parts.make(name, Block, function, self.index, np.array([typical]), None, None, False)


class SublevelSet(Site):
    """The inequalities `sources`, whose summands have these sites, as one set."""

    def __init__(self, summands: list[OnRows | OnVariables]) -> None:
        sources = [site.term.source for site in summands if site.term.source is not None]
        self.sources, self.index = distinct(sources), join([site.index.ravel() for site in summands])[:, None]
        self._owners = tuple(self.sources.searchsorted(source) for source in sources)
        starts = accumulate((site.index.size for site in summands), initial=0)
        self._members = [
            type(site)(site.term, np.arange(start, start + site.index.size).reshape(site.index.shape))
            for site, start in zip(summands, starts)
        ]

    def block(self, terms: Terms, parts: Parts, name: Hashable) -> Block:
        members = tuple([site.block(terms, parts, (name, number)) for number, site in enumerate(self._members)])
        function = parts.make((name, Sublevel), Sublevel, members, self._owners, -terms.offsets.take(self.sources))
        return parts.make(name, Block, function, self.index, np.ones(1), None, None, False)


class PlacedTerm(NamedTuple):
    """Where a term went. A square has no site, and nor has a summand of a sublevel set."""

    term: Term
    site: Site | None
    on_x: bool


class Placement:
    """Where all the terms sit. It holds none of their numbers."""

    def __init__(self, n: int) -> None:
        self.n, self.decisions = n, Decisions()
        self.placed: list[PlacedTerm] = []
        self.on_x: list[Site] = []
        self.on_z: list[Site] = []
        #: Terms with no variable in them.
        self.constants: list[Term] = []
        #: The squares of single variables, and those on rows with the z that they have.
        self.squares: Term | None = None
        self.row_squares: tuple[Term, slice] | None = None
        #: The table's row behind each z, and the terms with gains with the z that they have.
        self.rows: Array
        self.with_gains: list[tuple[Term, slice]] = []

    def gains(self, terms: Terms) -> Array | None:
        """The factor of each z's row, unless they are all one."""
        if not self.with_gains:
            return None
        gains = np.ones(self.rows.size)
        for term, span in self.with_gains:
            gains[span] = np.ravel(term.gain(terms))  # type: ignore[arg-type]
        return gains

    def function_of_x(self, cost: Array, terms: Terms, boxes: Intervals, parts: Parts) -> tuple[Separable, float]:
        """f, and the constant that the terms add to it."""
        constant, n = 0.0, self.n
        for term in self.constants:
            constant += term.weight(terms) @ term.function.value(terms.offsets.take(term.rows))
        if self.squares is None:
            curvature, centre = np.zeros(n), np.zeros(n)
        else:
            curvature, centre, rest = completed_squares(terms, self.squares, n)
            constant += rest
        blocks = tuple([site.block(terms, parts, ("f", number)) for number, site in enumerate(self.on_x)])
        return parts.make("f", Separable, cost, curvature, centre, *boxes.bounds(0, n), blocks), constant

    def function_of_z(self, terms: Terms, boxes: Intervals, parts: Parts) -> Separable:
        zeros, curvature = np.zeros(self.rows.size), np.zeros(self.rows.size)
        if self.row_squares is not None:
            term, span = self.row_squares
            curvature[span] = 2 * term.weight(terms)
        blocks = tuple([site.block(terms, parts, ("h", number)) for number, site in enumerate(self.on_z)])
        return parts.make("h", Separable, zeros, curvature, zeros, *boxes.bounds(self.n, zeros.size), blocks)


def scale_and_shift(terms: Terms, term: Term) -> tuple[Array | None, Array | None]:
    """Of a term whose rows each pick one variable. None stands for ones, or for zeros."""
    scale, shift = terms.linear.leading(term.rows)[1], terms.offsets.take(term.rows)
    if (gain := term.gain(terms)) is not None:
        scale, shift = gain * scale, gain * shift
    return unless_ones(scale), shift if np.count_nonzero(shift) else None


def completed_squares(terms: Terms, squares: Term, n: int) -> tuple[Array, Array, float]:
    """The curvature, centre and constant of squares of single variables."""
    return terms.linear.completed_squares(squares.rows, terms.offsets, squares.weight(terms), n)
