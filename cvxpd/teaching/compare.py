"""One problem given to several solvers, each from a cold start. This is the only place that calls other solvers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from textwrap import shorten
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError, DGPError, DQCPError, ParameterError

import cvxpd.backend.session  # noqa: F401  Loaded now, so that no row is charged for it.
from cvxpd.backend.borrowing import borrowed
from cvxpd.backend.name import PDHOMOTOPY
from cvxpd.backend.options import parse
from cvxpd.engine.methods.table import named
from cvxpd.engine.report import Report
from cvxpd.engine.settings import Algorithm
from cvxpd.runtime.holds import ignoring_warnings
from cvxpd.teaching.page import Grid, Page

Entry = str | Algorithm | tuple[str | Algorithm, Mapping[str, Any]]

#: Faults of the problem, which no solver could get past.
HOPELESS = (DCPError, DGPError, DQCPError, ParameterError)
#: Arguments of CVXPY's `solve` that are not a solver's options.
GENERAL = ("verbose", "warm_start", "gp", "qcp", "enforce_dpp", "ignore_dpp", "canon_backend")
BISECTION = ("low", "high", "max_iters_interval_search")
#: Options that do not change the answer, and are left out of a row's label.
WATCHING = ("history", "callback", "verbose")


@dataclass(frozen=True)
class Row:
    """How one solver did. Whatever it did not get to is None."""

    solver: str
    status: str
    value: float | None = None
    #: The most by which the answer breaks a constraint or a variable's attribute, as CVXPY measures it.
    violation: float | None = None
    num_iters: int | None = None
    compile_time: float | None = None
    solve_time: float | None = None
    #: Why the solver is missing or failed.
    error: str | None = None
    report: Report | None = field(default=None, repr=False)

    @property
    def method(self) -> str | None:
        """What ran, if the solver is cvxpd."""
        return self.report.method if self.report else None


@dataclass(frozen=True, repr=False)
class Comparison(Page):
    rows: tuple[Row, ...]

    def _grids(self) -> list[Grid]:
        header = "solver", "method", "status", "value", "violation", "iterations", "compile (s)", "solve (s)"
        formats = {"value": "#.7g", "violation": ".1e", "num_iters": ",", "compile_time": ".3f", "solve_time": ".3f"}
        table = [
            [
                row.solver,
                row.method or "-",
                row.status,
                *(_cell(getattr(row, name), spec) for name, spec in formats.items()),
            ]
            for row in self.rows
        ]
        errors = [(row.solver, shorten(row.error, 300)) for row in self.rows if row.error]
        return [Grid(table, header, numbers=range(3, len(header))), Grid(errors)]


def compare(
    problem: cp.Problem,
    solvers: Entry | Iterable[Entry] = (PDHOMOTOPY, "SCS", "ECOS", "CLARABEL"),
    *,
    gp: bool = False,
    qcp: bool = False,
) -> Comparison:
    """Solve the problem with each of the solvers, and leave it and its variables as they were.

    An entry is a solver's name, one of our algorithms by name or as a settings object, or a pair of any of these and a
    dictionary of options. A solver that is missing or fails gets a row that says why.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"compare takes a cvxpy.Problem, not {type(problem).__name__}.")
    if gp and qcp:
        raise ValueError("At most one of gp and qcp can be True.")
    single = _is_pair(solvers) or isinstance(solvers, str) or not isinstance(solvers, Iterable)
    entries: list[Any] = [solvers] if single else list(solvers)  # type: ignore[arg-type]
    if not entries:
        raise ValueError("solvers is empty. Name at least one, or leave the argument out.")
    runs = [_as_run(entry) for entry in entries]
    return Comparison(tuple(_run(problem, label, {"gp": gp, "qcp": qcp} | arguments) for label, arguments in runs))


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Mapping)


def _as_run(entry: Any) -> tuple[str, dict[str, Any]]:
    """An entry's label, and its arguments to `solve`."""
    name, options = entry if _is_pair(entry) else (entry, {})
    if isinstance(name, Algorithm) or (isinstance(name, str) and name.lower() in ("auto", *named())):
        label, arguments = _brief(name), {"solver": PDHOMOTOPY, "algorithm": name, **options}
    elif isinstance(name, str):
        label, arguments = name.upper(), {**options, "solver": name.upper()}
    else:
        raise TypeError(
            f"{entry!r} is no solver. Give a name such as 'SCS' or 'homotopy', a settings object such as "
            "cvxpd.Homotopy(), or a pair such as ('SCS', {'eps': 1e-8})."
        )
    if arguments["solver"] == PDHOMOTOPY:
        parse({key: value for key, value in arguments.items() if key not in ("solver", *GENERAL, *BISECTION)})
    shown = (f"{key}={_brief(value)}" for key, value in options.items() if key not in WATCHING)
    return ", ".join([label, *shown]), arguments


def _brief(value: Any) -> str:
    if not is_dataclass(value):
        return str(value)
    changed = (setting.name for setting in fields(value) if getattr(value, setting.name) != setting.default)
    return f"{type(value).__name__}({', '.join(f'{name}={getattr(value, name)}' for name in changed)})"


def _run(original: cp.Problem, label: str, arguments: dict[str, Any]) -> Row:
    if arguments["solver"] not in (installed := cp.installed_solvers()):
        return Row(label, "not installed", error=f"The installed solvers are {', '.join(installed)}.")
    with ignoring_warnings():  # The row tells what they would.
        problem = cp.Problem(original.objective, original.constraints)  # It has caches of its own.
        problem.is_dcp()  # The expressions remember this, which would otherwise favour whichever solver came second.
        with borrowed(problem):
            return _timed(problem, label, arguments)


def _timed(problem: cp.Problem, label: str, arguments: dict[str, Any]) -> Row:
    try:
        started = perf_counter()
        problem.solve(**{"warm_start": False} | arguments)
        seconds = perf_counter() - started
    except HOPELESS:
        raise
    except Exception as error:
        return Row(label, "failed", error=f"{type(error).__name__}: {error}")
    stats, compile_time = problem.solver_stats, problem.compilation_time  # CVXPY's bisection leaves neither.
    return Row(
        solver=label,
        status=problem.status,
        value=None if problem.value is None else float(problem.value),
        violation=_violation(problem) if problem.status in cp.settings.SOLUTION_PRESENT else None,
        num_iters=stats.num_iters if stats else None,
        compile_time=compile_time,
        solve_time=seconds - (compile_time or 0),
        report=stats.extra_stats if stats and isinstance(stats.extra_stats, Report) else None,
    )


def _violation(problem: cp.Problem) -> float | None:
    constraints = problem.constraints + [limit for variable in problem.variables() for limit in variable.domain]
    try:
        violations = [np.max(constraint.violation(), initial=0) for constraint in constraints]
        return abs(float(np.max(violations, initial=0)))
    except (NotImplementedError, ValueError, TypeError, cp.SolverError):  # CVXPY cannot measure every kind.
        return None


def _cell(number: float | None, spec: str) -> str:
    return "-" if number is None else format(number, spec)
