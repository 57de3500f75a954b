"""Problems solved with qcp=True."""

import warnings
from contextlib import suppress
from functools import wraps
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers import bisection

from cvxpd.backend.name import is_ours

#: The limit for one question of a bisection. A level on the very edge of feasibility may never be decided.
QUERY_ITERATIONS = 3000


def guard_bisection() -> None:
    """With qcp=True, CVXPY would take `user_limit` for proof that a level is feasible. It is told of a failure."""
    ask = bisection._solve  # Private, as is the status below.

    @wraps(ask)
    def guarded(problem: cp.Problem, solver: Any) -> None:
        if not is_ours(solver):
            return ask(problem, solver)
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=solver, max_iter=QUERY_ITERATIONS)
        if problem.status in (None, cp.USER_LIMIT):
            problem._status = cp.SOLVER_ERROR

    bisection._solve = guarded
