"""The virtual-queue method, set going on a composite form."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.virtual_queue import accelerated_queue, virtual_queue
from cvxpd.engine.methods.base import Method, Step
from cvxpd.engine.metrics.composite import ActiveSetQP, GradientMetric, jacobi_weights
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.settings import Unsupported, VirtualQueue
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import CompositeForm, NotSeparable, Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.spectrum import largest_eigenvalue


class Queues(Method[VirtualQueue]):
    """With diagonal steps. A model that is not separable is split first."""

    algorithm, metrics, form = VirtualQueue, ("diagonal",), "composite"
    theorem = (
        "Yu and Neely: the average of t iterates has error and violation O(1/t), if multipliers exist and "
        "the gradients and constraints are Lipschitz."
    )

    def refusal(self, traits: Traits) -> str | None:
        fault, in_cone = traits.composite, traits.form.h.covered(lambda block: block.function.is_cone)
        if isinstance(fault, NotSeparable) and in_cone[np.ravel(fault.rows)].any():
            return f"virtual_queue cannot run this model: {fault}. Use algorithm='primal_dual' or 'homotopy'."
        return None

    def splits(self, traits: Traits) -> bool:
        return isinstance(traits.composite, NotSeparable)

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        form, composite = workspace.form, workspace.traits.composite
        if isinstance(composite, NotSeparable):
            for step in self.steps(Workspace(form.split()), Point(start.u, -form.offset, start.subgradient, start.y)):
                yield step._replace(candidate=partial(_unsplit, step.candidate, form.n))
        else:
            yield from self.iterate(composite, workspace, start)

    def iterate(self, form: CompositeForm, workspace: Workspace, start: Point) -> Iterator[Step]:
        return adaptive_queues(form, workspace.scales, start, self.settings)


class PublishedQueues(Queues):
    metrics, adaptive = ("scalar",), (False,)

    def iterate(self, form: CompositeForm, workspace: Workspace, start: Point) -> Iterator[Step]:
        return _published(form, start, self.settings)


def adaptive_queues(
    form: CompositeForm, scales: ScalingFactors, start: Point, settings: VirtualQueue
) -> Iterator[Step]:
    """Stages of the accelerated method. Each scales the constraints anew, so that all bend the Lagrangian alike."""
    linear = form.linear
    weights, curved = jacobi_weights(form, scales)
    problem = GradientMetric(form, weights)
    x, Q, done = problem.lift(start.x), form.multipliers(start), 0
    # With no smooth part, one long step solves the problem. It may be very long only if a curvature takes it back.
    alpha = settings.alpha or (0.5 if curved or form.count else 1e-9 if linear.f.curvature.all() else 1e-3)
    rho, row_steps = np.zeros(0), np.zeros(0)
    if form.count:
        row_norms = linear.h.pool(linear.K.row_squares(1 / weights))
        row_norms = np.where(row_norms > 0, row_norms, 1 / scales.weights[linear.n :])
        radius_squared = scales.primal**2 * (weights @ scales.x**2)
    stiffness = 1.0
    for stage in count():
        if form.count:
            rho = stiffness / np.maximum(problem.steepness(x, row_norms), problem.constraints(x) ** 2 / radius_squared)
            rho[~np.isfinite(rho)] = 1.0
            row_steps = 1 / linear.h.tie(stiffness / row_norms)
        problem.largest_curvature = 0.0
        length = max(10, done // 2) if form.count else None
        for state in islice(accelerated_queue(problem, x, Q, rho, alpha, care=3 * (1 + done / 50) ** 2), length):
            yield Step(partial(problem.point, state, row_steps), stage)
        x, Q, alpha, done = state.x, state.Q, state.alpha, done + (length or 0)
        stiffness = max(1.0, problem.largest_curvature)


def pivoting_descent(form: CompositeForm, hessian: Array, start: Point, settings: VirtualQueue) -> Iterator[Step]:
    """With no constraint there are no queues, and in the exact metric the first step solves a quadratic problem."""
    problem, nothing = ActiveSetQP(form, hessian), np.zeros(0)
    states = accelerated_queue(problem, problem.lift(start.x), nothing, nothing, settings.alpha or 0.5, care=0.0)
    return (Step(partial(problem.point, state, nothing)) for state in states)


def _published(form: CompositeForm, start: Point, settings: VirtualQueue) -> Iterator[Step]:
    linear = form.linear
    problem = GradientMetric(form, np.ones(linear.n) if not linear.f.blocks else linear.f.tie(np.ones(linear.n)))
    if form.parts and settings.beta is None:
        raise Unsupported(
            "The published virtual-queue method needs beta, a Lipschitz constant of the non-linear constraints over "
            "X. Pass VirtualQueue(adaptive=False, beta=...), or let it adapt."
        )
    bounds = np.bincount(np.concatenate([form.capped, form.floored]), minlength=linear.m)
    beta = settings.beta or _curvature(problem, bounds, False) ** 0.5
    L_f = _curvature(problem, form.row_curvature(np.zeros(form.count), objective=1.0), True)
    L_g = np.zeros(form.count)
    for k in range(form.bound.size):
        L_g[k] = _curvature(problem, form.row_curvature(np.arange(form.count) == k, objective=0.0), False)
    row_steps = 1 / linear.h.tie(np.ones(linear.m))
    states = virtual_queue(problem, problem.lift(start.x), beta, L_f, L_g, settings.alpha or 1e-9)
    return (Step(partial(problem.point, state, row_steps)) for state in states)


def _curvature(problem: GradientMetric, of_rows: Array, with_P: bool) -> float:
    """The largest eigenvalue of K' diag(of_rows) K, plus P if asked, in the problem's weights."""
    if not np.isfinite(of_rows).all():
        raise Unsupported(
            "The published virtual-queue method needs Lipschitz gradients. Its adaptive version does not."
        )
    return largest_eigenvalue(problem.form.hessian(of_rows, problem.weights**-0.5, with_P), problem.weights.size, 40)


def _unsplit(candidate: Callable[[], Point], n: int) -> Point:
    point = candidate()
    return Point.of(point.x, point.g, n)
