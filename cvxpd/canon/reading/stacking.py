"""Many copies of a model as one, whose objective is the sum of theirs.

Every array of columns, rows or factors gets a last axis for the items: number k of item i becomes k * items + i.
"""

import numpy as np
from cvxpy import Constant

from cvxpd.canon.copies import updated
from cvxpd.canon.reading.affine import Affine
from cvxpd.canon.reading.model import Membership, Model
from cvxpd.canon.reading.slots import Slot, Source
from cvxpd.canon.reading.tape import Application, Entries, Tape, Triplets
from cvxpd.functions.cones import PowerCone
from cvxpd.linalg.arrays import Array


def stacked(model: Model, items: int) -> Model:
    """The model must have no large product. The stack's tape has no values yet, and it has no user's variables."""

    def each(numbers: Array) -> Array:
        return np.add.outer(numbers * items, np.arange(items, dtype=np.int32))

    def groups(rows: Array) -> Array:
        return each(rows).reshape(len(rows), -1)

    def entries(rows: Array, columns: Array, values: Array) -> Entries:
        found = Entries()
        found.add(rows.ravel(), Affine((rows.size,), [(each(columns).ravel(), values.repeat(items))]))
        return found

    tape, stack = model.tape, Model()
    fixed, scaled, places = tape.definitions_by_factor()
    stated: Triplets = tape.rows.triplets()
    stack.objective = model.objective * items
    rows = np.where(stated.rows[:, None] == model.objective, stack.objective, each(stated.rows))
    ones = Slot(Source(Constant(1.0), set()))  # The first item's constant one is the tape's own.
    stack.tape = updated(
        Tape(),
        width=tape.width * items,
        height=tape.height * items,
        rows=entries(rows, *stated[1:]),
        _definitions=entries(each(fixed.rows), *fixed[1:]),
        _scaled=entries(each(scaled.rows), *scaled[1:]),
        _places=entries(each(scaled.rows), places, scaled.values),
        _kinds=tape.kinds(),
        _counts=items,
        applications=[
            Application(function, groups(arguments), each(columns).ravel(), source)
            for function, arguments, columns, source in tape.applications
        ],
        quadratics=[
            updated(form, rows=form.rows * items + item, column=form.column * items + item, slot=None)
            for form in tape.quadratics
            for item in range(items)
        ],
        values={ones: np.ones(items - 1)},
        offsets=[ones, *tape.offsets],
        factors={slot: first * items for slot, first in tape.factors.items()},
        factor_count=tape.factor_count * items,
    )
    stack.inequalities, stack.equations, stack.domains = (
        [each(piece).ravel() for piece in pieces] for pieces in (model.inequalities, model.equations, model.domains)
    )
    stack.memberships = [
        Membership(
            PowerCone(cone.alpha.repeat(items, axis=1)) if isinstance(cone, PowerCone) else cone, groups(members)
        )
        for cone, members in model.memberships
    ]
    return stack
