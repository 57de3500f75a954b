"""Limited-memory BFGS for a smooth function plus a separable, piecewise-linear one.

Each iteration takes a proximal gradient step to see which coordinates end at a kink or bound. Those are held, and on
the face of the others the objective is smooth. There it takes an L-BFGS step, which is cut off at the face's edges and
shortened until it passes a non-monotone Armijo test.

D. C. Liu and J. Nocedal, "On the limited memory BFGS method for large scale optimization", Math. Program. 45, 1989.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from math import inf, sqrt
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas

from cvxpd.linalg.arrays import Array

#: The Armijo test: a step must improve on the worst of this many recent values, by this share of the decrease that the
#: proximal gradient step predicts.
RECENT, SUFFICIENT = 3, 1e-4
#: The lengths of a quasi-Newton step that are tried, before proximal gradient steps are.
TRIES = 5
#: The most that the gradient step grows at once, and its growth where no curvature was met.
GROWTH, FLAT_GROWTH = 100.0, 2.0
#: The initial matrix keeps its scale if it has predicted a step's curvature s'y to within this share.
PREDICTED = 1e-3


class Evaluation(NamedTuple):
    """The objective at x, which is infinite outside its domain, and the gradient of its smooth part."""

    x: Array
    value: float
    gradient: Array


class Face(NamedTuple):
    """Where a proximal gradient step ends. Only the `free` coordinates are away from every kink and bound there."""

    x: Array
    free: Array
    #: On the free coordinates: the objective's gradient at the step's start, and the box in which the non-smooth part
    #: stays linear.
    gradient: Array
    lower: Array
    upper: Array
    #: |move|^2 / t in the oracle's weights, which is the decrease that the step predicts.
    decrease: float


class ObjectiveOracle(Protocol):
    """A smooth function plus a separable, piecewise-linear one."""

    #: The reciprocals of the weights in which gradient steps are taken.
    steps: Array

    def evaluate(self, x: Array) -> Evaluation: ...

    def descend(self, start: Evaluation, t: float) -> Face:
        """The proximal gradient step of length t."""

    def precondition(self, last: Evaluation, free: Array, v: Array) -> Array:
        """The product of v with an estimate of the inverse Hessian on the free coordinates."""

    def least_subgradient(self, at: Evaluation) -> Array:
        """The objective's subgradient of least norm."""


class Secants:
    """The latest steps s, with the changes y of the gradient along them, in a ring buffer."""

    def __init__(self, size: int, memory: int) -> None:
        self._pairs = np.empty((memory, 2, size))
        self._memory = memory
        self._count = 0

    def add(self, s: Array, y: Array) -> None:
        slot = self._count % self._memory
        self._pairs[slot, 0], self._pairs[slot, 1] = s, y
        self._count += 1

    def solve(self, free: Array, gradient: Array, initial: Callable[[Array], Array]) -> Array:
        """The inverse Hessian's estimate times the gradient, on the free coordinates. `initial` applies H_0.

        This is the two-loop recursion, with each loop as one solve with R, the upper triangle of S Y' in the order
        of age. Pairs whose curvature s'y is not positive on the free coordinates are left out.
        """
        known = min(self._count, self._memory)
        pairs = self._pairs[:known]
        if free.size < pairs.shape[2]:
            pairs = pairs.take(free, axis=2, mode="clip")
        S, Y = pairs.swapaxes(0, 1)
        SY = S @ Y.T
        order = np.arange(self._count - known, self._count) % self._memory
        order = order[SY.diagonal()[order] > 0]
        if not order.size:
            return initial(gradient)
        R = SY.take(order, axis=0).take(order, axis=1)
        a, b = np.zeros(known), np.zeros(known)
        a[order] = blas.dtrsv(R, (S @ gradient)[order])
        r = initial(gradient - a @ Y)
        b[order] = blas.dtrsv(R, (SY.diagonal() * a - Y @ r)[order], trans=1)
        return r + b @ S


def quasi_newton(
    problem: ObjectiveOracle, now: Evaluation, t: float, memory: int
) -> Iterator[tuple[Evaluation, float]]:
    """Each iterate, with the size of its residual. The length t of the gradient steps is Barzilai and Borwein's."""
    secants = Secants(now.x.size, memory)
    recent_values = deque([now.value], RECENT)
    gamma, rescale = t, False

    def initial(free: Array, v: Array) -> Array:
        """H_0 v = gamma * preconditioner(v). To rescale, gamma moves halfway to matching the gradient step along v."""
        nonlocal gamma
        r = problem.precondition(now, free, v)
        if rescale and (vr := v @ r) > 0:
            gamma = sqrt(gamma * t * (v @ (problem.steps[free] * v)) / vr)
        return gamma * r

    face = problem.descend(now, t)
    while True:
        step = -secants.solve(face.free, face.gradient, partial(initial, face.free))
        ceiling = max(recent_values)
        new = _line_search(problem, now, face, step, ceiling) or _gradient_step(problem, now, t, ceiling)
        s, y = new.x - now.x, new.gradient - now.gradient
        sy = float(s @ y)
        rescale = sy > 0 and abs(sy + face.gradient @ step) > PREDICTED * sy
        if sy > 0:
            secants.add(s, y)
            t = min(sy / (y @ (problem.steps * y * (s != 0))), GROWTH * t)
        else:
            t, gamma = FLAT_GROWTH * t, FLAT_GROWTH * gamma
        now, face = new, problem.descend(new, t)
        recent_values.append(now.value)
        yield now, sqrt(face.decrease / t)


def _line_search(
    problem: ObjectiveOracle, now: Evaluation, face: Face, step: Array, ceiling: float
) -> Evaluation | None:
    """Backtrack along a path on which the free coordinates take `step`, and stop at the first kink or bound."""
    start = now.x[face.free]
    derivative = min(float(face.gradient @ step), 0.0)
    share = 1.0
    for _ in range(TRIES):
        x = face.x.copy() if share == 1 else now.x + share * (face.x - now.x)
        x[face.free] = np.minimum(np.maximum(start + share * step, face.lower), face.upper)
        new = problem.evaluate(x)
        if _improves(problem, now, new, ceiling - SUFFICIENT * share * face.decrease):
            return new
        # The minimiser of the parabola through the two values and the first derivative, as a share of this step.
        least = -share * derivative / (2 * (new.value - now.value - share * derivative)) if new.value < inf else 0.4
        share *= min(0.5, max(0.1, least))
    return None


def _gradient_step(problem: ObjectiveOracle, now: Evaluation, t: float, ceiling: float) -> Evaluation:
    """The proximal gradient step, shortened until it passes."""
    while t > 1e-150:
        face = problem.descend(now, t)
        new = problem.evaluate(face.x)
        if _improves(problem, now, new, ceiling - SUFFICIENT * face.decrease):
            return new
        t /= 4
    raise np.linalg.LinAlgError("no step lowers the objective")


def _improves(problem: ObjectiveOracle, now: Evaluation, new: Evaluation, goal: float) -> bool:
    """Where rounding hides a decrease, convexity proves it from a subgradient g at the new point with g'move <= 0."""
    return new.value <= goal or (new.value < inf and problem.least_subgradient(new) @ (new.x - now.x) <= 0)
