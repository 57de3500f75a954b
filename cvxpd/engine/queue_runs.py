"""The virtual-queue method, set going on a composite form."""

from collections.abc import Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from cvxpd.algorithms.virtual_queue import Queued, accelerated_queue, virtual_queue
from cvxpd.engine.driver import Step
from cvxpd.engine.metrics import Proximal
from cvxpd.engine.settings import Unfit, VirtualQueue
from cvxpd.engine.units import Units
from cvxpd.forms import CompositeForm, Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.spectrum import largest_eigenvalue


class Lifted:
    """The Composite of the algorithm, on vectors (x, Kx + offset, Px).

    Momentum combines such vectors affinely, so each iteration multiplies by K, K' and P just once.
    """

    def __init__(self, form: CompositeForm, weights: Array) -> None:
        self.form, self.weights = form, weights
        n, m = form.linear.n, form.linear.m
        self._x, self._z, self._Px = slice(n), slice(n, n + m), slice(n + m, None)
        self._proximal = Proximal(form.linear.f, weights)
        #: The largest curvature of the Lagrangian that `bend` has met.
        self.sharpest = 0.0

    def lift(self, x: Array) -> Array:
        linear = self.form.linear
        return np.concatenate([x, linear.rows(x), *([] if linear.P is None else [linear.P.apply(x)])])

    def constraints(self, x: Array) -> Array:
        return self.form.constraints(x[self._z])

    def gradient(self, x: Array, w: Array) -> Array:
        self._y = self.form.row_gradient(x[self._z], w)
        gradient = self.form.linear.K.T.apply(self._y)
        return gradient if self.form.linear.P is None else gradient + x[self._Px]

    def minimise(self, x: Array, d: Array, w: Array, alpha: float) -> Array:
        if self.form.penalties:
            self._proximal = Proximal(self.form.nonsmooth(w), self.weights)
        return self.lift(self._proximal(x[self._x], d, 2 * alpha))

    def bend(self, x: Array, u: Array, w: Array) -> float:
        """Called after `gradient(x, w)`."""
        step = u - x
        bend = (self.form.row_gradient(u[self._z], w) - self._y) @ step[self._z]
        if self.form.linear.P is not None:
            bend += step[self._x] @ step[self._Px]
        if self.form.count:
            self.sharpest = max(self.sharpest, bend / (self.inner(step, step) + 1e-300))
        return float(bend)

    def inner(self, a: Array, b: Array) -> float:
        return float(a[self._x] @ (self.weights * b[self._x]))

    def point(self, state: Queued, row_steps: Array) -> Point:
        """The latest iterate as a point of the linear form. One prox of h makes y a true subgradient at z."""
        x, z, g = state.x[self._x], state.x[self._z], self._proximal.subgradient()
        y = self.form.row_gradient(z, state.w)
        if not self.form.count:
            return Point(x, z, g, y)
        g = self.form.share_out(x, g, state.w, y)
        v = z + row_steps * y
        z = self.form.linear.h.prox(row_steps)(v)
        return Point(x, z, g, (v - z) / row_steps)

    def steepness(self, x: Array, row_norms: Array) -> Array:
        """For each constraint, an estimate of its squared gradient norm at x, from the rows' squared norms."""
        form, z = self.form, x[self._z]
        squares = np.zeros(form.bound.size)
        for part in form.parts:
            block = part.block
            slopes = block.gradient(z) if block.function.smooth else block.typical_slope()
            squares += np.bincount(part.owner, (slopes**2 * block.read(row_norms)).sum(axis=0), squares.size)
        return np.concatenate([squares, row_norms[form.capped], row_norms[form.floored]])


def adaptive_queues(form: CompositeForm, units: Units, start: Point, settings: VirtualQueue) -> Iterator[Step[Point]]:
    """Stages of the accelerated method. Each scales the constraints anew, so that all bend the Lagrangian alike."""
    linear = form.linear
    weights, curved = _jacobi_weights(form, units)
    problem = Lifted(form, weights)
    x, Q, done = problem.lift(start.x), form.multipliers(start), 0
    alpha = settings.alpha or (0.5 if curved or form.count else 1e-9)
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


def _jacobi_weights(form: CompositeForm, units: Units) -> tuple[Array, bool]:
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
