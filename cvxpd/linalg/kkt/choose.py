"""The cost model that chooses a direct solver for ADMM's KKT system. Costs are in nanoseconds."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.base import KKTSolver
from cvxpd.linalg.kkt.bordered import BorderedLDL, border_of, without_border
from cvxpd.linalg.kkt.dense import Cholesky, RowCholesky, SharedInverse, block_schur, coupled_columns, mirrored
from cvxpd.linalg.kkt.sparse import KKTPattern, SparseLDL
from cvxpd.linalg.kkt.tall_rows import TallRows
from cvxpd.linalg.ldl.analysis import FACTORISATIONS, SOLVES, Analysis, analyse
from cvxpd.linalg.operators.base import CALL_COST, DENSE_COST, LEVEL3_COST, Kronecker
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.scaling import IDENTITY, Scaling
from cvxpd.runtime.memory import affordable

#: The cost of a sparse matrix's ordering and symbolic factorisation, for each entry.
ORDERING_COST = 600.0
#: A Gram matrix is worth keeping up to date if it costs this much, and has this many times as many rows as columns.
DEAR_GRAM, TALL = 100 * CALL_COST, 3
#: What updating it then costs on average, as a share of making that matrix anew.
REDONE = 0.35
#: K's blocks form a dense border if they fill this share of it.
#: Up to so many columns are as quick inside a sparse factor.
BORDER_DENSITY, NARROW = 0.15, 24
#: With more entries of a cone scaling than this for each coordinate, the factor beside a border is too full to pay.
THIN_BLOCK = 5


class FactorisationPlan(NamedTuple):
    """A way to solve the system, for any K and P of one pattern, and what it would cost."""

    build: Callable[[BlockMatrix, Any], KKTSolver]
    factor_cost: float
    solve_cost: float
    #: Set if the copies of a Kronecker factor must all have the same diagonals.
    shared: Kronecker | None = None
    #: Set if a factorisation is much cheaper when most of these rows' penalties keep their ratios.
    tall: Callable[[BlockMatrix], TallRows] | None = None
    #: How many times as many iterations a solve is expected to take, because the diagonals must be shared.
    slowdown: float = 1.0

    @property
    def typical_cost(self) -> float:
        return self.slowdown * (FACTORISATIONS * self.factor_cost + SOLVES * self.solve_cost)


def plan_factorisation(
    K: BlockMatrix,
    P: BlockMatrix | None,
    thorough: bool,
    sharing_slowdown: Callable[[Kronecker], float] = lambda operator: np.inf,
    layout: Scaling = IDENTITY,
) -> FactorisationPlan | None:
    """The cheapest factorisation that fits in memory. Only a `thorough` search orders a large sparse matrix.

    `sharing_slowdown` gives the factor on the iterations if all copies of a Kronecker factor have the same diagonals.
    It is infinite if they cannot.
    """
    if not (K.is_explicit and (P is None or P.is_explicit)):
        return None
    least = _sparse_bound(K, P, layout)
    # The bound is far below the truth where a scaling has large blocks, and their pattern is slow to make.
    sparse_at_best = (3 if layout.blocks else 1) * least.typical_cost + ORDERING_COST * least.fill
    # Where no other plan can match that, as on most small models, the sparse one goes first and may spare them a look.
    others_at_best = 0.0 if K.blocks else _least_cholesky_cost(K)
    sparse_first = sparse_at_best < others_at_best
    best = _sparse_plan(K, P, layout, least, thorough) if sparse_first else None
    if _cost(best) >= others_at_best:
        best = min(_dense_plan(K, P, layout, sharing_slowdown), best, key=_cost)
    if not sparse_first and sparse_at_best < _cost(best):
        best = min(best, _sparse_plan(K, P, layout, least, thorough), key=_cost)
    if best is None or not layout.blocks:
        return best
    return best._replace(solve_cost=best.solve_cost + 2 * layout.cost)


def least_cost(K: BlockMatrix, P: BlockMatrix | None, layout: Scaling) -> float:
    """A lower bound on the typical cost of any plan, which needs no ordering."""
    side = np.count_nonzero(coupled_columns(K, P, layout))
    if P is None:
        side = min(side, np.count_nonzero(coupled_columns(K.T, None, mirrored(layout, *K.shape))))
    return FACTORISATIONS * min(_sparse_bound(K, P, layout).factor_cost, LEVEL3_COST * float(side) ** 3 / 3)


def _cost(plan: FactorisationPlan | None) -> float:
    return plan.typical_cost if plan else np.inf


def _sparse_bound(K: BlockMatrix, P: BlockMatrix | None, layout: Scaling) -> Analysis:
    """A lower bound for a sparse factor: it holds at least the matrix, and a dense block fills in its shorter side."""
    blocks = [
        (block.operator.entries, min(block.operator.shape) / 3)
        for matrix in (K, P)
        if matrix
        for block in matrix.blocks
        if block.operator.is_dense
    ]
    scaled = [
        (block.map.entries * block.index.shape[1], block.map.entries / len(block.index)) for block in layout.blocks
    ]
    entries = K.entries + (P.entries // 2 if P else 0) + sum(count for count, _ in scaled)
    return Analysis(sum(K.shape), entries, 4.0 * entries + sum(count * side for count, side in blocks + scaled))


def _sparse_plan(
    K: BlockMatrix, P: BlockMatrix | None, layout: Scaling, least: Analysis, thorough: bool
) -> FactorisationPlan | None:
    """None if the factor does not fit in memory. Unless `thorough`, large blocks are costed by the `least` factor."""
    if not affordable(12 * least.fill):
        return None
    found, known = least, None
    if thorough or sum(block.operator.entries for matrix in (K, P) if matrix for block in matrix.blocks) < 1e6:
        found = analyse((pattern := KKTPattern(K, P, layout)).graph, thorough)
        known = (pattern, found) if found.elimination else None
    build = partial(SparseLDL, layout=layout, known=known)
    return FactorisationPlan(build, found.factor_cost, found.solve_cost) if affordable(3 * found.fill) else None


def _dense_plan(
    K: BlockMatrix, P: BlockMatrix | None, layout: Scaling, sharing_slowdown: Callable[[Kronecker], float]
) -> FactorisationPlan | None:
    """The cheapest of the plans that factor a dense Schur complement."""
    best = _shared_plan(K, sharing_slowdown) if P is None and not layout.blocks else None
    sides = [False] if P is not None else [True, False] if K.shape[0] < K.shape[1] else [False, True]
    for by_rows in sides:  # The likelier winner goes first, and spares the other a closer look.
        best = min(best, _cholesky_plan(K, P, layout, by_rows, _cost(best)), key=_cost)
    if P is None and K.blocks:
        best = min(best, _bordered_plan(K, layout, _cost(best)), key=_cost)
    return best


def _least_cholesky_cost(K: BlockMatrix) -> float:
    """The part of the typical cost of a `_cholesky_plan` that does not depend on its Schur complement."""
    return FACTORISATIONS * 20 * CALL_COST + SOLVES * (2 * K.cost + 5 * CALL_COST)


def _cholesky_plan(
    K: BlockMatrix, P: BlockMatrix | None, layout: Scaling, by_rows: bool, rival: float
) -> FactorisationPlan | None:
    """Dense Cholesky of the Schur complement. None if it does not fit in memory, or costs more than `rival`."""
    build: Callable[[BlockMatrix, Any], KKTSolver] = partial(RowCholesky if by_rows else Cholesky, layout=layout)
    if by_rows:
        K, layout = K.T, mirrored(layout, *K.shape)
    coupled = coupled_columns(K, P, layout)
    dense_rows = K.dense_rows.size
    side = int(np.count_nonzero(coupled))
    sparse = K.row_counts * ~layout.covers(sum(K.shape))[coupled.size :]  # The counts of the sparse, unscaled rows.
    sparse[K.dense_rows] = 0
    factor = LEVEL3_COST * side**3 / 3 + 2 * side**2 + 10 * CALL_COST
    gram = 0.0
    for rows, columns in K.dense_groups:
        width = min(columns.size, side)
        gram += rows.size * width * (1 + LEVEL3_COST * width) + 10 * CALL_COST
    is_tall = len(K.dense_groups) == 1 and gram > max(DEAR_GRAM, factor) and dense_rows >= TALL * side
    factor += (REDONE if is_tall else 1.0) * gram
    if sparse_gram := float(sparse @ (4 + sparse)):
        factor += 2 * CALL_COST + sparse_gram
    solve = 2 * K.cost + 2 * DENSE_COST * side**2 + 5 * CALL_COST
    if FACTORISATIONS * factor + SOLVES * solve > rival or not affordable(4 * side**2 + dense_rows * side):
        return None
    if layout.blocks:
        kept = K.columns(np.flatnonzero(coupled))
        factor += sum(block_schur(kept, np.cumsum(coupled) - 1, block)[1] for block in layout.blocks)
    tall = partial(_tall_rows, coupled, by_rows) if is_tall else None
    return FactorisationPlan(build, factor, solve, tall=tall)


def _bordered_plan(K: BlockMatrix, layout: Scaling, rival: float) -> FactorisationPlan | None:
    """A sparse LDL' without K's dense columns, and a dense Schur complement on those. None if K has no such shape."""
    border = border_of(K)
    side = sum(K.shape)
    height = min(sum(block.rows.size for block in K.blocks), K.shape[0])
    width = int(border.sum())
    gram = height * width * (2 + LEVEL3_COST * width) + LEVEL3_COST * width**3 + 30 * CALL_COST
    full = K.entries - K.sparse.entries >= BORDER_DENSITY * height * width
    if not (full and NARROW < width <= height / TALL and 2 * FACTORISATIONS * gram < rival):
        return None
    thick = any(block.map.entries > THIN_BLOCK * len(block.index) for block in layout.blocks)
    if thick or layout.covers(side)[: border.size][border].any() or not affordable(2 * side * width):
        return None
    found = analyse((pattern := KKTPattern(without_border(K), None, layout)).graph, thorough=False)
    if not found.is_simplicial:
        return None
    build = partial(BorderedLDL, layout=layout, known=(pattern, found))
    factor = found.factor_cost + gram + 0.5 * found.fill * width
    return FactorisationPlan(build, factor, 2 * (found.solve_cost + K.cost + CALL_COST))


def _tall_rows(coupled: Array, by_rows: bool, K: BlockMatrix) -> TallRows:
    return TallRows.of(K.T if by_rows else K, coupled, by_rows)


def _shared_plan(K: BlockMatrix, sharing_slowdown: Callable[[Kronecker], float]) -> FactorisationPlan | None:
    """One small inverse, if K is a Kronecker product with the identity and nothing else."""
    if K.sparse.entries or len(K.blocks) != 1:
        return None
    (block,) = K.blocks
    operator = block.operator
    whole = operator.shape == K.shape and all(isinstance(part, slice) for part in block.where)
    if not (isinstance(operator, Kronecker) and whole and block.left is None and block.right is None):
        return None
    rows, side = operator.factor.shape
    if not affordable(4 * side**2 + 2 * rows * side) or (slowdown := sharing_slowdown(operator)) == np.inf:
        return None
    factor = LEVEL3_COST * (2 * rows * side**2 + 6 * side**3) + 30 * CALL_COST
    solve = 2 * K.cost + side**2 * (DENSE_COST + 2 * LEVEL3_COST * operator.copies)
    return FactorisationPlan(SharedInverse, factor, solve, operator, slowdown=slowdown)
