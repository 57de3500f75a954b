"""The wrappers of CVXPY's private functions that send `qcp=True` and `cp.bisect` to this solver."""

from contextlib import suppress
from functools import wraps
from inspect import getfile, signature
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers import bisection

from cvxpd.backend.name import is_ours
from cvxpd.runtime.holds import ignoring_warnings

#: The limit for one query of `cp.bisect`. A level on the very edge of feasibility may never be decided.
QUERY_ITERATIONS = 3000


def answer_for_qcp() -> None:
    """Replace CVXPY's bisection for this solver: it passes no options on, and its queries may be undecidable."""
    solve = cp.Problem._solve  # Private.

    def dispatch(problem: cp.Problem, solver: Any = None, *more: Any, **named: Any) -> Any:
        if is_ours(solver) and (more or named.get("qcp")):
            call = signature(solve).bind(problem, solver, *more, **named)
            call.apply_defaults()
            given = call.arguments
            if given["qcp"] and not (given["gp"] or given["requires_grad"]) and _needs_bisection(problem):
                from cvxpd.backend.quasiconvex.run import solve_quasiconvex

                return solve_quasiconvex(problem, given["warm_start"], given["verbose"], given["kwargs"])
        return solve(problem, solver, *more, **named)

    # CVXPY's warnings point at the first frame outside its own folder, which must remain the user's.
    dispatch.__code__ = dispatch.__code__.replace(co_filename=f"{getfile(cp.Problem)} (wrapped by {__name__})")
    cp.Problem._solve = wraps(solve)(dispatch)


def _needs_bisection(problem: cp.Problem) -> bool:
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
