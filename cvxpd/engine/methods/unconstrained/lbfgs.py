"""Limited-memory BFGS, for a smooth objective with kinks and bounds on single variables.

D. C. Liu and J. Nocedal, "On the limited memory BFGS method for large scale optimization", Math. Program. 45, 1989.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from cvxpd.engine.methods.base import Step
from cvxpd.engine.methods.unconstrained.base import NO_EXACT_METRIC, Descent
from cvxpd.engine.termination.schedule import ResidualSchedule
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point

if TYPE_CHECKING:
    from cvxpd.engine.metrics.oracles import DiagonalOracle

#: The memory is HISTORY / n pairs, within these limits. More pairs save iterations, and make each one dearer.
HISTORY, LEAST_MEMORY, MOST_MEMORY = 40_000, 6, 25
#: A barrier's curvature changes without bound, so after this many iterations a product is spent on new weights.
REWEIGH = 20


class LBFGS(Descent):
    """The initial inverse Hessian is diagonal."""

    name = "lbfgs"
    citation = (
        "Limited-memory BFGS (Liu and Nocedal, 1989), on the variables that a proximal gradient step leaves away "
        "from every kink and bound."
    )
    metrics = ("diagonal",)

    def refusal(self, traits: Traits) -> str | None:
        return None if traits.smooth_plus_pwl else "It is not smooth apart from kinks and bounds on single variables."

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        yield from lbfgs_steps(self.oracle(workspace, start), self.settings.alpha)

    def oracle(self, workspace: Workspace, start: Point) -> "DiagonalOracle":
        from cvxpd.engine.metrics.oracles import DiagonalOracle

        assert workspace.traits.smooth_plus_pwl is not None
        return DiagonalOracle(workspace.traits.smooth_plus_pwl, workspace.scales, start.x)


class PreconditionedLBFGS(LBFGS):
    """With no kink or bound. It factors a bound on the Hessian, so that the first step solves a quadratic problem."""

    citation = "Limited-memory BFGS (Liu and Nocedal, 1989), preconditioned by a factored bound on the Hessian."
    metrics = ("exact",)

    def refusal(self, traits: Traits) -> str | None:
        return (
            None if traits.has_exact_steps and traits.form.f.plain.all() and traits.smooth_plus_pwl else NO_EXACT_METRIC
        )

    def oracle(self, workspace: Workspace, start: Point) -> "DiagonalOracle":
        from cvxpd.engine.metrics.oracles import HessianBoundOracle

        assert workspace.traits.smooth_plus_pwl is not None
        return HessianBoundOracle(workspace.traits.smooth_plus_pwl, workspace.scales, start.x, workspace.projection())


def lbfgs_steps(oracle: "DiagonalOracle", alpha: float | None = None) -> Iterator[Step]:
    """`alpha` is the weight of the first proximal term, alpha |u - x|^2."""
    from cvxpd.algorithms.quasi_newton import QuasiNewton

    schedule = ResidualSchedule()
    step_size = 0.5 / alpha if alpha else 1.0
    memory = min(max(HISTORY // oracle.size, LEAST_MEMORY), MOST_MEMORY)
    for done, residual in enumerate(QuasiNewton(oracle, oracle.latest, step_size, memory), start=1):
        yield Step(oracle.point, due=schedule.due(residual), feedback=schedule.set_residuals)
        if oracle.form.has_barriers and done % REWEIGH == 0:
            oracle.renew_preconditioner()
