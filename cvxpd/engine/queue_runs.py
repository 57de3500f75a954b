"""The virtual-queue method, set going on a composite form."""

from collections.abc import Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.virtual_queue import accelerated_queue, virtual_queue
from cvxpd.engine.driver import Step
from cvxpd.engine.lifted import Lifted
from cvxpd.engine.settings import Unfit, VirtualQueue
from cvxpd.engine.units import Units
from cvxpd.forms import CompositeForm, Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.spectrum import largest_eigenvalue


def adaptive_queues(form: CompositeForm, units: Units, start: Point, settings: VirtualQueue) -> Iterator[Step[Point]]:
    """Stages of the accelerated method. Each scales the constraints anew, so that all bend the Lagrangian alike."""
    linear = form.linear
    weights, curved = jacobi_weights(form, units)
    problem = Lifted(form, weights)
    x, Q, done = problem.lift(start.x), form.multipliers(start), 0
    # With no smooth part, one long step solves the problem. It may be very long only if a curvature takes it back.
    alpha = settings.alpha or (0.5 if curved or form.count else 1e-9 if linear.f.curvature.all() else 1e-3)
    rho, row_steps = np.zeros(0), np.zeros(0)
    if form.count:
        row_norms = linear.h.pool(linear.K.row_squares(1 / weights))
        row_norms = np.where(row_norms > 0, row_norms, 1 / units.weights[linear.n :])
        radius_squared = units.primal**2 * (weights @ units.x**2)
    stiffness = 1.0
    for stage in count():
        if form.count:
            rho = stiffness / np.maximum(problem.steepness(x, row_norms), problem.constraints(x) ** 2 / radius_squared)
            rho[~np.isfinite(rho)] = 1.0
            row_steps = 1 / linear.h.tie(stiffness / row_norms)
        problem.sharpest = 0.0
        length = max(10, done // 2) if form.count else None
        for state in islice(accelerated_queue(problem, x, Q, rho, alpha, care=3 * (1 + done / 50) ** 2), length):
            yield Step(partial(problem.point, state, row_steps), stage)
        x, Q, alpha, done = state.x, state.Q, state.alpha, done + (length or 0)
        stiffness = max(1.0, problem.sharpest)


def exact_descent(problem: Lifted, start: Point, settings: VirtualQueue) -> Iterator[Step[Point]]:
    """With no constraint there are no queues, and in the exact metric the first step solves a quadratic problem."""
    nothing = np.zeros(0)
    states = accelerated_queue(problem, problem.lift(start.x), nothing, nothing, settings.alpha or 0.5, care=0.0)
    return (Step(partial(problem.point, state, nothing)) for state in states)


def published_queues(form: CompositeForm, start: Point, settings: VirtualQueue) -> Iterator[Step[Point]]:
    linear = form.linear
    problem = Lifted(form, np.ones(linear.n) if not linear.f.blocks else linear.f.tie(np.ones(linear.n)))
    if form.parts and settings.beta is None:
        raise Unfit(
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


def _curvature(problem: Lifted, of_rows: Array, with_P: bool) -> float:
    """The largest eigenvalue of K' diag(of_rows) K, plus P if asked, in the problem's weights."""
    if not np.isfinite(of_rows).all():
        raise Unfit("The published virtual-queue method needs Lipschitz gradients. Its adaptive version does not.")
    K, P, roots = problem.form.linear.K, problem.form.linear.P, problem.weights**-0.5

    def hessian(v: Array) -> Array:
        product = K.T.apply(of_rows * K.apply(roots * v))
        return roots * (product + P.apply(roots * v) if with_P and P is not None else product)

    return largest_eigenvalue(hessian, roots.size, 40)


def jacobi_weights(form: CompositeForm, units: Units) -> tuple[Array, bool]:
    """The diagonal of the objective's Hessian where it has one, and the equilibrated weights elsewhere."""
    linear = form.linear
    diagonal = np.zeros(linear.n) if linear.P is None else np.abs(linear.P.diagonal())
    of_rows = form.row_curvature(np.zeros(form.count), objective=1.0, unbounded=1.0)
    if of_rows.any():
        diagonal = diagonal + linear.K.T.row_squares(of_rows)
    usual, curved = units.weights[: linear.n], diagonal > 0
    if not curved.any():
        return usual, False
    level = np.exp(np.log(diagonal[curved] / usual[curved]).mean())
    return linear.f.tie(linear.f.pool(np.where(curved, diagonal, level * usual))), True
