"""Sparse LDL' of a quasi-definite matrix, and a model of its cost.

A quasi-definite matrix [[H, K'], [K, -E]], with H and E positive definite, has an LDL' factorisation with diagonal D in
every symmetric order (Vanderbei, 1995). So the order is chosen for sparsity alone, and there is no pivoting.

A matrix is given as its upper triangle in CSC form, sorted, with every diagonal entry stored. `analyse` finds an order
and the size of L, and `LDL` factors and solves. Costs are in nanoseconds, from counts of operations and never a clock.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpd.kernels.kernel import all_ready
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.ldl import numeric, symbolic
from cvxpd.linalg.ldl.envelope import envelope, from_both_ends, lacks_separators
from cvxpd.linalg.ldl.etree import Elimination, eliminate
from cvxpd.linalg.ldl.numeric import Supernodal
from cvxpd.linalg.ldl.ordering import Graph, check_pattern
from cvxpd.linalg.ldl.symbolic import SIMPLICIAL_COUNT, SymbolicFactor
from cvxpd.linalg.validation import check_length
from cvxpd.runtime.caching import cached_property

#: Until the kernels have been compiled, qdldl makes a factor of at most so many operations. A larger one is worth the
#: wait for the compiler.
QDLDL_OPERATIONS = 3e8
#: About how many factorisations and solves one run of ADMM needs.
FACTORISATIONS, SOLVES = 12, 100
#: The cost of finding a minimum degree order, for each entry of the matrix.
ORDERING_COST = 300.0
#: The most entries that are ordered without a look at the envelope first, in a quick analysis and in a thorough one.
FEW_ENTRIES, MANY_ENTRIES = 25_000, 100_000
#: With fewer entries to a column than this, a band's time goes on waiting for the column before, not on arithmetic.
NARROW_BAND = 4


@dataclass(frozen=True)
class Analysis:
    """The size of a factor, exact or estimated."""

    side: int
    #: The sum of the column counts of L, below the diagonal.
    fill: float
    #: The sum of their squares, which is about the floating-point operations of a factorisation.
    operations: float
    #: The order that gives these counts. None if they are only a bound.
    elimination: Elimination | None = None

    @classmethod
    def of(cls, counts: Array, elimination: Elimination | None = None) -> "Analysis":
        counts = counts.astype(float)
        return cls(counts.size, float(counts.sum()), float(counts @ counts), elimination)

    @classmethod
    def at_least(cls, side: int, entries: float) -> "Analysis":
        """The lower bound for so many entries off the diagonal: no fill, and equal column counts."""
        return cls(side, entries, entries**2 / max(side, 1))

    @cached_property
    def symbolic_factor(self) -> SymbolicFactor:
        assert self.elimination is not None
        return SymbolicFactor.of(self.elimination)

    @property
    def is_simplicial(self) -> bool:
        """Whether `LDL.forward_solve` can be used: the kernels are compiled, and all columns of L are simplicial."""
        return _compiled() and self.elimination is not None and bool(self.elimination.counts.max() < SIMPLICIAL_COUNT)

    @property
    def factor_cost(self) -> float:
        return 20_000 + 8 * self.side + 6 * self.fill + 0.035 * self.operations

    @property
    def solve_cost(self) -> float:
        return 5000 + 6 * self.side + 1.1 * self.fill

    @property
    def typical_cost(self) -> float:
        return FACTORISATIONS * self.factor_cost + SOLVES * self.solve_cost


def analyse(upper: Matrix, thorough: bool) -> Analysis:
    """An order with its exact counts, or else the upper bound that the matrix's envelope gives.

    A small matrix gets a minimum degree order. A large one gets the envelope's order if no other could save as much
    time as it takes to find. Otherwise it gets minimum degree only if the analysis is `thorough` and the graph has
    separators.
    """
    side, order = upper.shape[0], None
    lower_bound = Analysis.at_least(side, upper.nnz - side)
    if upper.nnz == side:
        check_pattern(upper)
        return lower_bound
    graph = Graph.of(upper)
    if upper.nnz > (MANY_ENTRIES if thorough else FEW_ENTRIES):
        band_order, counts = envelope(graph)
        upper_bound = Analysis.of(counts)
        if upper_bound.typical_cost - lower_bound.typical_cost <= ORDERING_COST * upper.nnz:
            order = from_both_ends(band_order, graph) if upper_bound.fill < NARROW_BAND * side else band_order
        elif not thorough or lacks_separators(upper):
            return upper_bound
    elimination = eliminate(upper, order, graph)
    return Analysis.of(elimination.counts, elimination)


def _compiled() -> bool:
    return all_ready(symbolic.__name__, numeric.__name__)


class LDL:
    """Factors matrices of one pattern, and solves with the latest. A pivot may have either sign."""

    def __init__(self, upper: Matrix, analysis: Analysis | None = None) -> None:
        self._side, self._entries = upper.shape[0], upper.nnz
        analysis = analysis or analyse(upper, thorough=False)
        graph = analysis.elimination and analysis.elimination.graph
        if analysis.side != self._side or (graph and graph.entries.size != 2 * self._entries - self._side):
            raise ValueError("The analysis is that of a matrix with another pattern.")
        self._method: Supernodal | _Qdldl
        if analysis.operations <= QDLDL_OPERATIONS and not _compiled():
            self._method = _Qdldl(upper)
        elif analysis.elimination:
            self._method = Supernodal(analysis.symbolic_factor)
        else:
            self._method = Supernodal(SymbolicFactor.of(eliminate(upper)))

    def factor(self, data: Array) -> None:
        """Take values in the order of `upper.data`. Raises LinAlgError if a pivot is zero or not finite."""
        check_length(data, self._entries, "The LDL' factorisation")
        pivots = self._method.factor(data)
        if not (pivots.all() and np.isfinite(pivots).all()):
            raise np.linalg.LinAlgError("a pivot is zero or not finite")

    def solve(self, b: Array) -> Array:
        check_length(b, self._side, "The LDL' solve")
        return self._method.solve(b)

    def forward_solve(self, rows: Array, nodes: Array) -> tuple[Array, Array]:
        """L^-1 B and the pivots, where B is zero but for these rows, at these nodes. It needs `is_simplicial`."""
        assert isinstance(self._method, Supernodal)
        return self._method.forward_solve(rows, nodes)


class _Qdldl:
    """The same interface as `Supernodal`, through the qdldl package, which orders the matrix by itself."""

    def __init__(self, upper: Matrix) -> None:
        check_pattern(upper)
        self._upper = sp.csc_matrix(upper, dtype=float, copy=True)
        self._solver: Any = None

    def factor(self, data: Array) -> Array:
        """Returns the pivots, since qdldl's `update` stops at a zero one without raising."""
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
