"""Symmetric matrices as vectors, which is often called svec.

A matrix is packed as its upper triangle, row by row, with the entries off the diagonal times sqrt(2), so that packing
keeps inner products.
"""

from collections import namedtuple
from functools import cache
from math import isqrt

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector
from cython.cimports.cvxpd.core.storage import as_doubles, data, index_data
from cython.cimports.cvxpd.linalg.packing import diagonal_position, kronecker_entry, packed_size
from cython.cimports.libc.math import sqrt

from cvxpd.linalg.arrays import Array

#: For each packed entry its row, column and factor, and for each entry of the matrix its packed position.
Triangle = namedtuple("Triangle", ["rows", "cols", "factors", "positions"])


@cache
def triangle(side: Size) -> Triangle:
    size = packed_size(side)
    rows, cols, positions = np.empty(size, np.intp), np.empty(size, np.intp), np.empty((side, side), np.intp)
    row, col, position = index_data(rows, size), index_data(cols, size), index_data(positions, side * side)
    for i in range(side):
        for j in range(i, side):
            position[i * side + j] = position[j * side + i] = k = diagonal_position(i, side) + j - i
            row[k], col[k] = i, j
    return Triangle(rows, cols, np.where(rows == cols, 1.0, sqrt(2.0))[:, None], positions)


def pack(matrices: Array) -> Array:
    """Symmetric matrices of shape (..., groups, side, side) as an array of shape (..., entries, groups)."""
    side: Size = matrices.shape[-1]
    if matrices.shape[-2] != side:
        raise ValueError(f"Matrices of shape {matrices.shape[-2:]} are not square, and cannot be packed.")
    size = packed_size(side)
    matrices, z = as_doubles(matrices), np.empty((*matrices.shape[:-2], size))
    count: Size = z.size // max(size, 1)
    source, target = data(matrices, count * side * side), data(z, count * size)
    for k in range(count):
        pack_into(source + k * side * side, side, target + k * size)
    return z.mT


def unpack(z: Array) -> Array:
    """The inverse of `pack`."""
    size: Size = z.shape[-2]
    side: Size = isqrt(2 * size)
    if packed_size(side) != size:
        raise ValueError(f"No symmetric matrix has {size} entries in its upper triangle.")
    z = as_doubles(z.mT)
    matrices = np.empty((*z.shape[:-1], side, side))
    count: Size = z.size // max(size, 1)
    source, target = data(z, count * size), data(matrices, count * side * side)
    for k in range(count):
        unpack_into(source + k * size, side, target + k * side * side)
    return matrices


def pack_into(matrix: Vector, side: Size, z: Vector) -> None:
    """Only the upper triangle of the matrix is read."""
    for i in range(side):
        row, packed = matrix + i * side + i, z + diagonal_position(i, side)
        packed[0] = row[0]
        for j in range(1, side - i):
            packed[j] = row[j] * sqrt(2.0)


def unpack_into(z: Vector, side: Size, matrix: Vector) -> None:
    for i in range(side):
        corner, packed = matrix + i * side + i, z + diagonal_position(i, side)
        corner[0] = packed[0]
        for j in range(1, side - i):
            corner[j] = corner[j * side] = packed[j] * (1 / sqrt(2.0))


def symmetric_kronecker(W: Array, entries: Array) -> Array:
    """The matrix of Z -> WZW for a symmetric W, restricted to these packed entries."""
    side: Size = len(W)
    count: Size = len(entries)
    layout, W, product = triangle(side), as_doubles(W), np.empty((count, count))
    rows, cols = layout.rows.take(entries), layout.cols.take(entries)
    i, j = index_data(rows, count), index_data(cols, count)
    matrix, result = data(W, side * side), data(product, count * count)
    with cython.nogil:
        for a in range(count):
            for b in range(count):
                result[a * count + b] = kronecker_entry(matrix, side, i[a], j[a], i[b], j[b])
    return product
