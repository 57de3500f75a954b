"""The linearised conditions with the Jacobian J replaced by its diagonal j, which is a KKT system like ADMM's.

With dz = j dv and dy = rho (1 - j) dv, and a small multiple of the penalties on x added to P, they become

    (P + diag(h)) dx + K'dy = p
            K dx - e * dy = q      with e = j / (rho (1 - j)).

If all atoms are elementwise, that is the true system but for the regularisation.
"""

from collections.abc import Callable

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.base import KKTSolver
from cvxpd.linalg.kkt.choose import FactorisationPlan, plan_factorisation
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: How near j may come to 0 and 1, and h to 0. A smaller number saves steps of GMRES, and makes the pivots less exact.
#: Conjugate gradients need far more.
REGULARISATION, ITERATIVE_REGULARISATION = 1e-6, 1e-2
#: A factorisation is kept while each of its diagonal entries is within this ratio of the one that is wanted.
STALE = 1.02


class Preconditioner:
    """It serves every model with one pattern. Rows with at most one entry go into h, and the others are factored."""

    def __init__(self, singles: Array, columns: Array, others: Array) -> None:
        self.singles, self.columns, self.others = singles, columns, others
        self._plan: FactorisationPlan | None = None
        self._matrices: tuple[BlockMatrix | None, BlockMatrix | None] = None, None
        self._system: KKTSolver
        self._least = REGULARISATION
        self._factored: Array | None = None

    def prepared(
        self, K: BlockMatrix, P: BlockMatrix | None, entries: Array, on_x: Array, on_rows: Array, j: Array
    ) -> Callable[[Array], Array]:
        """(p, q) -> (dx, dv), until the next call. K has the other rows, and `entries` are those of the single ones."""
        if K is not self._matrices[0] or P is not self._matrices[1]:
            self._build(K, P)
        n, singles, columns, others = on_x.size, self.singles, self.columns, self.others
        least = self._least
        while True:
            clipped = np.minimum(np.maximum(j, least), 1 - least)
            dv_per_dy = 1 / (on_rows * (1 - clipped))
            e = clipped * dv_per_dy
            gains = 1 / e.take(singles)
            h = least * on_x + np.bincount(columns, entries**2 * gains, n)
            try:
                self._factor(h, e.take(others))
                break
            except np.linalg.LinAlgError:
                if (least := 100 * least) > 0.5:
                    raise

        def solve(right: Array) -> Array:
            q = right[n:]
            q_singles, result = q.take(singles), np.empty(right.size)
            p = right[:n] + np.bincount(columns, entries * gains * q_singles, n)
            found, dy = self._system.solve(np.concatenate([p, q.take(others)])), result[n:]
            result[:n], dy[others] = found[:n], found[n:]
            dy[singles] = gains * (entries * found.take(columns) - q_singles)
            dy *= dv_per_dy
            return result

        return solve

    def _build(self, K: BlockMatrix, P: BlockMatrix | None) -> None:
        if self._plan is None:
            self._plan = plan_factorisation(K, P, thorough=False)
        if self._plan is None:
            from cvxpd.linalg.kkt.cg import plan_conjugate_gradients

            self._plan, self._least = plan_conjugate_gradients(K, P, False), ITERATIVE_REGULARISATION
        self._system, self._matrices, self._factored = self._plan.build(K, P), (K, P), None

    def _factor(self, h: Array, e: Array) -> None:
        wanted = np.concatenate([h, e])
        if self._factored is not None and np.abs(wanted / self._factored - 1).max() < STALE - 1:
            return
        self._factored = None
        self._system.factor(h, e)
        self._factored = wanted
