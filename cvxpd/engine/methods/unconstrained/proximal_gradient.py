"""The proximal gradient method and FISTA, which are what the virtual-queue recurrences become with no constraints.

A. Beck and M. Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems", SIAM J.
Imaging Sci. 2, 2009.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cvxpd.algorithms.accelerated_queue import AcceleratedQueue
from cvxpd.engine.methods.base import Step
from cvxpd.engine.methods.unconstrained.base import Descent, has_no_queues
from cvxpd.engine.methods.virtual_queue import PublishedQueues
from cvxpd.engine.metrics.composite import jacobi_weights
from cvxpd.engine.metrics.gradient import CompositeMetric, GradientMetric
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import CompositeForm, Point

CONSTRAINED = "It has constraints beyond X."


class FISTA(Descent):
    """For any separable term that has a prox, such as a group norm."""

    name = "fista"
    citation = (
        "The accelerated proximal gradient method of Beck and Teboulle (2009), with backtracking and the restarts of "
        "O'Donoghue and Candes (2015)."
    )
    metrics = ("diagonal",)

    def refusal(self, traits: Traits) -> str | None:
        return None if has_no_queues(traits) else CONSTRAINED

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        form = workspace.traits.composite
        assert isinstance(form, CompositeForm)
        yield from fista_steps(form, workspace.scales, start, self.settings.alpha)


class ProximalGradient(PublishedQueues):
    """The published virtual-queue recurrence with no queues: proximal gradient steps of length at most 1 / L_f."""

    name = "proximal_gradient"
    citation = "The proximal gradient method, with a constant step."
    theorem = (
        "The objective's error after t iterations is O(1/t), if a solution exists and the gradient is Lipschitz "
        "(Beck and Teboulle, 2009, Theorem 3.1)."
    )

    def refusal(self, traits: Traits) -> str | None:
        return None if has_no_queues(traits) else CONSTRAINED


def fista_steps(
    form: CompositeForm, scales: ScalingFactors, start: Point, alpha: float | None = None
) -> Iterator[Step]:
    weights, has_smooth_part = jacobi_weights(form, scales)
    # With no smooth part, one long step solves the problem. It may be very long only if f~ is strongly convex.
    long_step = 1e-9 if form.linear.f.curvature.all() else 1e-3
    usual = 0.5 if has_smooth_part else long_step
    return accelerated_steps(GradientMetric(form, weights), start, alpha or usual)


def accelerated_steps(problem: CompositeMetric, start: Point, alpha: float) -> Iterator[Step]:
    """FISTA in the problem's metric, from the proximal term alpha |u - x|^2."""
    empty = np.zeros(0)
    states = AcceleratedQueue(problem, problem.lift(start.x), Q=empty, rho=empty, alpha=alpha, patience=0.0)
    return (Step(partial(problem.smooth_point, state.x, empty)) for state in states)
