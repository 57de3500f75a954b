"""Like atoms gathered into terms, and each inequality turned into the simplest thing that says the same."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from cvxpy import SolverError

from cvxpd.canon.reading.tape import Triplets, joined_rows
from cvxpd.canon.shaping.rows import Rows
from cvxpd.canon.shaping.table import Table
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.functions.base import Function
from cvxpd.functions.cones import PowerCone, SecondOrderCone
from cvxpd.functions.losses import Abs, Linear, Pos, Square
from cvxpd.functions.norms import Ball, Max, Norm2, NormInf
from cvxpd.linalg.arrays import Array, join


@dataclass(frozen=True, eq=False)
class Term:
    """The sum over groups of weight * function(gain * rows), where `rows` are numbers of rows in the table."""

    function: Function
    rows: Array
    weight: Array
    gain: Array | None = None
    #: For each group, the inequality that it came from, and the factor from its multiplier to that one's.
    source: Array | None = None
    rate: Array | None = None

    def only(self, groups: Array) -> Self:
        if groups.dtype == bool and np.count_nonzero(groups) == groups.size:
            return self
        function, groups = self.function, np.flatnonzero(groups) if groups.dtype == bool else groups
        if isinstance(function, PowerCone):
            function = PowerCone(function.alpha[:, groups])
        arrays = {name: own.take(groups, axis=-1) for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        return type(self)(function, **arrays)


@dataclass(frozen=True, eq=False)
class Summand(Term):
    """A term on the left of inequalities, so that each group has a source."""

    source: Array = field(kw_only=True)


@dataclass
class Terms:
    """All that a model asks, as functions of the table's rows and of some more that are derived from them."""

    linear: Rows
    offsets: Array
    objective: list[Term] = field(default_factory=list)
    sets: list[Term] = field(default_factory=list)
    #: Terms whose groups add up, source by source, to at most `bounds[source]`.
    summands: list[Summand] = field(default_factory=list)
    bounds: Array = field(default_factory=lambda: np.zeros(0))
    #: Rows that are at most zero, or zero where marked, and the rows whose multipliers theirs add to.
    rows: Array = field(default_factory=lambda: np.zeros(0, int))
    is_equation: Array = field(default_factory=lambda: np.zeros(0, bool))
    sources: Array = field(default_factory=lambda: np.zeros(0, int))


class Catalogue:
    """The model's atoms by kind: all that apply one function to groups of one size."""

    def __init__(self, table: Table) -> None:
        by_kind: dict[tuple[Function, int], list] = {}
        for application in table.model.tape.applications:
            by_kind.setdefault((application.function, len(application.rows)), []).append(application)
        self.kinds: list[tuple[Function, Array]] = []
        #: For each atom column, its kind (-1 for a quadratic form) and its group within that kind.
        self.kind, self.group = np.full(table.atoms.shape[1], -1), np.zeros(table.atoms.shape[1], int)
        for number, ((function, _), alike) in enumerate(by_kind.items()):
            columns = table.position[join([application.columns for application in alike])]
            self.kind[columns], self.group[columns] = number, np.arange(columns.size)
            self.kinds.append((function, np.hstack([application.rows for application in alike])))

    def terms(self, columns: Array, weights: Array) -> list[Term]:
        return [Term(function, rows, weights[own]) for function, rows, own in self._by_kind(columns)]

    def summands(self, columns: Array, weights: Array, sources: Array) -> list[Summand]:
        found = self._by_kind(columns)
        return [Summand(function, rows, weights[own], source=sources[own]) for function, rows, own in found]

    def _by_kind(self, columns: Array) -> Iterator[tuple[Function, Array, Array]]:
        """For each kind among these atom columns: its function, its groups' rows, and marks on its columns."""
        kinds = self.kind[columns]
        for number in np.flatnonzero(np.bincount(kinds + 1)[1:]):
            (function, rows), own = self.kinds[number], kinds == number
            yield function, rows.take(self.group[columns[own]], axis=1), own


def gather(table: Table, catalogue: Catalogue, offsets: Array) -> Terms:
    model, atoms = table.model, table.atoms
    if (atoms.data < 0).any():
        raise SolverError("A convex atom has a negative weight, so the problem is not convex as written.")
    inequalities, equations = joined_rows(model.inequalities), joined_rows(model.equations)
    inequalities = inequalities[offsets[inequalities] > -np.inf]
    curved = atoms.counts[inequalities] > 0
    sorter = _Sorter(table, offsets)
    sorter.add_rows(inequalities[~curved], inequalities[~curved])

    weights = atoms.row(model.objective)
    unused = weights == 0
    if curved.any():
        entries = atoms[inequalities[curved]]
        unused[entries.indices] = False
        sorter.sort(catalogue.summands(entries.indices, entries.data, inequalities[curved][entries.row_numbers()]))
    # An atom restricts its argument to its domain even where its weight is zero.
    restricting = np.array([not function.finite for function, _ in catalogue.kinds] + [False])
    weights[unused & restricting[catalogue.kind]] = NEGLIGIBLE
    columns = np.flatnonzero(weights)

    terms = sorter.finish(equations)
    terms.objective = catalogue.terms(columns, weights[columns])
    terms.sets = _cones(table) + terms.sets
    return terms


def _cones(table: Table) -> list[Term]:
    by_kind: dict[tuple[type, int], list] = {}
    for membership in table.model.memberships:
        by_kind.setdefault((type(membership.cone), len(membership.rows)), []).append(membership)
    cones = []
    for alike in by_kind.values():
        cone, rows = alike[0].cone, np.hstack([membership.rows for membership in alike])
        if isinstance(cone, PowerCone):
            cone = PowerCone(np.hstack([membership.cone.alpha for membership in alike]))
        cones.append(Term(cone, rows, np.ones(rows.shape[1])))
    return cones


