"""All that a model asks, as terms on the table's rows. A term names its numbers, and `Terms` holds them."""

from typing import NamedTuple, Self

import numpy as np
from cvxpy import SolverError

from cvxpd.canon.copies import updated
from cvxpd.canon.reading.affine import spread
from cvxpd.canon.reading.tape import Triplets
from cvxpd.canon.shaping.following import Decisions
from cvxpd.canon.shaping.rows import Rows
from cvxpd.canon.shaping.table import Table
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.functions.base import Function
from cvxpd.functions.cones import PowerCone
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.entrywise import same

#: The places in `Terms.weights` of one, of a negligible weight, and of the first entry of the table's atoms.
UNIT, DOMAIN_ONLY, FIRST_ATOM = range(3)
CONSTANT_WEIGHTS = np.array([1.0, NEGLIGIBLE])


class Term:
    """The sum over groups of weight * function(gain * rows).

    `rows` are numbers of rows in the table, and `entries` places in `Terms.weights`. `source` has for each group the
    inequality that it came from.
    """

    def __init__(self, function: Function, rows: Array, entries: Array, source: Array | None = None) -> None:
        self.function, self.rows, self.entries, self.source = function, rows, entries, source
        self.groups = rows.shape[1]

    def weight(self, terms: "Terms") -> Array:
        return terms.weights.take(self.entries)

    def gain(self, terms: "Terms") -> Array | None:
        return None

    def only(self, groups: Array) -> Self:
        if groups.dtype == bool:
            groups = groups.nonzero()[0]
            if groups.size == self.groups:
                return self
        function = self.function
        if type(function) is PowerCone:
            function = PowerCone(function.alpha[:, groups])
        source = None if self.source is None else self.source.take(groups)
        return type(self)(function, self.rows.take(groups, -1), self.entries.take(groups, -1), source)


class Summand(Term):
    """A term on the left of inequalities, so that each group has a source."""

    source: Array


class Inequalities(Summand):
    """Inequalities as a ball or a cone for each. `entries` are the places of their atoms' weights."""

    def weight(self, terms: "Terms") -> Array:
        return np.ones(self.groups)

    def rate(self, terms: "Terms") -> Array:
        """The factor from each set's multiplier to its inequality's."""
        raise NotImplementedError


class NormBalls(Inequalities):
    """weight |r| <= bound, as |gain r| <= 1."""

    def gain(self, terms: "Terms") -> Array:
        return spread(terms.weights.take(self.entries) / -terms.offsets.take(self.source), self.rows.shape)

    def rate(self, terms: "Terms") -> Array:
        return -1 / terms.offsets.take(self.source)


class SquareBalls(Inequalities):
    """sum(weight r^2) <= bound, as |gain r| <= 1. There is a weight for each row."""

    def gain(self, terms: "Terms") -> Array:
        return np.sqrt(terms.weights.take(self.entries) / -terms.offsets.take(self.source))

    def rate(self, terms: "Terms") -> Array:
        return -0.5 / terms.offsets.take(self.source)


class NormCones(Inequalities):
    """weight |r| + a <= 0 for an affine a, as (-a / weight, r) in the second-order cone."""

    def rate(self, terms: "Terms") -> Array:
        return 1 / terms.weights.take(self.entries)


class Derivation(NamedTuple):
    """Derived row `new` has sign * weights[top] / weights[bottom] times row `old`, and where marked of its offset."""

    new: Array
    old: Array
    sign: Array
    top: Array
    bottom: Array
    with_offset: Array


class Terms:
    """The terms, and their numbers: the `weights`, and the `linear` parts and `offsets` of the rows.

    The rows are the table's and some more that are derived from them. The objective's linear part is not kept up to
    date, so that `linear` stays the same object while only costs change.
    """

    def __init__(self, table: Table, offsets: Array) -> None:
        self.table, self.linear, self.weights = table, table.linear, _weights(table)
        self.offsets = self._table_offsets = offsets
        self.decisions = Decisions()
        self.objective: list[Term] = []
        self.sets: list[Term] = []
        #: Terms whose groups add up, source by source, to at most minus the source's offset.
        self.summands: list[Summand] = []
        #: Rows that are zero, as many as `equations`, and then rows that are at most zero.
        self.rows: Array
        self.equations = 0
        #: For each of those, the row whose multiplier its own adds to.
        self.sources: Array
        self._derivation: Derivation | None = None

    @property
    def is_equation(self) -> Array:
        return np.arange(self.rows.size) < self.equations

    def add_derived_rows(self, derivation: Derivation, count: int) -> None:
        self._derivation, self._derived_count = derivation, count
        self._derive(None)

    def on_table_rows(self, multipliers: Array) -> Array:
        """Multipliers of all the rows as those of the table's alone, to which the derived rows add theirs."""
        height = self.table.linear.height
        if self._derivation is None:
            return multipliers
        new, old = self._derivation[:2]
        return multipliers[:height] + np.bincount(old, self._factors * multipliers[height:].take(new), height)

    def refilled(self, table: Table, offsets: Array) -> "Terms | None":
        """The same terms with the numbers of this table, or None if it would give other terms."""
        if not table.has_pattern_of(self.table):
            return None
        new = updated(self, table=table)
        if table.atoms is not self.table.atoms:
            new.weights = _weights(table)
        if not same(offsets, self._table_offsets):
            new.offsets = new._table_offsets = offsets
        same_rows = table.linear.equals(self.table.linear, table.model.objective)
        if not same_rows:
            new.linear = table.linear
        elif new.weights is self.weights and new.offsets is self.offsets:
            return new
        if not self.decisions.hold_for(new):
            return None
        if self._derivation is not None:
            new._derive(self if same_rows else None)
        return new

    def _derive(self, alike: "Terms | None") -> None:
        """Put the derived rows below the table's. `alike` are earlier terms whose table has the same rows."""
        assert self._derivation is not None
        new, old, sign, top, bottom, with_offset = self._derivation
        linear, offsets, count = self.table.linear, self._table_offsets, self._derived_count
        if alike is None or alike.weights is not self.weights:
            self._factors: Array = sign * self.weights.take(top) / self.weights.take(bottom)
        if alike is None or not same(self._factors, alike._factors):
            self.linear = linear.above(linear.mixed(Triplets(new, old, self._factors), count))
            self._offset_map = Rows.of(Triplets(new, old, self._factors * with_offset), count, offsets.size)
        self.offsets = np.concatenate([offsets, self._offset_map @ offsets])


def _weights(table: Table) -> Array:
    if np.count_nonzero(table.atoms.data < 0):
        raise SolverError("A convex atom has a negative weight, so the problem is not convex as written.")
    return np.concatenate([CONSTANT_WEIGHTS, table.atoms.data])
