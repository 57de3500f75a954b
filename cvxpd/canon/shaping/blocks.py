"""Choosing the blocks of a block matrix, so that a product with it costs as little as it can."""

from collections import defaultdict

import numpy as np

from cvxpd.canon.reading.tape import Triplets
from cvxpd.canon.shaping.block_entries import entries_of
from cvxpd.canon.shaping.indices import distinct
from cvxpd.canon.shaping.rows import Rows
from cvxpd.linalg.arrays import as_array, as_slice
from cvxpd.linalg.operators.base import CALL_COST, DENSE_COST, SPARSE_COST, Dense, Operator, Product
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock

#: An operator with more entries than this, or with such a factor, is never written out: that takes time and memory.
WRITABLE = 500_000
#: What a block costs beside its operator, for gathering its argument and adding up its result.
BLOCK_COST = 1.5 * CALL_COST
#: Among more blocks than this, each is charged this much more, since setting up a solve takes them one by one.
MANY_BLOCKS, CROWDED_COST = 12, 10 * CALL_COST
#: Rows of the sparse part that are this full become a dense block, if they have so many entries between them.
FULL, FULL_ENTRIES = 0.3, 20_000


def assemble_blocks(sparse: Rows, blocks: list[MatrixBlock]) -> BlockMatrix:
    """The sum of the parts. Blocks are written out, merged or added to the sparse part wherever that is cheaper."""
    if blocks:
        blocks = _merged([_written_out(block) for block in blocks])
        allowance = CROWDED_COST if len(blocks) > MANY_BLOCKS else 0
        savings = {
            block: _cost(block) + allowance - _sparse_cost(block) for block in blocks if _is_writable(block.operator)
        }
        small = {block: saving for block, saving in savings.items() if saving > 0}
        if small and (sparse.nnz or (len(small) > 1 and sum(small.values()) > 2 * CALL_COST + sparse.shape[0])):
            sparse = Rows.of(Triplets.joined([sparse.triplets(), *map(entries_of, small)]), *sparse.shape)
            blocks = [block for block in blocks if block not in small]
    if sparse.nnz > FULL_ENTRIES:
        full = sparse.counts > max(FULL * sparse.shape[1], 8)
        if sparse.counts[full].sum() > FULL_ENTRIES and full.sum() > 8:
            rows = np.flatnonzero(full)
            blocks = [*blocks, MatrixBlock(Dense(sparse[rows].scipy.toarray()), rows, np.arange(sparse.shape[1]))]
            sparse = sparse.only(~full.repeat(sparse.counts))
    return BlockMatrix(sparse.operator, tuple(blocks))


def _cost(block: MatrixBlock) -> float:
    return block.operator.cost + BLOCK_COST


def _sparse_cost(block: MatrixBlock) -> float:
    operator = block.operator
    few = isinstance(operator, Dense) and operator.entries < FULL_ENTRIES
    return SPARSE_COST * (np.count_nonzero(operator.matrix()) if few else operator.entries)


def _dense_cost(entries: int) -> float:
    return CALL_COST + DENSE_COST * entries + BLOCK_COST


def _is_writable(operator: Operator) -> bool:
    if isinstance(operator, BlockMatrix):
        return all(_is_writable(block.operator) for block in operator.blocks)
    factors = operator.factors if isinstance(operator, Product) else ()
    return operator.is_explicit and operator.entries <= WRITABLE and all(map(_is_writable, factors))


def _written_out(block: MatrixBlock) -> MatrixBlock:
    """A chain of factors as one dense matrix, if that is cheaper."""
    operator = block.operator
    chain = isinstance(operator, Product) and _is_writable(operator)
    if not chain or _dense_cost(block.rows.size * block.columns.size) >= min(_cost(block), _sparse_cost(block)):
        return block
    return MatrixBlock(Dense(as_array(block.matrix())), block.rows, block.columns)


def _merged(blocks: list[MatrixBlock]) -> list[MatrixBlock]:
    """Dense blocks on the same columns or the same rows become one, as do all of them if that is cheaper still."""
    for key in (lambda block: block.columns.tobytes(), lambda block: block.rows.tobytes(), lambda block: b""):
        groups = defaultdict[bytes | int, list[MatrixBlock]](list)
        for number, block in enumerate(blocks):
            mergeable = isinstance(block.operator, Dense) and _is_writable(block.operator)
            groups[key(block) if mergeable else number].append(block)
        blocks = [block for group in groups.values() for block in _as_one(group)]
    return blocks


def _as_one(blocks: list[MatrixBlock]) -> list[MatrixBlock]:
    if len(blocks) == 1:
        return blocks
    rows, columns = distinct([block.rows for block in blocks]), distinct([block.columns for block in blocks])
    if _dense_cost(rows.size * columns.size) >= sum(min(_cost(block), _sparse_cost(block)) for block in blocks):
        return blocks
    array = np.zeros((rows.size, columns.size))
    for block in blocks:
        down, across = rows.searchsorted(block.rows), as_slice(columns.searchsorted(block.columns))
        array[as_slice(down) if isinstance(across, slice) else down[:, None], across] += block.matrix()
    return [MatrixBlock(Dense(array), rows, columns)]
