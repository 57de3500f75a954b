"""Limited-memory BFGS on the face that a proximal gradient step reaches."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from math import inf, sqrt
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas

from cvxpd.linalg.arrays import Array

#: A step must improve on the worst of so many recent values, by this share of what a gradient step foresees.
RECENT, SUFFICIENT = 3, 1e-4
#: The lengths of a quasi-Newton step that are tried, before plain gradient steps are.
TRIES = 5
#: The most that the gradient step grows at once, and its growth where no curvature was met.
GROWTH, FLAT_GROWTH = 100.0, 2.0
#: A preconditioner that foresaw a step's curvature to within this share keeps its scale.
FORESEEN = 1e-3


class Evaluation(NamedTuple):
    """The objective at x, which is infinite outside its domain, and the gradient of its smooth part."""

    x: Array
    value: float
    gradient: Array


class Face(NamedTuple):
    """Where a proximal gradient step ends. Only the `free` coordinates are away from every kink and bound there."""

    x: Array
    free: Array
    #: For those: the objective's slope at the step's start, and the box in which the non-smooth part stays linear.
    slope: Array
    lower: Array
    upper: Array
    #: The squared length of the step in the weights, over t.
    decrease: float


class ObjectiveOracle(Protocol):
    """A smooth function plus a separable one that is linear in pieces."""

    #: The reciprocals of the weights in which gradient steps are taken.
    steps: Array

    def sample(self, x: Array) -> Evaluation: ...

    def descend(self, start: Evaluation, t: float) -> Face:
        """The proximal gradient step of length t."""

    def precondition(self, last: Evaluation, free: Array, v: Array) -> Array:
        """The product of v with an estimate of the inverse Hessian on the free coordinates."""

    def steepest(self, at: Evaluation) -> Array:
        """The objective's least subgradient."""


class Secants:
    """The latest steps s, with the changes y of the gradient along them."""

    def __init__(self, size: int, memory: int) -> None:
        self._history, self._memory, self._count = np.empty((memory, 2, size)), memory, 0

    def add(self, s: Array, y: Array) -> None:
        slot, self._count = self._count % self._memory, self._count + 1
        self._history[slot, 0], self._history[slot, 1] = s, y

    def solve(self, free: Array, slope: Array, initial: Callable[[Array], Array]) -> Array:
        """The two-loop recursion on the free coordinates, with each loop as one triangular solve."""
        known = min(self._count, self._memory)
        own = self._history[:known]
        S, Y = (own if free.size == own.shape[2] else own.take(free, axis=2, mode="clip")).swapaxes(0, 1)
        SY, order = S @ Y.T, np.arange(self._count - known, self._count) % self._memory
        order = order[SY.diagonal()[order] > 0]
        if not order.size:
            return initial(slope)
        R, a, b = SY.take(order, axis=0).take(order, axis=1), np.zeros(known), np.zeros(known)
        a[order] = blas.dtrsv(R, (S @ slope)[order])
        r = initial(slope - a @ Y)
        b[order] = blas.dtrsv(R, (SY.diagonal() * a - Y @ r)[order], trans=1)
        return r + b @ S


def quasi_newton(
    problem: ObjectiveOracle, now: Evaluation, t: float, memory: int
) -> Iterator[tuple[Evaluation, float]]:
    """Each iterate, with the size of its residual. The length t of the gradient steps is Barzilai and Borwein's."""
    secants, recent, gamma = Secants(now.x.size, memory), deque([now.value], RECENT), t

    def initial(free: Array, v: Array) -> Array:
        """The preconditioner, at a scale that is drawn towards that of the gradient step."""
        nonlocal gamma
        r = problem.precondition(now, free, v)
        if rescale and (vr := v @ r) > 0:
            gamma = sqrt(gamma * t * (v @ (problem.steps[free] * v)) / vr)
        return gamma * r

    face, rescale = problem.descend(now, t), False
    while True:
        step = -secants.solve(face.free, face.slope, partial(initial, face.free))
        new = _search(problem, now, face, step, max(recent)) or _safe_step(problem, now, t, max(recent))
        s, y = new.x - now.x, new.gradient - now.gradient
        sy = float(s @ y)
        rescale = sy > 0 and abs(sy + face.slope @ step) > FORESEEN * sy
        if sy > 0:
            secants.add(s, y)
            t = min(sy / (y @ (problem.steps * y * (s != 0))), GROWTH * t)
        else:
            t, gamma = FLAT_GROWTH * t, FLAT_GROWTH * gamma
        now, face = new, problem.descend(new, t)
        recent.append(now.value)
        yield now, sqrt(face.decrease / t)


def _search(problem: ObjectiveOracle, now: Evaluation, face: Face, step: Array, ceiling: float) -> Evaluation | None:
    """Backtrack along a path on which the free coordinates take `step`, and stop at the first kink or bound."""
    own, slope, share = now.x[face.free], min(float(face.slope @ step), 0.0), 1.0
    for _ in range(TRIES):
        x = face.x.copy() if share == 1 else now.x + share * (face.x - now.x)
        x[face.free] = np.minimum(np.maximum(own + share * step, face.lower), face.upper)
        if _improves(problem, now, new := problem.sample(x), ceiling - SUFFICIENT * share * face.decrease):
            return new
        # Go to the least point of a parabola, within reason.
        least = -share * slope / (2 * (new.value - now.value - share * slope)) if new.value < inf else 0.4
        share *= min(0.5, max(0.1, least))
    return None


def _safe_step(problem: ObjectiveOracle, now: Evaluation, t: float, ceiling: float) -> Evaluation:
    while t > 1e-150:
        face, t = problem.descend(now, t), t / 4
        if _improves(problem, now, new := problem.sample(face.x), ceiling - SUFFICIENT * face.decrease):
            return new
    raise np.linalg.LinAlgError("no step lowers the objective")


def _improves(problem: ObjectiveOracle, now: Evaluation, new: Evaluation, goal: float) -> bool:
    """Where rounding hides a gain, a slope that is still downhill proves it."""
    return new.value <= goal or (new.value < inf and problem.steepest(new) @ (new.x - now.x) <= 0)
