"""The least change of a conflict's constants that removes it, as measured by the sum of the changes' sizes."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Constraint

from cvxpd.backend.diagnosis.conditions import Condition
from cvxpd.backend.diagnosis.conflict import Conflict
from cvxpd.backend.diagnosis.entries import EQUATIONS, RELATIONS, loosened, shape_of, shifted, sides, value_of
from cvxpd.linalg.arrays import Array

#: A shift is the solver's noise if it is below this, and also below this share of the largest shift.
NOISE = 1e-7
#: Two totals tie if their relative difference is below this.
TIE = 1e-5


@dataclass(frozen=True)
class Change:
    #: For each constraint that changes: what is added to a relation's right side, the multiple of the identity that is
    #: added to a matrix, or what is added to each argument of a cone. In a geometric program, logarithms of factors.
    shifts: dict[Condition, list[Array]]
    total: float
    #: For each relation that changes, its left and right side at a point that the change makes feasible.
    sides: dict[Condition, tuple[Array, Array]]
    source: "ElasticProblem"


class ElasticProblem:
    """Minimise ||s||_1 subject to the conditions in scope, with shifts s added to the adjustable ones' constants."""

    def __init__(self, adjustable: list[Condition], scope: list[Condition], gp: bool) -> None:
        self._gp, constraints = gp, []
        elastic = {condition: _elastic(condition.constraints[0], gp) for condition in adjustable}
        for condition in scope:
            constraints += elastic[condition][0] if condition in elastic else condition.constraints
        self._shifts = {condition: shifts for condition, (_, shifts) in elastic.items()}
        stacked = cp.hstack([cp.vec(shift, order="C") for shifts in self._shifts.values() for shift in shifts])
        cost = cp.prod(cp.maximum(stacked, 1 / stacked)) if gp else cp.norm1(stacked)
        self.query = cp.Problem(cp.Minimize(cost), constraints)

    def change(self) -> Change | None:
        """At the variables' present values. None if nothing is shifted."""
        values = {
            condition: [np.log(value_of(shift)) if self._gp else value_of(shift) for shift in shifts]
            for condition, shifts in self._shifts.items()
        }
        noise = NOISE * min(1.0, max(np.abs(value).max(initial=0) for found in values.values() for value in found))
        changed, reached = {}, {}
        for condition, found in values.items():
            found, constraint = [_denoised(value, noise) for value in found], condition.constraints[0]
            if not any(value.any() for value in found):
                continue
            if isinstance(constraint, RELATIONS):
                left, right = map(value_of, sides(constraint))
                reached[condition] = left, right
                found = [_denoised(self._measured(constraint, left, right, found[0]), noise)]
            changed[condition] = found
        total = sum(np.abs(shift).sum() for shifts in changed.values() for shift in shifts)
        return Change(changed, float(total), reached, self) if total else None

    def _measured(self, relation: Constraint, left: Array, right: Array, shift: Array) -> Array:
        """The shift as left side less right side, so that it does not inherit the residual of its own row."""
        excess = np.log(left / right) if self._gp else left - right
        usable = (shift != 0) & np.isfinite(excess) & (isinstance(relation, EQUATIONS) | (excess.real > 0))
        return np.where(usable, excess, shift)


class Repair:
    def __init__(self, conflict: Conflict) -> None:
        self.conflict, self.trials = conflict, conflict.trials
        #: The status of the whole model once these constants are free, and that of the conflict alone.
        self.whole = self.alone = cp.USER_LIMIT
        #: It makes the whole model feasible if `whole` is optimal, and otherwise the conflict alone.
        self.change: Change | None = None
        #: The total that would do for the conflict alone, if the whole model takes more.
        self.smaller: float | None = None

    def find(self) -> None:
        """Raises Stop if a limit is reached."""
        conflict = self.conflict
        adjustable = [condition for condition in conflict.kept if condition.adjustable]
        scope = conflict.kept + conflict.background
        if not adjustable:
            return
        self.alone, self.change = self._least(adjustable, scope)
        if self.alone == cp.INFEASIBLE:
            return
        everything = list(dict.fromkeys(conflict.everything + conflict.implied + conflict.background))
        if len(everything) == len(scope):
            self.whole = self.alone
        else:
            self.whole, change = self._least(adjustable, everything)
            if change:
                if self.change and change.total > (1 + TIE) * self.change.total:
                    self.smaller = self.change.total
                self.change, scope = change, everything
        if self.change and len(shifts := self.change.shifts) > 1:  # Of changes that tie, one in one place reads best.
            heaviest = max(shifts, key=lambda condition: sum(np.abs(shift).sum() for shift in shifts[condition]))
            _, single = self._least([heaviest], scope)
            if single and single.total <= (1 + TIE) * self.change.total:
                self.change = single
        if self.change and self.trials.refine(self.change.source.query) == cp.OPTIMAL:
            self.change = self.change.source.change() or self.change

    def _least(self, adjustable: list[Condition], scope: list[Condition]) -> tuple[str, Change | None]:
        elastic = ElasticProblem(adjustable, scope, self.trials.gp)
        status = self.trials.decide(elastic.query)
        if status != cp.OPTIMAL:
            return status, None
        change = elastic.change()
        return status if change else cp.USER_LIMIT, change


def _denoised(shift: Array, noise: float) -> Array:
    if np.iscomplexobj(shift):
        return _denoised(shift.real, noise) + 1j * _denoised(shift.imag, noise)
    return np.where(np.abs(shift) > noise, shift, 0.0)


def _elastic(constraint: Constraint, gp: bool) -> tuple[list[Constraint], list[Any]]:
    """The constraint with a variable shift added to its constants, and those shifts."""
    shape = () if isinstance(constraint, PSD) else shape_of(constraint)
    if isinstance(constraint, EQUATIONS):
        left, right = sides(constraint)
        shift = cp.Variable(shape, pos=True) if gp else cp.Variable(shape, complex=constraint.expr.is_complex())
        return [left == (cp.multiply(right, shift) if gp else right + shift)], [shift]
    if isinstance(constraint, (*RELATIONS, PSD, SOC)):
        shift = cp.Variable(shape, pos=gp, nonneg=not gp)
        return loosened(constraint, shift, gp), [shift]
    shifts = [cp.Variable(arg.shape) for arg in constraint.args]
    return [shifted(constraint, shifts)], shifts
