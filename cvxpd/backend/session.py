"""One CVXPY problem across its solves: compile it, run the engine, and give the answer in CVXPY's terms."""

from copy import copy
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
from cvxpd.canon.reading.variables import present_values
from cvxpd.engine.driver.loop import Driver
from cvxpd.engine.driver.solve import solve
from cvxpd.engine.termination.verdict import End, Termination
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, as_array

if TYPE_CHECKING:
    from cvxpd.backend.network.graph_model import Consensus


class _WarmStart:
    """What one solve of a problem leaves for the next."""

    def __init__(self) -> None:
        self.workspace: Workspace | None = None
        #: What the variables were given, by id. Any other value is the user's own.
        self.written: dict[int, Array] = {}


class Session:
    """It solves the problem as it was when the session was made."""

    def __init__(self, problem: cp.Problem, gp: bool) -> None:
        started = perf_counter()
        self.problem, self.prepared = problem, Prepared(problem, gp)
        self._consensus = None if gp else _consensus_in(problem)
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
        prepared, started = self.prepared, perf_counter() - self._compile_time
        with np.errstate(all="ignore"), as_solver_error():
            if self._consensus:
                from cvxpd.backend.network.graph_model import GraphModel, uses_graph

                if uses_graph(options.settings):
                    return GraphModel(self._consensus, options.settings).solve(options, warm_start, verbose, started)
            monitor = Monitor(options, verbose, prepared.as_seen, prepared.values_at)
            return self._run(Driver(options.settings, monitor, started), monitor, warm_start)

    def _run(self, driver: Driver, monitor: Monitor, warm_start: bool) -> Answer:
        """A run that is cut off may leave a factorisation half made, so only one that ends in order hands its on."""
        compiled, warm, settings = self.prepared.compiled, self._warm, monitor.options.settings
        workspace, warm.workspace = Workspace(compiled.form, warm.workspace if warm_start else None), None
        start = self._start(workspace) if warm_start else workspace.point_near(np.zeros(compiled.form.n))
        audit = Audit(compiled, settings.eps_abs, settings.eps_rel)
        result = solve(Termination(workspace, settings, audit if audit.needed else None), driver, start)
        end, x = result.end, result.candidate.x
        if compiled.model.domains and end not in (End.INFEASIBLE, End.DESCENT, End.FAILED):
            x = audit.settled(x)[0]
        found = answer(self.prepared, result, x, workspace.scales.weights, driver, monitor)
        warm.written = {key: np.array(as_array(value)) for key, value in found.solution.primal_vars.items()}
        if found.report.status in names.SOLUTION_PRESENT:  # Weights that have chased a certificate are no use.
            warm.workspace = Workspace(compiled.form) if end is End.INTERRUPTED else workspace
            warm.workspace.last = result.candidate
        return found

    def _start(self, workspace: Workspace) -> Point:
        """The last solve's point with its multipliers, unless the variables have been given other values since."""
        values = present_values(self.problem)
        untouched = all(np.array_equal(value, self._warm.written.get(key, np.nan)) for key, value in values.items())
        if workspace.last is not None and untouched:
            return workspace.resumed()
        return workspace.point_near(self.prepared.start(values))


def _consensus_in(problem: cp.Problem) -> "Consensus | None":
    """The code for networks is loaded only for a problem that has one."""
    if not any(hasattr(constraint, "consensus") for constraint in problem.constraints):
        return None
    from cvxpd.backend.network.graph_model import Consensus

    return Consensus.found_in(problem)
