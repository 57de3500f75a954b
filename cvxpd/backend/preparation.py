"""What comes before reading a problem: checking its grammar, and CVXPY's reductions to a real DCP problem."""

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError, DGPError
from cvxpy.reductions import Complex2Real, Dgp2Dcp, EvalParams
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.solution import Solution
from cvxpy.utilities.debug_tools import build_non_disciplined_error_msg

from cvxpd.canon.compiled import Compiled
from cvxpd.canon.constants import ComplexData
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array


class Prepared:
    def __init__(self, problem: cp.Problem, gp: bool = False) -> None:
        _check_grammar(problem, gp)
        self.problem, self.gp = problem, gp
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self._complex = False
        self._compile(None)

    def refresh(self) -> None:
        """Follow the Parameters. CVXPY's reductions have their values built in, and must be run again."""
        if not self._chain.reductions:
            self.compiled.refresh()
        elif self.problem.parameters():
            self._compile(self.compiled.form)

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

    def _compile(self, earlier: LinearForm | None) -> None:
        reductions = [Complex2Real()] * self._complex + [Dgp2Dcp()] * self.gp
        chain = Chain(
            reductions=[EvalParams(), *reductions] if reductions and self.problem.parameters() else reductions
        )
        reduced, inverse = chain.apply(self.problem)
        try:
            self.compiled = Compiled(reduced, earlier)
        except ComplexData:
            if self._complex:
                raise cp.SolverError("The problem has complex data where CVXPY cannot make it real.") from None
            self._complex = True
            return self._compile(earlier)
        self._chain, self._inverse = chain, inverse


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
