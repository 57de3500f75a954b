"""The search over the levels of a quasiconvex objective, which is minimised here whatever the user's sense.

It keeps a bracket lower <= optimum <= upper. The query for a level t is a convex problem that maximises the margin m by
which a point lies in the level set {f <= t}. For a ratio p / q that is p(x) - t q(x) + m <= 0, suitably scaled. The
query's point may reduce `upper`, and m < 0 raises `lower` to t. Taking t just below `upper` is Dinkelbach's method,
which for one ratio converges superlinearly. Whenever that is slow, every other query bisects.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from math import inf, isfinite
from sys import float_info

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, Zero

from cvxpd.backend.quasiconvex.level_sets import SIGN_GAP, STEPS, LevelSet, range_of
from cvxpd.backend.queries import Queries, Reply, Stop, Values
from cvxpd.engine.report import Report

#: The queries' tolerances as shares of the user's. Each is tried if the one before cannot tell a margin from zero.
TIGHTER = (1e-1, 1e-3, 1e-5)
#: The largest margin that is sought, as a multiple of the objective. More takes longer steps, on worse scaled queries.
REACH = 100.0
#: The iterations for a query at first. They are multiplied by four whenever a query ends undecided.
BUDGET = 2000
#: The iterations for a query that only adds digits to a tiny optimum, when the user's tolerances are already met.
REFINING = 300
#: A smaller objective is taken for a rounded zero, which sets no scale.
ROUNDING = 1e-14
#: An objective that has grown by this factor with no certificate is given up on.
RUNAWAY = 1e20
#: At a point this many times as large as the first cold start's, rounding can stall a warm start. An empty level set
#: must then be confirmed from a cold start.
FAR = 1e4
#: The sign of a margin is trusted if the margin is this many times the query's duality gap.
CLEAR = 3.0
HEADER = f"{'query':>6}{'level':>15}{'margin':>11}{'best':>15}{'bound':>15}{'iterations':>12}"


@dataclass(frozen=True)
class Search:
    """CVXPY's own arguments for a bisection."""

    low: float | None = None
    high: float | None = None
    max_iters: float = inf
    max_iters_interval_search: float = 100


