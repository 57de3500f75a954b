"""Like atoms gathered into terms, and each inequality rewritten as the simplest equivalent constraint."""

from typing import TypeVar

import numpy as np

from cvxpd.canon.reading.affine import spread
from cvxpd.canon.reading.tape import joined_rows
from cvxpd.canon.shaping.indices import distinct
from cvxpd.canon.shaping.table import Table
from cvxpd.canon.shaping.terms import (
    DOMAIN_ONLY,
    FIRST_ATOM,
    UNIT,
    Derivation,
    NormBalls,
    NormCones,
    SquareBalls,
    Summand,
    Term,
    Terms,
)
from cvxpd.functions.base import Function
from cvxpd.functions.cones import PowerCone, SecondOrderCone
from cvxpd.functions.losses import Abs, Linear, Pos, Square
from cvxpd.functions.norms import Ball, Max, Norm2, NormInf
from cvxpd.linalg.arrays import Array

T = TypeVar("T", bound=Term)


class Catalogue:
    """The model's atoms by kind: all that apply one function to groups of one size."""

    def __init__(self, table: Table) -> None:
        by_kind: dict[tuple[Function, int], list] = {}
        for application in table.model.tape.applications:
            by_kind.setdefault((application.function, len(application.rows)), []).append(application)
        self.kinds: list[tuple[Function, Array]] = []
        #: For each atom column, its kind (-1 for a quadratic form) and its group within that kind.
        self.kind, self.group = np.zeros(table.atoms.width, int) - 1, np.zeros(table.atoms.width, int)
        for number, ((function, _), alike) in enumerate(by_kind.items()):
            columns = table.position.take(joined_rows([application.columns for application in alike])).astype(np.intp)
            self.kind[columns], self.group[columns] = number, np.arange(columns.size)
            self.kinds.append((function, _side_by_side([application.rows for application in alike])))

    def terms(self, cls: type[T], columns: Array, entries: Array, sources: Array | None = None) -> list[T]:
        """A term for each kind among these atom columns, whose weights are at these entries."""
        kinds, groups, terms = self.kind.take(columns), self.group.take(columns), []
        for number in np.bincount(kinds + 1)[1:].nonzero()[0].tolist():
            (function, rows), of_kind = self.kinds[number], kinds == number
            source = None if sources is None else sources[of_kind]
            terms.append(cls(function, rows.take(groups[of_kind], 1), entries[of_kind], source))
        return terms


def gather(table: Table, catalogue: Catalogue, offsets: Array) -> Terms:
    model, atoms, terms = table.model, table.atoms, Terms(table, offsets)
    classifier, inequalities = _Classifier(terms), joined_rows(model.inequalities)
    inequalities = inequalities[terms.decisions.make(_can_be_violated, terms, inequalities)]
    entries, positions = atoms.entries_of(inequalities)
    bounded = atoms.indices.take(entries)  # The atom columns in inequalities.
    linear = inequalities[atoms.counts.take(inequalities) == 0] if entries.size else inequalities
    classifier.add_rows(linear, linear)
    if entries.size:
        classifier.sort(catalogue.terms(Summand, bounded, entries + FIRST_ATOM, inequalities.take(positions)))
    classifier.finish(joined_rows(model.equations))
    terms.objective = _objective(table, catalogue, bounded)
    terms.sets = _cones(table) + terms.sets
    return terms


def _objective(table: Table, catalogue: Catalogue, bounded: Array) -> list[Term]:
    atoms, row = table.atoms, table.model.objective
    start, stop = atoms.indptr[row : row + 2].tolist()
    columns, entries = atoms.indices[start:stop], np.arange(FIRST_ATOM + start, FIRST_ATOM + stop)
    has_domain = [not function.finite for function, _ in catalogue.kinds]
    if any(has_domain):  # An atom restricts its argument to its domain even where its weight is zero.
        by_column = np.where(np.array([*has_domain, False]).take(catalogue.kind), DOMAIN_ONLY, -1)
        by_column[bounded], by_column[columns] = -1, entries
        columns = (by_column >= 0).nonzero()[0]
        entries = by_column.take(columns)
    return catalogue.terms(Term, columns, entries) if columns.size else []


def _cones(table: Table) -> list[Term]:
    by_kind: dict[tuple[type, int], list] = {}
    for membership in table.model.memberships:
        by_kind.setdefault((type(membership.cone), len(membership.rows)), []).append(membership)
    cones = []
    for alike in by_kind.values():
        cone, rows = alike[0].cone, _side_by_side([membership.rows for membership in alike])
        if isinstance(cone, PowerCone):
            cone = PowerCone(np.hstack([membership.cone.alpha for membership in alike]))
        cones.append(Term(cone, rows, np.full(rows.shape[1], UNIT)))
    return cones


