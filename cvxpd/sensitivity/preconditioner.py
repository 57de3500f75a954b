"""The linearised conditions with the Jacobian J replaced by its diagonal j, which is a KKT system like ADMM's.

With dz = j dv and dy = rho (1 - j) dv, and a small multiple of the penalties on x added to P, they become

    (P + diag(h)) dx + K'dy = p
            K dx - e * dy = q      with e = j / (rho (1 - j)).

If all atoms are elementwise, that is the true system but for the regularisation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.base import KKTSolver
from cvxpd.linalg.kkt.cg import plan_conjugate_gradients
from cvxpd.linalg.kkt.choose import FactorisationPlan, plan_factorisation
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: How near j may come to 0 and 1, and h to 0. A smaller number saves steps of GMRES, and makes the pivots less exact.
#: Conjugate gradients need far more.
REGULARISATION, ITERATIVE_REGULARISATION = 1e-6, 1e-2
#: A factorisation is kept while each of its diagonal entries is within this share of the one that is wanted.
STALE = 0.02


class Factors(NamedTuple):
    """What a factorisation is of."""

    K: BlockMatrix
    P: BlockMatrix | None
    h: Array
    e: Array


class Preconditioner:
    """Rows with at most one entry go into h, and the others are factored."""

    def __init__(self, singles: Array, columns: Array, others: Array) -> None:
        self.singles, self.columns, self.others = singles, columns, others
        self._plan: FactorisationPlan | None = None
        self._least = REGULARISATION
        self._system: KKTSolver
        self._matrices: tuple[BlockMatrix | None, BlockMatrix | None] = None, None
        self._factored: Factors | None = None

    def successor(self) -> "Preconditioner":
        """One with the same plan for other matrices. This one keeps its factor for a derivative still to come."""
        new = Preconditioner(self.singles, self.columns, self.others)
        new._plan, new._least = self._plan, self._least
        return new

    def prepared(
        self, K: BlockMatrix, P: BlockMatrix | None, entries: Array, on_x: Array, on_rows: Array, j: Array
    ) -> Callable[[Array], Array]:
        """The map (p, q) -> (dx, dv). K has the other rows, and `entries` are those of the single ones.

        With a direct solver it stays the same to the last bit, whatever is prepared meanwhile. It may factor again.
        """
        n, singles, columns, others = on_x.size, self.singles, self.columns, self.others
        if self._plan is None:
            direct = plan_factorisation(K, P, thorough=False)
            self._plan = direct or plan_conjugate_gradients(K, P, has_equations=False)
            self._least = REGULARISATION if direct else ITERATIVE_REGULARISATION
        least = self._least
        while True:
            clipped = np.minimum(np.maximum(j, least), 1 - least)
            dv_per_dy = 1 / (on_rows * (1 - clipped))
            e = clipped * dv_per_dy
            gains = 1 / e.take(singles)
            factors = Factors(K, P, least * on_x + np.bincount(columns, entries**2 * gains, n), e.take(others))
            if self._factored is not None and _are_near(factors, self._factored):
                factors = self._factored
                break
            try:
                self._factor(factors)
                break
            except np.linalg.LinAlgError:
                if (least := 100 * least) > 0.5:
                    raise

        def solve(right: Array) -> Array:
            if self._factored is not factors:
                self._factor(factors)
            q = right[n:]
            q_singles, result = q.take(singles), np.empty(right.size)
            p = right[:n] + np.bincount(columns, entries * gains * q_singles, n)
            found, dy = self._system.solve(np.concatenate([p, q.take(others)])), result[n:]
            result[:n], dy[others] = found[:n], found[n:]
            dy[singles] = gains * (entries * found.take(columns) - q_singles)
            dy *= dv_per_dy
            return result

        return solve

    def _factor(self, factors: Factors) -> None:
        assert self._plan is not None
        self._factored = None
        if factors.K is not self._matrices[0] or factors.P is not self._matrices[1]:
            self._system, self._matrices = self._plan.build(factors.K, factors.P), factors[:2]
        self._system.factor(factors.h, factors.e)
        self._factored = factors


def _are_near(new: Factors, old: Factors) -> bool:
    if new.K is not old.K or new.P is not old.P:
        return False
    return all(np.abs(first / second - 1).max(initial=0.0) < STALE for first, second in zip(new[2:], old[2:]))
