"""Sparse LDL' of a quasi-definite matrix, which needs no pivoting, and what it will cost.

A matrix is given as its upper triangle in CSC form, sorted, with every diagonal entry stored. Costs are nanoseconds,
counted and never timed.
"""

from dataclasses import dataclass
from functools import cached_property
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
from cvxpd.linalg.ldl.symbolic import Layout
from cvxpd.linalg.validation import check_length

#: Until the kernels have been compiled, qdldl stands in for a factor that takes at most so many operations.
LIGHT = 3e8
#: About how many factorisations and solves the exact metric needs.
FACTORISATIONS, SOLVES = 12, 100
#: Of a minimum degree order, for each entry.
SEARCH_COST = 300.0
#: The most entries that are ordered without a look at the envelope, in a quick analysis and in a thorough one.
FEW_ENTRIES, MANY_ENTRIES = 25_000, 100_000
#: In a band with fewer entries to a column, each column only waits for the one before.
THIN = 4


@dataclass(frozen=True)
class Analysis:
    """The size of a factor, and the order that gives it if one was found."""

    side: int
    #: The entries below the diagonal, and the sum of the squares of the columns' shares of them.
    fill: float
    operations: float
    elimination: Elimination | None = None

    @classmethod
    def of(cls, counts: Array, elimination: Elimination | None = None) -> "Analysis":
        counts = counts.astype(float)
        return cls(counts.size, float(counts.sum()), float(counts @ counts), elimination)

    @classmethod
    def at_least(cls, side: int, entries: float) -> "Analysis":
        """The best case for so many entries off the diagonal: no fill, and all columns alike."""
        return cls(side, entries, entries**2 / max(side, 1))

    @cached_property
    def layout(self) -> Layout:
        assert self.elimination is not None
        return Layout.of(self.elimination)

    @property
    def is_simplicial(self) -> bool:
        """Whether the kernels are there to factor it, and would find no panel."""
        return _compiled() and self.elimination is not None and bool(self.elimination.counts.max() < symbolic.SHORT)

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
    """Exact counts, or else the envelope's, which are higher.

    The envelope stands if the matrix is large and the analysis is not `thorough`, or if the factor is found to be huge
    in any order. Its order is kept if no other could save the time that it takes to find one.
    """
    side, order = upper.shape[0], None
    least = Analysis.at_least(side, upper.nnz - side)
    if upper.nnz == side:
        check_pattern(upper)
        return least
    graph = Graph.of(upper)
    if upper.nnz > (MANY_ENTRIES if thorough else FEW_ENTRIES):
        banded, counts = envelope(graph)
        bound = Analysis.of(counts)
        if bound.typical_cost - least.typical_cost <= SEARCH_COST * upper.nnz:
            order = from_both_ends(banded, graph) if bound.fill < THIN * side else banded
        elif not thorough or lacks_separators(upper):
            return bound
    elimination = eliminate(upper, order, graph)
    return Analysis.of(elimination.counts, elimination)


def _compiled() -> bool:
    return all_ready(symbolic.__name__, numeric.__name__)


class LDL:
    """Factors of matrices with one pattern. A pivot may have either sign."""

    def __init__(self, upper: Matrix, analysis: Analysis | None = None) -> None:
        self._method: Supernodal | _Qdldl
        self._side, self._entries = upper.shape[0], upper.nnz
        analysis = analysis or analyse(upper, thorough=False)
        graph = analysis.elimination and analysis.elimination.graph
        if analysis.side != self._side or (graph and graph.entries.size != 2 * self._entries - self._side):
            raise ValueError("The analysis is that of a matrix with another pattern.")
        if analysis.operations <= LIGHT and not _compiled():
            self._method = _Qdldl(upper)
        else:
            self._method = Supernodal(analysis.layout if analysis.elimination else Layout.of(eliminate(upper)))

    def factor(self, data: Array) -> None:
        """Take values in the order of `upper.data`. Raises LinAlgError if a pivot is zero or not finite."""
        check_length(data, self._entries, "The LDL' factorisation")
        pivots = self._method.factor(data)
        if not (pivots.all() and np.isfinite(pivots).all()):
            raise np.linalg.LinAlgError("a pivot is zero or not finite")

    def solve(self, b: Array) -> Array:
        check_length(b, self._side, "The LDL' solve")
        return self._method.solve(b)

    def half_solved(self, rows: Array, nodes: Array) -> tuple[Array, Array]:
        """L^-1 B and the pivots, where B is zero but for these rows, at these nodes. The factor must be thin."""
        assert isinstance(self._method, Supernodal)
        return self._method.half_solved(rows, nodes)


class _Qdldl:
    def __init__(self, upper: Matrix) -> None:
        check_pattern(upper)
        self._upper = sp.csc_matrix(upper, dtype=float, copy=True)
        self._solver: Any = None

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
