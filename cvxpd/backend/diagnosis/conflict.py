"""The search for an irreducible infeasible set of constraints.

The set that is kept always has a certificate of its own. It shrinks to each certificate's support, and then by a
deletion filter that drops many constraints at once for as long as that works. A constraint is needed once the others
have a feasible point. The attributes of variables hold throughout.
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

#: Shares of the largest dual value up to which one is taken for zero. Rows of very uneven scale need the second.
CUTS = 1e-6, 0.0
#: With no more constraints than this left to test, a solve for each is as quick as any short cut.
FEW = 6
#: Supports are followed for as long as each is at most this share of the last. After that, other ways are quicker.
SLOWEST = 0.9


class Conflict:
    """Starts from a problem that has just been found infeasible. It is valid whenever a limit ends the search."""

    def __init__(self, problem: cp.Problem, trials: Trials) -> None:
        self.trials, gp = trials, trials.gp
        self.kept = self.everything = stated(problem, gp)
        self._finite = [finite_objective(problem.objective, gp)]
        domains = domains_of(problem.objective, gp)
        constrained = {own.id for own in variables_of(self.kept)}
        others = bringing_in([own for own in problem.objective.variables() if own.id not in constrained], gp)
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
        self._spare_solves()
        if len(self._untested()) > FEW and self._sharpen():
            self._spare_solves()
        self._filter()
        for condition in self._untested():
            self._drop([condition], patient=True)

    def _choose_background(self) -> None:
        """The objective is blamed only if the constraints do not conflict without it."""
        if not self.implied:
            return
        for background in ([], self.implied, self._finite + self.implied):
            if any(self._try(own, background) == cp.INFEASIBLE for own in (*self._supports(self._weights), self.kept)):
                return
        self.background = self._finite + self.implied

    def _try(self, conditions: list[Condition], background: list[Condition], patient: bool = False) -> str:
        """Their status. If they are infeasible, they are kept."""
        constraints = [part for own in conditions + background for part in own.constraints]
        status = self.trials.solve(self.trials.feasibility(constraints), patient) if constraints else cp.OPTIMAL
        if status == cp.INFEASIBLE:
            self.kept, self.background = conditions, background
            self._read_certificate()
        return status

    def _read_certificate(self) -> None:
        self._weights = {own: weight_of(own.constraints) for own in self.kept}
        self._duals = {part: part.dual_value for own in self.kept + self.background for part in own.constraints}

    def _supports(self, weights: dict[Condition, float]) -> list[list[Condition]]:
        """The smaller sets that dual values suggest. They need a trial, for an atom's domain has no dual value."""
        top = np.nanmax([0.0, *weights.values()])
        sets = ([own for own in self.kept if own in self._needed or not weights[own] <= cut * top] for cut in CUTS)
        return list({len(own): own for own in sets if 0 < len(own) < len(self.kept)}.values())

    def _shrink(self, weights: dict[Condition, float]) -> bool:
        return any(self._try(own, self.background) == cp.INFEASIBLE for own in self._supports(weights))

    def _shrink_to_support(self) -> None:
        before = len(self.kept)
        while self._shrink(self._weights) and len(self.kept) <= SLOWEST * before:
            before = len(self.kept)

    def _sharpen(self) -> bool:
        """A certificate blends all conflicts. The duals of the least worst violation, in uneven units, single one out.

        For linear constraints they are a vertex of the set of certificates, whose support is irreducible.
        """
        gp, rng = self.trials.gp, np.random.default_rng(0)
        worst, relaxed = cp.Variable(pos=gp), {own: own.constraints for own in self.kept}
        for own, unit in zip(self.kept, rng.uniform(1, 2, len(self.kept))):
            if own.adjustable:
                relaxed[own] = loosened(own.constraints[0], worst ** round(unit, 2) if gp else unit * worst, gp)
        constraints = [part for own in (*relaxed.values(), *(c.constraints for c in self.background)) for part in own]
        if self.trials.solve(cp.Problem(cp.Minimize(worst), constraints)) not in cp.settings.SOLUTION_PRESENT:
            return False
        return self._shrink({own: weight_of(parts) for own, parts in relaxed.items()})

    def _spare_solves(self) -> None:
        if len(self._untested()) > FEW and not self.trials.gp:
            self.trials.queries.check_limits()
            self._needed |= needed_by_algebra(self.kept + self.background, self._duals)

    def _untested(self) -> list[Condition]:
        """The least likely to be needed come first. Only a constraint that is not affine has a domain."""
        untested = (own for own in self.kept if own not in self._needed)
        return sorted(untested, key=lambda own: (np.nan_to_num(self._weights[own]), not _is_affine(own)))

    def _filter(self) -> None:
        undecided, size = set[Condition](), len(self.kept)
        while untested := [own for own in self._untested() if own not in undecided]:
            size = max(1, min(size, len(untested) // 2))
            status = self._drop(untested[:size])
            if status == cp.INFEASIBLE:
                self._shrink_to_support()
                self._spare_solves()
            elif status != cp.OPTIMAL and size == 1:
                undecided.add(untested[0])
            size = 2 * size if status == cp.INFEASIBLE else size // 2

    def _drop(self, dropped: list[Condition], patient: bool = False) -> str:
        """The status of the rest. Without any, the attributes of the variables may still contradict each other."""
        gone = set(dropped)
        rest = [own for own in self.kept if own not in gone]
        alone = [] if rest else bringing_in(variables_of(dropped), self.trials.gp)
        status = self._try(rest, self.background + alone, patient)
        if status == cp.OPTIMAL and len(dropped) == 1:
            self._needed |= gone
        return status


def _is_affine(condition: Condition) -> bool:
    return all(arg.is_affine() for constraint in condition.constraints for arg in constraint.args)
