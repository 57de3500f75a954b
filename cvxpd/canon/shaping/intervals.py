"""Linear constraints as intervals: for a variable where a row has one entry, and otherwise for the row itself.

Rows that are multiples of each other, such as the two sides of a range, share one interval. Those that
set the same bound share its multiplier equally.
"""

from __future__ import annotations

from typing import Any

import cython
from cython.cimports import numpy as cnp
from cython.cimports.cvxpd.canon.comparison import Keys, bits_of, find_first_equal
from cython.cimports.cvxpd.canon.shaping.intervals import Limit, Limits
from cython.cimports.cvxpd.canon.shaping.rows import as_places, new_array, places
from cython.cimports.cvxpd.core.c import Marks, Size, Vector, Void, larger, smaller
from cython.cimports.cvxpd.core.storage import as_doubles, data, empty, index_data, mark_data
from cython.cimports.libc.math import INFINITY, fabs, nextafter

from cvxpd.canon.shaping.indices import probe
from cvxpd.canon.shaping.rows import Rows
from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array

cnp.import_array()

#: Bounds with at most this relative difference count as equal.
TIE = cython.declare(cython.double, 1e-12)
#: The `multiple_of` of a constraint on one variable, and the `source` of a domain.
ON_X = cython.declare(cython.int, -1)
NO_SOURCE = cython.declare(cython.int, -1)


class Intervals(Storage):
    """Bounds on u, which is the n variables and then `rows` less their offsets. `boxed` marks the bounded variables.

    `earlier` may be the intervals of the same rows with other offsets, which spares the search for multiples.
    """

    def __init__(self, terms: Any, n: Size, domains: Any, earlier: Intervals | None = None) -> None:
        linear: Rows = terms.linear
        height = linear.height
        if not 0 <= n <= linear.width:
            raise ValueError("The rows have fewer columns than there are variables.")
        rows, sources = as_places(terms.rows, height), as_places(terms.sources, height)
        domains = as_places(domains, height)
        offsets = data(terms.offsets, height)
        given: Size = min(len(rows), len(sources))
        room = self._keep(new_array((given + len(domains)) * cython.sizeof(Limit), cnp.NPY_UINT8))
        self.limits = cython.cast(Limits, cnp.PyArray_DATA(room))
        self.n, self.height, self.count, self.equations, self.in_domain = n, height, 0, 0, self.new_marks(n)
        equations: Size = terms.equations
        row, source = places(rows), places(sources)
        needed: cython.bint
        for k in range(given):
            # A constraint that no point fails is left out.
            if linear.starts[row[k]] < linear.starts[row[k] + 1]:
                needed = offsets[row[k]] > -INFINITY
            else:
                needed = offsets[row[k]] != 0 if k < equations else offsets[row[k]] > 0
            if needed:
                self._add(linear, row[k], source[k])
                self.equations += k < equations
        row = places(domains)
        for k in range(len(domains)):  # A domain is worth imposing only as a bound.
            if _is_on_x(linear, row[k], n):
                self.in_domain[linear.columns[linear.starts[row[k]]]] = True
                if offsets[row[k]] > -INFINITY:
                    self._add(linear, row[k], NO_SOURCE)
        if earlier is None or not self._inherit_multiples(earlier):
            self._find_multiples(linear)
        apart = self.new_marks(self.count)
        while not self._set_bounds(linear, offsets, apart):
            # An interval must not be empty. So crossed bounds get a row each, and the solver certifies infeasibility.
            for k in range(self.count):
                apart[k] |= self.lower[self.limits[k].target] > self.upper[self.limits[k].target]
        self.boxed = new_array(n, cnp.NPY_BOOL)
        boxed = mark_data(self.boxed, n)
        for k in range(n):
            boxed[k] = self.lower[k] > -INFINITY or self.upper[k] < INFINITY

    def _add(self, linear: Rows, row: Size, source: Size) -> Void:
        limit: Limits = self.limits + self.count
        limit.row, limit.source = row, source
        limit.multiple_of = ON_X if _is_on_x(linear, row, self.n) else self.count
        self.count += 1

    def _inherit_multiples(self, earlier: Intervals) -> cython.bint:
        if earlier.count != self.count:
            return False
        for k in range(self.count):
            old: Limits = earlier.limits + k
            if old.row != self.limits[k].row or (old.multiple_of == ON_X) != (self.limits[k].multiple_of == ON_X):
                return False
        for k in range(self.count):
            self.limits[k].multiple_of = earlier.limits[k].multiple_of
        return True

    def _find_multiples(self, linear: Rows) -> Void:
        """For each row the first that it is a multiple of, found by a hash and then verified."""
        arrays = [new_array(self.count, cnp.NPY_INTP), new_array(self.count, cnp.NPY_INTP), empty(self.count)]
        others, first = index_data(arrays[0], self.count), index_data(arrays[1], self.count)
        keys, vector = cython.cast(Keys, data(arrays[2], self.count)), probe(linear.width)
        probed = data(vector, linear.width)
        count: Size = 0
        for k in range(self.count):
            start, stop = linear.starts[self.limits[k].row], linear.starts[self.limits[k].row + 1]
            if self.limits[k].multiple_of != ON_X and start < stop:
                product = 0.0
                for entry in range(start, stop):
                    product += linear.values[entry] * probed[linear.columns[entry]]
                others[count], keys[count] = k, bits_of(product / linear.values[start])
                count += 1
        find_first_equal(keys, count, first)
        for k in range(count):
            if first[k] != k and _is_multiple(linear, self.limits[others[k]].row, self.limits[others[first[k]]].row):
                self.limits[others[k]].multiple_of = others[first[k]]

    def _set_bounds(self, linear: Rows, offsets: Vector, apart: Marks) -> cython.bint:
        """Set the bounds, with a row for each constraint that is marked. Says whether every interval has a point."""
        n: Size = self.n
        size: Size = n
        for k in range(self.count):
            size += apart[k] or self.limits[k].multiple_of == k
        self.rows = new_array(size - n, cnp.NPY_INTP)
        rows, self.lower, self.upper = index_data(self.rows, size - n), self.new_vector(size), self.new_vector(size)
        for k in range(size):
            self.lower[k], self.upper[k] = -INFINITY, INFINITY
        self.size = n
        meet: cython.bint = True
        for k in range(self.count):
            limit: Limits = self.limits + k
            offset, leading = offsets[limit.row], _leading(linear, limit.row)
            if apart[k] or limit.multiple_of == k:
                rows[self.size - n], limit.target, limit.factor = limit.row, self.size, 1.0
                self.size += 1
            elif limit.multiple_of == ON_X:
                limit.target, limit.factor = linear.columns[linear.starts[limit.row]], leading
            else:
                first: Limits = self.limits + limit.multiple_of
                limit.target, limit.factor = first.target, leading / _leading(linear, first.row)
            target, factor, equation = limit.target, limit.factor, k < self.equations
            limit.limit = -offset / factor
            if target < n and not equation and self.in_domain[target] and factor * limit.limit + offset > 0:
                # In a domain, rounding must not leave a row above zero.
                limit.limit = nextafter(limit.limit, -INFINITY * factor)
            limit.sets_lower, limit.sets_upper = equation or factor < 0, equation or factor > 0
            if limit.sets_lower:
                self.lower[target] = larger(self.lower[target], limit.limit)
            if limit.sets_upper:
                self.upper[target] = smaller(self.upper[target], limit.limit)
            meet = meet and not self.lower[target] > self.upper[target]
        return meet

    def bounds(self, start: Size, count: Size) -> tuple[Array, Array]:
        """The lower and upper bounds of so many coordinates of u. Those beyond its end have none."""
        lowers, uppers = empty(count), empty(count)
        lower, upper = data(lowers, count), data(uppers, count)
        for k in range(count):
            lower[k], upper[k] = -INFINITY, INFINITY
            if 0 <= start + k < self.size:
                lower[k], upper[k] = self.lower[start + k], self.upper[start + k]
        return lowers, uppers

    def add_multipliers(self, u: Any, normal: Any, multipliers: Any) -> None:
        """Add to each of the table's rows its share of a normal to the box at u."""
        u, normal = as_doubles(u[: self.size]), as_doubles(normal[: self.size])
        point, direction, shares = data(u, self.size), data(normal, self.size), data(multipliers, self.height)
        counts = new_array(self.size, cnp.NPY_INT32)
        sharing = places(counts)
        for k in range(self.count):
            sharing[self.limits[k].target] += _is_active(self, self.limits + k, point, direction)
        for k in range(self.count):
            limit: Limits = self.limits + k
            if _is_active(self, limit, point, direction):
                shares[limit.source] += direction[limit.target] / sharing[limit.target] / limit.factor

    def setting_bounds_of(self, coordinates: Any) -> Array:
        """The table's rows that set a bound on one of these."""
        marks, sources = new_array(self.size, cnp.NPY_BOOL), new_array(self.height, cnp.NPY_BOOL)
        marks[coordinates[coordinates < self.size]] = True
        chosen, sets_bound = mark_data(marks, self.size), mark_data(sources, self.height)
        for k in range(self.count):
            limit: Limits = self.limits + k
            if limit.source != NO_SOURCE and chosen[limit.target]:
                sets_bound[limit.source] |= limit.sets_lower and _tie(limit.limit, self.lower[limit.target])
                sets_bound[limit.source] |= limit.sets_upper and _tie(limit.limit, self.upper[limit.target])
        return sources.nonzero()[0]


