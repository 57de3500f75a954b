"""One solve, on one machine or a network, from the plan to the verdict."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from cvxpd.engine.driver.loop import Driver
from cvxpd.engine.driver.polish import is_polished, polish
from cvxpd.engine.driver.run import Run
from cvxpd.engine.driver.run_tests import supersedes
from cvxpd.engine.metrics.penalty.log_scaling import log_scaling
from cvxpd.engine.planning.attempts import Attempt
from cvxpd.engine.planning.planner import plan
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.results import End, Result
from cvxpd.engine.termination.verdict import RewrittenTermination, Termination
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point

#: The next attempt goes on from a point whose residuals are within this factor of their tolerances. Otherwise it
#: starts over, except on a network, where that would waste the rounds that have spread the agents' data.
WORTH_RESUMING = 1e4

#: Takes the traits of the workspace's form, which on a network are those of a subclass.
Planner = Callable[[Any, Settings], Iterator[Attempt]]


def solve(termination: Termination, driver: Driver, start: Point, planner: Planner = plan) -> Result:
    """If it ends in DESCENT, a feasible point has been found too, so the problem is unbounded."""
    result = _follow_plan(planner, termination, driver, start, driver.runs)
    if result.end is not End.DESCENT:
        return result
    # A ray proves nothing about a problem that has no feasible point.
    feasibility = termination.workspace.feasibility_problem()
    automatic = replace(termination.settings, algorithm=None, metric="auto")
    origin = feasibility.point_near(np.zeros(start.x.size))
    answer = _follow_plan(planner, type(termination)(feasibility, automatic), driver, origin, [])
    return result if answer.end is End.OPTIMAL else answer


def _follow_plan(planner: Planner, termination: Termination, driver: Driver, start: Point, runs: list[Run]) -> Result:
    workspace, best = termination.workspace, None
    attempts, may_rescale = planner(workspace.traits, termination.settings), not workspace.traits.networked
    while attempt := next(attempts, None):
        runs.append(driver.begin(attempt, workspace, start))
        result = (_run_rewritten if attempt.rewritten else _run)(attempt, termination, driver, start)
        decided = result.end in (End.OPTIMAL, End.INFEASIBLE, End.DESCENT)
        if decided or best is None or supersedes(result.residuals.error, best.residuals.error):
            best = result
        if result.end not in (End.STALLED, End.FAILED):
            break
        if may_rescale and attempt.method.adapts_penalties:
            attempts, may_rescale = chain(_rescaled(attempt, workspace), attempts), False
        if best.residuals.error < WORTH_RESUMING or workspace.traits.networked:
            start = best.candidate
    assert best is not None
    return termination.conclude(best if best is result else replace(best, end=result.end))


def _rescaled(attempt: Attempt, workspace: Workspace) -> Iterator[Attempt]:
    """The same attempt from other scaling factors, if the data suggest any."""
    iterated = workspace.rewritten() if attempt.rewritten else workspace
    if scales := log_scaling(iterated.form, iterated.scales):
        yield replace(attempt, reason="it had stalled, and the data suggest quite other scaling factors", scales=scales)


def _run_rewritten(attempt: Attempt, original: Termination, driver: Driver, start: Point) -> Result:
    termination = RewrittenTermination(original)
    workspace = termination.workspace
    if workspace.last is not None and start is original.workspace.last:
        start = workspace.resumed()
    else:
        start = workspace.point_near(np.pad(start.x, (0, workspace.form.n - start.x.size)))
    result = _run(attempt, termination, driver, start)
    workspace.last = result.candidate if result.end is End.OPTIMAL else None
    return termination.conclude(result)


def _run(attempt: Attempt, termination: Termination, driver: Driver, start: Point) -> Result:
    """Run the method on the termination's form, and go on for as long as its budget is extended."""
    workspace = termination.workspace.rescaled(attempt.scales) if attempt.scales else termination.workspace
    method, before = attempt.method, driver.iterations
    steps, polishing = method.steps(workspace, start), None
    if is_polished(method, workspace):
        polishing = lambda point: polish(method, workspace, driver.iterations - before, point)  # noqa: E731
    result = driver.run(steps, termination, start, attempt.budget, polishing)
    budget, extensions = attempt.budget, iter(attempt.extensions() if result.end is End.STALLED else ())
    while result.end is End.STALLED and budget < (budget := next(extensions, 0.0)):
        later = driver.run(steps, termination, result.candidate, budget, polishing)
        result = replace(result, end=later.end) if later.candidate is result.candidate else later
    if result.end in (End.STALLED, End.FAILED) and attempt.method.adapts_penalties:
        workspace.forget(attempt.method.rule)
    return result
