"""The page for an infeasible model: what conflicts, and the least change that would mend it."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Constraint

from cvxpd.backend.diagnosis.conditions import Condition, domains_of, entries_of
from cvxpd.backend.diagnosis.conflict import Conflict
from cvxpd.backend.diagnosis.entries import RELATIONS, shape_of, sides, value_of
from cvxpd.backend.diagnosis.involvement import Involvement
from cvxpd.backend.diagnosis.repair import Change, Repair
from cvxpd.linalg.arrays import Array
from cvxpd.teaching.page import Grid, with_rest
from cvxpd.teaching.spelling import (
    MOST_ENTRIES,
    is_turned,
    listed,
    numbers_of,
    spell,
    spell_attributes,
    spell_entries,
    spell_place,
    unwrapped,
)

#: The most constraints that are shown, and the most rows of any other kind.
CONSTRAINTS, ROWS = 20, 6
UNDECIDED = "a solve for it ended undecided"


def conflict_page(
    problem: cp.Problem, conflict: Conflict, involvement: Involvement, repair: Repair | None, stopped: str
) -> list[Grid]:
    """`stopped` is the reason if a limit cut the diagnosis short."""
    numbers = numbers_of(problem)
    detailed = {id(own.source): own for own in involvement.conditions if own.cause is None}
    written = [
        (numbers[id(own.source)], spell(own.source), _entries(detailed.get(id(own.source))))
        for own in conflict.kept[:CONSTRAINTS]
    ]
    unwritten = list(_unwritten(involvement))
    rows = with_rest(written, len(conflict.kept), 1) + with_rest(unwritten[:ROWS], len(unwritten), 1)
    columns = 3 if involvement.weights and any(row[2] for row in rows) else 2
    summary = [
        ("status", "infeasible: no point meets all the constraints"),
        ("conflict", _verdict(conflict, bool(unwritten), stopped)),
    ]
    change = repair and repair.change
    return [
        Grid(summary),
        Grid([row[:columns] for row in rows], ("number", "what conflicts", "entries involved")[:columns], code=[1]),
        Grid([*_domain_notes(conflict, involvement), *_remedy(conflict, repair, stopped)]),
        Grid(_changes(change, numbers, conflict.trials.gp) if change else [], ("number", "in", "change"), code=[1]),
    ]


def _verdict(conflict: Conflict, unwritten: bool, stopped: str) -> str:
    count, total = len(conflict.kept), len(conflict.everything)
    if not count:
        return "No constraint is to blame. The attributes or domains below cannot hold, whatever the constraints."
    who = f"{count:,} of the {total:,} constraints" if count < total else f"The {count:,} constraints"
    who = "The only constraint" if total == 1 else who
    claim = f"{who} cannot hold{' together' * (count > 1)}{', given the attributes or domains below' * unwritten}."
    if conflict.minimal:
        return claim + " Drop any one of them, and the others in this set can hold." * (count > 1)
    return f"{claim} This set may not be minimal, because {stopped or UNDECIDED}."


def _unwritten(involvement: Involvement) -> Iterator[tuple[str, str, str]]:
    """What takes part without being one of the constraints."""
    for own in involvement.conditions:
        if isinstance(own.cause, str):
            what = f"the {own.cause} of {{}}" if own.cause.endswith("bound") else f"{{}} is {own.cause}"
            yield "attribute", what.format(spell(own.source)), _entries(own)
        elif own.cause is not None:
            yield "domain", f"{spell(own.cause)} needs {spell(own.constraints[0])}", _entries(own)
        elif isinstance(own.source, cp.Minimize | cp.Maximize):
            yield "domain", f"the objective {spell(own.source.expr)} must be finite", ""
    for variable in involvement.unexamined:
        yield "attribute", f"{spell_attributes(variable)}, which may take part", ""


def _domain_notes(conflict: Conflict, involvement: Involvement) -> Iterator[tuple[str, str]]:
    whole = {id(own.source) for own in involvement.conditions if own.cause is None}
    shown = (own.source for own in conflict.kept[:CONSTRAINTS] if id(own.source) in whole)
    domains = [own for source in shown for own in domains_of(source, conflict.trials.gp) or []]
    notes = list(dict.fromkeys(f"{spell(own.cause)} needs {spell(own.constraints[0])}" for own in domains))
    if notes:
        yield "note", f"Domains may take part too: {listed(notes[:3], len(notes))}."


def _entries(condition: Condition | None) -> str:
    if condition is None:
        return "only its domain"
    shape = shape_of(condition.constraints[0]) if condition.plain else ()
    if np.prod(shape) <= 1:
        return ""
    entries, matrix = entries_of(condition), isinstance(condition.constraints[0], PSD)
    if entries.size == np.prod(shape):
        return "the whole matrix" if matrix else f"all {entries.size:,}"
    places = listed([spell_place(np.unravel_index(own, shape)) for own in entries[:MOST_ENTRIES]], entries.size)
    return f"{'rows and columns' if entries.size > 1 else 'row and column'} {places}" if matrix else places


def _remedy(conflict: Conflict, repair: Repair | None, stopped: str) -> Iterator[tuple[str, str]]:
    if not conflict.kept:
        return
    gp, rigid = conflict.trials.gp, not all(own.adjustable for own in conflict.kept)
    if repair and repair.change:
        least = f"It is the least change of these constraints that does: {_total(repair.change.total, gp)} in all."
        if repair.whole == cp.OPTIMAL:
            yield "remedy", f"The change below makes the whole model feasible. {least}"
        elif repair.whole == cp.INFEASIBLE:
            others = "The model has other conflicts and stays infeasible, so diagnose it again afterwards."
            yield "remedy", f"The change below lets these constraints hold. {least} {others}"
        else:
            yield "remedy", f"The change below lets these constraints hold. {least} Other conflicts may remain."
        if repair.smaller:
            yield "note", f"For this conflict alone, {_total(repair.smaller, gp)} would do. The model has others too."
        if any(own.cause is not None for own in conflict.background):
            yield "note", "That may only reach the edge of a domain. Change a little more to get inside."
    elif repair and (repair.alone == cp.INFEASIBLE or not any(own.adjustable for own in conflict.kept)):
        yield "remedy", "Change or drop one of them." if rigid else "Rewrite or drop one: no other constants would do."
    else:
        yield "remedy", f"No least change of their constants was found, because {stopped or UNDECIDED}."
    if rigid:
        yield "note", "No change was tried in quasiconvex constraints or in approximated cones."


def _total(total: float, gp: bool) -> str:
    return f"a factor of {np.exp(total):.5g}" if gp else f"{total:.5g}"


def _changes(change: Change, numbers: dict[int, str], gp: bool) -> list[tuple[str, ...]]:
    largest = sorted(change.shifts, key=lambda own: -sum(np.abs(shift).sum() for shift in change.shifts[own]))[:ROWS]
    rows = [
        (numbers[id(own.source)], spell(own.source), _advice(own.source, shifts, gp))
        for own, shifts in change.shifts.items()
        if own in largest
    ]
    return with_rest(rows, len(change.shifts), 1)


def _advice(constraint: Constraint, shifts: list[Array], gp: bool) -> str:
    if isinstance(constraint, PSD):
        return f"add {shifts[0]:.5g} times the identity"
    if not isinstance(constraint, RELATIONS):
        names = ["the first argument"] if isinstance(constraint, SOC) else [f"argument {k + 1}" for k in range(3)]
        return "; ".join(f"to {name}, add {_amounts(shift)}" for name, shift in zip(names, shifts) if shift.any())
    turned = is_turned(constraint) or isinstance(constraint, cp.NonNeg)
    shift, side = -shifts[0] if turned else shifts[0], unwrapped(sides(constraint)[not turned])
    if side.is_constant() and shift.size == 1:
        old = value_of(side).item()
        new = old * np.exp(shift.item()) if gp else old + shift.item()
        digits = 5 + max(0, int(np.log10(max(abs(old), 1e-300) / abs(new - old))))
        new = 0 if abs(new) < 1e-6 * abs(old) and not gp else new
        verb = "change" if np.iscomplexobj(shift) else "raise" if shift.item() > 0 else "lower"
        return f"{verb} the right side by {abs(new - old):.5g}, from {old:.{digits}g} to {new:.{digits}g}"
    if gp:
        return "multiply the right side by " + spell_entries(shift, lambda own: f"{np.exp(own):.5g}")
    if np.iscomplexobj(shift) or shift.min() < 0 < shift.max():
        return f"to the right side, add {_amounts(shift)}"
    return f"{'raise' if shift.max() > 0 else 'lower'} the right side by {_amounts(np.abs(shift))}"


def _amounts(shift: Array) -> str:
    return spell_entries(shift, "{:.5g}".format)
