"""Symmetric matrices as vectors.

A matrix travels as its upper triangle, row by row, with the entries off the diagonal times sqrt(2), so that packing
keeps inner products.
"""

from functools import cache
from math import isqrt
from typing import NamedTuple

import numpy as np

from cvxpd.linalg.arrays import Array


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
    return Triangle(rows, cols, np.where(rows == cols, 1.0, np.sqrt(2))[:, None], positions)


def pack(matrices: Array) -> Array:
    """Symmetric matrices of shape (..., groups, side, side) as an array of shape (..., entries, groups)."""
    side = matrices.shape[-1]
    rows, cols, factors, _ = triangle(side)
    return matrices.reshape(*matrices.shape[:-2], -1).take(rows * side + cols, axis=-1).mT * factors


def unpack(z: Array) -> Array:
    """The inverse of `pack`."""
    own = triangle(isqrt(2 * z.shape[-2]))
    return (z / own.factors).mT.take(own.positions, axis=-1)
