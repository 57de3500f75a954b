"""The ray of an unbounded model, followed on the model as written."""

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

#: How far the ray is followed, in multiples of the feasible point's size: past every kink, but not into rounding.
#: In a geometric program the distance is a logarithm.
FAR, FAR_IN_LOGS = 1e6, 20.0
#: Below this share of the largest, a gain is the solver's noise. For an entry of the ray, these are tried in turn.
NOISE, CUTS = 1e-6, (1e-6, 1e-9, 1e-12)
#: With no more variables than this on the move, each is tested for whether it has to.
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
        self.breach = 0.0
        self._start = {own: np.full(own.shape, float(trials.gp)) for own in problem.variables()}
        self._take(ray)

    def follow(self) -> None:
        """Raises Stop if a limit is reached, and then the gains are measured from the origin."""
        problem, gp = self.problem, self.trials.gp
        constraints = [part for own in stated(problem, gp) for part in own.constraints]
        domains = domains_of(problem.objective, gp) if gp or problem.objective.is_dcp() else None
        implied = [finite_objective(problem.objective, gp)] if domains is None else domains
        implied += bringing_in(problem.objective.variables(), gp)
        self.gains = self._gains()
        query = self.trials.feasibility(constraints + [part for own in implied for part in own.constraints])
        if self.trials.decide(query) != cp.OPTIMAL:
            return
        self._start |= {own: dense(own.value) for own in self._start if own.value is not None}
        if not self.ray:
            self._search(constraints)
        if self.ray:
            self._tidy()
            self.gains = self._gains()

    def _take(self, ray: Values | None) -> None:
        parts = {own: ray.get(own.id, np.zeros(own.shape)) for own in self.problem.variables()} if ray else {}
        size = max((np.abs(part).max(initial=0) for part in parts.values()), default=0)
        self.ray = {own: np.asarray(part / size) for own, part in parts.items()} if size else {}

    def _search(self, constraints: list[cp.Constraint]) -> None:
        """Neither a bisection nor a network leaves its ray behind."""
        objective, falling = self.problem.objective, LevelSet(margin := cp.Variable(), ray=True)
        if not objective.is_dcp():
            falling.below(objective.expr, self._side, -np.inf)
            objective = cp.Maximize(margin)
        query = cp.Problem(objective, constraints + falling.constraints)
        if not falling.empty and self.trials.decide(query) == cp.UNBOUNDED:
            self._take(query.solution.attr[RAY])

    def _tidy(self) -> None:
        """Hold still whatever moves by noise or for no gain, as far as the ray stays as good."""
        gain, self.breach = first = self._measure(self.ray)

        def adopt(ray: dict[cp.Variable, Array]) -> bool:
            own_gain, breach = self._measure(ray)
            if as_good := own_gain >= (1 - NOISE) * gain > 0 and breach <= 2 * first[1] + CUTS[1]:
                self.ray, self.breach = ray, breach
            return as_good

        any(adopt({own: np.where(np.abs(part) > cut, part, 0) for own, part in self.ray.items()}) for cut in CUTS)
        moving = [own for own, part in self.ray.items() if part.any()]
        for variable in moving if 1 < len(moving) <= FEW else []:
            adopt(self.ray | {variable: np.zeros_like(self.ray[variable])})
        self._take({own.id: part for own, part in self.ray.items()})

    def _go(self, ray: dict[cp.Variable, Array], share: float) -> float:
        """Give the variables their values this share of the way along. Returns the distance."""
        size = max(1.0, *(np.abs(value).max(initial=0) for value in self._start.values()))
        distance = share * (FAR_IN_LOGS if self.trials.gp else FAR * size)
        for own, value in self._start.items():
            own.save_value(value * np.exp(distance * ray[own]) if self.trials.gp else value + distance * ray[own])
        return distance

    def _measure(self, ray: dict[cp.Variable, Array]) -> tuple[float, float]:
        """What a unit step gains far along, and the most by which it breaks a constraint or an attribute."""
        self._go(ray, 0.5)
        before, distance = value_of(self.problem.objective.expr), self._go(ray, 1)
        after = value_of(self.problem.objective.expr)
        fall = np.log(before / after) if self.trials.gp else before - after
        limits = self.problem.constraints + [limit for own in ray for limit in own.domain]
        breach = max((np.nan_to_num(violations_of(own), nan=0).max(initial=0) for own in limits), default=0.0)
        return self._side * fall.real.item() / (distance / 2), breach / distance

    def _gains(self) -> list[tuple[Expression, float | None]]:
        objective = self.problem.objective
        if not self.ray:
            return []
        if self.trials.gp or not objective.is_dcp():
            return [(objective.expr, None)]
        terms, totals = list(_terms(objective.expr)), []
        for share in (0.5, 0.75, 1):
            distance = self._go(self.ray, share)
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
