"""How a run ended, in the terms of CVXPY and of the Report."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings as names
from cvxpy.reductions.solution import Solution

from cvxpd.backend.monitor import Monitor
from cvxpd.backend.preparation import Prepared
from cvxpd.engine.driver.judge import End, Ending
from cvxpd.engine.driver.loop import Driver
from cvxpd.engine.report import Report
from cvxpd.engine.settings import Unsupported
from cvxpd.linalg.arrays import Array

STATUSES = {End.OPTIMAL: cp.OPTIMAL, End.INFEASIBLE: cp.INFEASIBLE, End.DESCENT: cp.UNBOUNDED}


@dataclass(frozen=True)
class Answer:
    solution: Solution
    report: Report
    #: Ctrl-C or the callback's exception, to be raised once the solution has been written back.
    pending: BaseException | None = None

    def __post_init__(self) -> None:
        """Put the report where CVXPY makes `solver_stats` from."""
        times = {names.SETUP_TIME: self.report.compile_time, names.SOLVE_TIME: self.report.solve_time}
        self.solution.attr = times | {names.NUM_ITERS: self.report.num_iters, names.EXTRA_STATS: self.report}


def answer(
    prepared: Prepared, ending: Ending, x: Array, weights: Array, driver: Driver, monitor: Monitor, **traffic: Any
) -> Answer:
    """The variables get their values from x, and the constraints theirs from the ending's candidate."""
    if driver.pending is not None and ending.end is End.FAILED:
        raise driver.pending
    prepared.compiled.check_curvature(x)
    solution, method, residuals = _solution(prepared, ending, x, weights), driver.attempts[-1].method, ending.residuals
    story = [f"{own.method} ran because {own.reason}." for own in driver.attempts]
    report = Report(
        status=solution.status,
        value=float(solution.opt_val),
        num_iters=driver.iterations,
        form=method.form,
        algorithm=method.algorithm.name,
        metric=method.metric,
        primal_residual=residuals.primal,
        dual_residual=residuals.dual,
        gap=residuals.gap,
        message=" ".join([*story, f"The solve stopped because {ending.end.value}."]),
        compile_time=monitor.started - driver.started,
        solve_time=perf_counter() - monitor.started,
        history=monitor.history,
        **traffic,
    )
    if monitor.verbose:
        rounds = f" and {report.rounds} rounds" * bool(traffic)
        print(f"{report.status} after {report.num_iters} iterations{rounds}, because {ending.end.value}")
    return Answer(solution, report, KeyboardInterrupt() if ending.end is End.INTERRUPTED else driver.pending)


@contextmanager
def as_solver_error() -> Iterator[None]:
    try:
        yield
    except Unsupported as error:
        raise cp.SolverError(str(error)) from None


def _solution(prepared: Prepared, ending: Ending, x: Array, weights: Array) -> Solution:
    if ending.end is End.FAILED:
        raise cp.SolverError(
            f"PDHOMOTOPY stopped because {ending.end.value}. Check the scale of the data and any step sizes that "
            "you set, or try algorithm='auto'."
        )
    compiled, sign, status = prepared.compiled, prepared.sign, STATUSES.get(ending.end, cp.USER_LIMIT)
    if status == cp.UNBOUNDED:
        return prepared.restore(Solution(status, -sign * np.inf, {}, {}, {}))
    duals = compiled.duals(ending.candidate, weights, certificate=status == cp.INFEASIBLE)
    if status == cp.INFEASIBLE:
        return prepared.restore(Solution(status, sign * np.inf, {}, duals, {}))
    return prepared.restore(Solution(status, sign * ending.residuals.objective, compiled.values(x), duals, {}))
