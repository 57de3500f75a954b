"""Solving some items of a batch, one by one or as a stack, with what earlier items and calls have prepared."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from threading import RLock
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxpd.backend.answers import STATUSES, as_solver_error
from cvxpd.backend.derivatives.differences import holding
from cvxpd.backend.derivatives.optimum import Optimum, Structure, run, unwatched
from cvxpd.backend.preparation import Prepared
from cvxpd.backend.session import solve_audited
from cvxpd.canon.differentiating.batch_data import BatchData
from cvxpd.canon.stack import Stack
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.results import End
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array, Matrix

#: A stack that needs more iterations has a hard item, or one with no solution. Its items are then solved apart.
STACK_ITERATIONS = 1000
#: So are those of a geometric program with a logarithm beyond this, whose answer may not survive in floating point.
LARGEST_LOG = 50.0
#: A stack has one residual, so no item's solution may be smaller than the first share of the largest. One below the
#: second share is zero but for rounding.
LEAST_SHARE, ROUNDING = 1e-4, 1e-14


class Outcome(NamedTuple):
    """Of a run of items, all with one status. Only an optimal one has the other fields, and only a stack `data`."""

    items: range
    status: str
    optimum: Optimum | None = None
    values: Mapping[cp.Variable, Array] = {}
    data: BatchData | None = None


class Worker:
    """One thread's share of each batch. Its items share their plans and factorisations, and each has its own start."""

    def __init__(self, problem: cp.Problem, outputs: list[cp.Variable], gp: bool) -> None:
        self._problem, self._outputs, self._gp = problem, outputs, gp
        self._prepared: Prepared | None = None
        self._structure: Structure | None = None
        self._stacks: dict[int, Stack] = {}
        #: By the number of items that they solve at once.
        self._workspaces: dict[int, Workspace] = {}
        #: The answers of this call and of the one before.
        self._points: dict[range, Point] = {}
        self._earlier_points: dict[range, Point] = {}
        #: Held while its factorisations are in use.
        self.lock = RLock()

    def begin_call(self, warm_start: bool) -> None:
        self._earlier_points, self._points = self._points if warm_start else {}, {}
        if not warm_start:
            self._workspaces = {}

    def prepared(self, values: Mapping[cp.Parameter, Matrix]) -> tuple[Prepared, Structure]:
        with holding(values):
            prepared = self._prepared.refreshed() if self._prepared else Prepared(self._problem, self._gp)
            for parameter in values:
                prepared.compiled.snapshot.value(parameter)
        if self._structure is None or not self._structure.suits(prepared):
            self._structure = Structure(prepared)
        self._prepared = prepared
        return prepared, self._structure

    def solve_one(self, item: int, values: Mapping[cp.Parameter, Matrix], settings: Settings) -> Outcome:
        (prepared, structure), items = self.prepared(values), range(item, item + 1)
        compiled = prepared.compiled
        workspace, start = self._start(compiled.form, items)
        with as_solver_error():
            result, x = solve_audited(compiled, workspace, settings, unwatched(settings), start)
        if result.end is End.INTERRUPTED:
            raise KeyboardInterrupt
        if result.end is not End.OPTIMAL:
            return Outcome(
                items, STATUSES.get(result.end, cp.SOLVER_ERROR if result.end is End.FAILED else cp.USER_LIMIT)
            )
        compiled.check_curvature(x)
        tolerances = settings.eps_abs, settings.eps_rel
        if self._gp and not prepared.is_representable(x, result.residuals.objective, *tolerances):
            return Outcome(items, cp.USER_LIMIT)
        self._keep(workspace, items, result.candidate)
        optimum = Optimum(prepared, compiled.assembly, workspace, structure)
        return Outcome(items, cp.OPTIMAL, optimum, {variable: optimum.value(variable) for variable in self._outputs})

    def solve_stack(
        self,
        items: range,
        first: Mapping[cp.Parameter, Matrix],
        batched: Mapping[cp.Parameter, Array],
        settings: Settings,
    ) -> Outcome | None:
        """None unless all are optimal and exact. `first` has the first item's values, and `batched` those of all."""
        prepared, structure = self.prepared(first)
        compiled = prepared.compiled
        if len(items) not in self._stacks or not self._stacks[len(items)].suits(compiled):
            self._stacks[len(items)] = Stack(compiled, len(items))
        data, assembly = BatchData(structure.paths, compiled.snapshot, batched, len(items)), None
        with suppress(ValueError, cp.SolverError):  # The item that is at fault raises this again when it is alone.
            slots = data.slot_values(compiled.model.tape)
            assembly = None if slots is None else self._stacks[len(items)].assembled(compiled, slots)
        if assembly is None:
            return None
        workspace, start = self._start(assembly.form, items)
        with as_solver_error():
            result = run(workspace, replace(settings, max_iter=min(settings.max_iter, STACK_ITERATIONS)), start)
        if result.end is not End.OPTIMAL:
            return None
        self._keep(workspace, items, result.candidate)
        optimum = Optimum(prepared, assembly, workspace, structure)
        in_range = not self._gp or np.abs(optimum.conditions.x).max() < LARGEST_LOG
        values = {variable: optimum.value(variable) for variable in self._outputs}
        return (
            Outcome(items, cp.OPTIMAL, optimum, values, data)
            if optimum.is_exact and in_range and _are_alike(optimum, len(items))
            else None
        )

    def _start(self, form: LinearForm, items: range) -> tuple[Workspace, Point]:
        """The earlier workspace is given up, since a run that fails may spoil its penalties."""
        workspace, point = Workspace(form, self._workspaces.pop(len(items), None)), self._earlier_points.get(items)
        if point is not None and (point.x.size, point.z.size) == (form.n, form.m):
            workspace.last = point
        return workspace, workspace.point_near(np.zeros(form.n)) if workspace.last is None else workspace.resumed()

    def _keep(self, workspace: Workspace, items: range, point: Point) -> None:
        self._workspaces[len(items)], workspace.last, self._points[items] = workspace, point, point


def _are_alike(optimum: Optimum, count: int) -> bool:
    """Whether the items' solutions are of about one size. Column or row k belongs to item k modulo their count."""
    conditions, scales = optimum.conditions, optimum.conditions.scales
    squares = np.bincount(optimum.assembly.table.variable_columns % count, scales.on_x * conditions.x**2, count)
    squares = squares + np.bincount(optimum.layout.rows % count, conditions.y**2 / scales.on_rows, count)
    shares = np.sqrt(squares / (squares.max() or 1.0))
    return not ((shares > ROUNDING) & (shares < LEAST_SHARE)).any()