class _Classifier:
    """Sorts inequalities into linear rows, balls, second-order cones and sublevel sets."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        #: For each row, how many atoms it has.
        self.count = terms.table.atoms.counts
        self._rows: list[Array] = []
        self._sources: list[Array] = []
        #: The pieces of the derivation, each with a line for each of its fields.
        self._derived: list[Array] = []
        self._derived_count = 0

    def add_rows(self, rows: Array, sources: Array) -> None:
        self._rows.append(rows)
        self._sources.append(sources if sources.shape == rows.shape else spread(sources, rows.shape))

    def derive(self, *parts: tuple[Array, int, Array | int, Array | int], with_offset: bool = True) -> Array:
        """New rows, each a sum of multiples of old ones. A part is `old`, `sign`, `top` and `bottom`."""
        first = parts[0][0]
        new = np.arange(self._derived_count, self._derived_count + first.size).reshape(first.shape)
        for part in parts:
            piece = np.empty((len(Derivation._fields), *first.shape), np.int32)
            piece[0], (piece[1], piece[2], piece[3], piece[4]), piece[5] = new, part, with_offset
            self._derived.append(piece.reshape(len(piece), -1))
        self._derived_count += new.size
        return new + self.count.size

    def sort(self, summands: list[Summand]) -> None:
        rest = [left for term in summands if (left := self._simplify(term)) and left.groups]
        if rest:
            self._sublevel(rest)

    def _simplify(self, term: Summand) -> Summand | None:
        """Take out the groups whose inequality has a simpler form, and return any others."""
        function, source, terms = term.function, term.source, self.terms
        taken = self.count.take(source) == 1
        if isinstance(function, (Abs, NormInf, Pos, Max)) and np.count_nonzero(taken):
            self._as_rows(term.only(taken))
        elif isinstance(function, Norm2) and np.count_nonzero(taken):
            alone = term.only(taken)
            fixed = terms.decisions.make(_has_positive_bound, terms, alone.source)
            if (balls := alone.only(fixed)).groups:
                terms.sets.append(NormBalls(Ball(), balls.rows, balls.entries, balls.source))
            if (cones := alone.only(~fixed)).groups:
                rows = np.concatenate([self.derive((cones.source[None], -1, UNIT, cones.entries)), cones.rows])
                terms.sets.append(NormCones(SecondOrderCone(), rows, cones.entries, cones.source))
        elif isinstance(function, Square):
            taken = np.bincount(source).take(source) == self.count.take(source)
            taken &= terms.decisions.make(_has_positive_bound, terms, source)
            self._squares_as_balls(term.only(taken))
        else:
            return term
        return None if np.count_nonzero(taken) == term.groups else term.only(~taken)

    def _as_rows(self, term: Summand) -> None:
        """An inequality in one abs, max, pos or infinity norm, as a linear inequality for each of its pieces."""
        for sign in (1, -1) if isinstance(term.function, (Abs, NormInf)) else (1,):
            self.add_rows(self.derive((term.rows, sign, term.entries, UNIT), (term.source, 1, UNIT, UNIT)), term.source)
        if isinstance(term.function, Pos):
            self.add_rows(term.source, term.source)

    def _squares_as_balls(self, term: Summand) -> None:
        sizes = self.count.take(term.source)
        for size in distinct([sizes]).tolist():
            of_size = term.only(sizes == size)  # The groups of one inequality are next to each other.
            rows, entries = of_size.rows.reshape(-1, size).T, of_size.entries.reshape(-1, size).T
            self.terms.sets.append(SquareBalls(Ball(), rows, entries, of_size.source[::size]))

    def _sublevel(self, summands: list[Summand]) -> None:
        """Make each inequality a sublevel set, with its affine part as one more summand.

        That part is added even if it is zero where the set could otherwise be empty, so that a projection always
        exists.
        """
        terms, sources = self.terms, distinct([term.source for term in summands])
        minima = [(term, _near_minimum(term)) for term in summands]
        with_affine_part = sources[~terms.decisions.make(_has_room, terms, sources, minima)]
        if with_affine_part.size:
            rows = self.derive((with_affine_part[None], 1, UNIT, UNIT), with_offset=False)
            summands.append(Summand(Linear(), rows, np.full(with_affine_part.size, UNIT), with_affine_part))
        terms.summands = summands

    def finish(self, equations: Array) -> None:
        terms = self.terms
        terms.rows = np.concatenate([equations, *self._rows], axis=None, dtype=np.int32)
        terms.sources = np.concatenate([equations, *self._sources], axis=None, dtype=np.int32)
        terms.equations = equations.size
        if self._derived:
            terms.add_derived_rows(Derivation(*_side_by_side(self._derived)), self._derived_count)


def _side_by_side(pieces: list[Array]) -> Array:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)


def _near_minimum(term: Term) -> float:
    """A value that the function takes, at or near its least."""
    if term.function.coercive:
        return 0.0
    origin = np.zeros((len(term.rows), 1))
    return float(term.function.value(term.function.prox(origin, origin + 1e6))[0])


def _bound(terms: Terms, inequalities: Array) -> Array:
    """The bound on the atoms of each inequality if that is a constant, and otherwise minus infinity."""
    return np.where(terms.table.linear.counts.take(inequalities), -np.inf, -terms.offsets.take(inequalities))


# The decisions.


def _can_be_violated(terms: Terms, inequalities: Array) -> Array:
    return terms.offsets.take(inequalities) > -np.inf


def _has_positive_bound(terms: Terms, inequalities: Array) -> Array:
    return _bound(terms, inequalities) > 0


def _has_room(terms: Terms, inequalities: Array, minima: list[tuple[Summand, float]]) -> Array:
    """Marks the inequalities whose bound is above the sum of their summands' least values."""
    least = np.zeros(terms.table.linear.height)
    for term, minimum in minima:
        least += np.bincount(term.source, term.weight(terms) * minimum, least.size)
    return _bound(terms, inequalities) > least.take(inequalities)
