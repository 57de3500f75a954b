"""One solve of a form, from the plan to the verdict."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxpd.engine.dispatch import Leg, plan
from cvxpd.engine.driver import Driver, End, Ending, supersedes
from cvxpd.engine.settings import Settings
from cvxpd.engine.workspace import FormJudge, Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array

#: The next leg goes on from a point whose residuals are within this factor of their tolerances, and else starts over.
WORTH_RESUMING = 1e4


@dataclass(frozen=True)
class Outcome:
    """If the ending is DESCENT, a feasible point has been found too, so the problem is unbounded."""

    ending: Ending[Point]
    #: The legs that ran. The last one finished.
    legs: tuple[Leg, ...]


def solve(
    workspace: Workspace,
    settings: Settings,
    driver: Driver,
    start: Point,
    audit: Callable[[Array], float] | None = None,
) -> Outcome:
    outcome = _follow_plan(workspace, settings, driver, start, audit)
    if outcome.ending.end is not End.DESCENT:
        return outcome
    # A ray proves nothing about a problem that has no feasible point.
    question = Workspace(workspace.form.without_objective())
    origin = question.point_near(np.zeros(workspace.form.n))
    answer = _follow_plan(question, replace(settings, algorithm=None, metric="auto"), driver, origin, None).ending
    return outcome if answer.end is End.OPTIMAL else Outcome(answer, outcome.legs)


def _follow_plan(
    workspace: Workspace, settings: Settings, driver: Driver, start: Point, audit: Callable[[Array], float] | None
) -> Outcome:
    judge, legs = FormJudge(workspace, settings, audit), []
    best: Ending[Point] | None = None
    for leg in plan(workspace.traits, settings):
        legs.append(leg)
        if driver.observer:
            driver.observer.begin(leg)
        steps, before = workspace.steps(leg, start), driver.iterations
        ending = driver.run(steps, judge, start, leg.patience)
        if ending.end is End.STALLED and leg.longer and (left := leg.longer() - driver.iterations + before) > 0:
            ending = driver.run(steps, judge, ending.candidate, left)
        decided = ending.end in (End.OPTIMAL, End.INFEASIBLE, End.DESCENT)
        if decided or best is None or supersedes(ending.residuals.error, best.residuals.error):
            best = ending
        if ending.end not in (End.STALLED, End.FAILED):
            break
        if best.residuals.error < WORTH_RESUMING:
            start = best.candidate
    assert best is not None
    if ending.end is End.OPTIMAL and workspace.form.aimless:
        best = replace(best, candidate=best.candidate.without_multipliers())
    return Outcome(replace(best, end=ending.end), tuple(legs))
