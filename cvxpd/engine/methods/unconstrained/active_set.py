"""For few variables with bounds and kinks: each step minimises a quadratic bound on the objective exactly.

With H a bound on the Hessian of f, the step from x is the minimiser over X of

    gradient(x)'(u - x) + alpha (u - x)'H(u - x) + f~(u),

which block principal pivoting finds (`algorithms/pivoting.py`). The first step has alpha = 1/2, and so solves a
quadratic problem. Later ones have FISTA's momentum and backtracking.
"""

from collections.abc import Iterator

from cvxpd.engine.methods.base import Step
from cvxpd.engine.methods.unconstrained.base import NO_EXACT_METRIC, Descent
from cvxpd.engine.methods.unconstrained.proximal_gradient import accelerated_steps
from cvxpd.engine.metrics.gradient import ActiveSetQP
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import CompositeForm, Point
from cvxpd.linalg.arrays import Array

#: Pivoting gives up after this many corrections of its guess, each of which costs a Cholesky factorisation.
MAX_PIVOTS = 60


class ActiveSet(Descent):
    name = "active_set"
    citation = (
        "Block principal pivoting (Judice and Pires, 1994), which in each iteration minimises a quadratic bound on "
        "the objective exactly."
    )
    metrics = ("exact",)

    def refusal(self, traits: Traits) -> str | None:
        return None if traits.has_exact_steps else NO_EXACT_METRIC

    def guarantee(self, traits: Traits) -> str:
        return "None, since the pivots of an iteration are limited in number. The stopping test checks its answer."

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        form = workspace.traits.composite
        assert isinstance(form, CompositeForm)
        yield from active_set_steps(form, workspace.hessian(form), start, self.settings.alpha)


def active_set_steps(form: CompositeForm, hessian: Array, start: Point, alpha: float | None = None) -> Iterator[Step]:
    return accelerated_steps(ActiveSetQP(form, hessian, MAX_PIVOTS), start, alpha or 0.5)
