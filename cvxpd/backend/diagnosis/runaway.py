"""The ray of an unbounded model: which variables move along it, and which terms of the objective improve.

Both are found by evaluating the user's expressions far along the ray, from a feasible point.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.unary_operators import NegExpression

from cvxpd.backend.answers import RAY
from cvxpd.backend.diagnosis.conditions import bringing_in, domains_of, finite_objective, stated
from cvxpd.backend.diagnosis.entries import dense, value_of, violations_of
from cvxpd.backend.diagnosis.trials import Trials
from cvxpd.backend.quasiconvex.level_sets import LevelSet
from cvxpd.backend.queries import Values
from cvxpd.linalg.arrays import Array

#: How far the ray is followed, in multiples of the feasible point's size: past every kink, but short of cancellation.
#: In a geometric program the distance is a logarithm.
FAR, FAR_IN_LOGS = 1e6, 20.0
#: Below this fraction of the largest, a term's gain is the solver's noise.
NOISE = 1e-6
#: The thresholds below which entries of the ray are set to zero, tried in turn.
CUTS = 1e-6, 1e-9, 1e-12
#: If no more variables than this move along the ray, each is tested for whether it could stay fixed.
FEW = 8
#: A gain that falls by this share far along the ray tends to zero, as that of a root or a logarithm does.
FADING = 1e-2


class Runaway:
    """Starts from a problem that has just been found unbounded."""

    def __init__(self, problem: cp.Problem, ray: Values | None, trials: Trials) -> None:
        self.problem, self.trials = problem, trials
        self._side = -1 if isinstance(problem.objective, cp.Maximize) else 1
        #: Its largest entry is one. It is empty if the objective improves without end along no ray that was found.
        self.ray: dict[cp.Variable, Array] = {}
        #: The terms that improve, each with the limit of its gain for a unit step, or None if that has no meaning.
        self.gains: list[tuple[Expression, float | None]] = []
        #: The most by which a step broke a constraint, where that was measured.
        self.violation = 0.0
        self._start = {variable: np.full(variable.shape, float(trials.gp)) for variable in problem.variables()}
        self._set_ray(ray)

    def follow(self) -> None:
        """Raises Stop if a limit is reached, and then the gains are measured from the origin."""
        problem, gp = self.problem, self.trials.gp
        constraints = [part for condition in stated(problem, gp) for part in condition.constraints]
        domains = domains_of(problem.objective, gp) if gp or problem.objective.is_dcp() else None
        implied = [finite_objective(problem.objective, gp)] if domains is None else domains
        implied += bringing_in(problem.objective.variables(), gp)
        self.gains = self._gains()
        query = self.trials.feasibility(constraints + [part for condition in implied for part in condition.constraints])
        if self.trials.decide(query) != cp.OPTIMAL:
            return
        self._start |= {variable: dense(variable.value) for variable in self._start if variable.value is not None}
        if not self.ray:
            self._search(constraints)
        if self.ray:
            self._sparsify()
            self.gains = self._gains()

    def _set_ray(self, ray: Values | None) -> None:
        parts = (
            {variable: ray.get(variable.id, np.zeros(variable.shape)) for variable in self.problem.variables()}
            if ray
            else {}
        )
        size = max((np.abs(part).max(initial=0) for part in parts.values()), default=0)
        self.ray = {variable: np.asarray(part / size) for variable, part in parts.items()} if size else {}

    def _search(self, constraints: list[cp.Constraint]) -> None:
        """Solve for a ray, since neither a bisection nor a network returns one."""
        objective, falling = self.problem.objective, LevelSet(margin := cp.Variable(), ray=True)
        if not objective.is_dcp():
            falling.below(objective.expr, self._side, -np.inf)
            objective = cp.Maximize(margin)
        query = cp.Problem(objective, constraints + falling.constraints)
        if not falling.empty and self.trials.decide(query) == cp.UNBOUNDED:
            self._set_ray(query.solution.attr[RAY])

    def _sparsify(self) -> None:
        """Zero tiny entries and needless variables, as long as the ray's gain and its violation stay as good."""
        gain, first_violation = self._measure(self.ray)
        self.violation = first_violation

        def adopt(ray: dict[cp.Variable, Array]) -> bool:
            new_gain, violation = self._measure(ray)
            if as_good := new_gain >= (1 - NOISE) * gain > 0 and violation <= 2 * first_violation + CUTS[1]:
                self.ray, self.violation = ray, violation
            return as_good

        any(
            adopt({variable: np.where(np.abs(part) > cut, part, 0) for variable, part in self.ray.items()})
            for cut in CUTS
        )
        moving = [variable for variable, part in self.ray.items() if part.any()]
        for variable in moving if 1 < len(moving) <= FEW else []:
            adopt(self.ray | {variable: np.zeros_like(self.ray[variable])})
        self._set_ray({variable.id: part for variable, part in self.ray.items()})

    def _move(self, ray: dict[cp.Variable, Array], share: float) -> float:
        """Give the variables their values this share of the way along. Returns the distance."""
        size = max(1.0, *(np.abs(value).max(initial=0) for value in self._start.values()))
        distance = share * (FAR_IN_LOGS if self.trials.gp else FAR * size)
        for variable, value in self._start.items():
            variable.save_value(
                value * np.exp(distance * ray[variable]) if self.trials.gp else value + distance * ray[variable]
            )
        return distance

    def _measure(self, ray: dict[cp.Variable, Array]) -> tuple[float, float]:
        """For a unit step far along the ray: the objective's gain, and the largest violation that it adds."""
        self._move(ray, 0.5)
        before = value_of(self.problem.objective.expr)
        distance = self._move(ray, 1)
        after = value_of(self.problem.objective.expr)
        fall = np.log(before / after) if self.trials.gp else before - after
        limits = self.problem.constraints + [limit for variable in ray for limit in variable.domain]
        violation = max((np.nan_to_num(violations_of(limit), nan=0).max(initial=0) for limit in limits), default=0.0)
        return self._side * fall.real.item() / (distance / 2), violation / distance

    def _gains(self) -> list[tuple[Expression, float | None]]:
        objective = self.problem.objective
        if not self.ray:
            return []
        if self.trials.gp or not objective.is_dcp():
            return [(objective.expr, None)]
        terms, totals = list(_terms(objective.expr)), []
        for share in (0.5, 0.75, 1):
            distance = self._move(self.ray, share)
            totals.append(np.array([factor * value_of(inner).real.item() for factor, inner in terms]))
        earlier, gains = -self._side * np.diff(totals, axis=0) / (distance / 4)
        steady = np.where(gains > (1 - FADING) * earlier, gains, 0.0)
        top = np.nanmax(gains, initial=0)
        order = (k for k in np.argsort(-gains, kind="stable") if gains[k] > NOISE * top)
        return [(_scaled(*terms[k]), float(steady[k])) for k in order] or [(objective.expr, None)]


def _terms(objective: Expression) -> Iterator[tuple[float, Expression]]:
    """The summands that depend on variables, each with the factor that stands outside its brackets."""
    stack = [(1.0, objective)]
    while stack:
        factor, term = stack.pop()
        if term.is_constant():
            continue
        inner, scale = term, 1.0
        while not inner.label and isinstance(inner, NegExpression | multiply | DivExpression):
            if isinstance(inner, NegExpression):
                inner, scale = inner.args[0], -scale
            else:
                constant, rest = inner.args if inner.args[0].is_constant() else inner.args[::-1]
                number = value_of(constant).real.item()
                inner, scale = rest, scale / number if isinstance(inner, DivExpression) else scale * number
        if isinstance(inner, AddExpression) and (inner is objective or not inner.label) and inner.is_real():
            stack += [(factor * scale, arg) for arg in reversed(inner.args)]
        else:
            yield factor, term


def _scaled(factor: float, term: Expression) -> Expression:
    return term if factor == 1 else -term if factor == -1 else factor * term
