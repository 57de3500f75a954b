"""One CVXPY problem across its solves: compile it, run the engine, and give the answer in CVXPY's terms."""

from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np
from cvxpy import settings as names

from cvxpd.backend.answers import Answer, answer, as_solver_error
from cvxpd.backend.monitor import Monitor
from cvxpd.backend.options import Options
from cvxpd.backend.preparation import Prepared
from cvxpd.canon.checking.audit import Audit
from cvxpd.canon.compiled import Compiled
from cvxpd.canon.copies import updated
from cvxpd.canon.reading.variables import present_values
from cvxpd.engine.driver.loop import Driver
from cvxpd.engine.driver.solve import solve
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.results import End, Result
from cvxpd.engine.termination.verdict import Termination
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, as_array
from cvxpd.linalg.entrywise import same

if TYPE_CHECKING:
    from cvxpd.backend.network.graph_model import Consensus

#: Bounds on the logarithms of a geometric program's variables, tried in turn if its solution overflows. A smaller one
#: leaves more room for powers and products, and a larger one lets a term such as x^-0.05 fade. exp(710) is infinite.
LOG_RADII = 50.0, 200.0, 700.0


class _WarmStart:
    """What one solve of a problem leaves for the next."""

    def __init__(self) -> None:
        self.workspace: Workspace | None = None
        #: The values that the variables were given, by id. Any other value has been set by the user.
        self.written: dict[int, Array] = {}


class Session:
    """Solves the problem as it was when the session was made."""

    def __init__(self, problem: cp.Problem, gp: bool) -> None:
        started = perf_counter()
        self.problem, self.prepared = problem, Prepared(problem, gp)
        self._consensus = None if gp else _consensus_in(problem)
        self._compile_time = perf_counter() - started
        self._warm = _WarmStart()

    def refreshed(self) -> "Session":
        """A session for the problem as it is now, which shares this one's warm start."""
        started = perf_counter()
        prepared, consensus = self.prepared.refreshed(), self._consensus and self._consensus.refreshed()
        return updated(self, prepared=prepared, _consensus=consensus, _compile_time=perf_counter() - started)

    @property
    def workspace(self) -> Workspace | None:
        """That of the latest solve, if it ended with a point."""
        return self._warm.workspace

    def solve(self, options: Options, warm_start: bool, verbose: bool) -> Answer:
        prepared, started = self.prepared, perf_counter() - self._compile_time
        with np.errstate(all="ignore"), as_solver_error():
            if self._consensus:
                from cvxpd.backend.network.graph_model import GraphModel, uses_graph

                if uses_graph(options.settings):
                    return GraphModel(self._consensus, options.settings).solve(options, warm_start, verbose, started)
            monitor = Monitor(options, verbose, prepared.as_seen, prepared.values_at)
            return self._run(Driver(options.settings, monitor, started), monitor, warm_start)

    def _run(self, driver: Driver, monitor: Monitor, warm_start: bool) -> Answer:
        """Run the engine, and keep its workspace for the next solve.

        An interrupted run may leave a factorisation half made, so it keeps only its point.
        """
        compiled, warm, settings = self.prepared.compiled, self._warm, monitor.options.settings
        workspace = Workspace(compiled.form, warm.workspace if warm_start else None)
        warm.workspace = None  # It stays so if the run raises.
        start = self._start(workspace) if warm_start else workspace.point_near(np.zeros(compiled.form.n))
        result, x = solve_audited(compiled, workspace, settings, driver, start)
        if self.prepared.gp and result.end is End.OPTIMAL:
            result, x = self._within_range(result, x, settings, driver)
        end = result.end
        found = answer(self.prepared, result, x, workspace.scales.penalties, driver, monitor)
        warm.written = {key: np.array(as_array(value)) for key, value in found.solution.primal_vars.items()}
        if found.report.status in names.SOLUTION_PRESENT:  # Penalties tuned on a diverging run are of no use.
            warm.workspace = Workspace(compiled.form) if end is End.INTERRUPTED else workspace
            warm.workspace.last = result.candidate
        return found

    def _within_range(self, result: Result, x: Array, settings: Settings, driver: Driver) -> tuple[Result, Array]:
        """An optimal point of a geometric program that can be exponentiated, or else a result that is not optimal.

        If x will not do, the problem is solved again in a box. A point there is optimal if its objective is as good,
        and the first multipliers still prove that.
        """
        prepared, optimum, tolerances = self.prepared, result.residuals.objective, (settings.eps_abs, settings.eps_rel)
        if prepared.is_representable(x, optimum, *tolerances):
            return result, x
        for radius in LOG_RADII:
            boxed = prepared.boxed(radius)
            workspace = Workspace(boxed.form)
            start = workspace.point_near(np.zeros(x.size))
            inside, point = solve_audited(boxed, workspace, settings, driver, start)
            if inside.end in (End.ITERATIONS, End.TIME, End.CALLBACK, End.INTERRUPTED):
                return replace(result, end=inside.end), x
            value = inside.residuals.objective
            as_good = value - optimum <= settings.eps_abs + settings.eps_rel * abs(optimum)
            if inside.end is End.OPTIMAL and as_good and prepared.is_representable(point, value, *tolerances):
                return replace(result, residuals=inside.residuals), point
        return replace(result, end=End.OUT_OF_RANGE), x

    def _start(self, workspace: Workspace) -> Point:
        """The last solve's point with its multipliers, unless the variables have been given other values since."""
        values = present_values(self.problem)
        present, written = tuple(map(np.asarray, values.values())), tuple(map(self._warm.written.get, values))
        if workspace.last is not None and same(present, written):
            return workspace.resumed()
        return workspace.point_near(self.prepared.start(values))


def solve_audited(
    compiled: Compiled, workspace: Workspace, settings: Settings, driver: Driver, start: Point
) -> tuple[Result, Array]:
    """The engine's result, and its x moved into the atoms' domains."""
    audit = Audit(compiled, settings.eps_abs, settings.eps_rel)
    result = solve(Termination(workspace, settings, audit if audit.needed else None), driver, start)
    if compiled.model.domains and result.end not in (End.INFEASIBLE, End.DESCENT, End.FAILED):
        return result, audit.settled(result.candidate.x)[0]
    return result, result.candidate.x


def _consensus_in(problem: cp.Problem) -> "Consensus | None":
    """The problem's consensus constraint, if any. The code for networks is imported only then."""
    if not any(hasattr(constraint, "consensus") for constraint in problem.constraints):
        return None
    from cvxpd.backend.network.graph_model import Consensus

    return Consensus.found_in(problem)
