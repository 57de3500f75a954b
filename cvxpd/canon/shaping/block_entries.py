"""The entries of blocks and operators as triplets, found without the SciPy matrices that `matrix` would build."""

import numpy as np

from cvxpd.canon.reading.tape import Triplets
from cvxpd.canon.shaping.rows import Rows
from cvxpd.linalg.operators.base import Kronecker, Operator, Product
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock


def entries_of(block: MatrixBlock) -> Triplets:
    """The block's entries, in their places in the whole matrix."""
    i, j, values = _entries(block.operator)
    for factors, index in (block.left, i), (block.right, j):
        values = values if factors is None else values * factors.take(index)
    return Triplets(block.rows.astype(np.int32).take(i), block.columns.astype(np.int32).take(j), values)


def _entries(operator: Operator) -> Triplets:
    if isinstance(operator, BlockMatrix):
        return Triplets.joined([_entries(operator.sparse), *map(entries_of, operator.blocks)])
    if isinstance(operator, Kronecker):
        return _copies(operator)
    if not isinstance(operator, Product) or operator.is_dense:
        return Triplets.of(operator.matrix())
    *others, last = operator.factors
    product = Rows.of(_entries(last), *last.shape)
    for factor in reversed(others):
        product = product.mixed(_entries(factor), factor.shape[0])
    return product.triplets()


def _copies(operator: Kronecker) -> Triplets:
    i, j, values = Triplets.of(operator.factor)
    (height, width), count = operator.factor.shape, operator.copies
    copy = np.arange(count, dtype=np.int32)[:, None]
    rows, columns = (copy * height + i, copy * width + j) if operator.to_rows else (i * count + copy, j * count + copy)
    return Triplets(rows.ravel(), columns.ravel(), values[None].repeat(count, axis=0).ravel())
