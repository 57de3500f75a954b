"""One solve, on one machine or a network, from the plan to the verdict."""

from dataclasses import replace

import numpy as np

from cvxpd.engine.driver.judge import End, Ending, Judge, RewrittenJudge
from cvxpd.engine.driver.loop import Driver, supersedes
from cvxpd.engine.methods.attempts import Attempt
from cvxpd.engine.methods.planner import plan
from cvxpd.engine.methods.polish import with_polish
from cvxpd.forms import Point

#: The next attempt goes on from a point whose residuals are within this factor of their tolerances. Otherwise it
#: starts over, except on a network, where that would waste the rounds that have spread the agents' data.
WORTH_RESUMING = 1e4


def solve(judge: Judge, driver: Driver, start: Point) -> Ending:
    """If the ending is DESCENT, a feasible point has been found too, so the problem is unbounded."""
    ending = _follow_plan(judge, driver, start, driver.attempts)
    if ending.end is not End.DESCENT:
        return ending
    # A ray proves nothing about a problem that has no feasible point.
    question, automatic = judge.workspace.feasibility_problem(), replace(judge.settings, algorithm=None, metric="auto")
    answer = _follow_plan(type(judge)(question, automatic), driver, question.point_near(np.zeros(start.x.size)), [])
    return ending if answer.end is End.OPTIMAL else answer


def _follow_plan(judge: Judge, driver: Driver, start: Point, attempts: list[Attempt]) -> Ending:
    workspace, best = judge.workspace, None
    for attempt in plan(workspace.traits, judge.settings):
        attempts.append(attempt)
        driver.observer.begin(attempt)
        ending = _make(attempt, judge, driver, start)
        decided = ending.end in (End.OPTIMAL, End.INFEASIBLE, End.DESCENT)
        if decided or best is None or supersedes(ending.residuals.error, best.residuals.error):
            best = ending
        if ending.end not in (End.STALLED, End.FAILED):
            break
        if best.residuals.error < WORTH_RESUMING or workspace.traits.networked:
            start = best.candidate
    assert best is not None
    return judge.conclude(replace(best, end=ending.end))


def _make(attempt: Attempt, judge: Judge, driver: Driver, start: Point) -> Ending:
    if attempt.rewritten:
        own = RewrittenJudge(judge)
        inner = own.workspace
        resumed = inner.last is not None and start is judge.workspace.last
        start = inner.resumed() if resumed else inner.point_near(np.pad(start.x, (0, inner.form.n - start.x.size)))
        ending = _make(replace(attempt, rewritten=False), own, driver, start)
        inner.last = ending.candidate if ending.end is End.OPTIMAL else None
        return own.conclude(ending)
    steps = with_polish(attempt.method.steps(judge.workspace, start), attempt.method, judge.workspace)
    ending = driver.run(steps, judge, start, attempt.budget)
    budget, extensions = attempt.budget, iter(attempt.extensions() if ending.end is End.STALLED else ())
    while ending.end is End.STALLED and budget < (budget := next(extensions, 0.0)):
        later = driver.run(steps, judge, ending.candidate, budget)
        ending = replace(ending, end=later.end) if later.candidate is ending.candidate else later
    if ending.end in (End.STALLED, End.FAILED) and attempt.method.reweights:
        judge.workspace.forget(attempt.method.rule)
    return ending
