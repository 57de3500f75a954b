"""Functions of eigenvalues and singular values.

A symmetric matrix travels as its upper triangle, row by row, with the entries off the diagonal times sqrt(2), so
that packing keeps inner products.
"""

from dataclasses import dataclass
from functools import cache
from math import isqrt
from typing import NamedTuple

import numpy as np

from cvxpd.functions.base import Cone, Function
from cvxpd.functions.eigen import spectrum
from cvxpd.functions.norms import lengths
from cvxpd.functions.roots import positive_root
from cvxpd.linalg.arrays import Array


class _Triangle(NamedTuple):
    """For each packed entry its row, column and factor, and for each entry of the matrix its packed position."""

    rows: Array
    cols: Array
    factors: Array
    positions: Array


@cache
def _triangle(side: int) -> _Triangle:
    rows, cols = np.triu_indices(side)
    positions = np.empty((side, side), np.intp)
    positions[rows, cols] = positions[cols, rows] = np.arange(rows.size)
    return _Triangle(rows, cols, np.where(rows == cols, 1.0, np.sqrt(2))[:, None], positions)


def pack(matrices: Array) -> Array:
    """Symmetric matrices of shape (groups, side, side) as an array of shape (entries, groups)."""
    rows, cols, factors, _ = _triangle(matrices.shape[-1])
    return matrices[:, rows, cols].T * factors


def unpack(z: Array) -> Array:
    """The inverse of `pack`."""
    triangle = _triangle(isqrt(2 * len(z)))
    return (z / triangle.factors).T.take(triangle.positions, axis=1)


@dataclass(frozen=True)
class _Congruent(Function):
    """A function of a symmetric matrix Z that changes by at most a constant when Z becomes D Z D, for diagonal D.

    That change of variables turns steps of the form s_i s_j into unit steps, so all such steps are accepted.
    """

    side: int

    tied = True
    finite = False

    def pool(self, sizes: Array) -> Array:
        return self._geometric_means(sizes[_triangle(self.side).positions].mean(axis=1))

    def tie(self, weights: Array) -> Array:
        return self._geometric_means(weights[_triangle(self.side).positions.diagonal()])

    def _geometric_means(self, diagonal: Array) -> Array:
        triangle, roots = _triangle(self.side), np.sqrt(diagonal)
        return roots.take(triangle.rows, axis=0) * roots.take(triangle.cols, axis=0)


class PSDCone(_Congruent, Cone):
    """Z is positive semidefinite."""

    name = "semidefinite cone"

    def prox(self, v: Array, step: Array) -> Array:
        """Build the positive part of the spectrum or remove the negative part, whichever has fewer eigenvalues."""
        unit = np.sqrt(self.tie(step))
        eigen = spectrum(unpack(v / unit))
        negative = eigen.count_below(0.0)
        fewest, most = int(negative.min()), int(negative.max())
        if self.side - fewest <= most:
            return unit * _positive_part(*eigen.pairs(fewest, self.side))
        values, vectors = eigen.pairs(0, most)
        return v + unit * _positive_part(-values, vectors)

    def excess(self, z: Array) -> Array:
        matrices = unpack(z)
        return np.maximum(-np.linalg.eigvalsh(matrices)[:, 0], 0.0) / np.abs(matrices).max(axis=(1, 2), initial=1.0)


class NegLogDet(_Congruent):
    """-log det Z."""

    name = "log-det"

    def value(self, z: Array) -> Array:
        try:
            return -2 * np.log(np.linalg.cholesky(unpack(z)).diagonal(axis1=1, axis2=2)).sum(axis=1)
        except np.linalg.LinAlgError:
            return -np.log(np.maximum(np.linalg.eigvalsh(unpack(z)), 0.0)).sum(axis=1)

    def prox(self, v: Array, step: Array) -> Array:
        unit = np.sqrt(self.tie(step))
        values, vectors = np.linalg.eigh(unpack(v / unit))
        return unit * _positive_part(positive_root(values, 1.0), vectors)


@dataclass(frozen=True)
class NuclearNorm(Function):
    """The sum of the singular values of a matrix, whose entries form a group in C order."""

    rows: int
    cols: int

    name = "nuclear norm"
    tied = coercive = True

    def value(self, z: Array) -> Array:
        return np.linalg.svd(self._matrices(z), compute_uv=False).sum(axis=1)

    def prox(self, v: Array, step: Array) -> Array:
        """Shrink the singular values. The Gram matrix is faster than an SVD, but loses a factor of |v| / step."""
        shrink = _shrink_by_gram if (step[0] > 1e-4 * lengths(v)).all() else _shrink_by_svd
        matrices, threshold = self._matrices(v), step[0][:, None]
        shrunk = shrink(matrices, threshold) if self.rows <= self.cols else shrink(matrices.mT, threshold).mT
        return shrunk.reshape(v.shape[::-1]).T

    def _matrices(self, z: Array) -> Array:
        return np.ascontiguousarray(z.T).reshape(-1, self.rows, self.cols)


def _positive_part(values: Array, vectors: Array) -> Array:
    """The packed matrices made of those eigenpairs whose eigenvalue is positive."""
    factor = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    return pack(factor @ factor.mT)


def _shrink_by_svd(wide: Array, threshold: Array) -> Array:
    left, values, right = np.linalg.svd(wide, full_matrices=False)
    return left * np.maximum(values - threshold, 0.0)[:, None] @ right


def _shrink_by_gram(wide: Array, threshold: Array) -> Array:
    eigen, level = spectrum(wide @ wide.mT), threshold**2
    squares, left = eigen.pairs(int(eigen.count_below(level).min()), wide.shape[1])
    kept = 1 - np.sqrt(level / np.maximum(squares, level))
    return left * kept[:, None] @ (left.mT @ wide)
