"""One solve, on one machine or a network, from the plan to the verdict."""

from dataclasses import replace

import numpy as np

from cvxpd.engine.driver.judge import End, Ending, Judge
from cvxpd.engine.driver.loop import Driver, supersedes
from cvxpd.engine.methods.attempts import Attempt
from cvxpd.engine.methods.planner import plan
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
        steps, before = attempt.method.steps(workspace, start), driver.iterations
        ending = driver.run(steps, judge, start, attempt.budget)
        if ending.end is End.STALLED and attempt.extension:
            left = attempt.extension() - (driver.iterations - before)
            ending = driver.run(steps, judge, ending.candidate, left) if left > 0 else ending
        decided = ending.end in (End.OPTIMAL, End.INFEASIBLE, End.DESCENT)
        if decided or best is None or supersedes(ending.residuals.error, best.residuals.error):
            best = ending
        if ending.end not in (End.STALLED, End.FAILED):
            break
        if best.residuals.error < WORTH_RESUMING or workspace.traits.networked:
            start = best.candidate
    assert best is not None
    return judge.conclude(replace(best, end=ending.end))