class _Sorter:
    """Sorts inequalities into linear rows, balls, second-order cones and sublevel sets."""

    def __init__(self, table: Table, offsets: Array) -> None:
        self.offsets = offsets
        #: For each row, how many atoms it has, and their bound if that is a constant.
        self.count = table.atoms.counts
        self.level = np.where(table.linear.counts == 0, -offsets, -np.inf)
        self.terms = Terms(table.linear, offsets)
        self._rows: list[Array] = []
        self._sources: list[Array] = []
        self._derived: list[tuple[Array, Array, Array]] = []
        self._height = offsets.size
        self._constant: list[Array] = []

    def add_rows(self, rows: Array, sources: Array) -> None:
        self._rows.append(rows.ravel())
        self._sources.append(np.full(rows.shape, sources).ravel())

    def derive(self, *parts: tuple[Array, Array | float], constant: bool = True) -> Array:
        """New rows, each a sum of multiples of old ones."""
        shape = parts[0][0].shape
        new = np.arange(self._height, self._height + parts[0][0].size)
        self._height += new.size
        for rows, factor in parts:
            self._derived.append((new, np.full(shape, rows).ravel(), np.full(shape, factor).ravel()))
        self._constant.append(np.full(new.size, constant))
        return new.reshape(shape)

    def sort(self, terms: list[Summand]) -> None:
        rest = [left for term in terms if (left := self._simplify(term)).weight.size]
        if rest:
            self._sublevel(rest)

    def _simplify(self, term: Summand) -> Summand:
        """Take out the groups whose inequality has a simpler form, and return the others."""
        function, source = term.function, term.source
        taken = self.count[source] == 1
        if isinstance(function, Abs | NormInf | Pos | Max):
            self._as_rows(term.only(taken))
        elif isinstance(function, Norm2):
            fixed = self.level[source] > 0
            self._norm_as_ball(term.only(taken & fixed))
            self._as_cone(term.only(taken & ~fixed))
        elif isinstance(function, Square):
            taken = (np.bincount(source)[source] == self.count[source]) & (self.level[source] > 0)
            self._squares_as_balls(term.only(taken))
        else:
            return term
        return term.only(~taken)

    def _as_rows(self, term: Summand) -> None:
        for sign in (1, -1) if isinstance(term.function, Abs | NormInf) else (1,):
            self.add_rows(self.derive((term.rows, sign * term.weight), (term.source, 1.0)), term.source)
        if isinstance(term.function, Pos):
            self.add_rows(term.source, term.source)

    def _norm_as_ball(self, term: Summand) -> None:
        if term.weight.size:
            level = self.level[term.source]
            gain = np.broadcast_to(term.weight / level, term.rows.shape)
            self.terms.sets.append(Term(Ball(), term.rows, np.ones(level.size), gain, term.source, 1 / level))

    def _as_cone(self, term: Summand) -> None:
        if term.weight.size:
            rows = np.vstack([self.derive((term.source, -1 / term.weight)), term.rows])
            ones = np.ones(term.weight.size)
            self.terms.sets.append(Term(SecondOrderCone(), rows, ones, None, term.source, 1 / term.weight))

    def _squares_as_balls(self, term: Summand) -> None:
        sizes = self.count[term.source]
        for size in np.unique(sizes):
            own = term.only(sizes == size)  # The groups of one inequality are next to each other.
            source = own.source[::size]
            level = self.level[source]
            rows, gain = own.rows.reshape(-1, size).T, np.sqrt(own.weight.reshape(-1, size).T / level)
            self.terms.sets.append(Term(Ball(), rows, np.ones(level.size), gain, source, 0.5 / level))

    def _sublevel(self, terms: list[Summand]) -> None:
        """An inequality's affine part is one more summand. So is a zero, where the set could otherwise be empty."""
        least = np.zeros(self.offsets.size)
        for term in terms:
            least += np.bincount(term.source, term.weight * _near_minimum(term), least.size)
        sources = np.unique(join([term.source for term in terms]))
        sloped = sources[~(self.level[sources] > least[sources])]
        if sloped.size:
            rows = self.derive((sloped[None], 1.0), constant=False)
            terms.append(Summand(Linear(), rows, np.ones(sloped.size), source=sloped))
        self.terms.summands, self.terms.bounds = terms, -self.offsets

    def finish(self, equations: Array) -> Terms:
        terms = self.terms
        terms.rows, terms.sources = (
            np.concatenate([equations, *self._rows]),
            np.concatenate([equations, *self._sources]),
        )
        terms.is_equation = np.arange(terms.rows.size) < equations.size
        if self._height > self.offsets.size:
            new, old, factors = (np.concatenate(part) for part in zip(*self._derived))
            height, new = self._height - self.offsets.size, new - self.offsets.size
            terms.linear = terms.linear.above(terms.linear.mixed(Triplets(new, old, factors), height))
            offsets = np.bincount(new, factors * self.offsets[old], height)
            terms.offsets = np.concatenate([self.offsets, np.where(join(self._constant), offsets, 0.0)])
        return terms


def _near_minimum(term: Term) -> float:
    """A value that the function takes, at or near its least."""
    if term.function.coercive:
        return 0.0
    origin = np.zeros((len(term.rows), 1))
    return float(term.function.value(term.function.prox(origin, origin + 1e6))[0])
