"""A model as the walk leaves it: a tape, with the objective and the constraints on its rows."""

from collections.abc import Callable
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


class Model:
    def __init__(self) -> None:
        self.tape = Tape()
        #: The row to minimise.
        self.objective = 0
        #: Rows that must be at most zero, and rows that must be zero.
        self.inequalities: list[Array] = []
        self.equations: list[Array] = []
        #: Rows that are at most zero throughout the atoms' domains, to be imposed where they are plain bounds.
        self.domains: list[Array] = []
        self.memberships: list[Membership] = []
        self.variables: list[tuple[Variable, Affine]] = []
        self.traces: list[Trace] = []
        #: The ids of the Parameters and of the bounded variables for which a change means reading the tree again.
        self.built_in: set[int] = set()
        #: Atoms that were rewritten with CVXPY's cone rules.
        self.coned: list[Expression] = []
        #: Expressions for which a new variable stands in.
        self.lifted: list[Expression] = []
        #: Inequalities in which a new variable stands in for atoms that several of them share.
        self.sharing: list[Array] = []
