"""Expressions and constraints written out briefly, in the user's names and labels. An array shows only its shape."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import PSD, Constraint, Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.expressions.leaf import Leaf

from cvxpd.backend.diagnosis.conditions import limits_of
from cvxpd.backend.diagnosis.entries import nodes_of
from cvxpd.canon.reading.classes import HUBER, PNORMS, POWERS, WRAPS, class_of
from cvxpd.linalg.arrays import Array
from cvxpd.teaching.decimals import spell_number

#: The most levels of a tree, and the most entries of an array, that are written out.
DEEPEST, MOST_ENTRIES = 8, 6
#: A longer name or label loses its middle.
LONGEST_NAME = 60
RELATIONS = {
    Inequality: "{} <= {}",
    Equality: "{} == {}",
    NonPos: "{} <= 0",
    NonNeg: "{} >= 0",
    Zero: "{} == 0",
    PSD: "{} >> 0",
}
PRODUCTS = {MulExpression: "@", multiply: "*", DivExpression: "/"}
#: Atoms whose class is not named as the function that users call.
CALLED = {
    "diag_mat": "diag",
    "diag_vec": "diag",
    "GeoMean": "geo_mean",
    "MatrixFrac": "matrix_frac",
    "OperatorProduct": "operator",
    "PartialProblem": "partial_optimize",
    "QuadForm": "quad_form",
    "normNuc": "normNuc",
}


def spell(subject: Expression | Constraint) -> str:
    """As much of the tree as fits on a line, from the root down."""
    return Speller().spell(subject)


def spell_attributes(variable: cp.Variable) -> str:
    return f"{spell(variable)} {'with bounds' if limits_of(variable) == ['bounds'] else 'is ' + limits_of(variable)[0]}"


def is_turned(constraint: Constraint) -> bool:
    """CVXPY stores `x >= 1` as `1 <= x`. It is spelled as most people write it, with the constant on the right."""
    return class_of(constraint) is Inequality and [arg.is_constant() for arg in constraint.args] == [True, False]


def spell_place(place: Sequence[Any]) -> str:
    return f"[{', '.join(map(str, place))}]" if len(place) else ""


def atom_name(atom: Expression) -> str:
    if class_of(atom) in PNORMS:
        return "norm2" if atom.p == 2 else "pnorm"
    name = "huber" if class_of(atom) is HUBER else type(atom).__name__.removesuffix("Approx")
    return CALLED.get(name, name.lower())


def listed(names: Sequence[str], total: int) -> str:
    """The first few names of a total, as a phrase."""
    *firsts, last = [*names, f"{total - len(names):,} more"] if total > len(names) else names
    return f"{', '.join(firsts)} and {last}" if firsts else last


def spell_entries(array: Array, spelled: Callable[[Any], str]) -> str:
    """The largest few that are not zero, each with its place."""
    if array.size == 1:
        return spelled(array.item())
    if np.allclose(array, array.flat[0], rtol=1e-5, atol=0) and spelled(array.min()) == spelled(array.max()):
        return f"{spelled(array.flat[0])} in all {array.size:,} entries"
    count = int(np.count_nonzero(array))
    largest = np.sort(np.argsort(-np.abs(array), axis=None, kind="stable")[: min(count, MOST_ENTRIES)])
    places = (np.unravel_index(entry, array.shape) for entry in largest)
    return listed([f"{spelled(array[place])} at {spell_place(place)}" for place in places], count)


def numbers_of(problem: cp.Problem) -> dict[int, str]:
    """Where each constraint first stands in the problem's list, by the object's id."""
    return {id(constraint): str(number) for number, constraint in reversed(list(enumerate(problem.constraints)))}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def unwrapped(node: Expression) -> Expression:
    """The node without the atoms that CVXPY puts in by itself."""
    while not node.label and (
        class_of(node) in (Promote, broadcast_to, *WRAPS) or (class_of(node) is reshape and node.size == 1)
    ):
        node = node.args[0]
    return node


def mentions(*roots: Expression) -> set[Hashable]:
    """The id of each variable in these trees, and (id, entries) for each index that is applied to a variable."""
    found: set[Hashable] = set()
    for node in nodes_of(*roots):
        if isinstance(node, cp.Variable):
            found.add(node.id)
        elif isinstance(node, index) and isinstance(node.args[0], cp.Variable):
            found.add((node.args[0].id, str(node.key)))
    return found


@dataclass(frozen=True)
class Speller:
    #: The length to stay within, not counting a constraint's label.
    longest: int = 72
    #: A longer list of terms or arguments is cut down to one fewer than this, and an ellipsis.
    most_arguments: int = 4
    #: The significant digits of a constant that was computed, not typed.
    digits: int = 4
    #: The `mentions` that the reader is looking for. The terms that have them are the last to be left out.
    focus: set[Hashable] = field(default_factory=set)
    #: Tags, by id, for variables that have the same name.
    tags: dict[int, str] = field(default_factory=dict)
    _interests: dict[int, tuple[bool, bool, bool]] = field(default_factory=dict)

    def spell(self, subject: Expression | Constraint) -> str:
        """The greatest depth that fits, and at that depth the most terms that fit."""
        for depth in range(DEEPEST, 0, -1):
            if len(text := replace(self, most_arguments=2)._tree(subject, depth)) <= self.longest:
                break
        for count in range(3, self.most_arguments + 1):
            if len(wider := replace(self, most_arguments=count)._tree(subject, depth)) > self.longest:
                break
            text = wider
        return f"{_clipped(subject.label)}: {text}" if isinstance(subject, Constraint) and subject.label else text

    def _tree(self, subject: Expression | Constraint, depth: int) -> str:
        if not isinstance(subject, Constraint):
            return self._expression(subject, depth)
        sides = [self._expression(arg, depth) for arg in subject.args]
        relation = "{1} >= {0}" if is_turned(subject) else RELATIONS.get(class_of(subject))
        if isinstance(subject, cp.PowCone3D):
            sides.append(self._expression(subject.alpha, depth))
        return relation.format(*sides) if relation else f"{type(subject).__name__}({', '.join(sides)})"

    def _expression(self, node: Expression, depth: int) -> str:
        node = unwrapped(node)
        if node.label:
            return _clipped(node.label)
        if isinstance(node, Leaf):
            return self._leaf(node)
        if not isinstance(node, Atom):
            return f"{atom_name(node)}(...)"
        if depth <= 0:
            return self._elided(node)
        kind = class_of(node)
        if kind is AddExpression:
            terms = [term for term in node.args if not _is_zero(term)]
            first, *others = [part for part in self._several(terms, depth) if part not in ("0", "-0")] or ["0"]
            return first + "".join(f" - {part[1:]}" if part[0] == "-" else f" + {part}" for part in others)
        if kind is NegExpression:
            return "-" + self._operand(node.args[0], depth)
        if kind in PRODUCTS:
            left, right = self._operand(node.args[0], depth - 1), self._operand(node.args[1], depth - 1, tight=True)
            return f"{left} {PRODUCTS[kind]} {right}"
        if kind in (index, special_index):
            key = ", ".join(map(_slice, node.key, node.args[0].shape)) if kind is index else _picks(node)
            return f"{self._operand(node.args[0], depth - 1, tight=True)}[{key.removesuffix(', :')}]"
        if kind is transpose and node.ndim <= 2:
            return f"{self._operand(node.args[0], depth - 1, tight=True)}.T"
        return self._call(node, depth)

    def _elided(self, node: Expression) -> str:
        """A subtree that is left out still names a variable, as in `...x...`."""
        variables = [leaf for leaf in nodes_of(node) if isinstance(leaf, cp.Variable)]
        if not variables:
            return "..."
        return f"...{self._expression(max(variables, key=lambda variable: variable.id in self.focus), 0)}..."

    def _call(self, atom: Atom, depth: int) -> str:
        name, args = atom_name(atom), self._several(atom.args, depth)
        if class_of(atom) in POWERS + PNORMS and name != "norm2":
            args.append(self._setting(atom.p))
        shorthands = {("quad_over_lin", "1"): "sum_squares", ("power", "2"): "square", ("maximum", "0"): "pos"}
        shorthands |= {("power", "0.5"): "sqrt", ("power", "-1"): "inv_pos"}
        if (name, *args[1:]) in shorthands:
            name, args = shorthands[name, args[1]], args[:1]
        if name in ("sum_largest", "lambda_sum_largest"):
            args.append(self._setting(atom.k))
        if name == "huber" and (threshold := self._setting(atom.M)) != "1":
            args.append(threshold)
        if getattr(atom, "axis", None) is not None:
            args.append(f"axis={atom.axis}")
        return f"{name}({', '.join(args)})"

    def _setting(self, value: Any) -> str:
        """A number that belongs to an atom but is not among its arguments."""
        return self._expression(value, 1) if isinstance(value, Expression) else f"{float(value):g}"

    def _several(self, args: Sequence[Expression], depth: int) -> list[str]:
        if len(args) <= self.most_arguments:
            return [self._expression(arg, depth - 1) for arg in args]
        ranked = sorted(range(len(args)), key=lambda place: self._interest(args[place]), reverse=True)
        shown = sorted(ranked[: self.most_arguments - 1])
        return [*(self._expression(args[place], depth - 1) for place in shown), "..."]

    def _interest(self, term: Expression) -> tuple[bool, bool, bool]:
        """Whether the term has an entry that is in focus, is a constant, and has a variable that is in focus."""
        if id(term) not in self._interests:
            mentioned = mentions(term) if self.focus else set()
            common, entries = mentioned & self.focus, {mention for mention in mentioned if isinstance(mention, tuple)}
            is_constant = isinstance(unwrapped(term), cp.Constant | cp.Parameter)
            self._interests[id(term)] = bool(common & entries if entries else common), is_constant, bool(common)
        return self._interests[id(term)]

    def _operand(self, node: Expression, depth: int, tight: bool = False) -> str:
        """A sum needs brackets, and in a `tight` place so does a product."""
        text, node = self._expression(node, depth), unwrapped(node)
        loose = class_of(node) is AddExpression or (tight and class_of(node) in PRODUCTS)
        return f"({text})" if loose and not node.label and text != "..." else text

    def _leaf(self, leaf: Any) -> str:
        if not isinstance(leaf, cp.Constant) or leaf._name is not None:  # Private: name() would print every entry.
            return (_clipped(leaf.name()) or "''") + self.tags.get(getattr(leaf, "id", -1), "")
        if leaf.size != 1:
            return f"<{'x'.join(map(str, leaf.shape))}>"
        text = spell_number(leaf.value.sum(), self.digits)
        return f"({text})" if leaf.is_complex() else text


def _is_zero(term: Expression) -> bool:
    """Such as the one that Python's `sum` starts from."""
    term = unwrapped(term)
    return isinstance(term, cp.Constant) and term.size == 1 and term.value.sum() == 0


def _clipped(name: Any) -> str:
    text, half = str(name), LONGEST_NAME // 2 - 2
    return text if len(text) <= LONGEST_NAME else f"{text[:half]}...{text[-half:]}"


def _picks(node: special_index) -> str:
    """The key of an index by lists or masks, if it picks few entries."""
    if not (0 < node.size <= MOST_ENTRIES and node.args[0].ndim):
        return "..."
    places = np.unravel_index(np.ravel(node._select_mat), node.args[0].shape, order="F")  # Private.
    return ", ".join(spell_place(along_axis.tolist()) for along_axis in places)


def _slice(key: slice, length: int) -> str:
    """CVXPY has filled in the defaults, with a stop of -1 for a slice that runs back to the beginning."""
    entries = range(key.start, -1 if key.stop is None else key.stop, key.step)
    if len(entries) == 1:
        return str(entries[0])
    start = "" if entries.start == (0 if key.step > 0 else length - 1) else entries.start
    return f"{start}:{'' if entries.stop in (length, -1) else entries.stop}" + f":{key.step}" * (key.step != 1)
