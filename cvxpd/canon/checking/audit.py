"""The final test for `optimal`: the objective and the constraints, evaluated as the user wrote them.

Where new variables stand in for subexpressions, small residuals of the form need not be small errors of the model.
"""

from math import isfinite

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy import constraints as classes
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.constraints.constraint import Constraint

from cvxpd.canon.checking.domains import Domains
from cvxpd.canon.checking.evaluation import Evaluation
from cvxpd.canon.compiled import Compiled
from cvxpd.canon.reading.classes import class_of
from cvxpd.canon.reading.tree import bottom_up
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.entrywise import same

#: The margins, as multiples of the tolerance, by which a point is moved into the domains until it passes. More than
#: rounding is needed where an atom is infinite on the edge, as x^2 / y is at y = 0 unless x is exactly zero too.
MARGINS = 0.0, 1e-5, 1e-3, 1e-1
#: The allowance for rounding, relative to the largest number involved.
NOISE = 1e-11
#: For each class of constraint, the function of its expression and zero that gives its violation, if it has a side.
SIDES = {
    classes.Inequality: np.maximum,
    classes.NonPos: np.maximum,
    classes.NonNeg: np.minimum,
    classes.Equality: None,
    classes.Zero: None,
}


class Audit:
    """Gives the error of a point on the user's model, as a ratio to its tolerance, so that it passes up to 1."""

    def __init__(self, compiled: Compiled, eps_abs: float, eps_rel: float) -> None:
        self.compiled, self.eps_abs, self.eps_rel = compiled, eps_abs, eps_rel
        model = compiled.model
        #: If not, the form is the model term for term, and the stopping test is enough.
        self.needed = bool(model.coned or model.lifted or model.sharing or model.domains)
        self._last: tuple[Array, tuple[Array, float]] | None = None

    def __call__(self, x: Array) -> float:
        return self.settled(x)[1]

    def settled(self, x: Array) -> tuple[Array, float]:
        """The point to give the user for x, which is x unless that is outside a domain, and its error."""
        if self._last is None or not same(x, self._last[0]):
            self._last = x.copy(), self._settled(x.copy())
        return self._last[1]

    def _settled(self, x: Array) -> tuple[Array, float]:
        compiled = self.compiled
        rows, domains = compiled.form.rows(x), Domains(compiled) if compiled.model.domains else None
        if Audit not in compiled.checks:
            compiled.checks[Audit] = _beyond_rows(compiled)
        objective_is_row, constraints = compiled.checks[Audit]
        objective = None if objective_is_row and domains is None else self._form_objective(x, rows)
        tried: list[tuple[Array, float]] = []
        for margin in MARGINS:
            point = domains.moved_inside(x, margin * max(self.eps_abs, self.eps_rel)) if domains else x
            if tried and point is tried[-1][0]:
                continue
            error = self._model_error(point, objective, constraints, rows)
            tried.append((point, error if point is x else max(error, self._move_error(point - x, rows))))
            if tried[-1][1] <= 1:
                return tried[-1]
        return min(tried, key=lambda attempt: attempt[1])

    def _form_objective(self, x: Array, rows: Array) -> float:
        """The form's objective, with the rows moved into their functions' domains. Indicators are left out."""
        form = self.compiled.form
        if not isfinite(on_rows := form.h.value(rows)):
            h = form.h.with_blocks(tuple(block for block in form.h.blocks if not block.function.is_set))
            on_rows = h.value(h.prox(NEGLIGIBLE / h.tie(np.ones(form.m)))(rows))
        return form.f.value(x) + on_rows + form.constant + (0.0 if form.P is None else x @ form.P.apply(x) / 2)

    def _move_error(self, move: Array, rows: Array) -> float:
        """The error that a move of x adds to the rows that are constraints."""
        form = self.compiled.form
        is_constraint = form.constraint_rows
        return self._ratio(largest(form.K.apply(move)[is_constraint]), largest(rows[is_constraint]), 0.0)

    def _model_error(self, x: Array, expected: float | None, constraints: list[Constraint], rows: Array) -> float:
        """The worst of the constraints' violations and of the objective's distance from any `expected` value."""
        compiled = self.compiled
        value_of, objective, worst = Evaluation(compiled.values(x), compiled), compiled.problem.objective, 0.0
        if expected is not None and (value := value_of(objective.expr)) is not None:
            minimised = -value.item() if isinstance(objective, cp.Maximize) else value.item()
            worst = self._ratio(abs(minimised - expected), abs(minimised), _largest_term(value_of, objective.expr))
        for constraint in constraints:
            if (value := value_of(constraint.expr)) is not None:
                side = SIDES[class_of(constraint)]
                if violation := largest(side(value, 0.0) if side else value):
                    worst = max(worst, self._ratio(violation, _largest_term(value_of, constraint.expr), largest(rows)))
        return worst

    def _ratio(self, error: float, size: float, extent: float) -> float:
        allowed = (
            self.eps_abs + self.eps_rel * size + max(NOISE * size, min(NOISE * extent, self.eps_abs + NOISE)) + 1e-300
        )
        return float(error / allowed) if isfinite(error) else np.inf


def _beyond_rows(compiled: Compiled) -> tuple[bool, list[Constraint]]:
    """Whether the objective is simply the form's cost, and the constraints that are not simply its rows.

    An expression is a row if it is affine, and no new variable stands in for a part of it, as one does for a `cumsum`.
    """
    model, curvatures = compiled.model, compiled.curvatures
    stand_ins = dict.fromkeys((id(node) for node in model.lifted + model.coned if curvatures.is_affine(node)), True)
    look_inside = bool(stand_ins)

    def is_row(expression: Expression) -> bool:
        if not curvatures.is_affine(expression):
            return False
        for node in bottom_up(expression, stand_ins, curvatures.varying) if look_inside else ():
            stand_ins[id(node)] = any(stand_ins.get(id(arg)) for arg in node.args)
        return not stand_ins.get(id(expression))

    given = (trace.constraint for trace in model.traces if class_of(trace.constraint) in SIDES)
    return is_row(compiled.problem.objective.expr), [constraint for constraint in given if not is_row(constraint.expr)]


def _largest_term(value_of: Evaluation, expression: Expression) -> float:
    """The largest finite summand of the expression, which sets the scale of a relative tolerance."""
    found = 0.0
    for term in map(value_of, expression.args if class_of(expression) is AddExpression else [expression]):
        if term is not None:
            found = max(found, size if isfinite(size := largest(term)) else largest(term[np.isfinite(term)]))
    return found
