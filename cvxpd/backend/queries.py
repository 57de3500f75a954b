"""The many solves of one bisection or diagnosis, which share its limits, its history and its callback."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpd.backend.borrowing import borrowed
from cvxpd.backend.history import History
from cvxpd.backend.name import PDHOMOTOPY
from cvxpd.backend.options import Options
from cvxpd.engine.report import Progress, Report
from cvxpd.linalg.arrays import as_array
from cvxpd.runtime.caching import cached_property

#: The values of the user's variables, by id.
Values = Mapping[int, Any]


class Stop(Exception):
    """Ends the search with no verdict. The text completes the sentence "The solve stopped because ..."."""


class Reply(NamedTuple):
    report: Report
    #: Empty if the query is infeasible or unbounded.
    point: Values


class Queries:
    """They are posed in the user's own variables and constraints, whose state `borrowing` puts back."""

    def __init__(self, problem: cp.Problem, options: Options) -> None:
        self.problem, self.options, self.started = problem, options, perf_counter()
        self.iterations, self.compile_time = 0, 0.0
        self.history = History()
        #: The method that finished each query.
        self.methods: list[str] = []
        self.last: Reply | None = None
        #: Ctrl-C or the callback's exception, to be raised once the best point has been written back.
        self.pending: BaseException | None = None
        self._variables = problem.variables()
        #: Why no further query may run, if that is so.
        self._halted = ""
        #: The numbers that the first stages of this query and of the next get in the history.
        self._first_stage, self._next_stage = 0, 0
        #: Those of the user's variables that take part in the present query.
        self._posed = self._variables

    @cached_property
    def _zero(self) -> Any:
        """Has every variable take part in a query, so that it gets a value that fits its attributes."""
        return sum(0 * cp.sum(cp.real(v) if v.is_complex() else v) for v in self._variables)

    @contextmanager
    def borrowing(self) -> Iterator[None]:
        with borrowed(self.problem) as self._restore, np.errstate(all="ignore"):
            yield

    def pose(self, objective: Any, constraints: list[cp.Constraint]) -> cp.Problem:
        """Minimise this objective."""
        return cp.Problem(cp.Minimize(objective + self._zero), constraints)

    def load(self, point: Values) -> None:
        for variable in self._variables:
            variable.save_value(point.get(variable.id))

    def value_at(self, point: Values) -> float:
        """The user's objective as CVXPY evaluates it, or NaN outside its domain or without all its variables."""
        self.load(point)
        try:
            value = self.problem.objective.expr.value
            return np.nan if value is None else float(np.real(as_array(value)).item())
        except (np.linalg.LinAlgError, ValueError):
            return np.nan

    def solve(self, query: cp.Problem, tighter: float, budget: float = np.inf, **arguments: Any) -> Reply:
        """From the variables' values, with the tolerances times `tighter`. Raises Stop if a limit has been reached."""
        settings, watched = self.options.settings, self.options.history or self.options.callback
        self.check_limits()
        self._first_stage, before = self._next_stage, query.solver_stats
        posed = {variable.id for variable in query.variables()}
        self._posed = [variable for variable in self._variables if variable.id in posed]
        try:
            query.solve(
                solver=PDHOMOTOPY,
                algorithm=settings.algorithm,
                metric=settings.metric,
                eps_abs=tighter * settings.eps_abs,
                eps_rel=tighter * settings.eps_rel,
                max_iter=min(budget, settings.max_iter - self.iterations),
                time_limit=max(self._time_left(), 1e-9),
                callback=self._watch if watched else None,
                **arguments,
            )
        except KeyboardInterrupt as interrupt:
            if query.solver_stats is before:
                raise
            self.pending, self._halted = interrupt, "it was interrupted"
        report = query.solver_stats.extra_stats
        self.methods.append(report.method)
        self.iterations += report.num_iters
        self.compile_time += report.compile_time
        present = report.status in cp.settings.SOLUTION_PRESENT
        # Adding zero clears the sign of -0.0, which would turn a ratio's infinity round.
        self.last = Reply(report, {v.id: np.array(as_array(v.value) + 0.0) for v in self._posed if present})
        return self.last

    def check_limits(self) -> None:
        if self._halted:
            raise Stop(self._halted)
        if self.iterations >= self.options.settings.max_iter:
            raise Stop("the iteration limit was reached")
        if self.last and self._time_left() <= 0:  # The first query always runs, so that there is a point to return.
            raise Stop("the time limit was reached")

    def _time_left(self) -> float:
        return self.started + self.options.settings.time_limit - perf_counter()

    def _watch(self, progress: Progress) -> bool:
        with borrowed(self.problem):  # The next query may start from the values that the variables have now.
            return self._show(progress)

    def _show(self, progress: Progress) -> bool:
        """Pass on a query's iterate as one of the user's problem. The callback sees the user's own values."""
        point = {v.id: np.array(as_array(progress.value_of(v))) for v in self._posed}
        progress = replace(
            progress,
            iteration=self.iterations + progress.iteration,
            seconds=perf_counter() - self.started,
            objective=self.value_at(point),
            stage=self._first_stage + progress.stage,
            _iterate=(iterate := {(v.id, v.name()): point.get(v.id) for v in self._variables}),
        )
        self._restore()
        self._next_stage = progress.stage + 1
        if self.options.history:
            self.history.add(progress, iterate if self.options.iterates else None)
        try:
            answer = self.options.callback and self.options.callback(progress)
        except Exception as error:
            self.pending, answer = error, True
        if answer is True or answer is np.True_:
            self._halted = "the callback asked to stop"
        return bool(self._halted)
