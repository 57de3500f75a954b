"""A solver's answer, made exact enough to differentiate."""

from time import perf_counter

import cvxpy as cp
import numpy as np

from cvxpd.backend.derivatives.leaves import VariableMap
from cvxpd.backend.monitor import Monitor
from cvxpd.backend.options import Options
from cvxpd.backend.preparation import Prepared
from cvxpd.canon.differentiating.parameters import ParameterPaths
from cvxpd.canon.differentiating.statement import Layout
from cvxpd.canon.shaping.assembly import Assembly
from cvxpd.engine.driver.loop import Driver
from cvxpd.engine.driver.solve import solve
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.results import End, Result
from cvxpd.engine.termination.verdict import Termination
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array, clipped
from cvxpd.runtime.caching import cached_property
from cvxpd.sensitivity.conditions import Conditions
from cvxpd.sensitivity.newton import EXACT, refined
from cvxpd.sensitivity.scales import Scales

#: If Newton's method fails, the solver goes on to each of these tolerances in turn, for at most so many iterations.
TIGHTER, MORE_ITERATIONS = (1e-7, 1e-9, 1e-11), 3000
#: A point with this relative residual gives a derivative without a warning, if none that is `EXACT` can be found.
NEARLY_EXACT = 30 * EXACT


class Structure:
    """What derivatives need of one reading of a problem. New values of Parameters seldom change it."""

    def __init__(self, prepared: Prepared) -> None:
        self._prepared = prepared
        self._layouts: dict[int, Layout] = {}

    def suits(self, prepared: Prepared) -> bool:
        return prepared.compiled.catalogue is self._prepared.compiled.catalogue

    @cached_property
    def paths(self) -> ParameterPaths:
        return ParameterPaths(self._prepared.compiled.model)

    @cached_property
    def variables(self) -> VariableMap:
        return VariableMap(self._prepared)

    def layout(self, assembly: Assembly) -> Layout:
        """For the problem, or for a stack of it."""
        width = assembly.table.model.tape.width
        if width not in self._layouts or not self._layouts[width].suits(assembly):
            self._layouts[width] = Layout(assembly)
        return self._layouts[width]


class Optimum:
    """The workspace holds an optimal point of the assembly, which is that of `prepared` or of a stack of it."""

    def __init__(self, prepared: Prepared, assembly: Assembly, workspace: Workspace, earlier: Structure | None) -> None:
        assert workspace.last is not None
        self.prepared, self.assembly = prepared, assembly
        self.structure = earlier if earlier and earlier.suits(prepared) else Structure(prepared)
        self._point, self._penalties = workspace.last, workspace.scales.penalties

    @cached_property
    def layout(self) -> Layout:
        return self.structure.layout(self.assembly)

    @cached_property
    def conditions(self) -> Conditions:
        """At the most exact point that can be found."""
        point, program = self._point, self.layout.program(self.assembly)
        y = self.layout.multipliers(self.assembly, point, self._penalties)
        scales = Scales(program, self._penalties[: point.x.size], point.x, y)
        best = refined(Conditions(program, scales, point.x, y))
        workspace = None
        for tolerance in TIGHTER:
            if best.error <= NEARLY_EXACT:
                break
            workspace = Workspace(self.assembly.form, workspace)
            result = run(workspace, Settings(eps_abs=tolerance, eps_rel=tolerance, max_iter=MORE_ITERATIONS), point)
            point = result.candidate
            y = self.layout.multipliers(self.assembly, point, self._penalties)
            found = refined(Conditions(program, scales, point.x, y))
            best = found if found.error < best.error or np.isnan(best.error) else best
            if result.end is not End.OPTIMAL:
                break
        return best

    @property
    def is_exact(self) -> bool:
        return self.conditions.error <= NEARLY_EXACT

    @cached_property
    def _x(self) -> Array:
        """Within its bounds, which Newton's method meets only up to rounding. If that failed, it is the solver's."""
        f = self.assembly.form.f
        return clipped(self.conditions.x, f.lower, f.upper) if self.is_exact else self._point.x

    def value(self, variable: cp.Variable) -> Array:
        """With a first axis for the items."""
        entries = self.structure.variables.read(variable, self.assembly.table, self._x)
        return np.exp(entries) if self.prepared.gp else entries


def unwatched(settings: Settings) -> Driver:
    return Driver(settings, Monitor(Options(settings), False, float, dict), perf_counter())


def run(workspace: Workspace, settings: Settings, start: Point) -> Result:
    result = solve(Termination(workspace, settings, None), unwatched(settings), start)
    if result.end is End.INTERRUPTED:
        raise KeyboardInterrupt
    return result
