"""Linear constraints as intervals: for a variable where a row has one entry, and otherwise for the row itself.

Rows that are multiples of each other, such as the two sides of a range, share one interval. Those that
set the same bound share its multiplier equally.
"""

from copy import copy

import numpy as np

from cvxpd.canon.shaping.rows import Rows, sums
from cvxpd.canon.shaping.terms import Terms
from cvxpd.linalg.arrays import Array

#: Bounds that differ by no more than this share of their size are the same but for rounding.
TIE = 1e-12


class Intervals:
    """Bounds `lower` and `upper` on u, which is the n variables and then `rows` less their offsets.

    Each constraint says that factor * u[target] + offset is at most zero, or zero if it is an equation.
    """

    def __init__(self, terms: Terms, n: int, domains: Array) -> None:
        linear = terms.linear
        self._given, self._given_equation, self._inward = terms.rows, terms.is_equation, np.zeros(0, int)
        if domains.size:  # A domain is worth imposing only as a bound. It has no multiplier that anyone asks for.
            domains = domains[linear.counts[domains] == 1]
            domains = domains[linear.indices[linear.indptr[domains]] < n]
            self._given = np.concatenate([terms.rows, domains])
            self._given_equation = np.concatenate([terms.is_equation, np.zeros(domains.size, bool)])
        counts = linear.counts[self._given]
        self._empty = (counts == 0).nonzero()[0]
        self._needed = self._saying_something(terms.offsets)
        needed = slice(None) if self._needed.all() else self._needed
        self._kept, equation, counts = self._given[needed], self._given_equation[needed], counts[needed]
        self._sources = terms.sources[self._needed[: terms.rows.size]]

        column, lead = linear.leading(self._kept)
        on_x = (counts == 1) & (column < n)
        if domains.size:
            in_domain = np.zeros(linear.shape[1], bool)
            in_domain[linear.leading(domains)[0]] = True
            self._inward = (~equation & on_x & in_domain[column]).nonzero()[0]
        twin, others = np.arange(counts.size), (~on_x & (counts > 0)).nonzero()[0]
        twin[others] = others[_first_multiple(linear, self._kept[others], lead[others])]
        self._clashed = False
        while True:
            off_x = (~on_x).nonzero()[0]
            leaders = off_x[twin[off_x] == off_x]
            self.rows, self._size = self._kept[leaders], n + leaders.size
            self._target, self._factor = column.astype(np.intp), lead.copy()
            self._target[leaders] = np.arange(n, self._size)
            self._target[off_x], self._factor[off_x] = self._target[twin[off_x]], lead[off_x] / lead[twin[off_x]]
            self._caps, self._floors = equation | (self._factor > 0), equation | (self._factor < 0)
            if not (crossed := self._set_bounds(terms.offsets)).any():
                break
            # No box can be empty. Given a row each, these are shown infeasible like any others.
            clash, self._clashed = crossed[self._target].nonzero()[0], True
            on_x[clash], twin[clash] = False, clash
            self._inward = self._inward[on_x[self._inward]]

    def with_offsets(self, offsets: Array) -> "Intervals | None":
        """For the same rows with other offsets. None if those call for other intervals, and not just other bounds."""
        if np.array_equal(offsets[self._given], self._offsets):
            return self
        if self._clashed or (self._saying_something(offsets) != self._needed).any():
            return None
        moved = copy(self)
        return None if moved._set_bounds(offsets).any() else moved

    def multipliers(self, u: Array, normal: Array, height: int) -> Array:
        """For each of the table's rows, its share of a normal to the box at u."""
        u, normal = u[: self._size], normal[: self._size]
        pull = np.where(u == np.where(normal < 0, self.lower, self.upper), normal, 0.0)
        own = pull.take(self._target[: self._sources.size]).nonzero()[0]
        target = self._target[own]
        own = own[np.where(pull[target] < 0, self._floors[own], self._caps[own]) & _tie(self._limit[own], u[target])]
        target = self._target[own]
        return sums(self._sources[own], pull[target] / np.bincount(target)[target] / self._factor[own], height)

    def setting_bounds_of(self, coordinates: Array) -> Array:
        """The table's rows that set a bound on one of these."""
        own = np.isin(self._target[: self._sources.size], coordinates).nonzero()[0]
        limit, target = self._limit[own], self._target[own]
        floors, caps = _tie(limit, self.lower[target]), _tie(limit, self.upper[target])
        return self._sources[own[(floors & self._floors[own]) | (caps & self._caps[own])]]

    def _saying_something(self, offsets: Array) -> Array:
        """Marks the constraints that some point fails."""
        offset = offsets[self._given]
        marks = offset > -np.inf
        if (empty := self._empty).size:
            marks[empty] = np.where(self._given_equation[empty], offset[empty] != 0, offset[empty] > 0)
        return marks

    def _set_bounds(self, offsets: Array) -> Array:
        """Returns marks on the coordinates whose bounds cross."""
        self._offsets, offset, factor = offsets[self._given], offsets[self._kept], self._factor
        limit = self._limit = -offset / factor
        if (near := self._inward).size:  # In a domain, rounding must not leave a row above zero.
            over = near[factor[near] * limit[near] + offset[near] > 0]
            limit[over] = np.nextafter(limit[over], -np.inf * factor[over])
        self.lower, self.upper = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        np.maximum.at(self.lower, self._target[self._floors], limit[self._floors])
        np.minimum.at(self.upper, self._target[self._caps], limit[self._caps])
        return self.lower > self.upper


def _tie(limit: Array, bound: Array) -> Array:
    return np.abs(limit - bound) <= TIE * np.abs(limit)


def _first_multiple(linear: Rows, rows: Array, lead: Array) -> Array:
    """For each row the position of the first that it is a multiple of, found by a hash and then verified."""
    twin = np.arange(rows.size)
    if rows.size < 2:
        return twin
    hashes = (linear @ linear.probe())[rows] / lead
    order = hashes.argsort()
    hashes = hashes[order]
    fresh = np.concatenate([[True], hashes[1:] != hashes[:-1]])
    if fresh.all():
        return twin
    first, counts = np.minimum.reduceat(order, fresh.nonzero()[0])[fresh.cumsum() - 1], linear.counts[rows]
    alike = (first != order) & (counts[first] == counts[order])
    copies, first = order[alike], first[alike]
    own, other = linear[rows[copies]], linear[rows[first]].scaled(lead[copies] / lead[first])
    twin[copies] = first
    if (unequal := (own.indices != other.indices) | (own.data != other.data)).any():
        false = copies[own.row_numbers()[unequal]]
        twin[false] = false
    return twin
