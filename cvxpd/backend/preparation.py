"""What comes before reading a problem: checking its grammar, and CVXPY's reductions to a real DCP problem."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError, DGPError
from cvxpy.reductions.solution import Solution
from cvxpy.utilities.debug_tools import build_non_disciplined_error_msg

from cvxpd.canon.compiled import Compiled
from cvxpd.canon.copies import updated
from cvxpd.canon.reading.constants import ComplexData, Snapshot
from cvxpd.canon.reading.curvature import Curvatures
from cvxpd.canon.reading.tree import variables_in, warm_caches
from cvxpd.canon.shaping.assembly import Assembly
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array

if TYPE_CHECKING:
    from cvxpd.canon.reading.geometric import Logarithms
    from cvxpd.canon.reading.parts import RealParts

T = TypeVar("T")


class Prepared:
    """A problem compiled with its data as it was at one moment, and the maps between its variables and the form's."""

    def __init__(self, problem: cp.Problem, gp: bool = False) -> None:
        self.problem, self.gp = problem, gp
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self._reduce(None)

    def refreshed(self) -> "Prepared":
        """The problem with its Parameters and bounds as they are now, redoing only what their changes affect."""
        new = updated(self)
        if self.gp and self._log_bounds.renewed()[1]:
            new._reduce(self.compiled.assembly)
        else:
            new.compiled = self.compiled.refreshed()
        return new

    def start(self, values: Mapping[int, Array]) -> Array:
        """The x for these values of the user's variables, which are given by id."""
        return self.compiled.start(self._reduction.reduced_values(values) if self._reduction else values)

    def restore(self, solution: Solution) -> Solution:
        """A solution of the compiled problem as a solution of the user's."""
        return self._reduction.invert(solution, self._inverse) if self._reduction else solution

    def values_at(self, point: Point) -> dict[cp.Variable, Array]:
        """The values that the user's variables would get from this point."""
        values = self.restore(Solution(cp.OPTIMAL, 0.0, self.compiled.values(point.x), {}, {})).primal_vars
        return {variable: values[variable.id] for variable in self.problem.variables()}

    def as_seen(self, objective: float) -> float:
        """A value of the form's objective as a value of the user's objective."""
        return float(np.exp(self.sign * objective)) if self.gp else self.sign * objective

    def is_representable(self, x: Array, objective: float, eps_abs: float, eps_rel: float) -> bool:
        """For a geometric program: whether exp(x) meets the user's model in floating point, with this objective."""
        from cvxpd.canon.checking.overflow import holds_as_written

        values = self.restore(Solution(cp.OPTIMAL, 0.0, self.compiled.values(x), {}, {})).primal_vars
        return holds_as_written(self.problem, values, self.compiled, self.sign * objective, eps_abs, eps_rel)

    def boxed(self, radius: float) -> Compiled:
        """For a geometric program: the same, with |log v| <= radius for each variable v. Its x is laid out alike."""
        assert self._reduction is not None
        reduced, variables = self.compiled.problem, self.compiled.problem.variables()
        ids = {new for (new,) in self._reduction.var_id_map.values()}
        box = [side <= radius for variable in variables if variable.id in ids for side in (variable, -variable)]
        problem = cp.Problem(reduced.objective, reduced.constraints + box)
        problem.variables = variables.copy
        return _despite_recursion_limit(
            lambda: Compiled(problem, Curvatures(), snapshot=self.compiled.snapshot), problem, False
        )

    def _reduce(self, earlier: Assembly | None) -> None:
        """Check the grammar and compile, through a reduction if the problem is geometric or complex."""
        curvatures = Curvatures()
        check_grammar(self.problem, self.gp, curvatures)
        try:
            if not self.gp:
                return self._compile(None, curvatures, earlier)
            from cvxpd.canon.reading.geometric import Logarithms

            return self._compile(Logarithms, curvatures, earlier)
        except ComplexData:
            pass  # Found on the way, since a search for it beforehand would cost every real model a walk.
        from cvxpd.canon.reading.parts import RealParts

        try:
            return self._compile(RealParts, curvatures, earlier)
        except ComplexData:
            raise cp.SolverError("The problem has complex data where CVXPY cannot make it real.") from None

    def _compile(
        self, kind: "type[Logarithms | RealParts] | None", curvatures: Curvatures, earlier: Assembly | None
    ) -> None:
        def reduce() -> cp.Problem:
            self._reduction = kind() if kind else None
            if self._reduction is None:
                return self.problem
            from cvxpd.canon.reading.pinning import pinned

            reduced, self._inverse = self._reduction.apply(pinned(self.problem, self.gp))
            reduced.variables = variables_in(reduced).copy  # A reduction shares many expressions.
            return reduced

        reduced = _despite_recursion_limit(reduce, self.problem, self.gp)
        self.compiled = _despite_recursion_limit(lambda: Compiled(reduced, curvatures, earlier), reduced, False)
        if self.gp:  # The reduction has built the logarithms of the bounds in.
            self._log_bounds = Snapshot()
            for variable in self.problem.variables():
                self._log_bounds.bounds(variable)


def _despite_recursion_limit(work: Callable[[], T], problem: cp.Problem, gp: bool) -> T:
    """Do the work. If CVXPY's recursion goes too deep, fill its caches from the leaves up, and try again."""
    try:
        return work()
    except RecursionError:
        warm_caches(problem, gp)
        return work()


def check_grammar(problem: cp.Problem, gp: bool, curvatures: Curvatures) -> None:
    if _despite_recursion_limit(lambda: problem.is_dgp() if gp else curvatures.is_dcp(problem), problem, gp):
        return
    warm_caches(problem, gp)
    grammar, error = ("DGP", DGPError) if gp else ("DCP", DCPError)
    message = f"Problem does not follow {grammar} rules. Specifically:\n"
    message += build_non_disciplined_error_msg(problem, grammar)
    if problem.is_dcp():
        message += "\nIt does follow DCP rules: leave out gp=True."
    elif not gp and problem.is_dgp():
        message += "\nIt does follow DGP rules: pass gp=True."
    elif problem.is_dqcp():
        message += "\nIt does follow DQCP rules: pass qcp=True."
    raise error(message)
