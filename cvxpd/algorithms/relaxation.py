"""Ways to go on from an iterate and its residual, in a fixed-point iteration whose plain step adds the two."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Total
from cvxpd.linalg.arrays import Array, total

RELAXATION = 1.5
#: A ridge of this share of the squared move keeps an extrapolation within fifty steps. More would also slow good ones.
CAUTION = 1e-4


class Relaxed:
    """Steps beyond the plain one, unless the residual has turned back, which shows that the last step overshot."""

    def __init__(self, weights: Array, first: Iterable[Array] = ()) -> None:
        """The `first` steps have the given factors."""
        self._weights, self._first = weights, iter(first)
        self._last: Array | None = None

    def __call__(self, v: Array, residual: Array) -> Array:
        last, self._last = self._last, residual
        if (factor := next(self._first, None)) is not None:
            return _moved(v, residual, factor)
        turned = last is not None and _inner(last, residual, self._weights) < 0
        return _moved(v, residual, 1.0 if turned else RELAXATION)


class Anderson:
    """Goes to the combination of recent iterates whose move, extrapolated linearly, is least in the given weights.

    An extrapolation that makes the move grow is taken back, so the moves fall at least as in the relaxed iteration.
    """

    def __init__(self, weights: Array, memory: int, bold: bool) -> None:
        """A `bold` one may go any distance, as it must where multipliers exist only in the limit."""
        self._roots, self._caution = np.sqrt(weights), 1e-10 if bold else CAUTION
        self._moves, self._points = np.empty((2, memory, weights.size))
        self._gram, self._overlap = np.empty((memory, memory)), np.zeros(memory)
        self._seen = 0
        self._last: tuple[Array, Array, float] | None = None

    def __call__(self, v: Array, residual: Array) -> Array:
        plain, move, size = _relaxed_step(v, residual, self._roots)
        last, self._last = self._last, (plain, move, size)
        if last is None:
            return plain
        if self._seen and not size <= last[2]:
            self._seen, self._last = 0, None
            return last[0]
        slot, known = self._seen % len(self._gram), min(self._seen + 1, len(self._gram))
        np.subtract(plain, last[0], out=self._points[slot])
        newest = np.subtract(move, last[1], out=self._moves[slot])
        self._gram[slot, :known] = self._gram[:known, slot] = products = self._moves[:known] @ newest
        self._overlap[:known] += products  # The move has changed by just the newest difference.
        self._overlap[slot] = newest @ move
        self._seen += 1
        gram = self._gram[:known, :known].copy()
        diagonal = gram.ravel()[:: known + 1]
        diagonal += 1e-10 * sum(diagonal.tolist()) + self._caution * size
        _, shares, failure = lapack.dposv(gram, self._overlap[:known])
        return plain if failure else plain - shares @ self._points[:known]


@entrywise
def _moved(v: Array, residual: Array, factor: Array | float) -> Array:
    return v + factor * residual


@entrywise
def _inner(first: Array, second: Array, weights: Array) -> Total:
    return total(weights * first * second)


@entrywise
def _relaxed_step(v: Array, residual: Array, roots: Array) -> tuple[Array, Array, Total]:
    """Where it leads, its move in the weights, and the squared length of that."""
    move = roots * (RELAXATION * residual)
    return _moved(v, residual, RELAXATION), move, total(move * move)
