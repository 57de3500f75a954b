"""Registering the solver with CVXPY.

CVXPY has no plug-in point that sees the expression tree, so `register` wraps the private method that builds a solving
chain, and takes over for this one solver name alone. Every use of CVXPY's private names is marked "Private".
"""

import sys
from functools import wraps
from types import ModuleType
from typing import Any

import cvxpy as cp
from cvxpy.error import DPPError
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.solving_chain import DPP_ERROR_MSG, SolvingChain

from cvxpd.backend.hook import PDHomotopy
from cvxpd.backend.name import PDHOMOTOPY, is_ours
from cvxpd.backend.quasiconvex.hook import answer_for_qcp, guard_bisect
from cvxpd.runtime.holds import no_collections


class _Listing(PDHomotopy):
    """Stands in CVXPY's table of solvers so that it is listed, but is never picked as a default."""

    def can_solve(self, problem_form: Any) -> bool:
        return False


def register() -> None:
    if PDHOMOTOPY not in defines.SOLVER_MAP_CONIC:
        _wrap_construct_chain()
        answer_for_qcp()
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
