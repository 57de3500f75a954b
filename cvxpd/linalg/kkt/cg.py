"""The exact metric's system by conjugate gradients, for matrices that cannot be written out."""

from functools import partial

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.choose import FactorisationPlan
from cvxpd.linalg.operators.base import CALL_COST
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.operators.implicit import PROBES
from cvxpd.linalg.scaling import IDENTITY, Scaling

#: A solve ends when its residual has fallen by this factor. Less makes each iteration cheaper, and the method erratic.
REDUCTION = 1e-8
#: Or after so many steps, since limits and callbacks have to wait for it. The next solve goes on from there.
MOST_STEPS = 1000


def plan_conjugate_gradients(K: BlockMatrix, P: BlockMatrix | None, has_equations: bool) -> FactorisationPlan:
    """The side that is not solved for has the other's error divided by its own diagonal. For equations that is tiny."""
    by_rows = has_equations and P is None and K.shape[0] < K.shape[1]
    step = 2 * K.cost + (P.cost if P else 0) + 10 * CALL_COST + 5 * sum(K.shape)
    steps = 1 + min(MOST_STEPS, K.shape[0 if by_rows else 1])
    return FactorisationPlan(partial(ConjugateGradients, by_rows=by_rows), PROBES * K.cost, steps * step)


class ConjugateGradients:
    """On the Schur complement of the rows or the columns, preconditioned by its diagonal, from the last solution.

    If that side of K is orthogonal and the other side's weights are equal, the first step is exact.
    """

    def __init__(self, K: BlockMatrix, P: BlockMatrix | None, by_rows: bool) -> None:
        self._K, self._P, self._by_rows = K, P, by_rows

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        assert not scaling.blocks
        self._side, self._own, self._other = (self._K, e, 1 / h) if self._by_rows else (self._K.T, h, 1 / e)
        self._diagonal = self._own + self._side.row_squares(self._other) + (self._P.diagonal() if self._P else 0.0)
        self._last, self._image = np.zeros((2, self._own.size))

    def solve(self, right: Array) -> Array:
        p, q = np.split(right, self._K.shape[1:])
        if self._by_rows:
            y = self._solve(self._K.apply(self._other * p) - q)
            return np.concatenate([self._other * (p - self._K.T.apply(y)), y])
        x = self._solve(p + self._K.T.apply(self._other * q))
        return np.concatenate([x, self._other * (self._K.apply(x) - q)])

    def _times(self, v: Array) -> Array:
        image = self._own * v + self._side.apply(self._other * self._side.T.apply(v))
        return image + self._P.apply(v) if self._P else image

    def _solve(self, b: Array) -> Array:
        energy = self._last @ self._image
        share = (self._last @ b) / energy if energy > 0 else 0.0  # The best multiple is never worse than zero.
        u, r = share * self._last, b - share * self._image
        direction = r / self._diagonal
        size, goal = r @ direction, REDUCTION**2 * (b @ (b / self._diagonal))
        for _ in range(MOST_STEPS):
            if not size > goal:
                break
            image = self._times(direction)
            step = size / (direction @ image)
            u += step * direction
            r -= step * image
            scaled = r / self._diagonal
            before, size = size, r @ scaled
            direction = scaled + size / before * direction
        self._last, self._image = u.copy(), b - r
        return u
