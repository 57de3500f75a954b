"""Linear constraints as intervals: for a variable where a row has one entry, and otherwise for the row itself.

Rows that are multiples of each other, such as the two sides of a range, share one interval. Those that
set the same bound share its multiplier equally.
"""

from copy import copy

import numpy as np

from cvxpd.canon.shaping.rows import Rows, sums
from cvxpd.canon.shaping.terms import Terms
from cvxpd.linalg.arrays import Array

#: Bounds with at most this relative difference count as equal.
TIE = 1e-12


class Intervals:
    """Bounds `lower` and `upper` on u, which is the n variables and then `rows` less their offsets.

    Each constraint says that factor * u[target] + offset is at most zero, or zero if it is an equation.
    """

    def __init__(self, terms: Terms, n: int, domains: Array) -> None:
        linear = terms.linear
        self._given, self._given_equation = terms.rows, terms.is_equation
        #: The inequalities that bound a variable which is in some atom's domain, and so must be rounded inwards.
        self._at_domain_edge = np.zeros(0, int)
        if domains.size:  # A domain is worth imposing only as a bound. It has no multiplier that anyone asks for.
            domains = domains[linear.counts[domains] == 1]
            domains = domains[linear.indices[linear.indptr[domains]] < n]
            self._given = np.concatenate([terms.rows, domains])
            self._given_equation = np.concatenate([terms.is_equation, np.zeros(domains.size, bool)])
        counts = linear.counts[self._given]
        self._empty = (counts == 0).nonzero()[0]
        self._needed = self._can_be_violated(terms.offsets)
        needed = slice(None) if self._needed.all() else self._needed
        self._kept, equation, counts = self._given[needed], self._given_equation[needed], counts[needed]
        self._sources = terms.sources[self._needed[: terms.rows.size]]

        column, leading = linear.leading(self._kept)
        on_x = (counts == 1) & (column < n)
        if domains.size:
            in_domain = np.zeros(linear.shape[1], bool)
            in_domain[linear.leading(domains)[0]] = True
            self._at_domain_edge = (~equation & on_x & in_domain[column]).nonzero()[0]
        representative, others = np.arange(counts.size), (~on_x & (counts > 0)).nonzero()[0]
        representative[others] = others[_first_multiple(linear, self._kept[others], leading[others])]
        self._had_crossed_bounds = False
        while True:
            off_x = (~on_x).nonzero()[0]
            distinct_rows = off_x[representative[off_x] == off_x]
            self.rows, self._size = self._kept[distinct_rows], n + distinct_rows.size
            self._target, self._factor = column.astype(np.intp), leading.copy()
            self._target[distinct_rows] = np.arange(n, self._size)
            self._target[off_x] = self._target[representative[off_x]]
            self._factor[off_x] = leading[off_x] / leading[representative[off_x]]
            self._sets_upper, self._sets_lower = equation | (self._factor > 0), equation | (self._factor < 0)
            if not (crossed := self._set_bounds(terms.offsets)).any():
                break
            # An interval must not be empty. So crossed bounds get a row each, and the solver certifies infeasibility.
            self._had_crossed_bounds = True
            conflicting = crossed[self._target].nonzero()[0]
            on_x[conflicting], representative[conflicting] = False, conflicting
            self._at_domain_edge = self._at_domain_edge[on_x[self._at_domain_edge]]

    def with_offsets(self, offsets: Array) -> "Intervals | None":
        """The intervals for the same rows with other offsets. None if more than the bounds would change."""
        if np.array_equal(offsets[self._given], self._offsets):
            return self
        if self._had_crossed_bounds or (self._can_be_violated(offsets) != self._needed).any():
            return None
        moved = copy(self)
        return None if moved._set_bounds(offsets).any() else moved

    def multipliers(self, u: Array, normal: Array, height: int) -> Array:
        """For each of the table's rows, its share of a normal to the box at u."""
        u, normal = u[: self._size], normal[: self._size]
        on_bounds = np.where(u == np.where(normal < 0, self.lower, self.upper), normal, 0.0)
        active = on_bounds.take(self._target[: self._sources.size]).nonzero()[0]
        target = self._target[active]
        on_that_side = np.where(on_bounds[target] < 0, self._sets_lower[active], self._sets_upper[active])
        active = active[on_that_side & _tie(self._limit[active], u[target])]
        target = self._target[active]
        shares = on_bounds[target] / np.bincount(target)[target]
        return sums(self._sources[active], shares / self._factor[active], height)

    def setting_bounds_of(self, coordinates: Array) -> Array:
        """The table's rows that set a bound on one of these."""
        chosen = np.isin(self._target[: self._sources.size], coordinates).nonzero()[0]
        limit, target = self._limit[chosen], self._target[chosen]
        ties_lower, ties_upper = _tie(limit, self.lower[target]), _tie(limit, self.upper[target])
        return self._sources[chosen[(ties_lower & self._sets_lower[chosen]) | (ties_upper & self._sets_upper[chosen])]]

    def _can_be_violated(self, offsets: Array) -> Array:
        """Marks the constraints that some point fails."""
        offset = offsets[self._given]
        marks = offset > -np.inf
        if (empty := self._empty).size:
            marks[empty] = np.where(self._given_equation[empty], offset[empty] != 0, offset[empty] > 0)
        return marks

    def _set_bounds(self, offsets: Array) -> Array:
        """Set `lower` and `upper` from these offsets, and mark the coordinates where they cross."""
        self._offsets = offsets[self._given]
        offset, factor = offsets[self._kept], self._factor
        limit = self._limit = -offset / factor
        if (near := self._at_domain_edge).size:  # In a domain, rounding must not leave a row above zero.
            over = near[factor[near] * limit[near] + offset[near] > 0]
            limit[over] = np.nextafter(limit[over], -np.inf * factor[over])
        self.lower, self.upper = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        np.maximum.at(self.lower, self._target[self._sets_lower], limit[self._sets_lower])
        np.minimum.at(self.upper, self._target[self._sets_upper], limit[self._sets_upper])
        return self.lower > self.upper


def _tie(limit: Array, bound: Array) -> Array:
    return np.abs(limit - bound) <= TIE * np.abs(limit)


def _first_multiple(linear: Rows, rows: Array, leading: Array) -> Array:
    """For each row the position of the first that it is a multiple of, found by a hash and then verified."""
    representative = np.arange(rows.size)
    if rows.size < 2:
        return representative
    hashes = (linear @ linear.probe())[rows] / leading
    order = hashes.argsort()
    hashes = hashes[order]
    fresh = np.concatenate([[True], hashes[1:] != hashes[:-1]])
    if fresh.all():
        return representative
    first = np.minimum.reduceat(order, fresh.nonzero()[0])[fresh.cumsum() - 1]
    counts = linear.counts[rows]
    alike = (first != order) & (counts[first] == counts[order])
    copies, first = order[alike], first[alike]
    copy_rows, expected = linear[rows[copies]], linear[rows[first]].scaled(leading[copies] / leading[first])
    representative[copies] = first
    if (unequal := (copy_rows.indices != expected.indices) | (copy_rows.data != expected.data)).any():
        collided = copies[copy_rows.row_numbers()[unequal]]
        representative[collided] = collided
    return representative
