"""The page for an infeasible model: what conflicts, and the least change that would make it feasible."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import PSD, Constraint

from cvxpd.backend.diagnosis.conditions import Condition, domains_of, entries_of, variables_of
from cvxpd.backend.diagnosis.conflict import Conflict
from cvxpd.backend.diagnosis.entries import nodes_of, shape_of, value_of
from cvxpd.backend.diagnosis.involvement import Involvement
from cvxpd.backend.diagnosis.repair import Change, Repair
from cvxpd.canon.reading.classes import altered
from cvxpd.linalg.arrays import Array
from cvxpd.teaching.advice import advice, spell_total
from cvxpd.teaching.decimals import MOST_DIGITS, digits_to_show, spell_number
from cvxpd.teaching.page import Grid, with_rest
from cvxpd.teaching.spelling import (
    MOST_ENTRIES,
    Speller,
    listed,
    mentions,
    numbers_of,
    spell_attributes,
    spell_place,
    unwrapped,
)

#: The most constraints that are shown, and the most rows of any other kind.
CONSTRAINTS, ROWS = 20, 6
#: The most characters of a constraint, and the most terms of a sum in it.
LONGEST, MOST_TERMS = 120, 8
#: An array with no more entries than this is written out in full.
SHORT = 9
UNDECIDED = "a solve for it ended undecided"

Spell = Callable[[cp.Expression | Constraint], str]


def conflict_page(
    problem: cp.Problem, conflict: Conflict, involvement: Involvement, repair: Repair | None, stopped: str
) -> list[Grid]:
    """`stopped` is the reason if a limit cut the diagnosis short."""
    numbers, speller = numbers_of(problem), _speller(conflict, involvement, repair)
    detailed = {id(condition.source): condition for condition in involvement.conditions if condition.cause is None}
    sources = [condition.source for condition in conflict.kept[:CONSTRAINTS]]
    written = [(numbers[id(source)], speller.spell(source), _entries(detailed.get(id(source)))) for source in sources]
    unwritten = list(_unwritten(involvement, speller.spell))
    rows = with_rest(written, len(conflict.kept), 1) + with_rest(unwritten[:ROWS], len(unwritten), 1)
    columns = 3 if involvement.weights and any(row[2] for row in rows) else 2
    summary = [
        ("status", "infeasible: no point meets all the constraints"),
        ("conflict", _verdict(conflict, bool(unwritten), stopped)),
    ]
    values = list(dict.fromkeys(_values(involvement, {id(source): numbers[id(source)] for source in sources}, speller)))
    notes = [*_domain_notes(conflict, involvement, speller.spell), *_remedy(conflict, repair, stopped)]
    changes = _changes(repair.change, numbers, conflict.trials.gp, speller.spell) if repair and repair.change else []
    return [
        Grid(summary),
        Grid([row[:columns] for row in rows], ("number", "what conflicts", "entries involved")[:columns], code=[1]),
        Grid(with_rest([("where", value) for value in values[:ROWS]], len(values), 1)),
        Grid(notes),
        Grid(changes, ("number", "in", "change"), code=[1]),
    ]


def _speller(conflict: Conflict, involvement: Involvement, repair: Repair | None) -> Speller:
    """Of a long sum it keeps the terms whose variables or entries are in another of the constraints too."""
    written = [condition.source for condition in conflict.kept]
    counts = Counter(mention for constraint in written for mention in mentions(*constraint.args))
    focus = {mention for mention, count in counts.items() if count > 1}
    return Speller(LONGEST, MOST_TERMS, _digits(involvement, repair), focus, _tags(variables_of(conflict.kept)))


def _tags(variables: list[cp.Variable]) -> dict[int, str]:
    """Variables of one name are told apart as x#1 and x#2, in the order in which they were made."""
    namesakes = defaultdict(list)
    for variable in sorted(variables, key=lambda variable: variable.id):
        namesakes[variable.name()].append(variable.id)
    return {key: f"#{number}" for ids in namesakes.values() if len(ids) > 1 for number, key in enumerate(ids, start=1)}


def _digits(involvement: Involvement, repair: Repair | None) -> int:
    """Enough to show two digits of the smallest advised change in the largest constant."""
    if not (repair and repair.change):
        return MOST_DIGITS
    sizes = np.abs(np.concatenate([shift.ravel() for shifts in repair.change.shifts.values() for shift in shifts]))
    gap = min(sizes[sizes > 0].min(), repair.smaller or np.inf)
    shown = (part for condition in involvement.conditions[: 2 * CONSTRAINTS] for part in condition.constraints)
    data = (np.abs(value_of(term)) for part in shown for term in _constant_terms(part) if _can_show(term, part))
    largest = 1.0 if involvement.trials.gp else max((array[array < np.inf].max(initial=0) for array in data), default=0)
    return max(Speller.digits, digits_to_show(gap, largest, 2))


def _constant_terms(constraint: Constraint) -> list[cp.Expression]:
    """Its largest subexpressions that have no variable, from left to right, and without a minus sign in front."""
    varying: set[int] = set()
    for node in nodes_of(*constraint.args):
        if any(id(arg) in varying for arg in node.args) if node.args else not node.is_constant():
            varying.add(id(node))
    terms, seen, stack = [], set(), constraint.args[::-1]
    while stack:
        node = unwrapped(stack.pop())
        if id(node) in seen:
            continue
        seen.add(id(node))
        if id(node) in varying or (isinstance(node, NegExpression) and not node.label):
            stack += node.args[::-1]
        else:
            terms.append(node)
    return terms


def _can_show(term: cp.Expression, constraint: Constraint) -> bool:
    return 0 < term.size <= SHORT or term.shape == shape_of(constraint)


