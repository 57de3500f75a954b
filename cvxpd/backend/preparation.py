"""What comes before reading a problem: checking its grammar, and CVXPY's reductions to a real DCP problem."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError, DGPError
from cvxpy.reductions import Complex2Real, Dgp2Dcp, EvalParams
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.solution import Solution
from cvxpy.utilities.debug_tools import build_non_disciplined_error_msg

from cvxpd.canon.compiled import Compiled
from cvxpd.canon.reading.constants import ComplexData, Snapshot
from cvxpd.canon.reading.pinning import pinned
from cvxpd.canon.reading.tree import warm_caches
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array


class Prepared:
    """A problem with its data as it was at one moment."""

    def __init__(self, problem: cp.Problem, gp: bool = False) -> None:
        self.problem, self.gp = problem, gp
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        try:
            self._reduce(None)
        except RecursionError:
            warm_caches(problem, gp)
            self._reduce(None)

    def refreshed(self) -> "Prepared":
        """With the Parameters and bounds as they are now, doing no more than their changes call for."""
        new, reductions = copy(self), self._chain.reductions
        if any(isinstance(reduction, EvalParams) for reduction in reductions) or self._log_bounds.renewed()[1]:
            new._reduce(self.compiled.form)
            return new
        for reduction in reductions:
            reduction.update_parameters(self.problem)
        new.compiled = self.compiled.refreshed()
        return new

    def start(self, values: Mapping[int, Array]) -> Array:
        """The x for these values of the user's variables, which are given by id."""
        for reduction in self._chain.reductions:
            if isinstance(reduction, Complex2Real):
                values = reduction.var_backward(values)
            elif isinstance(reduction, Dgp2Dcp):
                values = {new: np.log(values[old]) for old, (new,) in reduction.var_id_map.items() if old in values}
        return self.compiled.start(values)

    def restore(self, solution: Solution) -> Solution:
        """A solution of the compiled problem as one of the user's."""
        return self._chain.invert(solution, self._inverse)

    def values_at(self, point: Point) -> dict[cp.Variable, Array]:
        """The values that the user's variables would get from this point."""
        values = self.restore(Solution(cp.OPTIMAL, 0.0, self.compiled.values(point.x), {}, {})).primal_vars
        return {variable: values[variable.id] for variable in self.problem.variables()}

    def as_seen(self, objective: float) -> float:
        """The form's objective as the user's."""
        return float(np.exp(self.sign * objective)) if self.gp else self.sign * objective

    def _reduce(self, earlier: LinearForm | None) -> None:
        _check_grammar(self.problem, self.gp)
        try:
            return self._through([Dgp2Dcp()] if self.gp else [], earlier)
        except ComplexData:
            pass  # Found on the way, since a search for it beforehand would cost every real model a walk.
        try:
            return self._through([Complex2Real()], earlier)
        except ComplexData:
            raise cp.SolverError("The problem has complex data where CVXPY cannot make it real.") from None

    def _through(self, reductions: list[Any], earlier: LinearForm | None) -> None:
        """The values of Parameters that the reductions cannot follow go in first."""
        if reductions and not self._can_be_followed():
            reductions = [EvalParams(), *reductions]
        self._chain = Chain(reductions=reductions)
        reduced, self._inverse = self._chain.apply(pinned(self.problem, self.gp) if reductions else self.problem)
        if reductions:
            warm_caches(reduced)
        for reduction in reductions:
            reduction.update_parameters(self.problem)
        self.compiled, self._log_bounds = Compiled(reduced, earlier), Snapshot()
        for variable in self.problem.variables() if self.gp else ():  # The reduction has built their logarithms in.
            self._log_bounds.bounds(variable)

    def _can_be_followed(self) -> bool:
        """CVXPY's reductions follow Parameters only in a DPP problem, and pass over a subclass of Parameter."""
        parameters = self.problem.parameters()
        plain = all(type(parameter) is cp.Parameter for parameter in parameters)
        return not parameters or (plain and self.problem.is_dpp("dgp" if self.gp else "dcp"))


def _check_grammar(problem: cp.Problem, gp: bool) -> None:
    if problem.is_dgp() if gp else problem.is_dcp():
        return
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
