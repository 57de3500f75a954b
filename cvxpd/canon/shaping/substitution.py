"""Substituting the tape's definitions into its rows, except where a new variable is cheaper than many copies."""

import numpy as np

from cvxpd.canon.reading.model import Model
from cvxpd.canon.reading.tape import Kind, Triplets, joined_rows
from cvxpd.linalg.arrays import Array

#: Atoms that inequalities share are lifted if their copies would take this many rows. Fewer keep their simple sets.
COPIED_ROWS = 8


def substituted(model: Model) -> tuple[list[Triplets], int, Array]:
    """The rows with no defined column left, in pieces, their number, and each column's kind.

    The model gains the constraints that tie any new variables to what they stand for.
    """
    substitution = _Substitution(model)
    return substitution.run(), substitution.height, substitution.kinds


class _Substitution:
    def __init__(self, model: Model) -> None:
        self.model, tape = model, model.tape
        self.kinds, self.height = tape.kinds(), tape.height
        # Only the defined columns get a row of definitions.
        self.defined = np.flatnonzero(self.kinds >= Kind.DEFINED.value)
        self.number = np.empty(tape.width, np.int32)
        self.number[self.defined] = np.arange(self.defined.size)
        own = tape.definitions.triplets()
        self.definitions = own._replace(rows=self.number[own.rows]).matrix(self.defined.size, tape.width)
        self.is_inequality = np.zeros(self.height, bool)
        self.is_inequality[joined_rows(model.inequalities)] = True

    def run(self) -> list[Triplets]:
        entries, final = self.model.tape.rows.triplets(), []
        while (pending := self.kinds[entries.columns] >= Kind.DEFINED.value).any():
            changed = self._lift_long_sums(entries, pending) or self._lift_atoms([entries], Kind.DEFINED_BY_ATOMS)
            if changed:
                entries = Triplets(*map(np.concatenate, zip(*changed)))
                continue
            final.append(entries.only(~pending))
            own = entries.only(pending)
            rows, compact = np.unique(own.rows, return_inverse=True)
            uses = Triplets(compact, self.number[own.columns], own.values).matrix(rows.size, self.defined.size)
            own = Triplets.of(uses @ self.definitions)
            entries = own._replace(rows=rows[own.rows])
        final.append(entries)
        return self._lift_atoms(final, Kind.ATOM) or final

    def _lift_long_sums(self, entries: Triplets, pending: Array) -> list[Triplets] | None:
        """A long definition that many rows use, like the mean in x - mean(x), becomes a variable with an equation."""
        lengths = np.diff(self.definitions.indptr)
        uses = np.bincount(self.number[entries.columns[pending]], minlength=lengths.size)
        affine = self.kinds[self.defined] == Kind.DEFINED
        shared = np.flatnonzero((uses * lengths > 50 * (uses + lengths) + 20_000) & affine)
        if not shared.size:
            return None
        columns, own = self.defined[shared], Triplets.of(self.definitions[shared])
        self.kinds[columns] = Kind.VARIABLE
        rows = self._new_rows(shared.size, are_inequalities=False)
        return [entries, own._replace(rows=rows[own.rows]), Triplets(rows, columns, -np.ones(shared.size))]

    def _lift_atoms(self, pieces: list[Triplets], kind: Kind) -> list[Triplets] | None:
        """Columns of this kind that many inequalities use, like the norm in x + norm(y) <= 0, get one bound each.

        A column with a positive weight in an inequality is convex, and one with a negative weight is concave. So
        sign * column <= t is a convex constraint, and t can take its place.
        """
        if not (self.model.tape.applications and self.model.inequalities):
            return None
        found = [np.flatnonzero(self.kinds[piece.columns] == kind.value) for piece in pieces]
        found = [own[self.is_inequality[piece.rows[own]]] for piece, own in zip(pieces, found)]
        keys = [2 * piece.columns[own].astype(np.intp) + (piece.values[own] < 0) for piece, own in zip(pieces, found)]
        uses = np.bincount(np.concatenate(keys))
        if not (shared := np.flatnonzero(uses > 1)).size:
            return None
        shared = shared[(uses[shared] - 1) * self._sizes(shared // 2, kind) >= COPIED_ROWS]
        if not shared.size:
            return None
        bounds = self.model.tape.columns(shared.shape, Kind.VARIABLE)
        self.kinds = np.append(self.kinds, np.full(shared.size, Kind.VARIABLE, np.int8))
        for piece, own, key in zip(pieces, found, keys):
            lifted = np.isin(key, shared)
            piece.columns[own[lifted]] = bounds[np.searchsorted(shared, key[lifted])]
            piece.values[own[lifted]] = np.abs(piece.values[own[lifted]])
            self.model.sharing.append(piece.rows[own[lifted]])
        rows = self._new_rows(shared.size, are_inequalities=True)
        return [
            *pieces,
            Triplets(rows, shared // 2, 1.0 - 2 * (shared % 2)),
            Triplets(rows, bounds, -np.ones(rows.size)),
        ]

    def _sizes(self, columns: Array, kind: Kind) -> Array:
        """At least how many rows a copy of each column would take."""
        sizes = (self.kinds[: self.number.size] == Kind.DEFINED_BY_ATOMS).astype(float)
        for application in self.model.tape.applications:
            sizes[application.columns] = len(application.rows)
        return sizes[columns] if kind == Kind.ATOM else (self.definitions[self.number[columns]] != 0) @ sizes

    def _new_rows(self, count: int, are_inequalities: bool) -> Array:
        rows, self.height = np.arange(self.height, self.height + count), self.height + count
        (self.model.inequalities if are_inequalities else self.model.equations).append(rows)
        self.is_inequality = np.append(self.is_inequality, np.full(count, are_inequalities))
        return rows
