"""The table's entries as a function of the tape's factors, which depend on Parameters.

This records the substitution of definitions, for the rows that the factors reach, so that it can be replayed. The
record is a list of steps memory[target] += memory[first] * memory[second], whose places do not depend on the values.
Parameters may multiply each other, as they do in a model that is not DPP, so the map need not be linear.
"""

import numpy as np

from cvxpd.canon.reading.tape import PARTS, Kind, Tape, Triplets
from cvxpd.canon.shaping.indices import sums
from cvxpd.canon.shaping.rows import Rows, add_products
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.validation import check_count

#: A record with more products than this would take too much memory, and would save little.
MOST_PRODUCTS = 5_000_000


class TooLarge(Exception):
    """The substitution is not worth recording."""


class ParameterMap:
    """The memory holds the factors, a one, the definitions, the weights of their uses, and the table's entries."""

    def __init__(self, tape: Tape, parts: list[Rows], position: Array) -> None:
        """`parts` are the table's linear, atoms and known, in which nothing has been lifted."""
        self._cells: list[Array] = []
        self._steps: list[tuple[Array, Array, Array]] = []
        self._size = 0
        self._add_cells(np.zeros(tape.factor_count))
        one = self._add_cells(np.ones(1))
        definitions, first_definition, depending = self._record_definitions(tape)
        kinds, stated = tape.kinds(), tape.rows.triplets()
        reached = np.zeros(tape.height, bool)
        reached[stated.rows[depending.take(stated.columns)]] = True
        stated = stated.only(reached.take(stated.rows) & (stated.values != 0))

        # Each column of `terms` is a row, a column, and the two cells whose product is to be added there.
        cells = self._add_cells(stated.values) + np.arange(stated.values.size)
        terms = np.array([stated.rows, stated.columns, cells, np.full(cells.size, one)], np.int32)
        finished, work, is_defined = [], 0, kinds >= Kind.DEFINED
        while np.count_nonzero(pending := is_defined.take(terms[1])):
            finished.append(terms.compress(~pending, axis=1))
            rows, columns, firsts, seconds = terms.compress(pending, axis=1)
            uses, places = _pattern(rows, columns, tape.height, tape.width)
            first_use = self._add_cells(np.zeros(uses.nnz))
            self._steps.append((places + first_use, firsts, seconds))
            if (work := work + definitions.counts.take(uses.indices).sum()) > MOST_PRODUCTS:
                raise TooLarge
            entries, use = definitions.entries_of(uses.indices)
            rows, columns = uses.row_numbers().take(use), definitions.indices.take(entries)
            terms = np.array([rows, columns, entries + first_definition, use + first_use], np.int32)

        terms = np.concatenate([*finished, terms], axis=1)
        of_terms = kinds.take(terms[1])
        terms[1] = position.take(terms[1])
        self._parts = [
            self._record_part(part, reached, terms.compress((of_terms >= first) & (of_terms <= last), axis=1))
            for part, (first, last) in zip(parts, ((in_part[0], in_part[-1]) for in_part in PARTS))
        ]
        self._cells = [np.concatenate(self._cells)]
        self._steps = [tuple(np.concatenate(field, dtype=np.int32) for field in zip(*self._steps))]  # type: ignore[list-item]

    def __call__(self, tape: Tape) -> list[Rows | None]:
        """The table's three parts for the values that this tape holds. None stands for one that no factor reaches."""
        memory = self._cells[0].copy()
        for slot, start in tape.factors.items():
            factors = tape.values[slot]
            memory[start : start + factors.size] = factors.ravel()
        add_products(memory, *self._steps[0])
        return [part and part[0].with_data(memory[part[1]].copy()) for part in self._parts]

    def _add_cells(self, values: Array) -> int:
        """Returns the place of the first."""
        self._cells.append(values)
        self._size += values.size
        check_count(self._size, "coefficients that depend on Parameters")
        return self._size - values.size

    def _record_definitions(self, tape: Tape) -> tuple[Rows, int, Array]:
        """Returns their pattern, the place of their first entry, and marks on the columns that factors reach."""
        fixed, scaled, factors = tape.definitions_by_factor()
        fixed, nonzero = fixed.only(fixed.values != 0), scaled.values != 0
        scaled, factors = scaled.only(nonzero), factors[nonzero]
        rows, columns, _ = Triplets.joined([fixed, scaled])
        pattern, places = _pattern(rows, columns, tape.width, tape.width)
        first = self._add_cells(sums(places[: fixed.rows.size], fixed.values, pattern.nnz))
        coefficients = self._add_cells(scaled.values) + np.arange(factors.size)
        self._steps.append((places[fixed.rows.size :] + first, coefficients, factors))
        depending, new = np.zeros(tape.width, bool), scaled.rows
        while new.size:
            depending[new] = True
            new = rows[depending.take(columns) > depending.take(rows)]
        return pattern, first, depending

    def _record_part(self, matrix: Rows, reached: Array, terms: Array) -> tuple[Rows, slice] | None:
        """A pattern with a place for every entry that the terms can make, and the cells that hold its values."""
        if not terms.size:
            return None
        fixed = matrix.only(~reached.repeat(matrix.counts))
        rows, columns = np.concatenate([fixed.row_numbers(), terms[0]]), np.concatenate([fixed.indices, terms[1]])
        pattern, places = _pattern(rows, columns, *matrix.shape)
        first = self._add_cells(sums(places[: fixed.nnz], fixed.data, pattern.nnz))
        self._steps.append((places[fixed.nnz :] + first, terms[2], terms[3]))
        return pattern, slice(first, first + pattern.nnz)


def _pattern(rows: Array, columns: Array, height: int, width: int) -> tuple[Rows, Array]:
    """A matrix with entries in these places, and the number of the entry in each."""
    pattern = Rows.of(Triplets(rows, columns, np.ones(rows.size)), height, width)
    return pattern, pattern.entries_at(rows, columns)
