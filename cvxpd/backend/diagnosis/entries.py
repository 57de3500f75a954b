"""A constraint entry by entry: selecting entries, their dual values, their violations, and relaxing them.

An entry is one scalar relation, one cone of several, or one row and column of a semidefinite matrix. Entries are
numbered in C order. Any other class of constraint is a single entry that cannot be loosened.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import (
    PSD,
    SOC,
    Constraint,
    Equality,
    ExpCone,
    Inequality,
    NonNeg,
    NonPos,
    PowCone3D,
    PowConeND,
    Zero,
)
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy.special import rel_entr

from cvxpd.canon.reading.tree import bottom_up
from cvxpd.linalg.arrays import Array, as_array

EQUATIONS = Equality, Zero
RELATIONS = Inequality, NonNeg, NonPos, *EQUATIONS
#: A direction into the interior of each cone, with one number for each argument.
INWARD = {SOC: (1, 0), ExpCone: (-1, 1, 1), PowCone3D: (1, 1, 0), PowConeND: (1, 0)}


def dense(value: Any) -> Array:
    return np.asarray(as_array(value))


def nodes_of(*roots: Expression) -> list[Expression]:
    """All nodes of these trees, each once and after its arguments."""
    nodes: dict[int, Expression] = {}
    for root in roots:
        for node in bottom_up(root, nodes, lambda atom: atom.args):
            nodes[id(node)] = node
    return list(nodes.values())


def calls_a_solver(expression: Expression) -> bool:
    """Whether CVXPY would evaluate it with another solver."""
    return any(isinstance(node, SuppFuncAtom | PartialProblem) for node in nodes_of(expression))


def value_of(expression: Expression) -> Array:
    """The present value. It is NaN outside the domain, and where it would take another solver."""
    try:
        value = None if calls_a_solver(expression) else expression.value
    except (np.linalg.LinAlgError, ValueError):
        value = None
    return np.full(expression.shape, np.nan) if value is None else dense(value)


def sides(relation: Constraint) -> tuple[Expression, Expression]:
    """The relation as left <= right, or left == right."""
    if len(relation.args) == 2:
        return relation.args[0], relation.args[1]
    return (cp.Constant(0), relation.args[0]) if isinstance(relation, NonNeg) else (relation.args[0], cp.Constant(0))


def shape_of(constraint: Constraint) -> tuple[int, ...]:
    if isinstance(constraint, RELATIONS):
        return constraint.expr.shape
    if isinstance(constraint, PSD) and constraint.args[0].ndim == 2:
        return constraint.args[0].shape[:1]
    return constraint.args[0].shape if isinstance(constraint, SOC | ExpCone | PowCone3D) else ()


def select(constraint: Constraint, entries: Array) -> Constraint:
    shape = shape_of(constraint)
    if entries.size == np.prod(shape):
        return constraint
    key = np.unravel_index(entries, shape)

    def pick(arg: Expression) -> Expression:
        if not arg.shape:
            return arg
        return (arg if arg.shape == shape else cp.multiply(np.ones(shape), arg))[key]

    if isinstance(constraint, RELATIONS):
        return (Equality if isinstance(constraint, EQUATIONS) else Inequality)(*map(pick, sides(constraint)))
    first = constraint.args[0]
    if isinstance(constraint, PSD):
        return PSD(first[np.ix_(entries, entries)])
    if isinstance(constraint, SOC):
        vectors = constraint.args[1]
        return SOC(first[key], (vectors.T if constraint.axis else vectors)[:, entries])
    powers = [pick(constraint.alpha).value] if isinstance(constraint, PowCone3D) else []
    return type(constraint)(*map(pick, constraint.args), *powers)


def weights_of(constraint: Constraint) -> Array:
    """The size of each entry's dual value, or NaN if it has none."""
    shape, holders = shape_of(constraint), constraint.dual_variables
    holders = holders if isinstance(constraint, ExpCone | PowCone3D) else holders[:1]
    duals = [np.abs(dense(holder.value)) for holder in holders if holder.value is not None]
    if not duals:
        return np.full(shape, np.nan).ravel()
    if not shape:
        return np.array([sum(dual.sum() for dual in duals)])
    return np.diag(duals[0]) if isinstance(constraint, PSD) else np.sum(duals, axis=0).ravel()


def violations_of(constraint: Constraint) -> Array:
    """By how much the variables' values break each entry, or a matrix as a whole. NaN if that cannot be told."""
    if isinstance(constraint, RELATIONS):
        left, right = map(value_of, sides(constraint))
        return np.abs(left - right) if isinstance(constraint, EQUATIONS) else np.maximum(left - right, 0)
    args = [value_of(arg) for arg in constraint.args]
    if isinstance(constraint, PSD) and np.isfinite(args[0]).all():
        excess = -np.linalg.eigvalsh(args[0] + args[0].conj().swapaxes(-1, -2)).min(initial=0) / 2
    elif isinstance(constraint, SOC):
        excess = np.linalg.norm(np.atleast_1d(args[1]), axis=constraint.axis) - args[0]
    elif isinstance(constraint, ExpCone):
        x, (y, z) = args[0], np.maximum(args[1:], 0)
        excess = np.max([np.fmin(y * np.exp(x / y) - z, x + rel_entr(y, z)), -args[1], -args[2]], axis=0)
    elif isinstance(constraint, PowCone3D):
        alpha, (x, y) = value_of(constraint.alpha), np.maximum(args[:2], 0)
        mean = (x**alpha * y ** (1 - alpha)).reshape(x.shape)
        excess = np.max([np.abs(args[2]) - mean, -args[0], -args[1]], axis=0)
    elif isinstance(constraint, PowConeND):
        means = np.prod(np.maximum(args[0], 0) ** value_of(constraint.alpha), axis=constraint.axis)
        excess = max(np.max(np.abs(args[1]) - means), -args[0].min())
    else:
        excess = np.nan
    return np.maximum(excess, 0)


def can_loosen(constraint: Constraint) -> bool:
    return isinstance(constraint, (*RELATIONS, PSD)) or type(constraint) in INWARD


def loosened(constraint: Constraint, room: Any, gp: bool) -> list[Constraint]:
    """The constraint relaxed by `room`, as in left <= right + room. In a geometric program it is a factor."""
    if isinstance(constraint, RELATIONS):
        left, right = sides(constraint)
        if left.is_complex() or right.is_complex():
            return [cp.abs(left - right) <= room]
        pairs = [(left, right), (right, left)] if isinstance(constraint, EQUATIONS) else [(left, right)]
        return [low <= (cp.multiply(high, room) if gp else high + room) for low, high in pairs]
    if isinstance(constraint, PSD):
        matrix = constraint.args[0]
        return [PSD(matrix + room * np.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape))]
    return [shifted(constraint, [sign * room for sign in INWARD[type(constraint)]])]


def shifted(cone: Constraint, shifts: list[Any]) -> Constraint:
    """The cone constraint with a shift added to each argument."""
    return type(cone)(*(arg + shift for arg, shift in zip(cone.args, shifts)), *cone.get_data()[:-1])
