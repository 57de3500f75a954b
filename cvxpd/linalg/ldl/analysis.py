"""The choice of an order for the sparse LDL' of a quasi-definite matrix, and a model of its cost.

A quasi-definite matrix [[H, K'], [K, -E]], with H and E positive definite, has an LDL' factorisation with diagonal D in
every symmetric order (Vanderbei, 1995). So the order is chosen for sparsity alone, and there is no pivoting.

A matrix is given as its upper triangle in CSC form, sorted, with every diagonal entry stored. Its `Graph` will do as
well. Costs are in nanoseconds, from counts of operations and never a clock.
"""

from cvxpd.linalg.arrays import Matrix
from cvxpd.linalg.ldl.envelope import envelope, from_both_ends, lacks_separators
from cvxpd.linalg.ldl.graph import Graph
from cvxpd.linalg.ldl.ordering import eliminate
from cvxpd.linalg.ldl.symbolic import SIMPLICIAL_COUNT, Elimination, SymbolicFactor
from cvxpd.runtime.caching import cached_property

#: About how many factorisations and solves one run of ADMM needs.
FACTORISATIONS, SOLVES = 12, 100
#: The cost of finding a minimum degree order, for each entry of the matrix.
ORDERING_COST = 300.0
#: The most entries that are ordered without a look at the envelope first, in a quick analysis and in a thorough one.
FEW_ENTRIES, MANY_ENTRIES = 25_000, 100_000
#: With fewer entries to a column than this, a band's time goes on waiting for the column before, not on arithmetic.
NARROW_BAND = 4


class Analysis:
    """The size of a factor, exact or estimated."""

    def __init__(self, side: int, fill: float, operations: float, elimination: Elimination | None = None) -> None:
        self.side = side
        #: The sum of the column counts of L, below the diagonal.
        self.fill = fill
        #: The sum of their squares, which is about the floating-point operations of a factorisation.
        self.operations = operations
        #: The order that gives these counts. None if they are only a bound.
        self.elimination = elimination

    @classmethod
    def of(cls, elimination: Elimination) -> "Analysis":
        return cls(elimination.graph.side, elimination.fill, elimination.operations, elimination)

    @classmethod
    def at_least(cls, side: int, entries: float) -> "Analysis":
        """The lower bound for so many entries off the diagonal: no fill, and equal column counts."""
        return cls(side, entries, entries**2 / max(side, 1))

    @cached_property
    def symbolic_factor(self) -> SymbolicFactor:
        assert self.elimination is not None
        return SymbolicFactor(self.elimination)

    @property
    def is_simplicial(self) -> bool:
        """Whether all columns of L are."""
        return self.elimination is not None and bool(self.elimination.counts.max() < SIMPLICIAL_COUNT)

    @property
    def factor_cost(self) -> float:
        return 20_000 + 8 * self.side + 6 * self.fill + 0.035 * self.operations

    @property
    def solve_cost(self) -> float:
        return 5000 + 6 * self.side + 1.1 * self.fill

    @property
    def typical_cost(self) -> float:
        return FACTORISATIONS * self.factor_cost + SOLVES * self.solve_cost


def analyse(upper: Matrix | Graph, thorough: bool) -> Analysis:
    """An order with its exact counts, or else the upper bound that the matrix's envelope gives.

    A small matrix gets a minimum degree order. A large one gets the envelope's order if no other could save as much
    time as it takes to find. Otherwise it gets minimum degree only if the analysis is `thorough` and the graph has
    separators.
    """
    graph, order = Graph.of(upper), None
    side, entries = graph.side, graph.triangle_size
    if entries == side:
        return Analysis.at_least(side, 0)
    if entries > (MANY_ENTRIES if thorough else FEW_ENTRIES):
        band_order, counts = envelope(graph)
        lower_bound = Analysis.at_least(side, entries - side)
        upper_bound = Analysis(side, float(counts.sum()), float(counts @ counts))
        if upper_bound.typical_cost - lower_bound.typical_cost <= ORDERING_COST * entries:
            order = from_both_ends(band_order, graph) if upper_bound.fill < NARROW_BAND * side else band_order
        elif not thorough or lacks_separators(graph):
            return upper_bound
    return Analysis.of(eliminate(graph, order))
