"""Updates for a fixed-point iteration whose plain step is v + r: over-relaxation, and Anderson acceleration.

D. G. Anderson, "Iterative procedures for nonlinear integral equations", J. ACM 12, 1965.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxpd.kernels.helpers import total
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Total
from cvxpd.linalg.arrays import Array

#: Douglas-Rachford splitting converges for any factor below 2. Larger ones are quicker until they overshoot.
RELAXATION = 1.5
#: A ridge of this share of |move|^2 keeps Anderson's coefficients below 50. More would also slow good extrapolations.
RIDGE = 1e-4


class Relaxed:
    """v + 1.5 r, or v + r if r has a negative inner product with the last residual, which shows an overshoot."""

    def __init__(self, weights: Array, first: Iterable[Array] = ()) -> None:
        """The `first` steps have the given factors."""
        self._weights = weights
        self._first = iter(first)
        self._last: Array | None = None

    def __call__(self, v: Array, residual: Array) -> Array:
        last, self._last = self._last, residual
        if (factor := next(self._first, None)) is not None:
            return _moved(v, residual, factor)
        overshot = last is not None and _inner(last, residual, self._weights) < 0
        return _moved(v, residual, 1.0 if overshot else RELAXATION)


class _RelaxedStep(NamedTuple):
    #: v + 1.5 r.
    point: Array
    #: 1.5 r times the square roots of the weights, and the squared length of that.
    move: Array
    size: float


class Anderson:
    """Type-II Anderson acceleration of the relaxed step.

    With the differences between successive points and moves as the rows of dP and dM, it goes to point - dP'c, where c
    minimises |move - dM'c|^2 + ridge |c|^2. An extrapolation after which the move has grown is taken back and the
    memory is cleared, so the moves fall at least as in the relaxed iteration.
    """

    def __init__(self, weights: Array, memory: int, regularised: bool) -> None:
        """Without regularisation it can go any distance, as it must where multipliers exist only in the limit."""
        self._roots = np.sqrt(weights)
        self._ridge = RIDGE if regularised else 1e-10
        self._dM, self._dP = np.empty((2, memory, weights.size))
        #: dM dM' and dM move.
        self._gram, self._right_side = np.empty((memory, memory)), np.zeros(memory)
        self._differences = 0
        self._last: _RelaxedStep | None = None

    def __call__(self, v: Array, residual: Array) -> Array:
        step = _RelaxedStep(*_relaxed_step(v, residual, self._roots))
        last, self._last = self._last, step
        if last is None:
            return step.point
        if self._differences and not step.size <= last.size:
            self._differences, self._last = 0, None
            return last.point
        known = self._remember(step, last)
        gram = self._gram[:known, :known].copy()
        diagonal = gram.ravel()[:: known + 1]
        diagonal += 1e-10 * sum(diagonal.tolist()) + self._ridge * step.size
        _, c, failure = lapack.dposv(gram, self._right_side[:known])
        return step.point if failure else step.point - c @ self._dP[:known]

    def _remember(self, step: _RelaxedStep, last: _RelaxedStep) -> int:
        """Put the newest differences in place of the oldest, and return how many are held."""
        memory = len(self._gram)
        slot = self._differences % memory
        self._differences += 1
        known = min(self._differences, memory)
        np.subtract(step.point, last.point, out=self._dP[slot])
        newest = np.subtract(step.move, last.move, out=self._dM[slot])
        products = self._dM[:known] @ newest
        self._gram[slot, :known] = self._gram[:known, slot] = products
        self._right_side[:known] += products  # The move has changed by just the newest difference.
        self._right_side[slot] = newest @ step.move
        return known


@entrywise
def _moved(v: Array, residual: Array, factor: Array | float) -> Array:
    return v + factor * residual


@entrywise
def _inner(first: Array, second: Array, weights: Array) -> Total:
    return total(weights * first * second)


@entrywise
def _relaxed_step(v: Array, residual: Array, roots: Array) -> tuple[Array, Array, Total]:
    move = roots * (RELAXATION * residual)
    return _moved(v, residual, RELAXATION), move, total(move * move)
