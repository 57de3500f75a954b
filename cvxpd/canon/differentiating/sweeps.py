"""How the optimality conditions change with the numbers on the tape, and the transpose of that.

The conditions say that the Lagrangian L = objective + y'rows is stationary. A sweep up the tape gives each column's
value, and one down it each column's adjoint, which is the derivative of L by that column. A change of a slot adds to
the values of the columns that use it and to the adjoints of their argument, and two more sweeps carry that to the rows'
offsets and to the cost. In the transpose, the same two sweeps start from the adjoint system's solution. No sweep forms
a matrix of derivatives, and none depends on whether the model is DPP.
"""

from collections.abc import Container, Iterator, Mapping

import numpy as np

from cvxpd.canon.differentiating.gradients import Gradient
from cvxpd.canon.differentiating.statement import Layout, finite_rows
from cvxpd.canon.differentiating.uses import BILINEAR
from cvxpd.canon.reading.affine import Affine
from cvxpd.canon.reading.slots import Slot
from cvxpd.canon.reading.tape import Kind, Tape
from cvxpd.canon.shaping.table import Table
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.sensitivity.conditions import Conditions


class Sweeps:
    """At a solution of the table, which may be a stack of items that each have the tape `single`.

    A slot that is `batched` then has a value for each item, along a last axis. The others are shared.
    """

    def __init__(
        self, table: Table, layout: Layout, conditions: Conditions, single: Tape, batched: Container[Slot]
    ) -> None:
        tape = self._tape = table.reading.tape
        self._table, self._layout, self._conditions = table, layout, conditions
        self._single, self._batched = single, batched
        self._definitions = finite_rows(tape.definitions(), tape.width, tape.width)
        self._rows = layout.tape_rows
        self._products = [(product, self._rows[product.rows]) for product in tape.products]
        kinds = tape.kinds()
        self._variables, self._known = (kinds == Kind.VARIABLE).nonzero()[0], (kinds == Kind.KNOWN).nonzero()[0]
        self._places = table.position.take(self._variables)
        #: Whether a Parameter multiplies an atom. Otherwise neither the atoms' values nor their slopes matter.
        self._weighs_atoms = any(use.argument.has_atoms for use in single.uses)
        weights = table.atoms.row(table.model.objective) if tape.quadratics else np.zeros(0)
        #: Each quadratic form r'Mr with its weight in the objective.
        self._forms = [(form, weights[table.position[form.column]]) for form in tape.quadratics]
        if single.uses:
            self._evaluate()

    def _evaluate(self) -> None:
        known, values = self._tape.known_values(), np.zeros(self._tape.width)
        values[self._variables] = self._conditions.x.take(self._places)
        values[self._known] = np.where(np.isfinite(known), known, 0.0)
        self._upwards(values)
        rows = self._rows @ values
        #: 2Mr for each quadratic form.
        self._form_gradients = [2 * (form.matrix @ rows[form.rows]) for form, _ in self._forms]
        if self._weighs_atoms:
            values += self._from_atoms(self._conditions.values, rows / 2)
        y = self._on_tape_rows(self._conditions.y, rows)
        y[self._table.model.objective] = 1.0
        self._values, self._adjoints = self._by_item(values), self._by_item(self._downwards(self._rows.left_times(y)))

    def push(self, changes: Mapping[Slot, Matrix]) -> tuple[Array, Array]:
        """The changes of the program's cost and offset for these changes of slots."""
        values, adjoints = np.zeros((2, self._tape.width))
        for slot, columns in self._known_columns(changes):
            values[columns] = changes[slot] if slot in self._batched else changes[slot][..., None]
        for use in self._single.uses:
            if use.slot in changes:
                argument, adjoint = _value(use.argument, self._values), self._adjoints[use.columns]
                of_columns, of_argument = BILINEAR[use.kind](use, use.slot in self._batched).push(
                    changes[use.slot], argument, adjoint
                )
                self._by_item(values)[use.columns] += of_columns
                _add_adjoint(use.argument, of_argument, self._by_item(adjoints))
        rows, layout = self._rows @ self._upwards(values), self._layout
        y = np.zeros(layout.rows.size)
        if self._weighs_atoms:  # A change of an atom's weight changes its multiplier by that times its slope.
            of_columns, weights = self._downwards(adjoints.copy()), np.zeros(layout.atom_count)
            weights[layout.numbers] = of_columns.take(layout.tape_columns)
            y[layout.inequalities.stop :] = weights.take(layout.owners)
            y *= self._conditions.slopes
        y = self._on_tape_rows(y, rows)
        for (form, _), gradient in zip(self._forms, self._form_gradients) if self._weighs_atoms else ():
            y[form.rows] += of_columns[form.column] * gradient
        cost, offsets = np.zeros(self._table.n), np.zeros(self._table.linear.height)
        cost[self._places] = self._downwards(adjoints + self._rows.left_times(y)).take(self._variables)
        offsets[: rows.size] = rows
        return cost, offsets.take(layout.rows)

    def pull(self, dx: Array, dy: Array, wanted: Container[Slot], factors: Array) -> Iterator[tuple[Slot, Gradient]]:
        """The transpose of `push`, for dx against the cost and dy against the offset, each item's times its factor.

        A slot may come several times.
        """
        values = np.zeros(self._tape.width)
        values[self._variables] = dx.take(self._places)
        rows = self._rows @ self._upwards(values)
        if self._weighs_atoms:
            of_program = np.zeros(self._table.linear.height)
            of_program[: rows.size] = rows
            moves = self._conditions.slopes * of_program.take(self._layout.rows)
            values += self._from_atoms(self._conditions.program.by_atom(moves), rows)
        adjoints = self._downwards(self._rows.left_times(self._on_tape_rows(dy, rows)))
        values, adjoints = (self._by_item(columns) * factors for columns in (values, adjoints))
        for slot, columns in self._known_columns(wanted):
            yield slot, adjoints.take(columns) if slot in self._batched else adjoints.take(columns).sum(axis=-1)
        for use in self._single.uses:
            if use.slot in wanted:
                arguments = _value(use.argument, self._values), _value(use.argument, values)
                of_columns = self._adjoints[use.columns], adjoints[use.columns]
                shape = self._single.values[use.slot].shape if use.kind == "scale" else ()
                yield use.slot, BILINEAR[use.kind](use, use.slot in self._batched).pull(*arguments, *of_columns, shape)

    def _by_item(self, columns: Array) -> Array:
        return columns.reshape(self._single.width, -1)

    def _known_columns(self, wanted: Container[Slot]) -> Iterator[tuple[Slot, Array]]:
        """For each of these slots that has known columns, those in its shape with a last axis for the items."""
        known, start = self._known.reshape(-1, self._tape.width // self._single.width), 1
        for slot in self._single.offsets:
            value = self._single.values[slot]
            if slot in wanted:
                yield slot, known[start : start + value.size].reshape(*value.shape, known.shape[1])
            start += value.size

    def _on_tape_rows(self, y: Array, rows: Array) -> Array:
        """The program's multipliers, with those that the quadratic forms have at these rows."""
        multipliers = np.zeros(self._table.linear.height)
        multipliers[self._layout.rows] = y
        for form, weight in self._forms:
            multipliers[form.rows] = 2 * weight * (form.matrix @ rows[form.rows])
        return multipliers[: self._tape.height]

    def _from_atoms(self, atoms: Array, rows: Array) -> Array:
        """The columns' values if the atoms have these, and each quadratic form its gradient times these rows."""
        values = np.zeros(self._tape.width)
        values[self._layout.tape_columns] = atoms.take(self._layout.numbers)
        for (form, _), gradient in zip(self._forms, self._form_gradients):
            values[form.column] = gradient @ rows[form.rows]
        self._definitions.substitute(values, 0, values.size, False)  # No large product has an atom in its argument.
        return values

    def _upwards(self, values: Array) -> Array:
        """In place, add to each defined column and product what the earlier columns make of it."""
        start = 0
        for product, argument in self._products:
            self._definitions.substitute(values, start, start := product.columns[0], False)
            values[product.columns] += product.operator.apply(argument @ values)
        self._definitions.substitute(values, start, values.size, False)
        return values

    def _downwards(self, adjoints: Array) -> Array:
        """The transpose of `_upwards`."""
        stop = adjoints.size
        for product, argument in reversed(self._products):
            self._definitions.substitute(adjoints, product.columns[0], stop, True)
            adjoints += argument.left_times(product.operator.T.apply(adjoints[product.columns]))
            stop = product.columns[0]
        self._definitions.substitute(adjoints, 0, stop, True)
        return adjoints


def _value(affine: Affine, columns: Array) -> Array:
    """With a last axis for the items, as `columns` has."""
    value = np.zeros((*affine.shape, columns.shape[1]))
    for picked, coefficients in affine.picks:
        value += np.asarray(coefficients)[..., None] * columns[picked]
    return value


def _add_adjoint(affine: Affine, adjoint: Array, columns: Array) -> None:
    """The transpose of `_value`."""
    items = columns.shape[1]
    for picked, coefficients in affine.picks:
        places = np.asarray(picked, np.intp)[..., None] * items + np.arange(items)
        np.add.at(columns.reshape(-1), places.ravel(), (np.asarray(coefficients)[..., None] * adjoint).ravel())
