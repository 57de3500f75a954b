"""How a run ended, in the terms of CVXPY and of the Report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings as names
from cvxpy.reductions.solution import Solution

from cvxpd.backend.preparation import Prepared
from cvxpd.engine.dispatch import Leg
from cvxpd.engine.driver import End, Ending
from cvxpd.engine.report import Report
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array

STATUSES = {End.OPTIMAL: cp.OPTIMAL, End.INFEASIBLE: cp.INFEASIBLE, End.DESCENT: cp.UNBOUNDED}


@dataclass(frozen=True)
class Answer:
    solution: Solution
    #: Ctrl-C or the callback's exception, to be raised once the solution has been written back.
    pending: BaseException | None

    def reporting(self, report: Report) -> "Answer":
        """Put the report where CVXPY makes `solver_stats` from."""
        self.solution.attr = {
            names.SETUP_TIME: report.compile_time,
            names.SOLVE_TIME: report.solve_time,
            names.NUM_ITERS: report.num_iters,
            names.EXTRA_STATS: report,
        }
        return self


def solution_of(prepared: Prepared, ending: Ending[Point], x: Array, weights: Array) -> Solution:
    """The variables get their values from x, and the constraints theirs from the ending's candidate."""
    if ending.end is End.FAILED:
        raise cp.SolverError(
            f"PDHOMOTOPY stopped because {ending.end.value}. Check the scale of the data and any step sizes that "
            "you set, or try algorithm='auto'."
        )
    compiled, sign, status = prepared.compiled, prepared.sign, STATUSES.get(ending.end, cp.USER_LIMIT)
    if status == cp.UNBOUNDED:
        return prepared.restore(Solution(status, -sign * np.inf, {}, {}, {}))
    duals = compiled.duals(ending.candidate, weights, certificate=status == cp.INFEASIBLE)
    if status == cp.INFEASIBLE:
        return prepared.restore(Solution(status, sign * np.inf, {}, duals, {}))
    return prepared.restore(Solution(status, sign * ending.residuals.objective, compiled.values(x), duals, {}))


def report_of(solution: Solution, ending: Ending[Point], legs: Sequence[Leg], **counts: Any) -> Report:
    """`counts` are the Report's iterations, times, history and traffic."""
    story = [f"{leg.algorithm.name} ran in the {leg.metric} metric because {leg.reason}." for leg in legs]
    return Report(
        status=solution.status,
        value=float(solution.opt_val),
        form=legs[-1].form,
        algorithm=legs[-1].algorithm.name,
        metric=legs[-1].metric,
        primal_residual=ending.residuals.primal,
        dual_residual=ending.residuals.dual,
        gap=ending.residuals.gap,
        message=" ".join([*story, f"The solve stopped because {ending.end.value}."]),
        **counts,
    )
