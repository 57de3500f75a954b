"""How a run can end, and what decides it: the stopping test and the two certificates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum

from cvxpd.engine.driver.certificates import descent_ray, infeasibility
from cvxpd.engine.driver.stopping import Residuals, StoppingTest
from cvxpd.engine.methods.workspace import Workspace
from cvxpd.engine.settings import Settings
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array


class End(Enum):
    """Why a run ended. The values complete the sentence "Stopped because ..."."""

    OPTIMAL = "the residuals and the gap met their tolerances"
    INFEASIBLE = "a certificate shows that no point is feasible"
    DESCENT = "the objective falls without end along a ray"
    STALLED = "progress was too slow"
    FAILED = "the iterates diverged or a factorisation failed"
    ITERATIONS = "the iteration limit was reached"
    TIME = "the time limit was reached"
    CALLBACK = "the callback asked to stop"
    INTERRUPTED = "it was interrupted"


@dataclass(frozen=True)
class Ending:
    end: End
    #: The answer, the certificate (for DESCENT, x is the ray), or else the best candidate that was seen.
    candidate: Point
    residuals: Residuals
    #: On a network, where the candidate has each agent's own copy: the one value that they agree on, and the x with it.
    agreement: tuple[Array, Array] | None = None


class Judge:
    def __init__(self, workspace: Workspace, settings: Settings, audit: Callable[[Array], float] | None = None) -> None:
        self.workspace, self.settings, self.form, self.units = workspace, settings, workspace.form, workspace.units
        self._test = StoppingTest(self.form, self.units, settings, audit)

    def residuals(self, candidate: Point) -> Residuals:
        return self._test(candidate)

    def refute(self, candidate: Point, earlier: Point) -> tuple[End, Point] | None:
        """A certificate that there is no solution, if the drift between two candidates gives one."""
        form, units = self.form, self.units
        if form.constraint_rows.any():
            for direction in (candidate.y - earlier.y, candidate.y):
                if certificate := infeasibility(form, units, direction, candidate):
                    return End.INFEASIBLE, certificate
        if not form.compact and (ray := descent_ray(form, units, candidate.x - earlier.x, candidate)) is not None:
            return End.DESCENT, replace(candidate, x=ray)
        return None

    def conclude(self, ending: Ending) -> Ending:
        """The ending of a whole solve, as it is reported."""
        if ending.end is End.OPTIMAL and self.form.is_feasibility_problem:
            return replace(ending, candidate=ending.candidate.without_multipliers())
        return ending
