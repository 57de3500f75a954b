"""The final test for `optimal`: the objective and the constraints, evaluated as the user wrote them.

Where new variables stand in for subexpressions, small residuals of the form need not be small errors of the model.
"""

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
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.linalg.arrays import Array, largest
from cvxpd.runtime.caching import cached_property

#: The margins, as multiples of the tolerance, by which a point is moved into the domains until it passes. More than
#: rounding is needed where an atom is infinite on the edge, as x^2 / y is at y = 0 unless x is exactly zero too.
MARGINS = 0.0, 1e-5, 1e-3, 1e-1
#: The allowance for rounding, relative to the largest number involved.
NOISE = 1e-11
#: For each class of constraint, the signs with which its expression must be at most zero.
SIDES = {
    classes.Inequality: (1,),
    classes.NonPos: (1,),
    classes.NonNeg: (-1,),
    classes.Equality: (1, -1),
    classes.Zero: (1, -1),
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
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self._settled(x.copy())
        return self._last[1]

    def _settled(self, x: Array) -> tuple[Array, float]:
        form = self.compiled.form
        rows = form.rows(x)
        objective = self._form_objective(x, rows)
        tried: list[tuple[Array, float]] = []
        for margin in MARGINS:
            point = self._domains.moved_inside(x, margin * max(self.eps_abs, self.eps_rel)) if self._domains else x
            if tried and point is tried[-1][0]:
                continue
            tried.append((point, max(self._model_error(point, objective, rows), self._move_error(point - x, rows))))
            if tried[-1][1] <= 1:
                break
        return min(tried, key=lambda attempt: attempt[1])

    @cached_property
    def _domains(self) -> Domains | None:
        return Domains(self.compiled.assembly) if self.compiled.model.domains else None

    @cached_property
    def _constraints(self) -> list[Constraint]:
        """The constraints that are not simply rows of the form.

        That is all of them if an affine expression such as a `cumsum` has been lifted.
        """
        model, is_affine = self.compiled.model, self.compiled.curvatures.is_affine
        affine_too = any(map(is_affine, model.lifted))
        given = (trace.constraint for trace in model.traces if class_of(trace.constraint) in SIDES)
        return [constraint for constraint in given if affine_too or not is_affine(constraint.expr)]

    def _form_objective(self, x: Array, rows: Array) -> float:
        """The form's objective, with the rows moved into their functions' domains. Indicators are left out."""
        form = self.compiled.form
        h = form.h.with_blocks(tuple(block for block in form.h.blocks if not block.function.is_set))
        z = h.prox(NEGLIGIBLE / h.tie(np.ones(form.m)))(rows)
        return form.f.value(x) + h.value(z) + form.constant + (0.0 if form.P is None else x @ form.P.apply(x) / 2)

    def _move_error(self, move: Array, rows: Array) -> float:
        """The error that a move of x adds to the rows that are constraints."""
        form = self.compiled.form
        is_constraint = form.constraint_rows
        return (
            self._ratio(largest(form.K.apply(move)[is_constraint]), largest(rows[is_constraint]), 0.0)
            if move.any()
            else 0.0
        )

    def _model_error(self, x: Array, expected: float, rows: Array) -> float:
        """The worst of the constraints' violations and of the objective's distance from the `expected` value."""
        compiled = self.compiled
        value_of = Evaluation(compiled.values(x), compiled.snapshot, compiled.curvatures)
        objective = compiled.problem.objective
        errors, extent = [0.0], largest(rows)
        if (value := value_of(objective.expr)) is not None:
            minimised = -value.item() if isinstance(objective, cp.Maximize) else value.item()
            errors.append(
                self._ratio(abs(minimised - expected), abs(minimised), _largest_term(value_of, objective.expr))
            )
        for constraint in self._constraints:
            if (value := value_of(constraint.expr)) is not None:
                violation = np.multiply.outer(SIDES[class_of(constraint)], value).max(initial=0.0)
                size = _largest_term(value_of, constraint.expr) if violation else 0.0
                errors.append(self._ratio(violation, size, extent))
        return max(errors)

    def _ratio(self, error: float, size: float, extent: float) -> float:
        allowed = (
            self.eps_abs + self.eps_rel * size + max(NOISE * size, min(NOISE * extent, self.eps_abs + NOISE)) + 1e-300
        )
        return float(error / allowed) if np.isfinite(error) else np.inf


def _largest_term(value_of: Evaluation, expression: Expression) -> float:
    """The largest finite summand of the expression, which sets the scale of a relative tolerance."""
    terms = map(value_of, expression.args if class_of(expression) is AddExpression else [expression])
    return max((largest(term[np.isfinite(term)]) for term in terms if term is not None), default=0.0)
