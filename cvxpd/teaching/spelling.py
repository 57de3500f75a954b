"""Expressions and constraints written out briefly, in the user's names and labels. An array shows only its shape."""

from collections.abc import Callable, Sequence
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
from cvxpd.canon.reading.classes import HUBER, PNORMS, POWERS, WRAPS, class_of
from cvxpd.linalg.arrays import Array

LONGEST, DEEPEST, MOST_ARGUMENTS, MOST_ENTRIES = 72, 8, 4, 6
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
    for depth in range(DEEPEST, 0, -1):
        text = _constraint(subject, depth) if isinstance(subject, Constraint) else _expression(subject, depth)
        if len(text) <= LONGEST:
            return text
    return text[: LONGEST - 3] + "..."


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
    if np.allclose(array, array.flat[0], rtol=1e-5, atol=0):
        return f"{spelled(array.flat[0])} in all {array.size:,} entries"
    count = int(np.count_nonzero(array))
    largest = np.sort(np.argsort(-np.abs(array), axis=None, kind="stable")[: min(count, MOST_ENTRIES)])
    places = (np.unravel_index(own, array.shape) for own in largest)
    return listed([f"{spelled(array[place])} at {spell_place(place)}" for place in places], count)


def numbers_of(problem: cp.Problem) -> dict[int, str]:
    """Where each constraint first stands in the problem's list, by the object's id."""
    return {id(own): str(number) for number, own in reversed(list(enumerate(problem.constraints)))}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def unwrapped(node: Expression) -> Expression:
    """The node without the atoms that CVXPY puts in by itself."""
    while not node.label and (
        class_of(node) in (Promote, broadcast_to, *WRAPS) or (class_of(node) is reshape and node.size == 1)
    ):
        node = node.args[0]
    return node


def _constraint(constraint: Constraint, depth: int) -> str:
    sides = [_expression(arg, depth) for arg in constraint.args]
    relation = RELATIONS.get(class_of(constraint))
    if is_turned(constraint):
        relation = "{1} >= {0}"
    text = relation.format(*sides) if relation else f"{type(constraint).__name__}({', '.join(sides)})"
    return f"{constraint.label}: {text}" if constraint.label else text


def _expression(node: Expression, depth: int) -> str:
    node = unwrapped(node)
    if node.label:
        return str(node.label)
    if isinstance(node, Leaf):
        return _leaf(node)
    if not isinstance(node, Atom):
        return f"{atom_name(node)}(...)"
    if depth <= 0:
        return "..."
    kind = class_of(node)
    if kind is AddExpression:
        parts = [part for part in _several(node.args, depth) if part not in ("0", "-0")] or ["0"]
        return parts[0] + "".join(f" - {part[1:]}" if part[0] == "-" else f" + {part}" for part in parts[1:])
    if kind is NegExpression:
        return "-" + _operand(node.args[0], depth)
    if kind in PRODUCTS:
        return f"{_operand(node.args[0], depth - 1)} {PRODUCTS[kind]} {_operand(node.args[1], depth - 1, tight=True)}"
    if kind in (index, special_index):
        key = ", ".join(map(_slice, node.key, node.args[0].shape)) if kind is index else "..."
        return f"{_operand(node.args[0], depth - 1, tight=True)}[{key.removesuffix(', :')}]"
    if kind is transpose and node.ndim <= 2:
        return f"{_operand(node.args[0], depth - 1, tight=True)}.T"
    return _call(node, depth)


def _call(atom: Atom, depth: int) -> str:
    name, args = atom_name(atom), _several(atom.args, depth)
    if class_of(atom) in POWERS + PNORMS and name != "norm2":
        args.append(_expression(atom.p, 1) if isinstance(atom.p, Expression) else f"{float(atom.p):g}")
    shorthands = {("quad_over_lin", "1"): "sum_squares", ("power", "2"): "square", ("maximum", "0"): "pos"}
    shorthands |= {("power", "0.5"): "sqrt", ("power", "-1"): "inv_pos"}
    if (name, *args[1:]) in shorthands:
        name, args = shorthands[name, args[1]], args[:1]
    if getattr(atom, "axis", None) is not None:
        args.append(f"axis={atom.axis}")
    return f"{name}({', '.join(args)})"


def _several(args: Sequence[Expression], depth: int) -> list[str]:
    shown = args if len(args) <= MOST_ARGUMENTS else args[: MOST_ARGUMENTS - 1]
    parts = [_expression(arg, depth - 1) for arg in shown] + ["..."] * (len(shown) < len(args))
    return [part for part, before in zip(parts, ["", *parts]) if not part == before == "..."]


def _operand(node: Expression, depth: int, tight: bool = False) -> str:
    """A sum needs brackets, and in a `tight` place so does a product."""
    text, node = _expression(node, depth), unwrapped(node)
    loose = class_of(node) is AddExpression or (tight and class_of(node) in PRODUCTS)
    return f"({text})" if loose and not node.label and text != "..." else text


def _leaf(leaf: Any) -> str:
    if not isinstance(leaf, cp.Constant) or leaf._name is not None:  # Private: name() would print every entry.
        return leaf.name() or "''"
    if leaf.size != 1:
        return f"<{'x'.join(map(str, leaf.shape))}>"
    return f"({leaf.value.sum():.4g})" if leaf.is_complex() else f"{leaf.value.sum():.4g}"


def _slice(key: slice, length: int) -> str:
    """CVXPY has filled in the defaults, with a stop of -1 for a slice that runs back to the beginning."""
    entries = range(key.start, -1 if key.stop is None else key.stop, key.step)
    if len(entries) == 1:
        return str(entries[0])
    start = "" if entries.start == (0 if key.step > 0 else length - 1) else entries.start
    return f"{start}:{'' if entries.stop in (length, -1) else entries.stop}" + f":{key.step}" * (key.step != 1)
