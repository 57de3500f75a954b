"""The walk over a problem's expression trees. It meets each node once, and does not recurse on depth."""

from collections.abc import Mapping
from typing import TypeVar

import cvxpy as cp
from cvxpy import Expression
from cvxpy.constraints.constraint import Constraint
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxpd.canon.affine import Affine
from cvxpd.canon.affine_rules import AFFINE_RULES
from cvxpd.canon.atom_rules import ATOM_RULES, operands
from cvxpd.canon.constants import NotANumber, evaluate_dense
from cvxpd.canon.constraint_rules import CONSTRAINT_RULES
from cvxpd.canon.fallback import as_cones
from cvxpd.canon.model import Model, Trace
from cvxpd.canon.reader import Reader
from cvxpd.canon.tape import Kind
from cvxpd.canon.tree import bottom_up
from cvxpd.canon.variables import declare, impose_attributes

RULES = AFFINE_RULES | ATOM_RULES
Found = TypeVar("Found")


def read_problem(problem: cp.Problem, keep_quadratics: bool = True) -> Model:
    """The problem, which must be DCP and real, as a minimisation over the rows of a tape."""
    walk = Walk()
    model, place = walk.model, "the objective"
    model.variables = [(variable, walk.read(variable)) for variable in problem.variables()]
    try:
        model.objective = walk.objective(problem.objective, keep_quadratics)
        for number, constraint in enumerate(problem.constraints):
            place = f"constraint {number}" + (f" ({constraint.label})" if constraint.label else "")
            model.traces.append(walk.trace(constraint))
        place = "a variable's attributes"
        while walk.declared:
            impose_attributes(walk, *walk.declared.pop())
    except NotANumber as error:
        raise ValueError(
            f"Problem data contains {error}, in {place}. Replace it, or leave those entries out."
        ) from None
    return model


class Walk(Reader):
    def __init__(self) -> None:
        super().__init__()
        self.declared: list[tuple[cp.Variable, Affine]] = []
        # Each entry holds its expression too, so that the id cannot be used again.
        self._read: dict[int, tuple[Affine, Expression]] = {}
        self._variables: dict[int, Affine] = {}

    def read(self, expression: Expression) -> Affine:
        if id(expression) not in self._read:
            if expression.is_constant() and not isinstance(expression, cp.Variable | indicator | PartialProblem):
                self.define(expression, self._constant(expression))
            for node in bottom_up(expression, self._read, operands):
                self.define(node, self.tape.narrow(self._node(node)))
        return self._read[id(expression)][0]

    def define(self, expression: Expression, affine: Affine) -> None:
        self._read[id(expression)] = affine, expression

    def impose(self, constraint: Constraint) -> None:
        self.trace(constraint)

    def objective(self, objective: cp.Minimize | cp.Maximize, keep_quadratics: bool) -> int:
        """The row to minimise."""
        self.keeps_quadratics = keep_quadratics
        affine = self.read(objective.expr).reshape(())
        self.keeps_quadratics = False
        return int(self.tape.record(-affine if isinstance(objective, cp.Maximize) else affine))

    def trace(self, constraint: Constraint) -> Trace:
        if rule := _inherited(CONSTRAINT_RULES, constraint):
            return rule(self, constraint)
        raise cp.SolverError(
            f"PDHOMOTOPY solves continuous convex problems, and has no rule for {type(constraint).__name__} "
            "constraints. If the constraint is discrete, use a mixed-integer solver such as HIGHS or SCIP."
        )

    def _constant(self, expression: Expression) -> Affine:
        parameters: list[cp.Parameter] = []
        values = evaluate_dense(expression, parameters)
        if not parameters:
            return Affine.constant(values)
        columns = self.tape.columns(expression.shape, Kind.KNOWN)
        self.model.slots.append((expression, columns))
        return Affine.of(columns)

    def _node(self, node: Expression) -> Affine:
        rule = _inherited(RULES, node)
        if rule is not None and (affine := rule(self, node)) is not None:
            return affine
        if isinstance(node, cp.Variable):
            if node.id not in self._variables:
                self._variables[node.id] = declare(self, node)
                self.declared.append((node, self._variables[node.id]))
            return self._variables[node.id]
        if isinstance(node, indicator):
            return self._subject_to(cp.Constant(0), node.args)
        if isinstance(node, PartialProblem):
            return self._subject_to(node.args[0].objective.expr, node.args[0].constraints)
        return as_cones(self, node)

    def _subject_to(self, value: Expression, constraints: list[Constraint]) -> Affine:
        for constraint in constraints:
            self.impose(constraint)
        return self.read(value)


def _inherited(rules: Mapping[type, Found], subject: object) -> Found | None:
    """The rule for the subject's class, or else for the nearest class that it derives from."""
    for kind in type(subject).__mro__:
        if kind in rules:
            return rules[kind]
    return None
