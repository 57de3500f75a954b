"""The derivative of the optimality conditions, and the solution of linear systems with it.

A change dv of the prox's argument changes z by J dv, and the multiplier by dy = rho (dv - J dv). An inequality's atoms
add M K dx to its row, and its multiplier adds M'dy to theirs. So changes p of the cost and q of the offset give

    P dx + K'(I + M)'dy = -p
    (I + M) (K dx + q) - J dv = 0.

These are the optimality conditions of a quadratic program, so the map from (p, q) to dx and the whole change of y,
(I + M)'dy, is symmetric. One routine therefore serves Newton's method, the derivative and its adjoint.
"""

from collections.abc import Callable
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from cvxpd.functions.entropy import LogSumExp
from cvxpd.functions.norms import Norm2, NormP
from cvxpd.linalg.arrays import Array
from cvxpd.runtime.caching import cached_property
from cvxpd.sensitivity.conditions import Conditions
from cvxpd.sensitivity.gmres import gmres
from cvxpd.sensitivity.jacobians import Jacobian, LowRank, prox_jacobian
from cvxpd.sensitivity.program import Atoms

#: The steps of GMRES without progress after which a system is taken to have no solution, if the preconditioner is
#: nearly exact and if it is not.
PATIENCE, COUPLED_PATIENCE = 6, 40
#: The regularisation with which a least-squares solution is found, and so about its relative error.
TIKHONOV = 1e-6
#: Each has a Hessian that is diagonal but for a term along its gradient. An active inequality holds that direction
#: anyway, so for such an atom the preconditioner is nearer the truth without the term.
ALONG_GRADIENT = Norm2, NormP, LogSumExp


class Change(NamedTuple):
    dx: Array
    dy: Array
    #: The norm of the system's residual, relative to its right side.
    error: float


class Linearisation:
    """J is taken at the conditions' own v, or at another nearby, which then decides the side of each kink."""

    def __init__(self, conditions: Conditions, v: Array | None = None) -> None:
        self.conditions, self.program = conditions, conditions.program
        program, self.v = self.program, conditions.v if v is None else v
        self.diagonal = np.zeros(self.v.size)
        self.diagonal[program.inequalities] = self.v[program.inequalities] < 0
        self._coupled: list[tuple[Atoms, Jacobian]] = []
        for atoms in program.atoms:
            jacobian = self._jacobian(atoms)
            only_bounded = isinstance(atoms.function, ALONG_GRADIENT) and not program.weights[atoms.numbers].any()
            atoms.of(self.diagonal)[:] = (
                jacobian.base if only_bounded and isinstance(jacobian, LowRank) else jacobian.diagonal
            )
            if not atoms.function.elementwise:
                self._coupled.append((atoms, jacobian))

    def _jacobian(self, atoms: Atoms) -> Jacobian:
        conditions, v = self.conditions, atoms.of(self.v)
        z = atoms.of(conditions.z) if self.v is conditions.v else conditions.prox(atoms, v)
        jacobian = prox_jacobian(atoms.function, v, z, conditions.steps(atoms))
        weights = conditions.weights[atoms.numbers]
        if atoms.function.finite and isinstance(jacobian, LowRank) and not weights.all():
            return jacobian.where(weights > 0, 1.0)  # An atom without weight has no kink.
        return jacobian

    def J(self, dv: Array) -> Array:
        dz = self.diagonal * dv
        for atoms, jacobian in self._coupled:
            atoms.of(dz)[:] = jacobian.apply(atoms.of(dv))
        return dz

    def right_side(self, cost: Array, offset: Array) -> Array:
        """For these changes of the data."""
        M = self.conditions.M
        return np.concatenate([cost, offset if M is None else offset + M.times(offset, offset.size)])

    def solve(self, residuals: Array, tolerance: float, regularised: bool = False) -> Change:
        """The change that cancels these dual and primal residuals, to a relative tolerance if it can.

        The `regularised` system always has a solution, which is a long step of the proximal point method.
        """
        right = -self.conditions.scales.factors * residuals
        norm = sqrt(right @ right)
        solution, left = self._gmres(right, tolerance * norm, TIKHONOV * regularised)
        return self._change(solution, left / norm if norm else 0.0)

    def least_squares(self, residuals: Array, tolerance: float) -> Change:
        """For a system that has no solution: the least change that cancels the part in its range.

        The regularised system's solution is that change plus a long vector of the null space. So its image is the part
        in the range, which is then solved for.
        """
        right = -self.conditions.scales.factors * residuals
        norm = sqrt(right @ right)
        in_range = self._apply(self._gmres(right, tolerance * norm, TIKHONOV)[0], 0.0)
        solution = self._gmres(in_range, tolerance * norm, TIKHONOV)[0]
        left = right - self._apply(solution, 0.0)
        return self._change(solution, sqrt(left @ left) / norm)

    @cached_property
    def _preconditioner(self) -> Callable[[Array], Array]:
        program, scales = self.program, self.conditions.scales
        K, entries = program.mixed_rows(self.conditions.M)
        solve = program.preconditioner.prepared(K, program.P, entries, scales.on_x, scales.on_rows, self.diagonal)
        return lambda scaled: solve(scaled / scales.factors)

    def _gmres(self, right: Array, goal: float, regularisation: float) -> tuple[Array, float]:
        patience = COUPLED_PATIENCE if self._coupled or not self.program.K.is_explicit else PATIENCE
        return gmres(partial(self._apply, regularisation=regularisation), self._preconditioner, right, goal, patience)

    def _apply(self, unknowns: Array, regularisation: float) -> Array:
        """The scaled left side for (dx, dv)."""
        program, scales, M = self.program, self.conditions.scales, self.conditions.M
        dx, dv = unknowns[: program.cost.size], unknowns[program.cost.size :]
        dz = self.J(dv)
        if regularisation:
            dz += regularisation * (dv - 2 * dz)
        gradient, rows = program.K.T.apply(self._multipliers(dv, dz)), program.K.apply(dx)
        if program.P is not None:
            gradient += program.P.apply(dx)
        if regularisation:
            gradient += regularisation * scales.on_x * dx
        if M is not None:
            rows += M.times(rows, rows.size)
        image = np.concatenate([gradient, rows - dz])
        image *= scales.factors
        return image

    def _multipliers(self, dv: Array, dz: Array) -> Array:
        dy, M = self.conditions.scales.on_rows * (dv - dz), self.conditions.M
        return dy if M is None else dy + M.transposed_times(dy, dy.size)

    def _change(self, solution: Array, error: float) -> Change:
        dx, dv = solution[: self.program.cost.size], solution[self.program.cost.size :]
        return Change(dx, self._multipliers(dv, self.J(dv)), error)