@cython.cfunc
@cython.exceptval(check=False)
def _is_active(boxes: Intervals, limit: Limits, u: Vector, normal: Vector) -> cython.bint:
    """Whether the constraint sets the bound that u is at, on the side of the normal. A domain has no multiplier."""
    k = limit.target
    if limit.source == NO_SOURCE or normal[k] == 0 or not (limit.sets_lower if normal[k] < 0 else limit.sets_upper):
        return False
    return u[k] == (boxes.lower[k] if normal[k] < 0 else boxes.upper[k]) and _tie(limit.limit, u[k])


@cython.cfunc
@cython.exceptval(check=False)
def _tie(limit: float, bound: float) -> cython.bint:
    return fabs(limit - bound) <= TIE * fabs(limit)


@cython.cfunc
@cython.exceptval(check=False)
def _is_on_x(linear: Rows, row: Size, n: Size) -> cython.bint:
    return linear.starts[row + 1] == linear.starts[row] + 1 and linear.columns[linear.starts[row]] < n


@cython.cfunc
@cython.exceptval(check=False)
def _leading(linear: Rows, row: Size) -> float:
    return linear.values[linear.starts[row]] if linear.starts[row] < linear.starts[row + 1] else 1.0


@cython.cfunc
@cython.exceptval(check=False)
def _is_multiple(linear: Rows, row: Size, other: Size) -> cython.bint:
    start, shift = linear.starts[row], linear.starts[other] - linear.starts[row]
    if linear.starts[other + 1] - linear.starts[row + 1] != shift:
        return False
    ratio = linear.values[start] / linear.values[start + shift]
    for k in range(start, linear.starts[row + 1]):
        if linear.columns[k] != linear.columns[k + shift] or linear.values[k] != linear.values[k + shift] * ratio:
            return False
    return True
