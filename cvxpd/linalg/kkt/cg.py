"""A KKT solver by preconditioned conjugate gradients, for matrices that are known only by their products."""

from functools import partial

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.base import KKTSolver
from cvxpd.linalg.kkt.choose import FactorisationPlan
from cvxpd.linalg.operators.base import CALL_COST
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.operators.implicit import PROBES
from cvxpd.linalg.scaling import IDENTITY, Scaling

#: A solve ends at this residual, relative to the right side. A looser one makes ADMM's steps cheaper, but erratic.
RELATIVE_RESIDUAL = 1e-8
#: It also ends after so many steps, since limits and callbacks wait for it. The next solve goes on from there.
MOST_STEPS = 1000


def plan_conjugate_gradients(K: BlockMatrix, P: BlockMatrix | None, has_equations: bool) -> FactorisationPlan:
    """CG on the columns, or on the rows if K is wide, has equations, and there is no P.

    The eliminated side's error is that of CG divided by its diagonal, and the entries of e are tiny for equations.
    """
    by_rows = has_equations and P is None and K.shape[0] < K.shape[1]
    step = 2 * K.cost + (P.cost if P else 0) + 10 * CALL_COST + 5 * sum(K.shape)
    steps = 1 + min(MOST_STEPS, K.shape[0 if by_rows else 1])
    return FactorisationPlan(partial(ConjugateGradients, by_rows=by_rows), PROBES * K.cost, steps * step)


class ConjugateGradients(KKTSolver):
    """CG on P + H + K'E^-1 K, or `by_rows` on E + K H^-1 K', with a Jacobi preconditioner and a warm start.

    Both are D + A W A', plus any P, for diagonal D and W. If A has orthogonal rows and W is a multiple of the identity,
    the first step is exact.
    """

    def __init__(self, K: BlockMatrix, P: BlockMatrix | None, by_rows: bool) -> None:
        super().__init__(K.shape)
        self._K, self._P, self._by_rows = K, P, by_rows

    def factor(self, h: Array, e: Array, scaling: Scaling = IDENTITY) -> None:
        assert not scaling.blocks
        self._A, self._d, self._w = (self._K, e, 1 / h) if self._by_rows else (self._K.T, h, 1 / e)
        self._preconditioner = self._d + self._A.row_squares(self._w) + (self._P.diagonal() if self._P else 0.0)
        #: The last solution, and its product with the matrix.
        self._last, self._image = np.zeros((2, self._d.size))

    def solve(self, right: Array) -> Array:
        p, q = np.split(right, self._K.shape[1:])
        if self._by_rows:
            y = self._solve(self._K.apply(self._w * p) - q)
            return np.concatenate([self._w * (p - self._K.T.apply(y)), y])
        x = self._solve(p + self._K.T.apply(self._w * q))
        return np.concatenate([x, self._w * (self._K.apply(x) - q)])

    def _times(self, v: Array) -> Array:
        image = self._d * v + self._A.apply(self._w * self._A.T.apply(v))
        return image + self._P.apply(v) if self._P else image

    def _solve(self, b: Array) -> Array:
        energy = self._last @ self._image
        # Start from the multiple of the last solution that has the least error in the energy norm.
        multiple = (self._last @ b) / energy if energy > 0 else 0.0
        u, r = multiple * self._last, b - multiple * self._image
        direction = r / self._preconditioner
        size = r @ direction  # The squared norm of the residual, in the preconditioner's metric.
        goal = RELATIVE_RESIDUAL**2 * (b @ (b / self._preconditioner))
        for _ in range(MOST_STEPS):
            if not size > goal:
                break
            image = self._times(direction)
            step = size / (direction @ image)
            u += step * direction
            r -= step * image
            preconditioned = r / self._preconditioner
            before, size = size, r @ preconditioned
            direction = preconditioned + size / before * direction
        self._last, self._image = u.copy(), b - r
        return u
