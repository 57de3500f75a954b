"""The way into CVXPY.

CVXPY has no plug-in point that sees the expression tree, so `register` wraps the private method that builds a
solving chain, and answers for this one solver name alone. Every use of CVXPY's private names is marked "Private".
"""

from functools import wraps
from typing import Any

import cvxpy as cp
from cvxpy.error import DPPError
from cvxpy.reductions.solvers import bisection, defines
from cvxpy.reductions.solvers.solving_chain import DPP_ERROR_MSG, SolvingChain

from cvxpd.backend.hook import PDHomotopy
from cvxpd.backend.name import PDHOMOTOPY, is_ours
from cvxpd.backend.quasiconvex import guard_bisection


class _Listing(PDHomotopy):
    """Stands in CVXPY's table of solvers so that it is listed, but is never picked as a default."""

    def can_solve(self, problem_form: Any) -> bool:
        return False


def register() -> None:
    needed = (cp.Problem, "_construct_chain"), (bisection, "_solve"), (defines, "SOLVER_MAP_CONIC")
    if not all(hasattr(owner, name) for owner, name in needed):
        raise ImportError(f"cvxpd cannot hook into CVXPY {cp.__version__}. Install a version in the 1.9 series.")
    if PDHOMOTOPY not in defines.SOLVER_MAP_CONIC:
        _answer_for_chains()
        guard_bisection()
        defines.SOLVER_MAP_CONIC[PDHOMOTOPY] = _Listing()


def _answer_for_chains() -> None:
    construct = cp.Problem._construct_chain  # Private.

    @wraps(construct)
    def construct_chain(
        problem: cp.Problem, solver: Any = None, gp: bool = False, enforce_dpp: bool = False, *more: Any, **named: Any
    ) -> SolvingChain:
        if not is_ours(solver):
            return construct(problem, solver, gp, enforce_dpp, *more, **named)
        from cvxpd.backend.options import parse

        parse(named.get("solver_opts"))  # A wrong option should not wait for the compiler.
        if enforce_dpp and not problem.is_dpp("dgp" if gp else "dcp", None if gp else "qp"):
            raise DPPError(DPP_ERROR_MSG)
        return SolvingChain(reductions=[PDHomotopy(gp)])

    cp.Problem._construct_chain = construct_chain
