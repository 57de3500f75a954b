"""Linear constraints as intervals: for a variable where a row has one entry, and otherwise for the row itself.

Rows that are multiples of each other, such as the two sides of a range, share one interval. Those that
set the same bound share its multiplier equally.
"""

from typing import NamedTuple

import numpy as np

from cvxpd.canon.reading.tape import Triplets
from cvxpd.canon.shaping.rows import Rows
from cvxpd.canon.shaping.terms import Terms
from cvxpd.linalg.arrays import Array

#: Bounds that differ by no more than this share of their size are the same but for rounding.
TIE = 1e-12


class Sides(NamedTuple):
    """The constraints that set the bounds of one side: factor * u[target] + constant <= 0 is a part of `source`."""

    target: Array
    factor: Array
    source: Array
    #: Each one's share of the bound's multiplier.
    share: Array


class Intervals(NamedTuple):
    """Bounds on the n variables and then on `rows`, less their offsets."""

    rows: Array
    lower: Array
    upper: Array
    below: Sides
    above: Sides


def intervals(terms: Terms, n: int, domains: Array) -> Intervals:
    linear, counts = terms.linear, terms.linear.counts
    # A domain is worth imposing only as a bound. It has no multiplier that anyone asks for.
    domains = domains[counts[domains] == 1]
    domains = domains[linear.indices[linear.indptr[domains]] < n]
    rows, source = np.concatenate([terms.rows, domains]), np.concatenate([terms.sources, domains])
    equation = np.concatenate([terms.is_equation, np.zeros(domains.size, bool)])
    offset = terms.offsets[rows]
    needed = np.where(counts[rows] == 0, (offset > 0) | (equation & (offset != 0)), offset > -np.inf)
    rows, source, equation, offset = rows[needed], source[needed], equation[needed], offset[needed]

    first = np.minimum(linear.indptr[rows], max(linear.nnz - 1, 0))
    filled = counts[rows] > 0
    column = linear.indices[first] if linear.nnz else np.zeros(rows.size, int)
    lead = np.where(filled, linear.data[first], 1.0) if linear.nnz else np.ones(rows.size)
    on_x = (counts[rows] == 1) & (column < n)
    in_domain = np.zeros(max(linear.shape[1], 1), bool)
    in_domain[linear.indices[linear.indptr[domains]]] = True
    delicate = ~equation & in_domain[column]
    twin = np.arange(rows.size)
    others = np.flatnonzero(~on_x & filled)
    twin[others] = others[_first_multiple(linear, rows[others], lead[others])]

    while True:
        leaders = ~on_x & (twin == np.arange(rows.size))
        target = np.where(on_x, column, n + np.cumsum(leaders)[twin] - 1)
        factor = np.where(on_x, lead, lead / lead[twin])
        limit = _limits(factor, offset, inward=delicate & on_x)
        caps, floors = equation | (factor > 0), equation | (factor < 0)
        lower, upper = np.full(n + leaders.sum(), -np.inf), np.full(n + leaders.sum(), np.inf)
        np.maximum.at(lower, target[floors], limit[floors])
        np.minimum.at(upper, target[caps], limit[caps])
        clash = (lower > upper)[target]
        if not clash.any():
            break
        # No box can be empty. Given a row each, these are shown infeasible like any others.
        on_x, twin = on_x & ~clash, np.where(clash, np.arange(rows.size), twin)

    stated = np.flatnonzero(needed) < terms.rows.size

    def sides(on_side: Array, bound: Array) -> Sides:
        own = np.flatnonzero(on_side & stated & (np.abs(limit - bound[target]) <= TIE * np.abs(limit)))
        return Sides(target[own], factor[own], source[own], 1 / np.bincount(target[own])[target[own]])

    return Intervals(rows[leaders], lower, upper, sides(floors, lower), sides(caps, upper))


def _limits(factor: Array, offset: Array, inward: Array) -> Array:
    """Where factor * u + offset is zero. If `inward`, rounded so that it is not above zero, as a domain needs."""
    limit = -offset / factor
    over = inward & (factor * limit + offset > 0)
    limit[over] = np.nextafter(limit[over], -np.inf * factor[over])
    return limit


def _first_multiple(linear: Rows, rows: Array, lead: Array) -> Array:
    """For each row the position of the first that it is a multiple of, found by a hash and then verified."""
    itself = np.arange(rows.size)
    if rows.size < 2:
        return itself
    hashes = (linear @ linear.probe())[rows] / lead
    ordered = np.sort(hashes)
    if not np.count_nonzero(ordered[1:] == ordered[:-1]):
        return itself
    _, firsts, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    twin = firsts[inverse]
    copies = np.flatnonzero(twin != itself)
    pairs, factors = rows[np.array([copies, twin[copies]])], [np.ones(copies.size), -lead[copies] / lead[twin[copies]]]
    differences = linear.mixed(
        Triplets(np.tile(np.arange(copies.size), 2), pairs.ravel(), np.ravel(factors)), copies.size
    )
    false = copies[differences.counts > 0]
    twin[false] = false
    return twin
