"""The table: the tape's rows with every definition substituted, and their conversion to a block matrix over x."""

from collections.abc import Set
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from cvxpd.canon.copies import updated
from cvxpd.canon.reading.model import Model
from cvxpd.canon.reading.pieces import numbered
from cvxpd.canon.reading.slots import Slot
from cvxpd.canon.reading.tape import PARTS, Kind, Tape, Triplets, joined_rows
from cvxpd.canon.shaping.blocks import assemble_blocks
from cvxpd.canon.shaping.rows import Rows, renumbered
from cvxpd.canon.shaping.substitution import substituted
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.entrywise import same
from cvxpd.linalg.operators.base import Dense, Product
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock

if TYPE_CHECKING:
    from cvxpd.canon.shaping.parameter_map import ParameterMap


class Table:
    """Row i is linear[i] @ (x, products) + atoms[i] @ (atoms' values) + known[i] @ (1, Parameters' values)."""

    def __init__(self, model: Model) -> None:
        #: The model as it was read. `model` also has the constraints that tie any new variables to what they stand for.
        self.reading = model
        self.model, entries, height, kinds = substituted(model)
        counts = np.bincount(kinds, minlength=Kind.COUNT).tolist()
        self.n, self.variable_columns = counts[Kind.VARIABLE], (kinds == Kind.VARIABLE).nonzero()[0]
        #: Each column's number among those of its kind, with the products numbered on from the variables.
        self.position = np.zeros(kinds.size, np.int32)
        parts = []
        for in_part in PARTS:
            numbers, width = np.empty(kinds.size, np.int32), 0
            numbers.fill(-1)
            for kind in in_part:
                if counts[kind]:
                    columns = (kinds == kind).nonzero()[0]
                    numbers[columns] = self.position[columns] = numbered(width, columns.shape)
                    width += counts[kind]
            parts.append(Rows.of(renumbered(entries, numbers), height, width) if width else Rows(height, 0))
        self._starts = np.array([self.position[product.columns[0]] for product in model.tape.products], int)
        self._fill(parts)
        #: Each variable, the places in x of its entries, and marks on those that have one unless all do.
        self.layouts = [
            (variable, self.position.take(columns), None if isinstance(free, float) else free != 0)
            for variable, affine in model.variables
            for columns, free in affine.picks
        ]
        #: The map is made when a factor first changes, and is shared with all the tables that follow from this one.
        self._map: list[ParameterMap | None] = [] if self.model is model else [None]

    def refilled(self, tape: Tape, changed: Set[Slot]) -> "Table":
        """The table for the same tape with other values in these slots."""
        reading = updated(self.reading, tape=tape)
        model = reading if self.model is self.reading else updated(self.model, tape=tape)
        table, parts = updated(self, reading=reading, model=model), [self.linear, self.atoms, self.known]
        if not changed.isdisjoint(tape.factors):
            if not self._map:
                self._map.append(_parameter_map(self.reading, parts, self.position))
            if (entries := self._map[0]) is None:
                return Table(reading)
            parts = [old if new is None or new.equals(old) else new for new, old in zip(entries(tape), parts)]
        if parts[0] is not self.linear or tape.products != self.model.tape.products:
            table._fill(parts)
        table.atoms, table.known = parts[1:]
        return table

    def has_pattern_of(self, other: "Table") -> bool:
        """Whether two tables of one tape differ only in numbers, and in the objective's linear part."""
        first, second = self.model, other.model
        if first.inequalities is not second.inequalities or first.equations is not second.equations:
            lists = (first.inequalities, second.inequalities), (first.equations, second.equations)
            if not all(same(joined_rows(new), joined_rows(old)) for new, old in lists):
                return False
        return self.atoms.has_pattern_of(other.atoms) and self.linear.has_pattern_of(other.linear, first.objective)

    def _fill(self, parts: list[Rows]) -> None:
        self.linear, self.atoms, self.known = parts
        self._arguments = [self.linear[product.rows] for product in self.model.tape.products]
        self._inputs: dict[int, tuple[BlockMatrix | None, Array, Array | None]] = {}

    def offsets(self, known: Array) -> Array:
        """Each row's value where the variables and atoms are zero, and the known columns have these values."""
        offsets = self.known @ known
        if not self._arguments:
            return offsets
        products, shifted = np.zeros(self.linear.width), False
        for product, rows, start in zip(self.model.tape.products, self._arguments, self._starts):
            argument = offsets[product.rows] + (rows @ products if shifted else 0)
            if argument.any():
                products[start : start + product.columns.size], shifted = product.operator.apply(argument), True
        return offsets + self.linear @ products if shifted else offsets

    def gradient(self, row: Array) -> Array:
        """A row over (x, products), written out, as one over x. It is overwritten."""
        if not self._arguments:
            return row
        for product, rows, start in reversed(list(zip(self.model.tape.products, self._arguments, self._starts))):
            if (on_outputs := row[start : start + product.columns.size]).any():
                row += rows.left_times(product.operator.T.apply(on_outputs))
        return row[: self.n]

    def operator(self, rows: Rows) -> BlockMatrix:
        """Rows over (x, products) as a matrix over x."""
        sparse, blocks = rows.left_of(self.n), []
        if sparse.nnz < rows.nnz:
            i, j, values = rows.triplets().only(rows.indices >= self.n)
            which = self._starts.searchsorted(j, side="right") - 1
            order = which.argsort(kind="stable")
            for entries in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
                number = which[entries[0]]
                blocks += self._blocks(number, Triplets(i[entries], j[entries] - self._starts[number], values[entries]))
        return assemble_blocks(sparse, blocks)

    def _blocks(self, number: int, uses: Triplets) -> list[MatrixBlock]:
        """The blocks for one large product, in a matrix whose row i takes values times the product's output j."""
        (i, j, values), (inner, columns, right) = uses, self._input(number)
        if not columns.size:
            return []
        operator = self.model.tape.products[number].operator
        operator = operator if inner is None else Product(operator, inner)
        fresh = np.concatenate([[True], i[1:] != i[:-1]])
        rows = i[fresh].astype(np.intp)
        if j.size == rows.size == operator.shape[0] and np.bincount(j).max() == 1:
            order = j.argsort()
            return [MatrixBlock(operator, rows[order], columns, unless_ones(values[order]), right)]
        mixing = Rows.of(Triplets(fresh.cumsum(dtype=np.int32) - 1, j, values), rows.size, operator.shape[0])
        if isinstance(operator, Dense) and rows.size <= 2 * operator.shape[0]:
            array = operator.array[j] * values[:, None] if j.size == rows.size else mixing.scipy @ operator.array
            return [MatrixBlock(Dense(array), rows, columns, None, right)]
        return [MatrixBlock(Product(mixing.operator, operator), rows, columns, None, right)]

    def _input(self, number: int) -> tuple[BlockMatrix | None, Array, Array | None]:
        """The product's argument as matrix @ diag(factors) @ x[columns], where None stands for an identity."""
        if number not in self._inputs:
            columns, factors = self.as_selection(self._arguments[number])
            if columns is None:
                self._inputs[number] = *compressed(self.operator(self._arguments[number])), None
            else:
                self._inputs[number] = None, columns, factors
        return self._inputs[number]

    def as_selection(self, rows: Rows) -> tuple[Array | None, Array | None]:
        """If each row is a multiple of a different variable: those variables, and the factors unless all are one."""
        if (rows.counts != 1).any() or (uses := np.bincount(rows.indices)).size > self.n or uses.max() > 1:
            return None, None
        return rows.indices.astype(np.intp), unless_ones(rows.data)


def _parameter_map(model: Model, parts: list[Rows], position: Array) -> "ParameterMap | None":
    """The map, or None if the rows must be substituted anew each time, because some values would lift a sum."""
    from cvxpd.canon.shaping.parameter_map import ParameterMap, TooLarge

    tape = model.tape
    if filled := {
        slot: np.where(factors, factors, 1.0) for slot in tape.factors if not (factors := tape.values[slot]).all()
    }:
        model = updated(model, tape=tape.refilled(filled))
        if substituted(model)[0] is not model:
            return None
    with suppress(TooLarge):
        return ParameterMap(tape, parts, position)
    return None


def compressed(matrix: BlockMatrix) -> tuple[BlockMatrix, Array]:
    """The matrix of the columns that have entries or blocks, and their numbers."""
    used = np.zeros(matrix.shape[1], bool)
    for indices in (matrix.sparse.indices, *(block.columns for block in matrix.blocks)):
        used[indices] = True
    return matrix.columns(columns := np.flatnonzero(used)), columns


def unless_ones(values: Array) -> Array | None:
    return values if np.count_nonzero(values != 1) else None
