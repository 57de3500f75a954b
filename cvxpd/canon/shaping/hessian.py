"""The objective's quad_forms, each a weight times r'Mr with r = Rx + k, added up as x'Px/2 + c'x + d."""

import numpy as np
import scipy.sparse as sp

from cvxpd.canon.reading.tape import Quadratic, Triplets
from cvxpd.canon.shaping.blocks import assemble_blocks
from cvxpd.canon.shaping.rows import Rows
from cvxpd.canon.shaping.table import Table, compressed
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import Product, as_operator
from cvxpd.linalg.operators.block_matrix import BlockMatrix, MatrixBlock

#: A matrix with fewer entries than this is treated as sparse, and a larger one is not copied.
SMALL_MATRIX = 400
Weighted = tuple[Quadratic, float]


def weighted_quadratics(table: Table) -> list[Weighted]:
    if not table.model.tape.quadratics:
        return []
    weights = table.atoms.row(table.model.objective)
    weighted = ((quadratic, weights[table.position[quadratic.column]]) for quadratic in table.model.tape.quadratics)
    return [(quadratic, weight) for quadratic, weight in weighted if weight]


def hessian(table: Table, quadratics: list[Weighted]) -> BlockMatrix:
    """P, the sum of 2 weight R'MR."""
    linear, n = table.linear, table.n
    small, blocks = [], []
    for quadratic, weight in quadratics:
        matrix, rows, factor = quadratic.matrix, quadratic.rows, 2 * weight
        few = sp.issparse(matrix) or matrix.size < SMALL_MATRIX
        if few and (linear.shape[1] == n or (linear[rows].indices < n).all()):
            i, j, entries = Triplets.of(matrix)
            small.append(Triplets(rows[i], rows[j], factor * entries))
            continue
        columns, scale = table.as_selection(R := linear[rows])
        if columns is not None:
            left = np.full(rows.size, factor) if scale is None else factor * scale
            blocks.append(MatrixBlock(as_operator(matrix), columns, columns, left, scale))
            continue
        inner, columns = compressed(table.operator(R))
        if columns.size:
            chain = Product(inner.T, as_operator(matrix), inner)
            product = as_operator(chain.matrix()) if chain.is_explicit else chain
            blocks.append(MatrixBlock(product, columns, columns, np.full(columns.size, factor)))
    if not small:
        return assemble_blocks(Rows(n, n), blocks)
    i, j, values = linear.terms(Triplets.joined(small), linear.shape[0])
    return assemble_blocks(linear.mixed(Triplets(j, i, values), n).left_of(n), blocks)


def add_linear_terms(cost: Array, table: Table, quadratics: list[Weighted], offsets: Array) -> float:
    """Add c, the sum of 2 weight R'Mk, to a cost over (x, products), and return d, the sum of weight k'Mk."""
    gradient, value = np.zeros(offsets.size), 0.0
    for quadratic, weight in quadratics:
        if np.count_nonzero(k := offsets[quadratic.rows]):
            gradient[quadratic.rows] = 2 * weight * (quadratic.matrix @ k)
            value += float(k @ gradient[quadratic.rows]) / 2
    if np.count_nonzero(gradient):
        cost += table.linear.left_times(gradient)
    return value
