"""Substituting the tape's definitions into its rows, except where a new variable is cheaper than many copies."""

import numpy as np

from cvxpd.canon.copies import updated
from cvxpd.canon.reading.model import Model
from cvxpd.canon.reading.pieces import numbered
from cvxpd.canon.reading.tape import Kind, Triplets, joined_rows
from cvxpd.canon.shaping.indices import sums
from cvxpd.canon.shaping.rows import Rows, renumbered
from cvxpd.linalg.arrays import Array

#: Atoms that inequalities share are lifted if their copies would take this many rows. Fewer keep their simple sets.
COPIED_ROWS = 8
#: A sum is lifted if its copies would take this many entries, and fifty times what its equation does.
COPIED_ENTRIES = 20_000
#: If fewer than one row in so many uses a definition, only those rows are worked on. That keeps deep nesting linear.
FEW_USES = 2000


def substituted(model: Model) -> tuple[Model, Triplets, int, Array]:
    """Substitute the model's definitions.

    Returns the model with the constraints on any new variables, the entries of its rows with no defined column left,
    the number of rows, and each column's kind.
    """
    substitution = _Substitution(model)
    entries = substitution.run()
    return substitution.model, entries, substitution.height, substitution.kinds


class _Substitution:
    def __init__(self, model: Model) -> None:
        self.model, tape = model, model.tape
        self.kinds, self.height = tape.kinds(), tape.height
        # Only the defined columns get a row of definitions.
        self.defined = (self.kinds >= Kind.DEFINED).nonzero()[0]
        self.number = np.empty(tape.width, np.int32)
        self.number.fill(-1)
        self.number[self.defined] = numbered(0, self.defined.shape)
        rows, columns, values = tape.definitions()
        self.definitions = Rows.of(Triplets(self.number.take(rows), columns, values), self.defined.size, tape.width)
        #: Marks the inequalities, if there are any and the model has atoms.
        self.is_inequality: Array | None = None
        if tape.applications and model.inequalities:
            self.is_inequality = np.zeros(self.height, bool)
            self.is_inequality.put(joined_rows(model.inequalities), True)

    def run(self) -> Triplets:
        entries, final = self.model.tape.rows.triplets(), []
        if np.count_nonzero(entries.values) < entries.values.size:
            entries = entries.only(entries.values != 0)
        to_expand, to_keep = self._numberings()
        while (uses := renumbered(entries, to_expand)).rows.size:
            if lifted := self._lift_long_sums(entries, uses) or self._lift_atoms(entries, Kind.DEFINED_BY_ATOMS):
                entries, (to_expand, to_keep) = lifted, self._numberings()
                continue
            final.append(renumbered(entries, to_keep))
            entries = self._expanded(uses)
        entries = Triplets.joined([*final, entries])
        return self._lift_atoms(entries, Kind.ATOM) or entries

    def _numberings(self) -> tuple[Array, Array]:
        """For the columns that are still defined their definitions' rows, and for the others their own numbers."""
        to_expand, to_keep = self.number, numbered(0, self.kinds.shape)
        defined = self.kinds >= Kind.DEFINED
        if self.height > self.model.tape.height:  # Some have been lifted.
            to_expand = np.where(defined, np.resize(self.number, defined.size), -1).astype(np.int32)
        to_keep[defined] = -1
        return to_expand, to_keep

    def _expanded(self, uses: Triplets) -> Triplets:
        if uses.rows.size * FEW_USES > self.height:
            return self.definitions.terms(uses, self.height)
        rows, compact = np.unique(uses.rows, return_inverse=True)
        entries = self.definitions.terms(uses._replace(rows=compact), rows.size)
        return entries._replace(rows=rows[entries.rows])

    def _lift_long_sums(self, entries: Triplets, pending: Triplets) -> Triplets | None:
        """A long definition that many rows use, like the mean in x - mean(x), becomes a variable with an equation."""
        if pending.columns.size * self.definitions.nnz <= COPIED_ENTRIES:
            return None
        lengths = self.definitions.counts
        uses = np.bincount(pending.columns, minlength=lengths.size)
        affine = self.kinds[self.defined] == Kind.DEFINED
        shared = ((uses * lengths > 50 * (uses + lengths) + COPIED_ENTRIES) & affine).nonzero()[0]
        if not shared.size:
            return None
        columns, definitions = self.defined[shared], self.definitions[shared].triplets()
        self.kinds[columns] = Kind.VARIABLE
        rows = self._new_rows(shared.size, are_inequalities=False)
        ties = [definitions._replace(rows=rows[definitions.rows]), Triplets(rows, columns, -np.ones(shared.size))]
        return Triplets.joined([entries, *ties])

    def _lift_atoms(self, entries: Triplets, kind: int) -> Triplets | None:
        """Columns of this kind that many inequalities use, like the norm in x + norm(y) <= 0, get one bound each.

        A column with a positive weight in an inequality is convex, and one with a negative weight is concave. So
        sign * column <= t is a convex constraint, and t can take its place.
        """
        if self.is_inequality is None or (found := (self.kinds.take(entries.columns) == kind).nonzero()[0]).size < 2:
            return None
        found = found[self.is_inequality.take(entries.rows.take(found))]
        if found.size < 2:
            return None
        keys = 2 * entries.columns[found].astype(np.intp) + (entries.values[found] < 0)
        uses = np.bincount(keys)
        if not (shared := (uses > 1).nonzero()[0]).size:
            return None
        shared = shared[(uses[shared] - 1) * self._sizes(shared // 2, kind) >= COPIED_ROWS]
        if not shared.size:
            return None
        bounds = self.kinds.size + np.arange(shared.size)
        self.kinds = np.append(self.kinds, np.full(shared.size, Kind.VARIABLE, np.int8))
        lifted, columns, values = np.isin(keys, shared), entries.columns.copy(), entries.values.copy()
        found = found[lifted]
        columns[found], values[found] = bounds[np.searchsorted(shared, keys[lifted])], np.abs(values[found])
        self.model = updated(self.model, sharing=[*self.model.sharing, entries.rows[found]])
        rows = self._new_rows(shared.size, are_inequalities=True)
        ties = [Triplets(rows, shared // 2, 1.0 - 2 * (shared % 2)), Triplets(rows, bounds, -np.ones(rows.size))]
        return Triplets.joined([Triplets(entries.rows, columns, values), *ties])

    def _sizes(self, columns: Array, kind: int) -> Array:
        """At least how many rows a copy of each column would take."""
        sizes = (self.kinds[: self.number.size] == Kind.DEFINED_BY_ATOMS).astype(float)
        for application in self.model.tape.applications:
            sizes[application.columns] = len(application.rows)
        if kind == Kind.ATOM:
            return sizes[columns]
        definitions = self.definitions[self.number[columns]]
        return sums(definitions.row_numbers(), sizes[definitions.indices], columns.size)

    def _new_rows(self, count: int, are_inequalities: bool) -> Array:
        rows, self.height = np.arange(self.height, self.height + count), self.height + count
        if are_inequalities:
            self.model = updated(self.model, inequalities=[*self.model.inequalities, rows])
        else:
            self.model = updated(self.model, equations=[*self.model.equations, rows])
        if self.is_inequality is not None:
            self.is_inequality = np.append(self.is_inequality, np.full(count, are_inequalities))
        return rows
