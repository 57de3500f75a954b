"""The search for an irreducible infeasible set of constraints.

The set that is kept always has a Farkas certificate. It shrinks to each certificate's support, and then by Chinneck's
deletion filter, which here drops many constraints at once for as long as that works. A constraint is needed once the
others have a feasible point. The attributes of variables hold throughout.
"""

import cvxpy as cp
import numpy as np

from cvxpd.backend.diagnosis.conditions import (
    Condition,
    bringing_in,
    domains_of,
    finite_objective,
    stated,
    variables_of,
    weight_of,
)
from cvxpd.backend.diagnosis.entries import loosened
from cvxpd.backend.diagnosis.trials import Trials
from cvxpd.backend.diagnosis.witnesses import needed_by_algebra

#: A dual value counts as zero up to this fraction of the largest. Rows of very uneven scale need the second.
CUTS = 1e-6, 0.0
#: With no more constraints than this left to test, a solve for each is as quick as the steps that test all at once.
FEW = 6
#: Shrinking to the support goes on while it leaves at most this fraction. After that, the other steps are quicker.
SLOWEST = 0.9


class Conflict:
    """Starts from a problem that has just been found infeasible. It is valid whenever a limit ends the search."""

    def __init__(self, problem: cp.Problem, trials: Trials) -> None:
        self.trials = trials
        gp = trials.gp
        #: The conflict so far, and all of the user's constraints.
        self.kept = self.everything = stated(problem, gp)
        self._finite = [finite_objective(problem.objective, gp)]
        domains = domains_of(problem.objective, gp)
        constrained = {variable.id for variable in variables_of(self.kept)}
        others = bringing_in(
            [variable for variable in problem.objective.variables() if variable.id not in constrained], gp
        )
        #: What the objective asks of the variables, and what of that the conflict may rest on.
        self.implied = self.background = (self._finite if domains is None else domains) + others
        self._read_certificate()
        self._needed: set[Condition] = set()

    @property
    def minimal(self) -> bool:
        return self._needed.issuperset(self.kept)

    def reduce(self) -> None:
        """Raises Stop if a limit is reached."""
        self._choose_background()
        self._shrink_to_support()
        self._mark_needed_by_algebra()
        if len(self._untested()) > FEW and self._shrink_to_vertex():
            self._mark_needed_by_algebra()
        self._filter()
        for condition in self._untested():
            self._drop([condition], patient=True)

    def _choose_background(self) -> None:
        """The objective is blamed only if the constraints do not conflict without it."""
        if not self.implied:
            return
        for background in ([], self.implied, self._finite + self.implied):
            if any(
                self._try(subset, background) == cp.INFEASIBLE for subset in (*self._supports(self._weights), self.kept)
            ):
                return
        self.background = self._finite + self.implied

    def _try(self, conditions: list[Condition], background: list[Condition], patient: bool = False) -> str:
        """The status of these conditions with this background. If they are infeasible, they become the kept set."""
        constraints = [part for condition in conditions + background for part in condition.constraints]
        status = self.trials.solve(self.trials.feasibility(constraints), patient) if constraints else cp.OPTIMAL
        if status == cp.INFEASIBLE:
            self.kept, self.background = conditions, background
            self._read_certificate()
        return status

    def _read_certificate(self) -> None:
        self._weights = {condition: weight_of(condition.constraints) for condition in self.kept}
        self._duals = {
            part: part.dual_value for condition in self.kept + self.background for part in condition.constraints
        }

    def _supports(self, weights: dict[Condition, float]) -> list[list[Condition]]:
        """The smaller sets that dual values suggest. They need a trial, for an atom's domain has no dual value."""
        top = np.nanmax([0.0, *weights.values()])
        sets = (
            [condition for condition in self.kept if condition in self._needed or not weights[condition] <= cut * top]
            for cut in CUTS
        )
        return list({len(subset): subset for subset in sets if 0 < len(subset) < len(self.kept)}.values())

    def _shrink(self, weights: dict[Condition, float]) -> bool:
        return any(self._try(subset, self.background) == cp.INFEASIBLE for subset in self._supports(weights))

    def _shrink_to_support(self) -> None:
        before = len(self.kept)
        while self._shrink(self._weights) and len(self.kept) <= SLOWEST * before:
            before = len(self.kept)

    def _shrink_to_vertex(self) -> bool:
        """Shrink to the support of the duals of: minimise t, with each constraint relaxed by t times a random weight.

        A certificate may be a combination of all conflicts. For linear constraints these duals are almost surely a
        vertex of the set of certificates, and the support of a vertex is irreducible (Gleeson and Ryan, 1990).
        """
        gp, rng = self.trials.gp, np.random.default_rng(0)
        worst = cp.Variable(pos=gp)
        relaxed = {condition: condition.constraints for condition in self.kept}
        for condition, unit in zip(self.kept, rng.uniform(1, 2, len(self.kept))):
            if condition.adjustable:
                relaxed[condition] = loosened(
                    condition.constraints[0], worst ** round(unit, 2) if gp else unit * worst, gp
                )
        constraints = [
            part for parts in (*relaxed.values(), *(c.constraints for c in self.background)) for part in parts
        ]
        if self.trials.solve(cp.Problem(cp.Minimize(worst), constraints)) not in cp.settings.SOLUTION_PRESENT:
            return False
        return self._shrink({condition: weight_of(parts) for condition, parts in relaxed.items()})

    def _mark_needed_by_algebra(self) -> None:
        if len(self._untested()) > FEW and not self.trials.gp:
            self.trials.queries.check_limits()
            self._needed |= needed_by_algebra(self.kept + self.background, self._duals)

    def _untested(self) -> list[Condition]:
        """By rising dual value. Of ties the affine come first, since another may be needed for its domain alone."""
        untested = (condition for condition in self.kept if condition not in self._needed)
        return sorted(
            untested, key=lambda condition: (np.nan_to_num(self._weights[condition]), not _is_affine(condition))
        )

    def _filter(self) -> None:
        """The deletion filter. The number dropped at once doubles after a success, and halves after a failure."""
        undecided, size = set[Condition](), len(self.kept)
        while untested := [condition for condition in self._untested() if condition not in undecided]:
            size = max(1, min(size, len(untested) // 2))
            status = self._drop(untested[:size])
            if status == cp.INFEASIBLE:
                self._shrink_to_support()
                self._mark_needed_by_algebra()
            elif status != cp.OPTIMAL and size == 1:
                undecided.add(untested[0])
            size = 2 * size if status == cp.INFEASIBLE else size // 2

    def _drop(self, dropped: list[Condition], patient: bool = False) -> str:
        """The status of the kept set without these. If none is left, the variables' attributes may still conflict."""
        gone = set(dropped)
        rest = [condition for condition in self.kept if condition not in gone]
        alone = [] if rest else bringing_in(variables_of(dropped), self.trials.gp)
        status = self._try(rest, self.background + alone, patient)
        if status == cp.OPTIMAL and len(dropped) == 1:
            self._needed |= gone
        return status


def _is_affine(condition: Condition) -> bool:
    return all(arg.is_affine() for constraint in condition.constraints for arg in constraint.args)
