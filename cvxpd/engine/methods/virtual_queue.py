"""The virtual-queue method on a composite form: as published, or with scaled constraints and momentum."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from cvxpd.algorithms.accelerated_queue import AcceleratedQueue
from cvxpd.algorithms.virtual_queue import Queued, virtual_queue
from cvxpd.engine.methods.base import Method, Step
from cvxpd.engine.methods.stages import stage_lengths
from cvxpd.engine.metrics.composite import QueueMetric, jacobi_weights
from cvxpd.engine.settings import Unsupported, VirtualQueue
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import CompositeForm, NotSeparable, Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.spectrum import largest_eigenvalue


class Queues(Method[VirtualQueue]):
    """With diagonal steps. A model that is not separable is split first."""

    name = "virtual_queue"
    algorithm = VirtualQueue
    citation = (
        "The virtual-queue method of Yu and Neely (2017). The adaptive version takes FISTA steps on the augmented "
        "Lagrangian, and moves the queues only between runs of those."
    )
    theorem = (
        "The average of t iterates has error and violation O(1/t), if multipliers exist and the gradients and "
        "constraints are Lipschitz (Yu and Neely)."
    )
    metrics = ("diagonal",)
    form = "composite"

    def refusal(self, traits: Traits) -> str | None:
        fault = traits.composite
        in_cone = traits.form.h.covered(lambda block: block.function.is_cone)
        if isinstance(fault, NotSeparable) and in_cone[np.ravel(fault.rows)].any():
            return f"virtual_queue cannot run this model: {fault}. Use algorithm='primal_dual' or 'homotopy'."
        return None

    def splits(self, traits: Traits) -> bool:
        return isinstance(traits.composite, NotSeparable)

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        form, composite = workspace.form, workspace.traits.composite
        if isinstance(composite, NotSeparable):
            for step in self.steps(Workspace(form.split()), Point(start.u, -form.offset, start.subgradient, start.y)):
                yield step._replace(candidate=partial(_unsplit, step.candidate, form.n), preview=None)
        else:
            yield from self.iterate(composite, workspace, start)

    def iterate(self, form: CompositeForm, workspace: Workspace, start: Point) -> Iterator[Step]:
        """Each stage gives constraint k the scale rho_k = curvature / max(|gradient of G_k|^2, (G_k / radius)^2).

        Every constraint then adds about as much curvature to the augmented Lagrangian as the last stage met in the
        Lagrangian itself. The second term bounds rho_k where the gradient vanishes, as at the centre of a ball.
        """
        linear, scales = form.linear, workspace.scales
        weights, _ = jacobi_weights(form, scales)
        problem = QueueMetric(form, weights)
        row_norms = linear.h.pool(linear.K.row_squares(1 / weights))
        row_norms = np.where(row_norms > 0, row_norms, 1 / scales.penalties[linear.n :])
        radius_squared = np.square(scales.primal) * (weights @ scales.x**2)

        x = problem.lift(start.x)
        Q = form.multipliers(start)
        alpha = self.settings.alpha or 0.5
        curvature, done = 1.0, 0
        for stage, length in enumerate(stage_lengths(shortest=10, growth=2)):
            sizes = np.maximum(problem.gradient_norms(x, row_norms), problem.constraints(x) ** 2 / radius_squared)
            rho = curvature / sizes
            rho[~np.isfinite(rho)] = 1.0
            row_steps = 1 / linear.h.tie(curvature / row_norms)
            patience = 3 * (1 + done / 50) ** 2  # The inner problems are solved ever more accurately.
            problem.largest_curvature = 0.0
            for state in islice(AcceleratedQueue(problem, x, Q, rho, alpha, patience), length):
                yield _step(problem, state, row_steps, stage)
            x, Q, alpha = state.x, state.Q, state.alpha
            curvature = max(1.0, problem.largest_curvature)
            done += length


class PublishedQueues(Queues):
    """With the paper's step, which needs the Lipschitz constants beta, L_f and L_g."""

    metrics = ("scalar",)
    adaptive = (False,)
    citation = "The virtual-queue method of Yu and Neely (2017)."

    def iterate(self, form: CompositeForm, workspace: Workspace, start: Point) -> Iterator[Step]:
        linear, settings = form.linear, self.settings
        if form.parts and settings.beta is None:
            raise Unsupported(
                "The published virtual-queue method needs beta, a Lipschitz constant of the non-linear constraints "
                "over X. Pass VirtualQueue(adaptive=False, beta=...), or let it adapt."
            )
        problem = QueueMetric(form, linear.f.tie(np.ones(linear.n)))
        bounds_per_row = np.bincount(np.concatenate([form.capped, form.floored]), minlength=linear.m)
        beta = settings.beta or _lipschitz(problem, bounds_per_row, with_P=False) ** 0.5
        L_f = _lipschitz(problem, form.row_curvature(np.zeros(form.count), objective=1.0), with_P=True)
        L_g = np.zeros(form.count)
        for k in range(form.bound.size):
            L_g[k] = _lipschitz(problem, form.row_curvature(np.arange(form.count) == k, objective=0.0), with_P=False)
        row_steps = 1 / linear.h.tie(np.ones(linear.m))
        states = virtual_queue(problem, problem.lift(start.x), beta, L_f, L_g, settings.alpha or 1e-9)
        return (_step(problem, state, row_steps) for state in states)


def _step(problem: QueueMetric, state: Queued, row_steps: Array, stage: int = 0) -> Step:
    candidate = partial(problem.point, state, row_steps)
    return Step(candidate, stage, preview=partial(candidate, preview=True))


def _lipschitz(problem: QueueMetric, row_curvature: Array, with_P: bool) -> float:
    """The largest eigenvalue of K' diag(row_curvature) K, plus P if asked, in the problem's weights."""
    if not np.isfinite(row_curvature).all():
        raise Unsupported(
            "The published virtual-queue method needs Lipschitz gradients. Its adaptive version does not."
        )
    hessian = problem.form.hessian(row_curvature, problem.weights**-0.5, with_P)
    return largest_eigenvalue(hessian, problem.weights.size, 40)


def _unsplit(candidate: Callable[[], Point], n: int) -> Point:
    """A point of the form, from one of its split form, whose variables are u = (x, z)."""
    point = candidate()
    return Point.of(point.x, point.g, n)