class Bisection:
    def __init__(self, queries: Queries, search: Search, verbose: bool) -> None:
        self.queries, self.search, self.verbose = queries, search, verbose
        problem = queries.problem
        #: The search minimises `side` times the objective.
        self.side = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self._settings, self._objective = queries.options.settings, problem.objective.expr
        #: The best feasible point so far. Its value is `upper`.
        self.best: Reply | None = None
        #: The lower bound that the objective's sign gives.
        self._floor = float(np.nextafter(min(self.side * end for end in range_of(self._objective)), -inf))
        self.lower, self.upper = self._floor, inf
        #: The number of levels that have been queried.
        self.asked = 0
        self._eps = max(self._settings.eps_abs, self._settings.eps_rel)
        #: Whether the problem has a piecewise constant atom.
        self._stepped = bool(STEPS & set(problem.atoms()))
        #: The scale to which eps_abs applies: the largest objective so far, up to one, so that tiny optima get digits.
        self._unit = 0.0
        self._budget = BUDGET
        #: The number of queries in a row whose margin came near REACH, which suggests an unbounded problem.
        self._capped = 0
        #: The largest entry of the first point, if that came from a cold start.
        self._first_extent = 0.0
        self._feasible = LevelSet()
        for constraint in problem.constraints:
            if not constraint.is_dcp():
                self._feasible.require(constraint)
        # The user's constraints keep their numbers, for the sake of error messages.
        self._convex = [c if c.is_dcp() else cp.Constant(0) <= 0 for c in problem.constraints]

    def run(self) -> tuple[str, str]:
        """The status and the reason for it. Raises Stop if there is no verdict."""
        convex = self.queries.problem.objective.is_dcp()
        depth = cp.Variable(bounds=[0, 1])  # The first query seeks a point well inside the objective's domain.
        domain = LevelSet(depth=depth)
        if not convex:
            domain.below(self._objective, self.side, inf)
        for denominator in self._feasible.unsigned + domain.unsigned:
            self._check_positive(denominator)
        query = self._pose(self.side * self._objective if convex else -depth, domain)
        cold = all(variable.value is None for variable in self.queries.problem.variables())
        reply = self._solve(query, TIGHTER[0], inf)
        if reply.report.status == cp.INFEASIBLE:
            return cp.INFEASIBLE, "a certificate shows that no point is feasible"
        if reply.report.status == cp.USER_LIMIT:
            self.queries.check_limits()
            raise Stop("no feasible point was found")
        if convex:
            self.best = reply
            return reply.report.status, "the objective is convex, so one query settled it"
        self._first_extent = _extent(reply.point) if cold else 0.0
        self._offer(reply, reply.point)
        return self._narrow()

    def _narrow(self) -> tuple[str, str]:
        levels, first = self._levels(), self.upper
        while self.upper - self.lower > self._tolerance(self._unit or 1) or self.upper == -inf:
            if self.upper == -inf or (self._capped == 2 and self._has_ray()):
                return cp.UNBOUNDED, "the objective improves without end"
            if self.upper < -RUNAWAY * max(1, abs(first)):
                raise Stop("the objective kept improving, so the problem may be unbounded")
            try:
                self._ask(next(levels))
            except Stop:
                if not self._settled:
                    raise
                break
        return cp.OPTIMAL, "the best value is within the tolerances of a level that no point reaches"

    @property
    def _settled(self) -> bool:
        return self.upper - self.lower <= self._tolerance(1)

    def _tolerance(self, unit: float) -> float:
        size = abs(self.upper) if isfinite(self.upper) else 1.0
        return max(self._settings.eps_abs * unit + self._settings.eps_rel * size, ROUNDING * size, 1e-150)

    def _levels(self) -> Iterator[float]:
        """Rising levels until a point is found. Then Dinkelbach steps, with a bisection step after each slow one.

        A step is slow if it gains more than half of what the last did, as under linear convergence.
        """
        hints = sorted(self.side * end for end in (self.search.low, self.search.high) if end is not None)
        for power in count():
            if self.best is not None:
                break
            if power > np.log10(RUNAWAY) / 3:
                raise Stop("no feasible point was found at which the objective is finite")
            yield hints.pop() if hints else 1e3**power
        gain, stride = inf, 1.0
        while True:
            lower, upper, budget = self.lower, self.upper, self._budget
            tolerance = self._tolerance(self._unit or 1)
            yield upper - tolerance / 2
            if self.lower == lower and self.upper > upper - tolerance / 4:
                if self._settled or (self._unit == 1 and self._budget == budget):
                    raise Stop("a level next to the best value could not be decided")
                self._unit = 1.0
            gain, earlier = upper - self.upper, gain
            if gain > earlier / 2 and (isfinite(self.lower) or not self._capped):
                hints = [hint for hint in hints if self.lower < hint < self.upper]
                stride *= 2
                far = self.upper - stride * max(gain, abs(self.upper) / 2)
                yield hints.pop(0) if hints else max(far, (self.lower + self.upper) / 2)

    def _ask(self, level: float) -> None:
        bracketed = isfinite(self.upper - self.lower)
        if self.asked >= self.search.max_iters + self.search.max_iters_interval_search * (self.best is None):
            raise Stop("max_iters levels were tried")
        if not bracketed and self.asked >= self.search.max_iters_interval_search:
            raise Stop("max_iters_interval_search levels gave no bracket, so the problem may be unbounded")
        query, found = self._query(level, self.best.point if self.best else None), np.nan
        if query is None:
            self.lower = max(self.lower, level)
            return
        self.asked += 1
        for tighter in TIGHTER:
            try:
                reply = self._solve(query, tighter, REFINING if self._settled else self._budget)
                found = -reply.report.value
                if self._learn(level, query, reply, tighter):
                    break
            except cp.SolverError:  # Divergence decides nothing, but a method that the user chose may not fit.
                if self._settings.algorithm is not None or self._settings.metric != "auto":
                    raise
                break
            if found < -REACH * reply.report.gap:  # Clearly negative, so rescale by the new point's denominators.
                query = self._query(level, reply.point) or query
        self._capped = self._capped + 1 if found > REACH / 2 else 0
        if self.verbose:
            best, bound = self.side * self.upper, self.side * self.lower
            row = f"{self.asked:6}{self.side * level:15.6e}{found:11.2e}{best:15.6e}{bound:15.6e}"
            print(f"{HEADER}\n" * (self.asked == 1) + f"{row}{self.queries.iterations:12}", flush=True)

    def _query(self, level: float, start: Values | None) -> cp.Problem | None:
        """A margin of eps stands for one tolerance of the objective. None if the atoms' ranges rule the level out."""
        if start is not None:
            self.queries.load(start)
        margin = cp.Variable(bounds=[-REACH, REACH])
        inside = LevelSet(margin, self._eps)
        inside.below(self._objective, self.side, level, self._tolerance(self._unit or 1))
        return None if inside.empty else self._pose(-margin, inside)

    def _shows_empty(self, report: Report, tighter: float) -> bool:
        if report.status == cp.INFEASIBLE:  # Except with `length`, some negative margin admits the best point.
            return self.best is None or cp.length in self._objective.atoms()
        return report.status == cp.OPTIMAL and report.value > tighter * self._eps + CLEAR * report.gap

    def _learn(self, level: float, query: cp.Problem, reply: Reply, tighter: float) -> bool:
        """Update the bracket from a reply. False if a more accurate solve might tell more."""
        report, margin, upper = reply.report, -reply.report.value, self.upper
        noise, tolerance = tighter * self._eps + CLEAR * report.gap, self._tolerance(self._unit or 1)
        empty = self._shows_empty(report, tighter)
        if empty and reply.point and _extent(reply.point) > FAR * max(1.0, self._first_extent):
            self.queries.load({})
            again = self.queries.solve(cp.Problem(query.objective, query.constraints), tighter, self._budget)
            if not self._shows_empty(again.report, tighter) or again.report.value > 2 * report.value:
                return True
        if empty:
            self.lower = max(self.lower, level)
        if reply.point and (report.status == cp.OPTIMAL or self._violation(reply.point) <= self._slack(reply.point)):
            # A value far below a level that was barely met comes from a residual, as where a ratio is near 0 / 0.
            plausible = level if empty else -float_info.max if self._stepped else level - tolerance
            plausible = -inf if margin > noise else plausible
            self._offer(reply, reply.point, plausible)
            if not empty and self.upper > level:
                for point in self._near(reply.point):
                    self._offer(reply, point, plausible)
        gained = self.upper <= level or self.upper < upper - tolerance / 4
        if report.status == cp.USER_LIMIT and not gained:
            self._budget *= 4
        return empty or gained or report.status != cp.OPTIMAL

    def _near(self, point: Values) -> Iterator[Values]:
        """Points to try if rounding has left this one on the wrong side of a step, or just outside the domain."""
        rounded = {key: np.round(value, 8) for key, value in point.items()}
        if self._stepped and self._violation(rounded) <= min(self._violation(point), self._slack(point)):
            yield rounded
        if self.best is not None and not isfinite(self.queries.value_at(point)):
            best = self.best.point
            for share in (0.5, 1e-3, 1e-6):
                yield {key: value + share * (best[key] - value) for key, value in point.items()}

    def _offer(self, reply: Reply, point: Values, plausible: float = -inf) -> None:
        """Keep the point if it is the best. One whose value is below `plausible` must be exactly feasible."""
        value = self.side * self.queries.value_at(point)
        if not value <= self.upper or value == inf:
            return
        if value <= max(plausible, self.lower) and (self.best is None or self._violation(point) > 0):
            return
        if value == -inf and plausible > -inf:
            return
        if value <= self.lower:
            self.lower = self._floor
        self.best, self.upper = Reply(reply.report, point), value
        self._unit = min(1.0, max(self._unit, abs(value) * (abs(value) > ROUNDING)))

    def _violation(self, point: Values) -> float:
        """The largest violation. Infinity if there is a cone whose residual CVXPY would need another solver for."""
        constraints = self.queries.problem.constraints
        if not all(isinstance(c, Inequality | Equality | NonNeg | Zero | PSD | SOC) for c in constraints):
            return inf
        self.queries.load(point)
        try:
            worst = np.max([0.0, *(np.max(constraint.violation(), initial=0) for constraint in constraints)])
        except (np.linalg.LinAlgError, ValueError):
            return inf
        return inf if np.isnan(worst) else float(worst)

    def _slack(self, point: Values) -> float:
        """The violation that is allowed at a point that has not passed a query's stopping test."""
        return TIGHTER[0] * self._eps * min(1.0, _extent(point))

    def _has_ray(self) -> bool:
        if self.best is None:
            return False
        self.queries.load(self.best.point)
        margin = cp.Variable()
        falling = LevelSet(margin, ray=True)
        falling.below(self._objective, self.side, -inf)
        query = self._pose(-margin, falling)
        return not falling.empty and self.queries.solve(query, TIGHTER[0], BUDGET).report.status == cp.UNBOUNDED

    def _check_positive(self, denominator: cp.Expression) -> None:
        """CVXPY's grammar has 1 / x decreasing whatever the sign of x, which holds only if x cannot cross zero."""
        margin = cp.Variable(bounds=[None, 1])
        negative = LevelSet(margin)
        if denominator.is_quasiconvex():
            negative.below(denominator, 1, -SIGN_GAP)
            report = self.queries.solve(self.queries.pose(-margin, self._convex + negative.constraints), 0.1).report
            if negative.empty or report.status != cp.OPTIMAL or report.value > 0:
                return
        raise cp.error.DQCPError(f"The denominator {denominator} may be negative. Declare its sign, or bound it below.")

    def _pose(self, objective: cp.Expression, inside: LevelSet) -> cp.Problem:
        impossible = [cp.Constant(1) <= 0] * (self._feasible.empty or inside.empty)
        return self.queries.pose(objective, self._convex + self._feasible.constraints + inside.constraints + impossible)

    def _solve(self, query: cp.Problem, tighter: float, budget: float) -> Reply:
        """Solve the query, and more tightly if its residual could move a point across a step of an atom."""
        reply = self.queries.solve(query, tighter, budget)
        for share in TIGHTER:
            rough = reply.report.status == cp.OPTIMAL and reply.report.primal_residual > SIGN_GAP / 2
            if share < tighter and self._stepped and rough:
                finer = self.queries.solve(query, share, min(budget, self._budget))
                reply = reply if finer.report.status == cp.USER_LIMIT else finer
        return reply


def _extent(point: Values) -> float:
    return max(float(np.abs(value).max(initial=0)) for value in point.values())
