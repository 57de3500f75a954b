"""A change of a constraint's constants in words, with every number rounded to the side that makes it enough."""

import numpy as np
from cvxpy.constraints import PSD, SOC, Constraint, ExpCone, NonNeg

from cvxpd.backend.diagnosis.conditions import Condition
from cvxpd.backend.diagnosis.entries import EQUATIONS, RELATIONS, sides
from cvxpd.backend.diagnosis.repair import Change
from cvxpd.linalg.arrays import Array
from cvxpd.teaching.decimals import ONE_SIDED_DIGITS, digits_to_show, spell_advised, spell_number
from cvxpd.teaching.spelling import MOST_ENTRIES, is_turned, spell_entries

#: The relative error of a total, which may come from a solve that was not refined.
TOTAL_ACCURACY = 1e-6


def advice(condition: Condition, change: Change, gp: bool) -> str:
    constraint, shifts = condition.source, change.shifts[condition]
    if isinstance(constraint, RELATIONS):
        return _for_relation(constraint, shifts[0], *change.sides[condition], gp)
    if isinstance(constraint, PSD):
        return f"add {_amounts(shifts[0], one_sided=True)} times the identity"
    if isinstance(constraint, SOC):
        return f"to the first argument, add {_amounts(shifts[0], one_sided=True)}"
    # Too large a shift leaves the cone again in y of y exp(x / y) <= z, and in z of a power cone's |z| <= mean.
    exact = 1 if isinstance(constraint, ExpCone) else len(shifts) - 1
    return "; ".join(
        f"to argument {place + 1}, add {_amounts(shift, one_sided=place != exact)}"
        for place, shift in enumerate(shifts)
        if shift.any()
    )


def spell_total(total: float, gp: bool) -> str:
    """In a geometric program the total is the logarithm of a factor."""
    if gp:
        return f"a factor of {spell_advised(np.exp(total), np.expm1(total), True, TOTAL_ACCURACY)}"
    return spell_advised(total, total, True, TOTAL_ACCURACY)


def _for_relation(relation: Constraint, shift: Array, left: Array, right: Array, gp: bool) -> str:
    """`left` and `right` are the values of its sides at a point that the change makes feasible."""
    one_sided = not isinstance(relation, EQUATIONS)
    turned = is_turned(relation) or isinstance(relation, NonNeg)  # Then it is shown with its sides exchanged.
    if turned:
        left, right, shift = right, left, -shift
    if sides(relation)[0 if turned else 1].is_constant() and shift.size == 1:
        return _for_scalar(right.item(), left.item(), shift.item(), one_sided, gp)
    if gp:
        factors = spell_entries(shift, lambda entry: spell_advised(np.exp(entry), np.expm1(entry), one_sided))
        return f"multiply the right side by {factors}"
    if np.iscomplexobj(shift) or shift.min() < 0 < shift.max():
        return f"to the right side, add {_amounts(shift, one_sided)}"
    return f"{'raise' if shift.max() > 0 else 'lower'} the right side by {_amounts(np.abs(shift), one_sided)}"


def _for_scalar(old: complex, reached: complex, shift: complex, one_sided: bool, gp: bool) -> str:
    change = old * np.expm1(shift) if gp else shift
    new = old * np.exp(shift) if gp else old + shift
    if not gp and reached - old == shift:  # The same number, without the cancellation in old + shift.
        new = type(new)(reached)
    verb = "change" if isinstance(change, complex) else "raise" if change > 0 else "lower"
    amount = spell_advised(abs(change), abs(change), one_sided)
    before = spell_number(old, digits_to_show(abs(change), abs(old), ONE_SIDED_DIGITS))
    return f"{verb} the right side by {amount}, from {before} to {spell_advised(new, change, one_sided)}"


def _amounts(shift: Array, one_sided: bool) -> str:
    """The largest entries. If there are more, and a larger shift does no harm, one that is enough for the others."""
    text = spell_entries(shift, lambda entry: spell_advised(entry, entry, one_sided))
    if one_sided and text.endswith(" more"):
        next_largest = shift.flat[np.argsort(-np.abs(shift), axis=None)[MOST_ENTRIES]]
        text += f", for which {spell_advised(next_largest, next_largest, one_sided)} is enough"
    return text
