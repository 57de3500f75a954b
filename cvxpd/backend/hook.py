"""The way into CVXPY.

CVXPY has no plug-in point that sees the expression tree, so `register` wraps the private method that builds a
solving chain, and answers for this one solver name alone. Every use of CVXPY's private names is marked "Private":
two here, and one in `canon/fallback.py`.
"""

import warnings
import weakref
from contextlib import suppress
from functools import wraps
from typing import TYPE_CHECKING, Any

import cvxpy as cp
from cvxpy.error import DPPError
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers import bisection, defines
from cvxpy.reductions.solvers.solver import Solver
from cvxpy.reductions.solvers.solving_chain import DPP_ERROR_MSG, SolvingChain

from cvxpd.linalg.threads import one_thread

if TYPE_CHECKING:
    from cvxpd.backend.session import Session

PDHOMOTOPY = "PDHOMOTOPY"
#: The limit for one question of a bisection. A level on the very edge of feasibility may never be decided.
QUERY_ITERATIONS = 3000

CITATION = """
@inproceedings{wei2018homotopy,
  title = {Solving Non-smooth Constrained Programs with Lower Complexity than $O(1/\\varepsilon)$:
           A Primal-Dual Homotopy Smoothing Approach},
  author = {Wei, Xiaohan and Yu, Hao and Ling, Qing and Neely, Michael J.},
  booktitle = {Advances in Neural Information Processing Systems},
  year = {2018}
}
"""


class PDHomotopy(Solver):
    """The last and only link of a chain. Each problem has its own, which keeps what its next solve can reuse."""

    def __init__(self, gp: bool = False) -> None:
        super().__init__()
        self._gp = gp
        self._session: Session | None = None
        self._problem: weakref.ref[cp.Problem] | None = None

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        """A copy of a problem compiles afresh, since factorisations cannot be copied."""
        return PDHomotopy, (self._gp,)

    def name(self) -> str:
        return PDHOMOTOPY

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return CITATION

    def accepts(self, problem: cp.Problem) -> bool:
        return not problem.is_mixed_integer()

    def apply(self, problem: cp.Problem) -> tuple[dict[str, Any], dict[str, Any]]:
        from cvxpd.backend.session import Session  # The first solve loads the solver, so that importing is quick.

        with one_thread():
            if self._session is None or self._problem is None or self._problem() is not problem:
                # The problem owns this solver. A strong reference back would keep its data alive until a collection.
                self._session, self._problem = Session(weakref.proxy(problem), self._gp), weakref.ref(problem)
            else:
                self._session.refresh()
        return {"form": self._session.prepared.compiled.form, "session": self._session}, {}

    def solve_via_data(
        self, data: dict[str, Any], warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Solution:
        from cvxpd.backend.options import parse

        session = data["session"]
        with one_thread():
            answer = session.solve(parse(solver_opts), warm_start, verbose)
        if answer.pending is None:
            return answer.solution
        try:
            session.problem.unpack_results(answer.solution, SolvingChain(reductions=[self]), [{}])
        finally:
            raise answer.pending

    def invert(self, solution: Solution, inverse_data: Any) -> Solution:
        return solution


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
        _guard_bisection()
        defines.SOLVER_MAP_CONIC[PDHOMOTOPY] = _Listing()


def _is_ours(solver: Any) -> bool:
    return isinstance(solver, str) and solver.upper() == PDHOMOTOPY


def _answer_for_chains() -> None:
    construct = cp.Problem._construct_chain  # Private.

    @wraps(construct)
    def construct_chain(
        problem: cp.Problem, solver: Any = None, gp: bool = False, enforce_dpp: bool = False, *more: Any, **named: Any
    ) -> SolvingChain:
        if not _is_ours(solver):
            return construct(problem, solver, gp, enforce_dpp, *more, **named)
        from cvxpd.backend.options import parse

        parse(named.get("solver_opts"))  # A wrong option should not wait for the compiler.
        if enforce_dpp and not problem.is_dpp("dgp" if gp else "dcp", None if gp else "qp"):
            raise DPPError(DPP_ERROR_MSG)
        return SolvingChain(reductions=[PDHomotopy(gp)])

    cp.Problem._construct_chain = construct_chain


def _guard_bisection() -> None:
    """With qcp=True, CVXPY would take `user_limit` for proof that a level is feasible. It is told of a failure."""
    ask = bisection._solve  # Private, as is the status below.

    @wraps(ask)
    def guarded(problem: cp.Problem, solver: Any) -> None:
        if not _is_ours(solver):
            return ask(problem, solver)
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=solver, max_iter=QUERY_ITERATIONS)
        if problem.status in (None, cp.USER_LIMIT):
            problem._status = cp.SOLVER_ERROR

    bisection._solve = guarded
