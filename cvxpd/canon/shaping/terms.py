"""Like atoms gathered into terms, and each inequality rewritten as the simplest equivalent constraint."""

from collections.abc import Iterator
from copy import copy
from typing import Self

import numpy as np
from cvxpy import SolverError

from cvxpd.canon.reading.affine import spread
from cvxpd.canon.reading.tape import Triplets, joined_rows
from cvxpd.canon.shaping.rows import Rows, distinct, sums
from cvxpd.canon.shaping.table import Table
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.functions.base import Function
from cvxpd.functions.cones import PowerCone, SecondOrderCone
from cvxpd.functions.losses import Abs, Linear, Pos, Square
from cvxpd.functions.norms import Ball, Max, Norm2, NormInf
from cvxpd.linalg.arrays import Array, join


class Term:
    """The sum over groups of weight * function(gain * rows), where `rows` are numbers of rows in the table."""

    def __init__(
        self,
        function: Function,
        rows: Array,
        weight: Array,
        gain: Array | None = None,
        source: Array | None = None,
        rate: Array | None = None,
    ) -> None:
        self.function, self.rows, self.weight, self.gain = function, rows, weight, gain
        #: For each group, the inequality that it came from, and the factor from its multiplier to that one's.
        self.source, self.rate = source, rate

    def only(self, groups: Array) -> Self:
        if groups.dtype == bool:
            if np.count_nonzero(groups) == groups.size:
                return self
            groups = groups.nonzero()[0]
        function = self.function
        if type(function) is PowerCone:
            function = PowerCone(function.alpha[:, groups])
        arrays = {
            name: array.take(groups, axis=-1) for name, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        return type(self)(function, **arrays)


class Summand(Term):
    """A term on the left of inequalities, so that each group has a source."""

    source: Array


class Terms:
    """All that a model asks, as functions of the table's rows and of some more that are derived from them."""

    def __init__(self, linear: Rows, offsets: Array) -> None:
        self.linear, self.offsets = linear, offsets
        self.objective: list[Term] = []
        self.sets: list[Term] = []
        #: Terms whose groups add up, source by source, to at most minus the source's offset.
        self.summands: list[Summand] = []
        #: Rows that are at most zero, or zero where marked, and the rows whose multipliers theirs add to.
        self.rows, self.is_equation, self.sources = np.zeros(0, int), np.zeros(0, bool), np.zeros(0, int)
        #: The matrix that takes the table's offsets to those of the derived rows, if there are any.
        self.derivation: Triplets | None = None

    def with_offsets(self, offsets: Array) -> "Terms":
        """With these offsets for the table's rows."""
        terms = copy(self)
        terms.offsets = offsets
        if self.derivation is not None:
            new, old, factors = self.derivation
            derived = sums(new, factors * offsets[old], self.linear.shape[0] - offsets.size)
            terms.offsets = np.concatenate([offsets, derived])
        return terms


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
            self.kinds.append((function, np.concatenate([application.rows for application in alike], axis=1)))

    def terms(self, columns: Array, weights: Array) -> list[Term]:
        return [Term(function, rows, weights[of_kind]) for function, rows, of_kind in self._by_kind(columns)]

    def summands(self, columns: Array, weights: Array, sources: Array) -> list[Summand]:
        found = self._by_kind(columns)
        return [Summand(function, rows, weights[of_kind], source=sources[of_kind]) for function, rows, of_kind in found]

    def _by_kind(self, columns: Array) -> Iterator[tuple[Function, Array, Array]]:
        """For each kind among these atom columns: its function, its groups' rows, and marks on its columns."""
        kinds = self.kind[columns]
        for number in np.bincount(kinds + 1)[1:].nonzero()[0]:
            (function, rows), of_kind = self.kinds[number], kinds == number
            yield function, rows.take(self.group[columns[of_kind]], axis=1), of_kind


def gather(table: Table, catalogue: Catalogue, offsets: Array) -> Terms:
    model, atoms = table.model, table.atoms
    if (atoms.data < 0).any():
        raise SolverError("A convex atom has a negative weight, so the problem is not convex as written.")
    inequalities, equations = joined_rows(model.inequalities), joined_rows(model.equations)
    inequalities = inequalities[offsets[inequalities] > -np.inf]
    nonlinear = atoms.counts[inequalities] > 0
    classifier = _Classifier(table, offsets)
    classifier.add_rows(inequalities[~nonlinear], inequalities[~nonlinear])

    weights = atoms.row(model.objective)
    unused = weights == 0
    if nonlinear.any():
        entries = atoms[inequalities[nonlinear]]
        unused[entries.indices] = False
        classifier.sort(
            catalogue.summands(entries.indices, entries.data, inequalities[nonlinear][entries.row_numbers()])
        )
    # An atom restricts its argument to its domain even where its weight is zero.
    has_domain = np.array([not function.finite for function, _ in catalogue.kinds] + [False])
    weights[unused & has_domain[catalogue.kind]] = NEGLIGIBLE
    columns = weights.nonzero()[0]

    terms = classifier.finish(equations)
    terms.objective = catalogue.terms(columns, weights[columns])
    terms.sets = _cones(table) + terms.sets
    return terms


def _cones(table: Table) -> list[Term]:
    by_kind: dict[tuple[type, int], list] = {}
    for membership in table.model.memberships:
        by_kind.setdefault((type(membership.cone), len(membership.rows)), []).append(membership)
    cones = []
    for alike in by_kind.values():
        cone, rows = alike[0].cone, np.concatenate([membership.rows for membership in alike], axis=1)
        if isinstance(cone, PowerCone):
            cone = PowerCone(np.hstack([membership.cone.alpha for membership in alike]))
        cones.append(Term(cone, rows, np.ones(rows.shape[1])))
    return cones


class _Classifier:
    """Sorts inequalities into linear rows, balls, second-order cones and sublevel sets."""

    def __init__(self, table: Table, offsets: Array) -> None:
        self.offsets = offsets
        #: For each row, how many atoms it has, and their bound if that is a constant.
        self.count = table.atoms.counts
        self.bound = np.where(table.linear.counts == 0, -offsets, -np.inf)
        self.terms = Terms(table.linear, offsets)
        self._rows: list[Array] = []
        self._sources: list[Array] = []
        #: The weights of the derived rows, and whether they apply to the offsets too.
        self._derived: list[tuple[Triplets, bool]] = []
        self._height = offsets.size

    def add_rows(self, rows: Array, sources: Array) -> None:
        self._rows.append(rows.ravel())
        self._sources.append(spread(sources, rows.shape).ravel())

    def derive(self, *parts: tuple[Array, Array | float], constant: bool = True) -> Array:
        """New rows, each a sum of multiples of old ones."""
        shape = parts[0][0].shape
        new = np.arange(self._height, self._height + parts[0][0].size)
        for rows, factor in parts:
            weights = spread(rows, shape).ravel(), spread(np.asarray(factor, float), shape).ravel()
            self._derived.append((Triplets(new - self.offsets.size, *weights), constant))
        self._height += new.size
        return new.reshape(shape)

    def sort(self, terms: list[Summand]) -> None:
        rest = [left for term in terms if (left := self._simplify(term)).weight.size]
        if rest:
            self._sublevel(rest)

    def _simplify(self, term: Summand) -> Summand:
        """Take out the groups whose inequality has a simpler form, and return the others."""
        function, source = term.function, term.source
        taken = self.count[source] == 1
        if isinstance(function, Abs | NormInf | Pos | Max) and taken.any():
            self._as_rows(term.only(taken))
        elif isinstance(function, Norm2) and taken.any():
            fixed = self.bound[source] > 0
            self._norm_as_ball(term.only(taken & fixed))
            self._as_cone(term.only(taken & ~fixed))
        elif isinstance(function, Square):
            taken = (np.bincount(source)[source] == self.count[source]) & (self.bound[source] > 0)
            self._squares_as_balls(term.only(taken))
        else:
            return term
        return term.only(~taken)

    def _as_rows(self, term: Summand) -> None:
        """An inequality in one abs, max, pos or infinity norm, as a linear inequality for each of its pieces."""
        for sign in (1, -1) if isinstance(term.function, Abs | NormInf) else (1,):
            self.add_rows(self.derive((term.rows, sign * term.weight), (term.source, 1.0)), term.source)
        if isinstance(term.function, Pos):
            self.add_rows(term.source, term.source)

    def _norm_as_ball(self, term: Summand) -> None:
        """weight |r| <= bound, as |gain r| <= 1."""
        if term.weight.size:
            bound = self.bound[term.source]
            gain = np.broadcast_to(term.weight / bound, term.rows.shape)
            self.terms.sets.append(Term(Ball(), term.rows, np.ones(bound.size), gain, term.source, 1 / bound))

    def _as_cone(self, term: Summand) -> None:
        """weight |r| + a <= 0 for an affine a, as (-a / weight, r) in the second-order cone."""
        if term.weight.size:
            rows = np.vstack([self.derive((term.source, -1 / term.weight)), term.rows])
            ones = np.ones(term.weight.size)
            self.terms.sets.append(Term(SecondOrderCone(), rows, ones, None, term.source, 1 / term.weight))

    def _squares_as_balls(self, term: Summand) -> None:
        """sum(weight r^2) <= bound, as |gain r| <= 1."""
        sizes = self.count[term.source]
        for size in distinct([sizes]):
            of_size = term.only(sizes == size)  # The groups of one inequality are next to each other.
            source = of_size.source[::size]
            bound = self.bound[source]
            rows, gain = of_size.rows.reshape(-1, size).T, np.sqrt(of_size.weight.reshape(-1, size).T / bound)
            self.terms.sets.append(Term(Ball(), rows, np.ones(bound.size), gain, source, 0.5 / bound))

    def _sublevel(self, terms: list[Summand]) -> None:
        """Make each inequality a sublevel set, with its affine part as one more summand.

        That part is added even if it is zero where the set could otherwise be empty, so that a projection always
        exists.
        """
        least = np.zeros(self.offsets.size)
        for term in terms:
            least += np.bincount(term.source, term.weight * _near_minimum(term), least.size)
        sources = distinct([term.source for term in terms])
        with_affine_part = sources[~(self.bound[sources] > least[sources])]
        if with_affine_part.size:
            rows = self.derive((with_affine_part[None], 1.0), constant=False)
            terms.append(Summand(Linear(), rows, np.ones(with_affine_part.size), source=with_affine_part))
        self.terms.summands = terms

    def finish(self, equations: Array) -> Terms:
        terms = self.terms
        terms.rows = np.concatenate([equations, *self._rows])
        terms.sources = np.concatenate([equations, *self._sources])
        terms.is_equation = np.arange(terms.rows.size) < equations.size
        if not self._derived:
            return terms
        pieces, with_offsets = zip(*self._derived)
        weights = Triplets.joined(list(pieces))
        terms.linear = terms.linear.above(terms.linear.mixed(weights, self._height - self.offsets.size))
        constant = np.array(with_offsets).repeat([piece.rows.size for piece in pieces])
        terms.derivation = weights.only(constant)
        return terms.with_offsets(self.offsets)


def _near_minimum(term: Term) -> float:
    """A value that the function takes, at or near its least."""
    if term.function.coercive:
        return 0.0
    origin = np.zeros((len(term.rows), 1))
    return float(term.function.value(term.function.prox(origin, origin + 1e6))[0])
