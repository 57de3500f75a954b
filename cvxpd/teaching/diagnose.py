"""Why a model has no solution, in the user's own terms."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import cvxpy as cp

from cvxpd.backend.answers import DUAL_RESIDUAL, RAY
from cvxpd.backend.diagnosis.conflict import Conflict
from cvxpd.backend.diagnosis.entries import calls_a_solver
from cvxpd.backend.diagnosis.involvement import Involvement
from cvxpd.backend.diagnosis.repair import Repair
from cvxpd.backend.diagnosis.runaway import Runaway
from cvxpd.backend.diagnosis.trials import Trials
from cvxpd.backend.name import PDHOMOTOPY, is_ours
from cvxpd.backend.options import Options, parse
from cvxpd.backend.quasiconvex.bisection import Search
from cvxpd.backend.queries import Queries, Stop
from cvxpd.engine.settings import Settings
from cvxpd.linalg.arrays import Array
from cvxpd.runtime.holds import ignoring_warnings, keeping_error_state
from cvxpd.teaching.compare import GENERAL
from cvxpd.teaching.conflict_page import conflict_page
from cvxpd.teaching.outcome_pages import limit_page, optimal_page, runaway_page
from cvxpd.teaching.page import Grid, Page

#: Without `max_iter`, the whole diagnosis may take this many times the iterations of one solve.
SOLVES = 10


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Page):
    _page: Sequence[Grid]
    #: "optimal", "infeasible", "unbounded" or "user_limit".
    status: str
    #: If infeasible, the user's constraints that conflict, in the problem's order.
    constraints: list[cp.Constraint] = field(default_factory=list)
    #: If unbounded, each variable's part of a ray.
    direction: dict[cp.Variable, Array] = field(default_factory=dict)

    def _grids(self) -> Sequence[Grid]:
        return self._page


def diagnose(problem: cp.Problem, **options: Any) -> Diagnosis:
    """Solve the problem and tell why it has no solution, leaving it and its variables as they were.

    It takes the options of `solve`, whose limits hold for the diagnosis as a whole.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"diagnose takes a cvxpy.Problem, not {type(problem).__name__}.")
    with keeping_error_state(), ignoring_warnings():  # The page says all that CVXPY's warnings would.
        problem = cp.Problem(problem.objective, problem.constraints)  # A copy, so that the user's caches stay.
        (parsed, arguments), model = _split(options, problem), _safe_to_evaluate(problem)
        queries = Queries(model, parsed)
        with queries.borrowing():
            report = queries.solve(model, 1.0, **arguments).report
            if queries.pending:
                raise queries.pending
            if report.status == cp.OPTIMAL:
                return Diagnosis(optimal_page(report), report.status)
            if report.status == cp.USER_LIMIT:
                return Diagnosis(limit_page(problem, report, model.solution.attr.get(DUAL_RESIDUAL, {})), report.status)
            trials = Trials(queries, bool(options.get("gp")))
            if report.status == cp.INFEASIBLE:
                return _infeasible(problem, trials)
            runaway = Runaway(problem, model.solution.attr.get(RAY), trials)
            with suppress(Stop):
                runaway.follow()
            return Diagnosis(runaway_page(runaway), report.status, direction=runaway.ray)


def _split(options: dict[str, Any], problem: cp.Problem) -> tuple[Options, dict[str, Any]]:
    """The options of all the solves, and the further arguments of the first."""
    if not is_ours(solver := options.get("solver") or PDHOMOTOPY):
        raise ValueError(f"diagnose only uses PDHOMOTOPY, so solver cannot be {solver!r}.")
    bisected = options.get("qcp") and not problem.is_dcp()
    general = {*GENERAL, *(option.name for option in fields(Search) if bisected)}
    arguments = {"warm_start": False} | {name: value for name, value in options.items() if name in general}
    solver_options = {name: value for name, value in options.items() if name not in (*general, "solver")}
    parsed = parse(solver_options)._replace(history=False)
    if solver_options.get("max_iter") is None and solver_options.get("max_iters") is None:
        parsed = parsed._replace(settings=replace(parsed.settings, max_iter=SOLVES * Settings.max_iter))
        arguments["budget"] = Settings.max_iter
    return parsed, arguments


def _safe_to_evaluate(problem: cp.Problem) -> cp.Problem:
    """CVXPY evaluates the objective after a solve, and for a few atoms would call another solver to do so."""
    objective, level = problem.objective, cp.Variable()
    if not (calls_a_solver(objective.expr) and objective.is_dcp()):
        return problem
    bound = objective.expr >= level if isinstance(objective, cp.Maximize) else objective.expr <= level
    return cp.Problem(type(objective)(level), [*problem.constraints, bound])


def _infeasible(problem: cp.Problem, trials: Trials) -> Diagnosis:
    conflict, involvement, repair, stopped = Conflict(problem, trials), None, None, ""
    try:
        conflict.reduce()
        (involvement := Involvement(conflict)).narrow()
        (repair := Repair(conflict)).find()
    except Stop as stop:
        stopped = str(stop)
    page = conflict_page(problem, conflict, involvement or Involvement(conflict), repair, stopped)
    return Diagnosis(page, cp.INFEASIBLE, [condition.source for condition in conflict.kept])
