"""All that restricts a model's variables: its constraints, their attributes, and the domains of its atoms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.perspective import perspective
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Constraint, Inequality
from cvxpy.expressions.leaf import Leaf

from cvxpd.backend.diagnosis.entries import can_loosen, dense, nodes_of, select, shape_of, value_of, weights_of
from cvxpd.backend.quasiconvex.level_sets import LevelSet
from cvxpd.linalg.arrays import Array

#: The attributes that constrain a variable.
LIMITS = ("nonneg", "pos", "nonpos", "neg", "PSD", "NSD", "bounds")


@dataclass(frozen=True, eq=False)
class Condition:
    #: The user's constraint, objective or variable that it comes from. None for one from `bringing_in`.
    source: Any
    #: What it asks, in a form that a convex solve takes.
    constraints: list[Constraint]
    #: If it is an atom's domain, the atom. If it is a variable's attribute, the name of that.
    cause: Expression | str | None = None
    #: Whether it is one constraint whose entries and constants mean something to the user.
    plain: bool = True
    #: The entries that count, or None for all.
    entries: Array | None = None

    def posed(self) -> list[Constraint]:
        return self.constraints if self.entries is None else [select(self.constraints[0], self.entries)]

    @property
    def adjustable(self) -> bool:
        return self.plain and can_loosen(self.constraints[0])


def weight_of(constraints: list[Constraint]) -> float:
    """The largest absolute dual value of these constraints, or NaN if one has none."""
    return float(np.max([weights_of(constraint).max(initial=0) for constraint in constraints], initial=0))


def limits_of(variable: cp.Variable) -> list[str]:
    return [name for name in LIMITS if variable.attributes[name]]


def is_limited(variable: cp.Variable, gp: bool) -> bool:
    """In a geometric program every variable is positive, and that restricts nothing."""
    return any(name != "pos" or not gp for name in limits_of(variable))


def variables_of(conditions: list[Condition]) -> list[cp.Variable]:
    return list(
        {v.id: v for condition in conditions for part in condition.constraints for v in part.variables()}.values()
    )


def stated(problem: cp.Problem, gp: bool) -> list[Condition]:
    """A condition for each of the user's constraints, however often it is listed."""
    conditions = []
    for constraint in {id(listed): listed for listed in problem.constraints}.values():
        if gp or constraint.is_dcp():
            conditions.append(Condition(constraint, [constraint]))
        else:
            (inside := LevelSet()).require(constraint)
            conditions.append(Condition(constraint, _convex(inside), plain=False))
    return conditions


def finite_objective(objective: cp.Minimize | cp.Maximize, gp: bool) -> Condition:
    side = -1 if isinstance(objective, cp.Maximize) else 1
    if gp or objective.is_dcp():
        level = cp.Variable(pos=gp)
        return Condition(objective, [objective.expr <= level if side > 0 else objective.expr >= level], plain=False)
    (inside := LevelSet()).below(objective.expr, side, np.inf)
    return Condition(objective, _convex(inside), plain=False)


def bringing_in(variables: list[cp.Variable], gp: bool) -> list[Condition]:
    """Vacuous conditions, x[0] <= a new variable, which make a solve impose the attributes of these variables."""
    firsts = (
        variable[(0,) * variable.ndim] if variable.ndim else variable
        for variable in variables
        if variable.size and is_limited(variable, gp)
    )
    reals = (cp.real(entry) if entry.is_complex() else entry for entry in firsts)
    return [Condition(None, [entry <= cp.Variable(pos=gp)], plain=False) for entry in reals]


def domains_of(source: Constraint | cp.Minimize | cp.Maximize, gp: bool) -> list[Condition] | None:
    """The domains of the source's atoms, or None if they cannot be written as convex constraints."""
    conditions = []
    for node in [] if gp else nodes_of(*source.args):
        if is_opaque(node):
            return None
        for limit in node._domain() if isinstance(node, Atom) and not node.is_constant() else []:  # Private.
            if not limit.variables() or (isinstance(limit, Inequality) and limit.expr.is_nonpos()):
                continue
            if not limit.is_dcp():
                return None
            conditions.append(Condition(source, [limit], node))
    return conditions


def is_opaque(node: Expression) -> bool:
    """Whether the node holds expressions or constraints that are not among its arguments."""
    return isinstance(node, perspective | SuppFuncAtom) or not isinstance(node, Atom | Leaf)


def attributes_of(variable: cp.Variable, twin: cp.Variable, gp: bool) -> Iterator[Condition]:
    """The variable's attributes, as constraints on its twin."""
    for name in limits_of(variable):
        if name == "bounds":
            for side, bound in zip(("lower bound", "upper bound"), variable.bounds):
                value = value_of(bound) if isinstance(bound, Expression) else dense(bound)
                value = np.broadcast_to(value, variable.shape)
                real = np.isfinite(value) & ((value > 0) | (not gp))
                value = np.where(real, value, 1.0)
                limit = twin >= value if side == "lower bound" else twin <= value
                if real.any():
                    yield Condition(variable, [limit], side, entries=None if real.all() else np.flatnonzero(real))
        elif name in ("PSD", "NSD"):
            yield Condition(variable, [twin >> 0 if name == "PSD" else twin << 0], name)
        elif not gp:
            yield Condition(variable, [twin >= 0 if name in ("nonneg", "pos") else twin <= 0], name)


def entries_of(condition: Condition) -> Array:
    if condition.entries is None:
        return np.arange(np.prod(shape_of(condition.constraints[0]), dtype=int))
    return condition.entries


def _convex(inside: LevelSet) -> list[Constraint]:
    return inside.constraints + [cp.Constant(1) <= 0] * inside.empty
