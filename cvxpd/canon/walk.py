"""The walk over a problem's expression trees. It meets each node once, and does not recurse on depth."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import cvxpy as cp
from cvxpy import Expression
from cvxpy.atoms.atom import Atom
from cvxpy.constraints.constraint import Constraint
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxpd.canon.affine import Affine
from cvxpd.canon.affine_rules import AFFINE_RULES
from cvxpd.canon.atom_rules import ATOM_RULES
from cvxpd.canon.constants import NotANumber, evaluate_dense
from cvxpd.canon.constraint_rules import CONSTRAINT_RULES
from cvxpd.canon.fallback import as_cones
from cvxpd.canon.model import Model, Trace
from cvxpd.canon.reader import Reader, Rule
from cvxpd.canon.tape import Kind
from cvxpd.canon.variables import declare, impose_attributes

Found = TypeVar("Found")


def read_problem(problem: cp.Problem, keep_quadratics: bool = True) -> Model:
    """The problem, which must be DCP and real, as a minimisation over the rows of a tape."""
    walk = Walk()
    model = walk.model
    model.variables = [(variable, walk.read(variable)) for variable in problem.variables()]
    with _blaming("the objective"):
        walk.keeps_quadratics = keep_quadratics
        objective = walk.read(problem.objective.expr).reshape(())
        walk.keeps_quadratics = False
    model.objective = int(walk.tape.record(-objective if isinstance(problem.objective, cp.Maximize) else objective))
    for number, constraint in enumerate(problem.constraints):
        try:
            model.traces.append(walk.trace(constraint))
        except NotANumber:
            with _blaming(f"constraint {number}" + (f" ({constraint.label})" if constraint.label else "")):
                raise
    with _blaming("a variable's attributes"):
        while walk.declared:
            impose_attributes(walk, *walk.declared.pop())
    return model


def bottom_up(root: Expression, done: dict[int, Found] | set[int]) -> Iterator[Expression]:
    """The atoms and leaves under `root` whose ids are not in `done`, each after its arguments.

    The caller adds each to `done`. Constants are left out, since their users read them in the way that they need.
    """
    stack = [(root, False)]
    while stack:
        node, ready = stack.pop()
        if id(node) in done:
            continue
        if ready or not isinstance(node, Atom):
            yield node
        else:
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(node.args) if id(arg) not in done and not arg.is_constant()]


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
            for node in bottom_up(expression, self._read):
                self.define(node, self.tape.narrow(self._node(node)))
        return self._read[id(expression)][0]

    def define(self, expression: Expression, affine: Affine) -> None:
        self._read[id(expression)] = affine, expression

    def impose(self, constraint: Constraint) -> None:
        self.trace(constraint)

    def trace(self, constraint: Constraint) -> Trace:
        for kind in type(constraint).__mro__:
            if kind in CONSTRAINT_RULES:
                return CONSTRAINT_RULES[kind](self, constraint)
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
        rule = _rule_for(type(node))
        if rule is not None and (affine := rule(self, node)) is not None:
            return affine
        if isinstance(node, cp.Variable):
            if node.id not in self._variables:
                self._variables[node.id] = declare(self, node)
                self.declared.append((node, self._variables[node.id]))
            return self._variables[node.id]
        if isinstance(node, indicator):
            return self._subject_to(cp.Constant(0), node.args, node)
        if isinstance(node, PartialProblem):
            return self._subject_to(node.args[0].objective.expr, node.args[0].constraints, node)
        return as_cones(self, node)

    def _subject_to(self, value: Expression, constraints: list[Constraint], node: Expression) -> Affine:
        self.model.coned.append(node)
        for constraint in constraints:
            self.impose(constraint)
        return self.read(value)


@cache
def _rule_for(kind: type) -> Rule | None:
    rules = AFFINE_RULES | ATOM_RULES
    return next((rules[parent] for parent in kind.__mro__ if parent in rules), None)


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except NotANumber as error:
        raise ValueError(
            f"Problem data contains {error}, in {place}. Replace it, or leave those entries out."
        ) from None
