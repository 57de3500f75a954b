"""Registering the solver with CVXPY.

CVXPY has no plug-in point that sees the expression tree, so `register` wraps the private method that builds a solving
chain, and takes over for this one solver name alone. Every use of CVXPY's private names is marked "Private".
"""

import sys
from collections.abc import Callable
from functools import wraps
from inspect import getfile, signature
from types import ModuleType
from typing import Any

import cvxpy as cp
from cvxpy.error import DPPError
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.solving_chain import DPP_ERROR_MSG, SolvingChain

from cvxpd.backend.hook import PDHomotopy
from cvxpd.backend.name import PDHOMOTOPY, is_ours
from cvxpd.backend.quasiconvex.hook import guard_bisect, needs_bisection
from cvxpd.runtime.holds import no_collections


class _Listing(PDHomotopy):
    """Stands in CVXPY's table of solvers so that it is listed, but is never picked as a default."""

    def can_solve(self, problem_form: Any) -> bool:
        return False


def register() -> None:
    if PDHOMOTOPY not in defines.SOLVER_MAP_CONIC:
        _wrap_construct_chain()
        _wrap_solve()
        _wrap_derivatives()
        guard_bisect()
        defines.SOLVER_MAP_CONIC[PDHOMOTOPY] = _Listing()
        _add_to_solver_lists()


def _add_to_solver_lists() -> None:
    """Add the name to CVXPY's lists of solvers, and to the copies that some libraries take when they are imported.

    A worker process imports such a library to unpickle its task, before it comes to the solver's name.
    """
    installed = defines.INSTALLED_SOLVERS.copy()
    for module in list(sys.modules.values()):
        if issubclass(type(module), ModuleType):  # Neither this nor the next line triggers a lazy module's import.
            names = object.__getattribute__(module, "__dict__").get("INSTALLED_SOLVERS")
            if type(names) is list and names == installed:
                names.append(PDHOMOTOPY)
    defines.CONIC_SOLVERS.append(PDHOMOTOPY)
    defines.INSTALLED_CONIC_SOLVERS.append(PDHOMOTOPY)


def _wrap_construct_chain() -> None:
    construct = cp.Problem._construct_chain  # Private.

    @wraps(construct)
    def construct_chain(
        problem: cp.Problem, solver: Any = None, gp: bool = False, enforce_dpp: bool = False, *more: Any, **named: Any
    ) -> SolvingChain:
        if not is_ours(solver):
            return construct(problem, solver, gp, enforce_dpp, *more, **named)
        with no_collections():  # This loads most of the engine.
            from cvxpd.backend.options import parse

        parse(named.get("solver_opts"))  # A wrong option should not wait for the compiler.
        if enforce_dpp and not problem.is_dpp("dgp" if gp else "dcp", None if gp else "qp"):
            raise DPPError(DPP_ERROR_MSG)
        return SolvingChain(reductions=[PDHomotopy(gp)])

    cp.Problem._construct_chain = construct_chain


def _wrap_solve() -> None:
    """CVXPY's bisection passes no options on, and it allows `requires_grad` for DIFFCP alone."""
    solve = cp.Problem._solve  # Private.
    parameters = signature(solve)

    def dispatch(problem: cp.Problem, solver: Any = None, *more: Any, **named: Any) -> Any:
        if not (is_ours(solver) and (more or named.get("qcp") or named.get("requires_grad"))):
            return solve(problem, solver, *more, **named)
        given = parameters.bind(problem, solver, *more, **named).arguments if more else named
        given = {name: value for name, value in given.items() if name not in ("self", "solver")}
        given |= given.pop("kwargs", {})
        if given.pop("requires_grad", False):
            from cvxpd.backend.derivatives.protocol import check_differentiable, keep_derivative

            check_differentiable(problem, qcp=given.get("qcp", False))
            value = solve(problem, solver, **given)
            keep_derivative(problem)
            return value
        if given.get("qcp") and not given.get("gp") and needs_bisection(problem):
            from cvxpd.backend.quasiconvex.run import solve_quasiconvex

            options = {name: value for name, value in given.items() if name not in parameters.parameters}
            return solve_quasiconvex(problem, given.get("warm_start", True), given.get("verbose", False), options)
        return solve(problem, solver, **given)

    # CVXPY's warnings point at the first frame outside its own folder, which must remain the user's.
    dispatch.__code__ = dispatch.__code__.replace(co_filename=f"{getfile(cp.Problem)} (wrapped by {__name__})")
    cp.Problem._solve = wraps(solve)(dispatch)


def _wrap_derivatives() -> None:
    def for_our_solves(method: Callable[[cp.Problem], None]) -> Callable[[cp.Problem], None]:
        @wraps(method)
        def dispatch(problem: cp.Problem) -> None:
            if getattr(problem.solver_stats, "solver_name", None) != PDHOMOTOPY:
                return method(problem)
            from cvxpd.backend.derivatives import protocol

            return getattr(protocol, method.__name__)(problem)

        return dispatch

    cp.Problem.backward, cp.Problem.derivative = map(for_our_solves, (cp.Problem.backward, cp.Problem.derivative))