def _values(involvement: Involvement, numbers: dict[int, str], speller: Speller) -> Iterator[str]:
    """The arrays, Parameters, bounds and labelled expressions that the table shows only by shape or by name."""
    for condition in involvement.conditions:
        if isinstance(condition.cause, str) and condition.cause.endswith("bound"):
            (bound,) = _constant_terms(condition.constraints[0])
            yield f"the {condition.cause} of {speller.spell(condition.source)} is {_value(bound, condition, speller)}"
        elif condition.cause is None and id(condition.source) in numbers:
            for node in nodes_of(*condition.source.args):
                if node.label and isinstance(node, Atom) and not node.is_constant():
                    yield f"{speller.spell(node)} is {speller.spell(altered(node, _label=None))}"
            for term in _constant_terms(condition.source):
                name = speller.spell(term)
                if _can_show(term, condition.source) and not _is_number(name):
                    place = f" in constraint {numbers[id(condition.source)]}" if "<" in name else ""
                    yield f"{name}{place} is {_value(term, condition, speller)}"


def _is_number(text: str) -> bool:
    try:
        complex(text.lstrip("-"))
    except ValueError:
        return False
    return True


def _value(term: cp.Expression, condition: Condition, speller: Speller) -> str:
    """A short array in full, and a long one at the entries involved."""
    value = value_of(term)
    if (value == value.flat[0]).all():
        return spell_number(value.flat[0], speller.digits) + " in every entry" * (value.size > 1)
    if value.size <= SHORT:
        return _nested_list(value, speller.digits)
    entries = entries_of(condition) if condition.plain else np.arange(value.size)
    places = (np.unravel_index(entry, value.shape) for entry in entries[:MOST_ENTRIES])
    shown = [f"{spell_number(value.item(place), speller.digits)} at {spell_place(place)}" for place in places]
    return listed(shown, entries.size)


def _nested_list(value: Array, digits: int) -> str:
    if not value.ndim:
        return spell_number(value.item(), digits)
    return f"[{', '.join(_nested_list(row, digits) for row in value)}]"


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


def _unwritten(involvement: Involvement, spell: Spell) -> Iterator[tuple[str, str, str]]:
    """What takes part without being one of the constraints."""
    for condition in involvement.conditions:
        if isinstance(condition.cause, str):
            what = (
                f"the {condition.cause} of {{}}" if condition.cause.endswith("bound") else f"{{}} is {condition.cause}"
            )
            yield "attribute", what.format(spell(condition.source)), _entries(condition)
        elif condition.cause is not None:
            yield "domain", f"{spell(condition.cause)} needs {spell(condition.constraints[0])}", _entries(condition)
        elif isinstance(condition.source, cp.Minimize | cp.Maximize):
            yield "domain", f"the objective {spell(condition.source.expr)} must be finite", ""
    for variable in involvement.unexamined:
        yield "attribute", f"{spell_attributes(variable)}, which may take part", ""


def _domain_notes(conflict: Conflict, involvement: Involvement, spell: Spell) -> Iterator[tuple[str, str]]:
    whole = {id(condition.source) for condition in involvement.conditions if condition.cause is None}
    shown = (condition.source for condition in conflict.kept[:CONSTRAINTS] if id(condition.source) in whole)
    domains = [domain for source in shown for domain in domains_of(source, conflict.trials.gp) or []]
    notes = list(dict.fromkeys(f"{spell(domain.cause)} needs {spell(domain.constraints[0])}" for domain in domains))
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
    places = listed([spell_place(np.unravel_index(entry, shape)) for entry in entries[:MOST_ENTRIES]], entries.size)
    return f"{'rows and columns' if entries.size > 1 else 'row and column'} {places}" if matrix else places


def _remedy(conflict: Conflict, repair: Repair | None, stopped: str) -> Iterator[tuple[str, str]]:
    if not conflict.kept:
        return
    gp, rigid = conflict.trials.gp, not all(condition.adjustable for condition in conflict.kept)
    if repair and repair.change:
        least = f"It is the least change of these constraints that does: {spell_total(repair.change.total, gp)} in all."
        if repair.whole == cp.OPTIMAL:
            yield "remedy", f"The change below makes the whole model feasible. {least}"
        elif repair.whole == cp.INFEASIBLE:
            others = "The model has other conflicts and stays infeasible, so diagnose it again afterwards."
            yield "remedy", f"The change below lets these constraints hold. {least} {others}"
        else:
            yield "remedy", f"The change below lets these constraints hold. {least} Other conflicts may remain."
        if repair.smaller:
            yield (
                "note",
                f"For this conflict alone, {spell_total(repair.smaller, gp)} would do. The model has others too.",
            )
        if any(condition.cause is not None for condition in conflict.background):
            yield "note", "That may only reach the edge of a domain. Change a little more to get inside."
    elif repair and (repair.alone == cp.INFEASIBLE or not any(condition.adjustable for condition in conflict.kept)):
        yield "remedy", "Change or drop one of them." if rigid else "Rewrite or drop one: no other constants would do."
    else:
        yield "remedy", f"No least change of their constants was found, because {stopped or UNDECIDED}."
    if rigid:
        yield "note", "No change was tried in quasiconvex constraints or in approximated cones."


def _changes(change: Change, numbers: dict[int, str], gp: bool, spell: Spell) -> list[tuple[str, ...]]:
    sizes = {condition: sum(np.abs(shift).sum() for shift in shifts) for condition, shifts in change.shifts.items()}
    largest = sorted(sizes, key=lambda condition: -sizes[condition])[:CONSTRAINTS]
    rows = [
        (numbers[id(condition.source)], spell(condition.source), advice(condition, change, gp))
        for condition in change.shifts
        if condition in largest
    ]
    return with_rest(rows, len(change.shifts), 1)
