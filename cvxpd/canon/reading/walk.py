"""The walk over a problem's expression trees. It meets each node once, however deep they are."""

from collections.abc import Container
from itertools import filterfalse

import cvxpy as cp
from cvxpy import Expression
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Constraint, Equality, Inequality
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxpd.canon.reading.affine import Affine
from cvxpd.canon.reading.affine_rules import AFFINE_RULES
from cvxpd.canon.reading.atom_rules import ATOM_RULES, operands
from cvxpd.canon.reading.classes import altered, class_of
from cvxpd.canon.reading.constants import NotANumber, Snapshot
from cvxpd.canon.reading.constraint_rules import CONSTRAINT_RULES
from cvxpd.canon.reading.curvature import Curvatures
from cvxpd.canon.reading.model import Model, Trace
from cvxpd.canon.reading.reader import Reader
from cvxpd.canon.reading.tape import joined_rows
from cvxpd.canon.reading.tree import bottom_up
from cvxpd.canon.reading.variables import declare, impose_attributes

RULES = AFFINE_RULES | ATOM_RULES
#: These are read even where CVXPY takes them for constants.
NEVER_EVALUATED = {cp.Variable, indicator, PartialProblem}
REARRANGING = {NegExpression, Promote, index}
#: A larger Parameter gets columns only for the parts that are used, since that may be a small share of it.
SHARED_SIZE = 20_000
#: Recursion is the quickest way down a tree, and is given up at this depth.
DEEP = 40


def read_problem(
    problem: cp.Problem, snapshot: Snapshot, curvatures: Curvatures, keep_quadratics: bool, coned: Container[int]
) -> Model:
    """The problem, which must be DCP and real, as a minimisation over the rows of a tape.

    The atoms whose ids are in `coned` are left to CVXPY's cone rules.
    """
    walk = Walk(snapshot, curvatures, coned)
    model, place = walk.model, "the objective"
    model.variables = [(variable, walk.read(variable)) for variable in problem.variables()]
    try:
        model.objective = walk.objective(problem.objective, keep_quadratics)
        for number, constraint in enumerate(problem.constraints):
            place = f"constraint {number}" + (f" ({constraint.label})" if constraint.label else "")
            model.traces.append(walk.impose(constraint))
        place = "a variable's attributes"
        while walk.declared:
            impose_attributes(walk, *walk.declared.pop())
    except NotANumber as error:
        raise ValueError(
            f"Problem data contains {error}, in {place}. Replace it, or leave those entries out."
        ) from None
    for pieces in (model.inequalities, model.equations, model.domains):
        pieces[:] = [joined_rows(pieces)] if pieces else []
    return model


class Walk(Reader):
    def __init__(self, snapshot: Snapshot, curvatures: Curvatures, coned: Container[int]) -> None:
        super().__init__(snapshot, curvatures)
        self._coned = coned
        self.declared: list[tuple[cp.Variable, Affine]] = []
        # Each entry holds its expression too, so that the id cannot be used again.
        self._read: dict[int, tuple[Affine, Expression]] = {}
        self._variables: dict[int, Affine] = {}

    def read(self, expression: Expression) -> Affine:
        if found := self._read.get(id(expression)):
            return found[0]
        if self.curvatures.is_constant(expression) and NEVER_EVALUATED.isdisjoint(type(expression).__mro__):
            self.define(expression, self._constant(expression))
        else:
            self._visit(expression, 0)
        return self._read[id(expression)][0]

    def define(self, expression: Expression, affine: Affine) -> None:
        self._read[id(expression)] = affine, expression

    def objective(self, objective: cp.Minimize | cp.Maximize, keep_quadratics: bool) -> int:
        """The row to minimise."""
        self.keeps_quadratics = keep_quadratics
        affine = self.read(objective.expr).reshape(())
        self.keeps_quadratics = False
        return int(self.tape.record(-affine if isinstance(objective, cp.Maximize) else affine))

    def impose(self, constraint: Constraint) -> Trace:
        kind = class_of(constraint)
        if kind in CONSTRAINT_RULES:
            return CONSTRAINT_RULES[kind](self, constraint)
        if kind in CANON_METHODS:
            first, others = CANON_METHODS[kind](constraint, constraint.args, solver_context=None)
            for other in others:
                self.impose(other)
            return self.impose(altered(first, constr_id=constraint.id))
        for relation in (Inequality, Equality):  # To CVXPY any subclass of these relates its two arguments.
            if isinstance(constraint, relation):
                return self.impose(relation(*constraint.args, constr_id=constraint.id))
        raise cp.SolverError(
            f"PDHOMOTOPY solves continuous convex problems, and has no rule for {type(constraint).__name__} "
            "constraints. If the constraint is discrete, use a mixed-integer solver such as HIGHS or SCIP."
        )

    def _visit(self, node: Expression, depth: int) -> None:
        """Read a node that is not constant, after what is below it."""
        done, is_constant = self._read, self.curvatures.is_constant
        for arg in operands(node):
            if id(arg) in done or is_constant(arg):
                continue
            if depth < DEEP:
                self._visit(arg, depth + 1)
            else:
                for descendant in bottom_up(arg, done, lambda atom: list(filterfalse(is_constant, operands(atom)))):
                    self._visit(descendant, depth)
        done[id(node)] = self.tape.narrow(self._node(node)), node

    def _constant(self, expression: Expression) -> Affine:
        """Read a constant. Slices of one Parameter share its columns, so a loop over them costs re-solves nothing."""
        inner, sign, whole = expression, 1.0, True
        for _ in range(3):  # As in -p[t], promoted.
            if (kind := type(inner)) not in REARRANGING:
                break
            inner = inner.args[0]
            sign = -sign if kind is NegExpression else sign
            whole = whole and kind is not index
        if inner is not expression and 0 not in expression.shape:
            if type(inner) is cp.Constant and whole:
                return (self.tape.known(self.dense(inner)) * sign).broadcast(expression.shape)
            if type(inner) is cp.Parameter and inner.size <= SHARED_SIZE:
                return self._node(expression)
        return self.tape.known(self.dense(expression))

    def _node(self, node: Expression) -> Affine:
        rule = RULES.get(class_of(node))
        if rule is not None and id(node) not in self._coned and (affine := rule(self, node)) is not None:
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
        from cvxpd.canon.reading.fallback import by_cvxpy

        return by_cvxpy(self, node)

    def _subject_to(self, value: Expression, constraints: list[Constraint]) -> Affine:
        for constraint in constraints:
            self.impose(constraint)
        return self.read(value)
