"""The table's entries as a function of the tape's factors, which depend on Parameters.

This records the substitution of definitions, for the rows that the factors reach, so that it can be replayed. Each
level of nesting is a gather, a product and a sum, with index arrays that do not depend on the values. Parameters may
multiply each other, as they do in a model that is not DPP, so the map need not be linear.
"""

from typing import NamedTuple

import numpy as np

from cvxpd.canon.reading.tape import Kind, Tape, Triplets
from cvxpd.canon.shaping.rows import Rows, pointers, sums
from cvxpd.linalg.arrays import Array

#: For each kind of column that is not defined, its part of the table: linear, atoms or known.
PARTS = np.array([0, 0, 1, 2], np.int32)
#: A record with more products than this would take too much memory, and would save little.
MOST_PRODUCTS = 5_000_000


class TooLarge(Exception):
    """The substitution is not worth recording."""


class Level(NamedTuple):
    """One round of substitution.

    The values add up by `group`. The `finished` sums go to the table, and sums[use] * definitions[by] are the next
    values.
    """

    group: Array
    size: int
    finished: Array
    use: Array
    by: Array


class ParameterMap:
    def __init__(self, tape: Tape, parts: list[Rows], position: Array) -> None:
        """`parts` are the table's linear, atoms and known, in which nothing has been lifted."""
        kinds, (rows, columns, values) = tape.kinds(), tape.rows.triplets()
        stated = tape.definitions()
        self._stated = np.flatnonzero((stated.values != 0) | tape.is_scaled())
        places, self._merging = _grouped(stated.rows[self._stated], stated.columns[self._stated], tape.width)
        numbers = np.arange(places[0].size)
        definitions = Rows(numbers, places[1], pointers(np.bincount(places[0], minlength=tape.width)), tape.width)

        reached = np.zeros(tape.height, bool)
        reached[rows[_depending(stated, tape.is_scaled(), tape.width)[columns]]] = True
        first = reached[rows] & (values != 0)
        self._first, self._levels = values[first], list[Level]()
        finished, work = [(rows[:0], columns[:0])], 0
        rows, columns = rows[first], columns[first]
        while rows.size:
            (rows, columns), group = _grouped(rows, columns, tape.width)
            pending = kinds[columns] >= Kind.DEFINED.value
            finished.append((rows[~pending], columns[~pending]))
            if (work := work + definitions.counts[columns[pending]].sum()) > MOST_PRODUCTS:
                raise TooLarge
            terms = definitions[columns[pending]]
            use = np.flatnonzero(pending).repeat(terms.counts)
            self._levels.append(Level(group, rows.size, np.flatnonzero(~pending), use, terms.data))
            rows, columns = rows[use], terms.indices

        rows, columns = map(np.concatenate, zip(*finished))
        part_of = PARTS[kinds[columns]]
        self._parts = [
            _Part(part, reached, np.flatnonzero(part_of == number), rows, position[columns])
            for number, part in enumerate(parts)
        ]

    def __call__(self, tape: Tape) -> list[Rows]:
        """The table's three parts for the values that this tape holds."""
        definitions = np.bincount(self._merging, tape.definitions().values[self._stated])
        values, finished = self._first, [self._first[:0]]
        for level in self._levels:
            totals = np.bincount(level.group, values, level.size)
            finished.append(totals[level.finished])
            values = totals[level.use] * definitions[level.by]
        values = np.concatenate(finished)
        return [part.filled(values) for part in self._parts]


class _Part:
    """One of the table's matrices, with a place for every entry that the factors can make."""

    def __init__(self, matrix: Rows, reached: Array, taken: Array, rows: Array, columns: Array) -> None:
        fixed, (height, width) = matrix.triplets().only(~reached.repeat(matrix.counts)), matrix.shape
        places, group = _grouped(np.append(fixed.rows, rows[taken]), np.append(fixed.columns, columns[taken]), width)
        data = sums(group[: fixed.rows.size], fixed.values, places[0].size)
        self._fixed = Rows(data, places[1], pointers(np.bincount(places[0], minlength=height)), width)
        self._taken, self._places = taken, group[fixed.rows.size :]

    def filled(self, values: Array) -> Rows:
        fixed = self._fixed
        if not self._taken.size:
            return fixed
        data = fixed.data + np.bincount(self._places, values[self._taken], fixed.nnz)
        return Rows(data, fixed.indices, fixed.indptr, fixed.shape[1]).only(data != 0)


def _grouped(rows: Array, columns: Array, width: int) -> tuple[tuple[Array, Array], Array]:
    """The distinct places in order, and each entry's number among them."""
    places, group = np.unique(rows * np.int64(width) + columns, return_inverse=True)
    return (places // max(width, 1), (places % max(width, 1)).astype(np.int32)), group


def _depending(definitions: Triplets, scaled: Array, width: int) -> Array:
    """Marks the columns with a factor in their definition, or in one that it uses."""
    marks, new = np.zeros(width, bool), definitions.rows[scaled]
    while new.size:
        marks[new] = True
        new = definitions.rows[marks[definitions.columns] & ~marks[definitions.rows]]
    return marks
