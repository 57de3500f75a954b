"""A model as the walk leaves it: a tape, with the objective and the constraints on its rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxpy import Expression, Variable
from cvxpy.constraints.constraint import Constraint

from cvxpd.canon.reading.affine import Affine
from cvxpd.canon.reading.tape import Tape
from cvxpd.functions.base import Function
from cvxpd.linalg.arrays import Array


class Membership(NamedTuple):
    """A cone constraint. `rows` has shape (entries in a cone, cones)."""

    cone: Function
    rows: Array


class Trace(NamedTuple):
    """The rows that one of the user's constraints became, and how their multipliers make up its dual value."""

    constraint: Constraint
    rows: Array
    dual: Callable[[Array], Any]


@dataclass
class Model:
    tape: Tape = field(default_factory=Tape)
    #: The row to minimise.
    objective: int = 0
    #: Rows that must be at most zero, and rows that must be zero.
    inequalities: list[Array] = field(default_factory=list)
    equations: list[Array] = field(default_factory=list)
    #: Rows that are at most zero throughout the atoms' domains, to be imposed where they are plain bounds.
    domains: list[Array] = field(default_factory=list)
    memberships: list[Membership] = field(default_factory=list)
    variables: list[tuple[Variable, Affine]] = field(default_factory=list)
    traces: list[Trace] = field(default_factory=list)
    #: The ids of the Parameters and of the bounded variables for which a change means reading the tree again.
    built_in: set[int] = field(default_factory=set)
    #: Atoms that were rewritten with CVXPY's cone rules.
    coned: list[Expression] = field(default_factory=list)
    #: Expressions for which a new variable stands in.
    lifted: list[Expression] = field(default_factory=list)
    #: Inequalities in which a new variable stands in for atoms that several of them share.
    sharing: list[Array] = field(default_factory=list)
