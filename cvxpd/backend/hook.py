"""The solver as CVXPY sees it. Pickles of solved problems name this module."""

import weakref
from typing import TYPE_CHECKING, Any

import cvxpy as cp
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solver import Solver
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from cvxpd.backend.name import PDHOMOTOPY
from cvxpd.runtime.holds import keeping_error_state, no_collections
from cvxpd.runtime.threads import one_thread

if TYPE_CHECKING:
    from cvxpd.backend.derivatives.protocol import Record
    from cvxpd.backend.session import Session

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
    """The only reduction in a solving chain. Each problem has one, which keeps what its next solve can reuse."""

    def __init__(self, gp: bool = False) -> None:
        super().__init__()
        self._gp = gp
        self._session: Session | None = None
        self._problem: weakref.ref[cp.Problem] | None = None
        #: What the latest solve with `requires_grad` has left for `backward` and `derivative`.
        self.record: Record | None = None

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        """A copy of a problem compiles afresh, since factorisations cannot be copied."""
        return PDHomotopy, (self._gp,)

    @property
    def session(self) -> "Session | None":
        return self._session

    def name(self) -> str:
        return PDHOMOTOPY

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return CITATION

    def accepts(self, problem: cp.Problem) -> bool:
        return not problem.is_mixed_integer()

    def apply(self, problem: cp.Problem) -> tuple[dict[str, Any], dict[str, Any]]:
        with keeping_error_state(), no_collections(), one_thread():
            if self._session is None or self._problem is None or self._problem() is not problem:
                from cvxpd.backend.session import Session  # The first solve loads the solver, so importing is quick.

                # The problem owns this solver. A strong reference back would keep its data alive until a collection.
                self._session, self._problem = Session(weakref.proxy(problem), self._gp), weakref.ref(problem)
            else:
                self._session = self._session.refreshed()
        return {"form": self._session.prepared.compiled.form, "session": self._session}, {}

    def solve_via_data(
        self, data: dict[str, Any], warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Solution:
        from cvxpd.backend.options import parse

        session = data["session"]
        with keeping_error_state(), one_thread():
            answer = session.solve(parse(solver_opts), warm_start, verbose)
        if answer.pending is None:
            return answer.solution
        try:
            session.problem.unpack_results(answer.solution, SolvingChain(reductions=[self]), [{}])
        finally:
            raise answer.pending

    def invert(self, solution: Solution, inverse_data: Any) -> Solution:
        return solution
