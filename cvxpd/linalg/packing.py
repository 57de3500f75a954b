"""Symmetric matrices as vectors, which is often called svec.

A matrix is packed as its upper triangle, row by row, with the entries off the diagonal times sqrt(2), so that packing
keeps inner products.
"""

from functools import cache
from math import isqrt
from typing import NamedTuple

import numpy as np

from cvxpd.kernels.kernel import loops, ready
from cvxpd.linalg.arrays import Array

SQRT2 = 2**0.5


class Triangle(NamedTuple):
    """For each packed entry its row, column and factor, and for each entry of the matrix its packed position."""

    rows: Array
    cols: Array
    factors: Array
    positions: Array


@cache
def triangle(side: int) -> Triangle:
    rows, cols = np.triu_indices(side)
    positions = np.empty((side, side), np.intp)
    positions[rows, cols] = positions[cols, rows] = np.arange(rows.size)
    return Triangle(rows, cols, np.where(rows == cols, 1.0, SQRT2)[:, None], positions)


def pack(matrices: Array) -> Array:
    """Symmetric matrices of shape (..., groups, side, side) as an array of shape (..., entries, groups)."""
    side = matrices.shape[-1]
    if matrices.shape[-2] != side:
        raise ValueError(f"Matrices of shape {matrices.shape[-2:]} are not square, and cannot be packed.")
    if matrices.ndim == 3 and ready(pack_into):
        z = np.empty((len(matrices), side * (side + 1) // 2))
        pack_into(matrices.ravel(), side, z.ravel())
        return z.T
    rows, cols, factors, _ = triangle(side)
    return matrices.reshape(*matrices.shape[:-2], -1).take(rows * side + cols, axis=-1).mT * factors


def unpack(z: Array) -> Array:
    """The inverse of `pack`."""
    side = isqrt(2 * z.shape[-2])
    if side * (side + 1) // 2 != z.shape[-2]:
        raise ValueError(f"No symmetric matrix has {z.shape[-2]} entries in its upper triangle.")
    if z.ndim == 2 and ready(unpack_into):
        matrices = np.empty((z.shape[1], side, side))
        unpack_into(z.T.ravel(), side, matrices.ravel())
        return matrices
    layout = triangle(side)
    return (z / layout.factors).mT.take(layout.positions, axis=-1)


@loops()
def pack_into(matrices: Array, side: int, z: Array) -> None:
    """Pack consecutive matrices in C order into consecutive parts of z."""
    done = 0
    for row in range(matrices.size // side):
        upper_part, packed = matrices[row * side + row % side : (row + 1) * side], z[done:]
        for j in range(upper_part.size):
            packed[j] = upper_part[j] * SQRT2
        packed[0] = upper_part[0]
        done += upper_part.size


@loops()
def unpack_into(z: Array, side: int, matrices: Array) -> None:
    """The inverse of `pack_into`."""
    done = 0
    for row in range(matrices.size // side):
        from_diagonal, packed = matrices[row * side + row % side :], z[done:]
        length = side - row % side
        for j in range(length):
            from_diagonal[j] = from_diagonal[np.uint64(j * side)] = packed[j] * (1 / SQRT2)
        from_diagonal[0] = packed[0]
        done += length
