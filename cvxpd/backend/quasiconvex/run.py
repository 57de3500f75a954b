"""One solve with qcp=True, from its arguments to the answer in CVXPY's terms."""

from dataclasses import fields, replace
from numbers import Real
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from cvxpd.backend.answers import Answer
from cvxpd.backend.hook import PDHomotopy
from cvxpd.backend.options import parse
from cvxpd.backend.quasiconvex.bisection import Bisection, Search
from cvxpd.backend.queries import Queries, Stop
from cvxpd.linalg.validation import check_structure
from cvxpd.runtime.holds import ignoring_warnings, keeping_error_state

#: What CVXPY would say of a query, and not of the user's problem.
QUERY_WARNINGS = "Solution may be inaccurate|Reading from a sparse"


def solve_quasiconvex(problem: cp.Problem, warm_start: bool, verbose: bool, given: dict[str, Any]) -> Any:
    search = _search({field.name: given.pop(field.name, None) for field in fields(Search)})
    queries, verbose = Queries(problem, parse(given)), given.get("solver_verbose", verbose)
    _check_data(problem)
    with keeping_error_state(), queries.borrowing(), ignoring_warnings(QUERY_WARNINGS):
        if not warm_start:
            queries.load({})
        bisection = Bisection(queries, search, verbose)
        try:
            status, reason = bisection.run()
        except Stop as stop:
            status, reason = cp.USER_LIMIT, str(stop)
        except KeyboardInterrupt as interrupt:
            if bisection.best is None:
                raise
            status, reason, queries.pending = cp.USER_LIMIT, "it was interrupted", interrupt
        solution = _solution(bisection, cp.USER_LIMIT if queries.pending else status, reason)
    if verbose:
        print(f"{solution.status} after {queries.iterations} iterations, because {reason}")
    try:
        for constraint in problem.constraints:
            for dual in constraint.dual_variables:
                dual.save_value(None)
        problem._compilation_time = queries.compile_time  # Private.
        with keeping_error_state(), np.errstate(all="ignore"):
            problem.unpack_results(solution, SolvingChain(reductions=[PDHomotopy()]), [{}])
    finally:
        if queries.pending:
            raise queries.pending
    return problem.value


def _search(given: dict[str, Any]) -> Search:
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        number = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
        counted = name not in ("low", "high")
        if not isinstance(number, Real) or np.isnan(float(number)) or (counted and not float(number) >= 1):
            raise ValueError(f"{name} must be a number{' of at least 1' * counted}, not {value!r}.")
        given[name] = float(number)
    if given.get("low", -np.inf) > given.get("high", np.inf):
        raise ValueError(f"low is {given['low']}, which is above high, {given['high']}.")
    return Search(**{name: value for name, value in given.items() if np.isfinite(value)})


def _check_data(problem: cp.Problem) -> None:
    """The convex constraints are checked by the first query."""
    parts = {"the objective": problem.objective} | {f"constraint {i}": c for i, c in enumerate(problem.constraints)}
    for name, part in parts.items():
        for leaf in [] if part.is_dcp() else part.constants() + part.parameters():
            if is_sparse := sp.issparse(leaf.value):
                check_structure(leaf.value)
            if np.isnan(leaf.value.tocoo().data if is_sparse else leaf.value).any():
                raise ValueError(f"There is NaN in the data of {name}.")


def _solution(bisection: Bisection, status: str, reason: str) -> Solution:
    queries, side = bisection.queries, bisection.side
    assert queries.last is not None
    report, point = bisection.best or queries.last
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        value, point = side * (np.inf if status == cp.INFEASIBLE else -np.inf), {}
    else:
        point = point or {v.id: v.project(np.zeros(v.shape)) for v in queries.problem.variables()}
        value = queries.value_at(point)
    report = replace(
        report,
        status=status,
        value=value,
        num_iters=queries.iterations,
        gap=report.gap if queries.problem.objective.is_dcp() else bisection.upper - bisection.lower,
        message=(
            f"{' and '.join(dict.fromkeys(queries.methods))} ran on the convex subproblems. "
            f"The bisection tried {bisection.asked} levels. The solve stopped because {reason}."
        ),
        compile_time=queries.compile_time,
        solve_time=perf_counter() - queries.started - queries.compile_time,
        history=queries.history.records(),
    )
    return Answer(Solution(status, value, dict(point), {}, {}), report).solution
