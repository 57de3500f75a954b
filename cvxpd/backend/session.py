"""One CVXPY problem across its solves: compile it, run the engine, and give the answer in CVXPY's terms."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings as names
from cvxpy.reductions.solution import Solution

from cvxpd.backend.answers import Answer, report_of, solution_of
from cvxpd.backend.graph_model import Consensus, GraphModel, uses_graph
from cvxpd.backend.monitor import Monitor
from cvxpd.backend.options import Options
from cvxpd.backend.preparation import Prepared
from cvxpd.canon.audit import Audit
from cvxpd.canon.variables import present_values
from cvxpd.engine.driver import Driver, End
from cvxpd.engine.report import Progress
from cvxpd.engine.settings import Settings, Unfit
from cvxpd.engine.solve import Outcome, solve
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators import as_array


@dataclass
class _WarmStart:
    """What one solve of a problem leaves for the next."""

    workspace: Workspace | None = None
    #: What the variables were given, by id. Any other value is the user's own.
    written: dict[int, Array] = field(default_factory=dict)


class Session:
    """It solves the problem as it was when the session was made."""

    def __init__(self, problem: cp.Problem, gp: bool) -> None:
        started = perf_counter()
        self.problem, self.prepared = problem, Prepared(problem, gp)
        self._consensus = None if gp else Consensus.found_in(problem)
        self._compile_time = perf_counter() - started
        self._warm = _WarmStart()

    def refreshed(self) -> "Session":
        """A session for the problem as it is now, which shares this one's warm start."""
        new, started = copy(self), perf_counter()
        with np.errstate(all="ignore"):
            new.prepared = self.prepared.refreshed()
            new._consensus = self._consensus and self._consensus.refreshed()
        new._compile_time = perf_counter() - started
        return new

    def solve(self, options: Options, warm_start: bool, verbose: bool) -> Answer:
        prepared, started = self.prepared, perf_counter()
        if self._consensus and uses_graph(options.settings):
            with np.errstate(all="ignore"):
                model = GraphModel(self._consensus, options.settings)
                return model.solve(options, warm_start, verbose, started - self._compile_time)
        raised: list[BaseException] = []
        if options.callback is not None:
            options = replace(options, callback=_stopping_on_error(options.callback, raised))
        watched = verbose or options.history or options.callback
        monitor = Monitor(options, verbose, prepared.as_seen, prepared.values_at) if watched else None
        driver = Driver(options.settings, monitor, started - self._compile_time)
        with np.errstate(all="ignore"):
            outcome, solution = self._run(options.settings, driver, warm_start)
        report = report_of(
            solution,
            outcome.ending,
            outcome.legs,
            num_iters=driver.iterations,
            compile_time=self._compile_time,
            solve_time=perf_counter() - started,
            history=monitor.history if monitor else [],
        )
        if verbose:
            print(f"{solution.status} after {report.num_iters} iterations, because {outcome.ending.end.value}")
        if outcome.ending.end is End.INTERRUPTED:
            raised.append(KeyboardInterrupt())
        return Answer(solution, raised[0] if raised else None).reporting(report)

    def _run(self, settings: Settings, driver: Driver, warm_start: bool) -> tuple[Outcome, Solution]:
        """A run that is cut off may leave a factorisation half made, so only one that ends in order hands its on."""
        compiled, warm = self.prepared.compiled, self._warm
        workspace, warm.workspace = Workspace(compiled.form, warm.workspace if warm_start else None), None
        start = self._start(workspace) if warm_start else workspace.point_near(np.zeros(compiled.form.n))
        audit = Audit(compiled, settings.eps_abs, settings.eps_rel)
        try:
            outcome = solve(workspace, settings, driver, start, audit if audit.needed else None)
        except Unfit as error:
            raise cp.SolverError(str(error)) from None
        end, x = outcome.ending.end, outcome.ending.candidate.x
        compiled.check_curvature(x)
        if compiled.model.domains and end not in (End.INFEASIBLE, End.DESCENT, End.FAILED):
            x = audit.settled(x)[0]
        solution = solution_of(self.prepared, outcome.ending, x, workspace.units.weights)
        warm.written = {key: np.array(as_array(value)) for key, value in solution.primal_vars.items()}
        if solution.status in names.SOLUTION_PRESENT:  # Weights that have chased a certificate are no use to anyone.
            warm.workspace = Workspace(compiled.form) if end is End.INTERRUPTED else workspace
            warm.workspace.last = outcome.ending.candidate
        return outcome, solution

    def _start(self, workspace: Workspace) -> Point:
        """The last solve's point with its multipliers, unless the variables have been given other values since."""
        values = present_values(self.problem)
        untouched = all(np.array_equal(value, self._warm.written.get(key, np.nan)) for key, value in values.items())
        if workspace.last is not None and untouched:
            return workspace.resumed()
        return workspace.point_near(self.prepared.start(values))


def _stopping_on_error(callback: Callable[[Progress], Any], raised: list[BaseException]) -> Callable[[Progress], Any]:
    """The callback, with an exception put aside in `raised` and turned into a request to stop."""

    def guarded(progress: Progress) -> Any:
        try:
            return callback(progress)
        except Exception as error:
            raised.append(error)
            return True

    return guarded
