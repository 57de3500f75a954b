"""How a run ended, in the terms of CVXPY and of the Report."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings as names
from cvxpy.reductions.solution import Solution

from cvxpd.backend.monitor import Monitor
from cvxpd.backend.preparation import Prepared
from cvxpd.engine.driver.loop import Driver
from cvxpd.engine.report import Report
from cvxpd.engine.settings import Unsupported
from cvxpd.engine.termination.results import End, Result
from cvxpd.linalg.arrays import Array, as_array, largest

STATUSES = {End.OPTIMAL: cp.OPTIMAL, End.INFEASIBLE: cp.INFEASIBLE, End.DESCENT: cp.UNBOUNDED}
POINTER = " To find out why, print cvxpd.diagnose(problem)."
FAILURE = (
    f"PDHOMOTOPY stopped because {End.FAILED.value}. Check the scale of the data and any step sizes that you set, or "
    "try algorithm='auto'."
)
#: Keys of `Solution.attr` that a diagnosis reads. Each holds an array for each variable, by id.
RAY, DUAL_RESIDUAL = "ray", "dual_residual"


class Answer:
    """`pending` is Ctrl-C or the callback's exception, to be raised once the solution has been written back."""

    def __init__(self, solution: Solution, report: Report, pending: BaseException | None = None) -> None:
        """This puts the report where CVXPY makes `solver_stats` from."""
        if report.status != cp.OPTIMAL and report.rounds is None:
            report = replace(report, message=report.message + POINTER)
        self.solution, self.report, self.pending = solution, report, pending
        clues = {key: solution.attr[key] for key in (RAY, DUAL_RESIDUAL) if key in solution.attr}
        solution.attr = {
            **clues,
            names.SETUP_TIME: report.compile_time,
            names.SOLVE_TIME: report.solve_time,
            names.NUM_ITERS: report.num_iters,
            names.EXTRA_STATS: report,
        }


def answer(
    prepared: Prepared, result: Result, x: Array, weights: Array, driver: Driver, monitor: Monitor, **traffic: Any
) -> Answer:
    """The variables get their values from x, and the constraints theirs from the result's candidate."""
    if driver.pending is not None and result.end is End.FAILED:
        raise driver.pending
    prepared.compiled.check_curvature(x)
    solution = _solution(prepared, result, x, weights)
    solution.attr = {} if traffic or result.end is End.OPTIMAL else _clues(prepared, result)
    last_run, residuals = driver.runs[-1], result.residuals
    method = last_run.attempt.method
    story = [f"{run} ran because {run.attempt.reason}." for run in driver.runs]
    report = Report(
        status=solution.status,
        value=float(solution.opt_val),
        num_iters=driver.iterations,
        form=method.form,
        method=last_run.methods[-1],
        algorithm=method.algorithm.name,
        metric=method.metric,
        primal_residual=residuals.primal,
        dual_residual=residuals.dual,
        gap=residuals.gap,
        message=" ".join([*story, f"The solve stopped because {result.end.value}."]),
        compile_time=monitor.started - driver.started,
        solve_time=perf_counter() - monitor.started,
        history=monitor.history,
        **traffic,
    )
    if monitor.verbose:
        print(f"{report.status} after {report.num_iters} iterations, because {result.end.value}")
    return Answer(solution, report, KeyboardInterrupt() if result.end is End.INTERRUPTED else driver.pending)


class as_solver_error:
    """The engine's errors leave as CVXPY's own."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Unsupported):
            raise cp.SolverError(str(error)) from None
        if isinstance(error, np.linalg.LinAlgError):  # Outside a run, as when its point cannot be evaluated.
            raise cp.SolverError(FAILURE) from error


def _solution(prepared: Prepared, result: Result, x: Array, weights: Array) -> Solution:
    if result.end is End.FAILED:
        raise cp.SolverError(FAILURE)
    compiled, sign, status = prepared.compiled, prepared.sign, STATUSES.get(result.end, cp.USER_LIMIT)
    if status == cp.UNBOUNDED:
        return prepared.restore(Solution(status, -sign * np.inf, {}, {}, {}))
    duals = compiled.duals(result.candidate, weights, certificate=status == cp.INFEASIBLE)
    if status == cp.INFEASIBLE:
        solution = prepared.restore(Solution(status, sign * np.inf, {}, duals, {}))
        if duals and not solution.dual_vars:  # CVXPY makes duals complex again only beside a point.
            solution.dual_vars = _restored(prepared, x, duals).dual_vars
        return solution
    return _restored(prepared, x, duals, status, sign * result.residuals.objective)


def _restored(prepared: Prepared, x: Array, duals: dict, status: str = cp.OPTIMAL, value: float = 0.0) -> Solution:
    return prepared.restore(Solution(status, value, prepared.compiled.values(x), duals, {}))


def _clues(prepared: Prepared, result: Result) -> dict[str, dict[int, Array]]:
    """What `diagnose` needs besides the solution: the ray if there is one, and at a limit the dual residual."""
    form, point = prepared.compiled.form, result.candidate

    def by_variable(move: Array) -> dict[int, Array]:
        """A change of x as changes of the variables, or in a geometric program of their logarithms."""
        size = largest(move) or 1.0
        parts = _restored(prepared, move / size, {}).primal_vars.items()
        return {key: size * (np.log(part) if prepared.gp else as_array(part)) for key, part in parts}

    if result.end is End.DESCENT:
        return {RAY: by_variable(point.x)}
    if result.end in (End.ITERATIONS, End.TIME, End.CALLBACK):
        Px = 0.0 if form.P is None else form.P.apply(point.x)
        return {DUAL_RESIDUAL: by_variable(point.g + form.K.T.apply(point.y) + Px)}
    return {}
