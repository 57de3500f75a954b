"""One solve, on one machine or a network, from the plan to the verdict."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cvxpd.engine.driver.loop import Driver, supersedes
from cvxpd.engine.driver.polish import with_polish
from cvxpd.engine.driver.run import Run
from cvxpd.engine.planning.attempts import Attempt
from cvxpd.engine.planning.planner import plan
from cvxpd.engine.settings import Settings
from cvxpd.engine.termination.verdict import End, Result, RewrittenTermination, Termination
from cvxpd.forms import Point

#: The next attempt goes on from a point whose residuals are within this factor of their tolerances. Otherwise it
#: starts over, except on a network, where that would waste the rounds that have spread the agents' data.
WORTH_RESUMING = 1e4

#: Takes the traits of the workspace's form, which on a network are those of a subclass.
Planner = Callable[[Any, Settings], Iterator[Attempt]]


def solve(termination: Termination, driver: Driver, start: Point, planner: Planner = plan) -> Result:
    """If the ending is DESCENT, a feasible point has been found too, so the problem is unbounded."""
    result = _follow_plan(planner, termination, driver, start, driver.runs)
    if result.end is not End.DESCENT:
        return result
    # A ray proves nothing about a problem that has no feasible point.
    question, automatic = (
        termination.workspace.feasibility_problem(),
        replace(termination.settings, algorithm=None, metric="auto"),
    )
    answer = _follow_plan(
        planner, type(termination)(question, automatic), driver, question.point_near(np.zeros(start.x.size)), []
    )
    return result if answer.end is End.OPTIMAL else answer


def _follow_plan(planner: Planner, termination: Termination, driver: Driver, start: Point, runs: list[Run]) -> Result:
    workspace, best = termination.workspace, None
    for attempt in planner(workspace.traits, termination.settings):
        runs.append(driver.begin(attempt, workspace, start))
        result = _make(attempt, termination, driver, start)
        decided = result.end in (End.OPTIMAL, End.INFEASIBLE, End.DESCENT)
        if decided or best is None or supersedes(result.residuals.error, best.residuals.error):
            best = result
        if result.end not in (End.STALLED, End.FAILED):
            break
        if best.residuals.error < WORTH_RESUMING or workspace.traits.networked:
            start = best.candidate
    assert best is not None
    return termination.conclude(replace(best, end=result.end))


def _make(attempt: Attempt, termination: Termination, driver: Driver, start: Point) -> Result:
    if attempt.rewritten:
        own = RewrittenTermination(termination)
        inner = own.workspace
        resumed = inner.last is not None and start is termination.workspace.last
        start = inner.resumed() if resumed else inner.point_near(np.pad(start.x, (0, inner.form.n - start.x.size)))
        result = _make(replace(attempt, rewritten=False), own, driver, start)
        inner.last = result.candidate if result.end is End.OPTIMAL else None
        return own.conclude(result)
    steps = with_polish(attempt.method.steps(termination.workspace, start), attempt.method, termination.workspace)
    result = driver.run(steps, termination, start, attempt.budget)
    budget, extensions = attempt.budget, iter(attempt.extensions() if result.end is End.STALLED else ())
    while result.end is End.STALLED and budget < (budget := next(extensions, 0.0)):
        later = driver.run(steps, termination, result.candidate, budget)
        result = replace(result, end=later.end) if later.candidate is result.candidate else later
    if result.end in (End.STALLED, End.FAILED) and attempt.method.reweights:
        termination.workspace.forget(attempt.method.rule)
    return result
