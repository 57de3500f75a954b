"""Anderson acceleration of a fixed-point iteration."""

import numpy as np
from scipy.linalg import lapack

from cvxpd.linalg.arrays import Array


class Anderson:
    """Goes to the combination of recent iterates whose move, extrapolated linearly, is least in the given weights.

    An extrapolation that makes the move grow is taken back, so the moves fall at least as in the plain iteration.
    """

    def __init__(self, weights: Array, memory: int) -> None:
        self._roots = np.sqrt(weights)
        self._moves, self._points = np.empty((2, memory, weights.size))
        self._gram, self._overlap = np.empty((memory, memory)), np.zeros(memory)
        self._seen = 0
        self._last: tuple[Array, Array, float] | None = None

    def __call__(self, v: Array, move: Array) -> Array:
        """The next iterate, where the plain one is v + move."""
        plain, move = v + move, self._roots * move
        size = float(move @ move)
        last, self._last = self._last, (plain, move, size)
        if last is None:
            return plain
        if self._seen and not size <= last[2]:
            self._seen, self._last = 0, None
            return last[0]
        slot, known = self._seen % len(self._gram), min(self._seen + 1, len(self._gram))
        np.subtract(plain, last[0], out=self._points[slot])
        np.subtract(move, last[1], out=self._moves[slot])
        self._gram[slot, :known] = self._gram[:known, slot] = self._moves[:known] @ self._moves[slot]
        self._overlap[:known] += self._gram[slot, :known]  # The move has changed by just the newest difference.
        self._overlap[slot] = self._moves[slot] @ move
        self._seen += 1
        gram = self._gram[:known, :known]
        ridge = 1e-10 * (gram.trace() + size) * np.eye(known)
        _, shares, failure = lapack.dposv(gram + ridge, self._overlap[:known])
        return plain if failure else plain - shares @ self._points[:known]
