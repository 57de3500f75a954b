"""Sparse LDL' of a quasi-definite matrix, which needs no pivoting, and what it will cost.

A matrix is given as its upper triangle in CSC form, sorted, with every diagonal entry stored. Costs are nanoseconds,
counted and never timed.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.elimination import Elimination, eliminate
from cvxpd.linalg.envelope import envelope_counts, lacks_separators
from cvxpd.linalg.supernodal import OPERATION_COST, Supernodal

#: What supernodes must save in each factorisation, so that those of one solve repay loading Numba.
SUPERNODAL_SAVING = 2e7
#: qdldl is simply tried if a bound on its operations is below this. Its order is then found once and not twice, but
#: a factorisation is wasted if the bound is nearly attained or the caller chooses another method.
TRIAL_OPERATIONS = 3e8
#: A bound on the cost that is within this factor of the least possible is not worth refining.
TIGHT = 3
#: The most entries for which qdldl is tried without a look at the envelope.
FEW_ENTRIES = 25_000


@dataclass(frozen=True)
class Analysis:
    """The size of a factor, and whatever was found on the way that the factorisation can use."""

    side: int
    #: The entries below the diagonal, and the sum of the squares of the columns' shares of them.
    fill: float
    operations: float
    elimination: Elimination | None = None
    #: A qdldl solver for this pattern. The first LDL to be built takes it.
    spare: list[Any] = field(default_factory=list)

    @classmethod
    def of(cls, counts: Array, **found: Any) -> "Analysis":
        return cls(counts.size, float(counts.sum()), float(counts @ counts), **found)

    @classmethod
    def at_least(cls, side: int, entries: float) -> "Analysis":
        """The best case for so many entries off the diagonal: no fill, and all columns alike."""
        return cls(side, entries, entries**2 / max(side, 1))

    @property
    def _qdldl_cost(self) -> float:
        return 50_000 + 15 * self.side + 9 * self.fill + 0.5 * self.operations

    @property
    def _supernodal_cost(self) -> float:
        return 40 * self.side + 17 * self.fill + OPERATION_COST * self.operations

    @property
    def supernodal(self) -> bool:
        return self._qdldl_cost > self._supernodal_cost + SUPERNODAL_SAVING

    @property
    def factor_cost(self) -> float:
        return self._supernodal_cost if self.supernodal else self._qdldl_cost

    @property
    def solve_cost(self) -> float:
        return 5000 + (20 * self.side + 1.2 * self.fill if self.supernodal else 8 * self.side + 2 * self.fill)


def analyse(upper: Matrix, thorough: bool) -> Analysis:
    """Exact counts, or else the envelope's, which are higher.

    The envelope stands if it is tight, if the matrix is large and the analysis is not `thorough`, or if the factor is
    found to be huge in any order.
    """
    side = upper.shape[0]
    least = Analysis.at_least(side, upper.nnz - side)
    if upper.nnz == side:
        return least
    if side**3 / 3 <= TRIAL_OPERATIONS and upper.nnz <= FEW_ENTRIES:
        return _tried(upper)
    bound = Analysis.of(envelope_counts(upper))
    if bound.factor_cost <= TIGHT * least.factor_cost or (upper.nnz > FEW_ENTRIES and not thorough):
        return bound
    if bound.operations <= TRIAL_OPERATIONS:
        return _tried(upper)
    return bound if lacks_separators(upper) else _ordered(upper)


def _ordered(upper: Matrix) -> Analysis:
    elimination = eliminate(upper)
    return Analysis.of(elimination.counts, elimination=elimination)


def _tried(upper: Matrix) -> Analysis:
    """Factor the identity, stored in this pattern."""
    import qdldl

    identity = sp.csc_matrix((np.zeros(upper.nnz), upper.indices, upper.indptr), upper.shape)
    identity.data[upper.indptr[1:] - 1] = 1
    solver = qdldl.Solver(identity, upper=True)
    return Analysis.of(np.diff(solver.factors()[0].indptr).astype(float), spare=[solver])


class LDL:
    """Factors of matrices with one pattern. A pivot may have either sign."""

    def __init__(self, upper: Matrix, analysis: Analysis | None = None) -> None:
        analysis = analysis or analyse(upper, thorough=False)
        if analysis.supernodal and analysis.elimination is None:
            analysis = _ordered(upper)
        self._method: Supernodal | _Qdldl
        if analysis.supernodal and analysis.elimination:
            self._method = Supernodal(upper, analysis.elimination)
        else:
            self._method = _Qdldl(upper, analysis.spare.pop() if analysis.spare else None)

    def factor(self, data: Array) -> None:
        """Take values in the order of `upper.data`. Raises LinAlgError if a pivot is zero or not finite."""
        pivots = self._method.factor(data)
        if not (pivots.all() and np.isfinite(pivots).all()):
            raise np.linalg.LinAlgError("a pivot is zero or not finite")

    def solve(self, b: Array) -> Array:
        return self._method.solve(b)


class _Qdldl:
    def __init__(self, upper: Matrix, solver: Any) -> None:
        self._upper, self._solver = sp.csc_matrix(upper, dtype=float, copy=True), solver

    def factor(self, data: Array) -> Array:
        """Returns the pivots, since an update that meets a zero one stops without a word."""
        import qdldl

        self._upper.data[:] = data
        if self._solver is not None:
            self._solver.update(self._upper, upper=True)
        else:
            try:
                self._solver = qdldl.Solver(self._upper, upper=True)
            except (RuntimeError, ValueError) as error:
                raise np.linalg.LinAlgError(str(error)) from error
        return self._solver.factors()[1]

    def solve(self, b: Array) -> Array:
        return self._solver.solve(b)
