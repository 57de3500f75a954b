"""Choosing the tiles of a matrix, so that a product with it costs as little as it can."""

from collections import defaultdict

import numpy as np

from cvxpd.canon.reading.tape import Triplets
from cvxpd.canon.shaping.block_entries import entries_of
from cvxpd.canon.shaping.rows import Rows, distinct
from cvxpd.linalg.arrays import as_array, as_slice
from cvxpd.linalg.operators.base import CALL_COST, DENSE_COST, SPARSE_COST, Dense, Operator, Product
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock

#: An operator with more entries than this, or with such a factor, is never written out: that takes time and memory.
WRITABLE = 500_000
#: What a tile costs beside its operator, for gathering its argument and adding up its result.
TILE_COST = 1.5 * CALL_COST
#: Among more tiles than this, each is charged this much more, since setting up a solve takes them one by one.
MANY_TILES, CROWDED_COST = 12, 10 * CALL_COST
#: Rows of the sparse part that are this full become a dense tile, if they have so many entries between them.
FULL, FULL_ENTRIES = 0.3, 20_000


def assemble_blocks(sparse: Rows, blocks: list[MatrixBlock]) -> BlockMatrix:
    """The sum of the parts. Tiles are written out, merged or added to the sparse part wherever that is cheaper."""
    if blocks:
        blocks = _merged([_written_out(tile) for tile in blocks])
        allowance = CROWDED_COST if len(blocks) > MANY_TILES else 0
        savings = {tile: _cost(tile) + allowance - _sparse_cost(tile) for tile in blocks if _is_writable(tile.operator)}
        small = {tile: saving for tile, saving in savings.items() if saving > 0}
        if small and (sparse.nnz or (len(small) > 1 and sum(small.values()) > 2 * CALL_COST + sparse.shape[0])):
            sparse = Rows.of(Triplets.joined([sparse.triplets(), *map(entries_of, small)]), *sparse.shape)
            blocks = [tile for tile in blocks if tile not in small]
    if sparse.nnz > FULL_ENTRIES:
        full = sparse.counts > max(FULL * sparse.shape[1], 8)
        if sparse.counts[full].sum() > FULL_ENTRIES and full.sum() > 8:
            rows = np.flatnonzero(full)
            blocks = [*blocks, MatrixBlock(Dense(sparse[rows].scipy.toarray()), rows, np.arange(sparse.shape[1]))]
            sparse = sparse.only(~full.repeat(sparse.counts))
    return BlockMatrix(sparse.scipy, tuple(blocks))


def _cost(tile: MatrixBlock) -> float:
    return tile.operator.cost + TILE_COST


def _sparse_cost(tile: MatrixBlock) -> float:
    operator = tile.operator
    few = isinstance(operator, Dense) and operator.entries < FULL_ENTRIES
    return SPARSE_COST * (np.count_nonzero(operator.matrix()) if few else operator.entries)


def _dense_cost(entries: int) -> float:
    return CALL_COST + DENSE_COST * entries + TILE_COST


def _is_writable(operator: Operator) -> bool:
    if isinstance(operator, BlockMatrix):
        return all(_is_writable(tile.operator) for tile in operator.blocks)
    factors = operator.factors if isinstance(operator, Product) else ()
    return operator.is_explicit and operator.entries <= WRITABLE and all(map(_is_writable, factors))


def _written_out(tile: MatrixBlock) -> MatrixBlock:
    """A chain of factors as one dense matrix, if that is cheaper."""
    operator = tile.operator
    chain = isinstance(operator, Product) and _is_writable(operator)
    if not chain or _dense_cost(tile.rows.size * tile.columns.size) >= min(_cost(tile), _sparse_cost(tile)):
        return tile
    return MatrixBlock(Dense(as_array(tile.matrix())), tile.rows, tile.columns)


def _merged(blocks: list[MatrixBlock]) -> list[MatrixBlock]:
    """Dense tiles on the same columns or the same rows become one, as do all of them if that is cheaper still."""
    for side in (lambda tile: tile.columns.tobytes(), lambda tile: tile.rows.tobytes(), lambda tile: b""):
        groups = defaultdict[bytes | int, list[MatrixBlock]](list)
        for number, tile in enumerate(blocks):
            groups[side(tile) if isinstance(tile.operator, Dense) and _is_writable(tile.operator) else number] += [tile]
        blocks = [tile for group in groups.values() for tile in _as_one(group)]
    return blocks


def _as_one(blocks: list[MatrixBlock]) -> list[MatrixBlock]:
    if len(blocks) == 1:
        return blocks
    rows, columns = distinct([tile.rows for tile in blocks]), distinct([tile.columns for tile in blocks])
    if _dense_cost(rows.size * columns.size) >= sum(min(_cost(tile), _sparse_cost(tile)) for tile in blocks):
        return blocks
    array = np.zeros((rows.size, columns.size))
    for tile in blocks:
        own, across = rows.searchsorted(tile.rows), as_slice(columns.searchsorted(tile.columns))
        array[as_slice(own) if isinstance(across, slice) else own[:, None], across] += tile.matrix()
    return [MatrixBlock(Dense(array), rows, columns)]
