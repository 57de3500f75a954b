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

#: A change below this share of the largest is the solver's noise, and totals within this share of each other tie.
NOISE, TIE = 1e-7, 1e-5


@dataclass(frozen=True)
class Change:
    #: For each constraint that changes: what is added to a relation's right side, the multiple of the identity that is
    #: added to a matrix, or what is added to each argument of a cone. In a geometric program, logarithms of factors.
    shifts: dict[Condition, list[Array]]
    total: float


class Repair:
    def __init__(self, conflict: Conflict) -> None:
        self.conflict, self.trials = conflict, conflict.trials
        #: The status of the whole model once these constants are free, and that of the conflict alone.
        self.whole = self.alone = cp.USER_LIMIT
        #: It mends the whole model if `whole` is optimal, and otherwise the conflict alone.
        self.change: Change | None = None
        #: The total that would mend the conflict alone, if the whole model takes more.
        self.smaller: float | None = None

    def find(self) -> None:
        """Raises Stop if a limit is reached."""
        conflict = self.conflict
        adjustable, scope = [own for own in conflict.kept if own.adjustable], conflict.kept + conflict.background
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
            heaviest = max(shifts, key=lambda own: sum(np.abs(shift).sum() for shift in shifts[own]))
            _, single = self._least([heaviest], scope)
            if single and single.total <= (1 + TIE) * self.change.total:
                self.change = single

    def _least(self, adjustable: list[Condition], scope: list[Condition]) -> tuple[str, Change | None]:
        gp = self.trials.gp
        elastic = {own: _elastic(own.constraints[0], gp) for own in adjustable}
        constraints = [part for own in scope for part in (elastic[own][0] if own in elastic else own.constraints)]
        shifts = cp.hstack([cp.vec(shift, order="C") for _, own in elastic.values() for shift in own])
        cost = cp.prod(cp.maximum(shifts, 1 / shifts)) if gp else cp.norm1(shifts)
        status = self.trials.decide(cp.Problem(cp.Minimize(cost), constraints))
        if status != cp.OPTIMAL:
            return status, None
        read = (lambda shift: np.log(value_of(shift))) if gp else value_of
        sizes = np.abs(read(shifts))
        values = {own: [read(shift) for shift in found] for own, (_, found) in elastic.items()}
        values = {own: [_denoised(v, NOISE * sizes.max()) for v in found] for own, found in values.items()}
        changed = {own: found for own, found in values.items() if any(value.any() for value in found)}
        return (status, Change(changed, float(sizes.sum()))) if changed else (cp.USER_LIMIT, None)


def _denoised(shift: Array, noise: float) -> Array:
    if np.iscomplexobj(shift):
        return _denoised(shift.real, noise) + 1j * _denoised(shift.imag, noise)
    return np.where(np.abs(shift) > noise, shift, 0.0)


def _elastic(constraint: Constraint, gp: bool) -> tuple[list[Constraint], list[Any]]:
    """The constraint with its constants set free, and the variables by which they change."""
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
