"""Which problems need bisection, and the wrapper of the private function through which `cp.bisect` solves."""

from contextlib import suppress
from functools import wraps
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers import bisection

from cvxpd.backend.name import is_ours
from cvxpd.runtime.holds import ignoring_warnings

#: The limit for one query of `cp.bisect`. A level on the very edge of feasibility may never be decided.
QUERY_ITERATIONS = 3000


def needs_bisection(problem: cp.Problem) -> bool:
    """If not, CVXPY solves the problem as a convex one, or says what is wrong with it."""
    return not problem.is_dcp() and problem.is_dqcp() and all(p.value is not None for p in problem.parameters())


def guard_bisect() -> None:
    """Called directly, `cp.bisect` would take `user_limit` for a feasible level. It now sees a solver error."""
    ask = bisection._solve  # Private, as is the status below.

    @wraps(ask)
    def guarded(problem: cp.Problem, solver: Any) -> None:
        if not is_ours(solver):
            return ask(problem, solver)
        with ignoring_warnings("Solution may be inaccurate"), suppress(cp.SolverError):
            problem.solve(solver=solver, max_iter=QUERY_ITERATIONS)
        if problem.status in (None, cp.USER_LIMIT):
            problem._status = cp.SOLVER_ERROR

    bisection._solve = guarded
