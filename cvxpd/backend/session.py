"""One CVXPY problem across its solves: compile it, run the engine, and give the answer in CVXPY's terms."""

from dataclasses import dataclass
from time import perf_counter

import cvxpy as cp
import numpy as np
from cvxpy import settings as names
from cvxpy.reductions.solution import Solution

from cvxpd.backend.monitor import Monitor
from cvxpd.backend.options import Options
from cvxpd.backend.preparation import Prepared
from cvxpd.engine.driver import Driver, End
from cvxpd.engine.report import Report
from cvxpd.engine.settings import Unfit
from cvxpd.engine.solve import Outcome, solve
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point

STATUSES = {End.OPTIMAL: cp.OPTIMAL, End.INFEASIBLE: cp.INFEASIBLE, End.DESCENT: cp.UNBOUNDED}


@dataclass(frozen=True)
class Answer:
    solution: Solution
    interrupted: bool


class Session:
    def __init__(self, problem: cp.Problem, gp: bool) -> None:
        self.problem, self.gp = problem, gp
        self._prepared: Prepared | None = None
        self._workspace: Workspace | None = None
        self._compile_time = 0.0

    def compile(self) -> Prepared:
        started = perf_counter()
        with np.errstate(all="ignore"):
            if self._prepared is None:
                self._prepared = Prepared(self.problem, self.gp)
            else:
                self._prepared.refresh()
        self._compile_time = perf_counter() - started
        return self._prepared

    def solve(self, options: Options, warm_start: bool, verbose: bool) -> Answer:
        prepared, started = self._prepared, perf_counter()
        assert prepared is not None
        watched = verbose or options.history or options.callback
        monitor = Monitor(options, verbose, prepared.as_seen, prepared.values_at) if watched else None
        driver = Driver(options.settings, monitor, started - self._compile_time)
        with np.errstate(all="ignore"):
            workspace = self._workspace = Workspace(prepared.compiled.form, self._workspace if warm_start else None)
            try:
                outcome = solve(workspace, options.settings, driver, self._start(workspace, warm_start))
            except Unfit as error:
                raise cp.SolverError(str(error)) from None
            end = outcome.ending.end
            if end is End.FAILED:
                raise cp.SolverError(
                    f"PDHOMOTOPY stopped because {end.value}. Check the scale of the data and any step sizes that "
                    "you set, or try algorithm='auto'."
                )
            status = STATUSES.get(end, cp.USER_LIMIT)
            workspace.last = outcome.ending.candidate if status in names.SOLUTION_PRESENT else None
            solution = prepared.restore(self._solution(status, outcome, workspace))
        report = self._report(solution, outcome, driver, monitor, perf_counter() - started)
        solution.attr = {
            names.SETUP_TIME: report.compile_time,
            names.SOLVE_TIME: report.solve_time,
            names.NUM_ITERS: report.num_iters,
            names.EXTRA_STATS: report,
        }
        if verbose:
            print(f"{status} after {report.num_iters} iterations, because {end.value}")
        return Answer(solution, end is End.INTERRUPTED)

    def _start(self, workspace: Workspace, warm_start: bool) -> Point:
        assert self._prepared is not None
        if workspace.last is not None:
            return workspace.resumed()
        x = self._prepared.compiled.start() if warm_start else None
        return workspace.point_near(np.zeros(workspace.form.n) if x is None else x)

    def _solution(self, status: str, outcome: Outcome, workspace: Workspace) -> Solution:
        assert self._prepared is not None
        compiled, point, sign = self._prepared.compiled, outcome.ending.candidate, self._prepared.sign
        if status == cp.UNBOUNDED:
            return Solution(status, -sign * np.inf, {}, {}, {})
        duals = compiled.duals(point, workspace.units.weights, certificate=status == cp.INFEASIBLE)
        if status == cp.INFEASIBLE:
            return Solution(status, sign * np.inf, {}, duals, {})
        return Solution(status, sign * outcome.ending.residuals.objective, compiled.values(point.x), duals, {})

    def _report(
        self, solution: Solution, outcome: Outcome, driver: Driver, monitor: Monitor | None, seconds: float
    ) -> Report:
        last, residuals = outcome.legs[-1], outcome.ending.residuals
        story = [f"{leg.algorithm.name} ran in the {leg.metric} metric because {leg.reason}." for leg in outcome.legs]
        return Report(
            status=solution.status,
            value=float(solution.opt_val),
            num_iters=driver.iterations,
            form=last.form,
            algorithm=last.algorithm.name,
            metric=last.metric,
            primal_residual=residuals.primal,
            dual_residual=residuals.dual,
            gap=residuals.gap,
            message=" ".join([*story, f"The solve stopped because {outcome.ending.end.value}."]),
            compile_time=self._compile_time,
            solve_time=seconds,
            history=monitor.history if monitor else [],
        )
