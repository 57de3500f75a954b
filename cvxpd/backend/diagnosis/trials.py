"""The auxiliary solves of a diagnosis, with their tolerances and their budgets of iterations."""

from dataclasses import replace

import cvxpy as cp
from cvxpy.constraints import Constraint

from cvxpd.backend.queries import Queries

#: The trials' tolerances as a share of the user's, so that a slight conflict does not pass for a feasible point.
TIGHTER = 1e-2
#: A trial gets this many iterations, or this multiple of the first solve's. One on the edge of feasibility never ends.
BUDGET, BUDGET_MULTIPLE = 3000, 4
#: An undecided trial that matters is run again at the user's tolerances, with this many times the iterations.
PATIENCE = 3
#: The tolerance to which an answer is refined before its digits are printed.
REFINED = 1e-11


class Trials:
    def __init__(self, queries: Queries, gp: bool) -> None:
        """The method that the user chose for the model may not fit its parts, so the planner chooses."""
        self.queries, self.gp = queries, gp
        self._budget = max(BUDGET, BUDGET_MULTIPLE * queries.iterations)
        settings = replace(queries.options.settings, algorithm=None, metric="auto")
        queries.options = queries.options._replace(settings=settings)

    def solve(self, query: cp.Problem, patient: bool = False) -> str:
        """The status, with values and duals left where CVXPY puts them. Raises Stop if a limit has been reached."""
        tighter, budget = (1.0, PATIENCE * self._budget) if patient else (TIGHTER, self._budget)
        return self._run(query, tighter, budget, warm_start=False)

    def refine(self, query: cp.Problem) -> str:
        """Continue the last solve of this query, to the tolerance REFINED."""
        settings = self.queries.options.settings
        tighter = min(TIGHTER, REFINED / max(settings.eps_abs, settings.eps_rel))
        return self._run(query, tighter, self._budget, warm_start=True)

    def _run(self, query: cp.Problem, tighter: float, budget: int, warm_start: bool) -> str:
        try:
            status = self.queries.solve(query, tighter, budget, gp=self.gp, warm_start=warm_start).report.status
        except cp.SolverError:  # Divergence decides nothing.
            return cp.SOLVER_ERROR
        if self.queries.pending:
            raise self.queries.pending
        if status == cp.USER_LIMIT:
            self.queries.check_limits()
        return status

    def decide(self, query: cp.Problem) -> str:
        status = self.solve(query)
        return self.solve(query, patient=True) if status == cp.USER_LIMIT else status

    @staticmethod
    def feasibility(constraints: list[Constraint]) -> cp.Problem:
        """Any constant would do as the objective, but a geometric program needs a positive one."""
        return cp.Problem(cp.Minimize(1), constraints)
