"""Log-det and the nuclear norm. Symmetric matrices come packed."""

from dataclasses import dataclass
from math import exp

import numpy as np
from scipy.linalg import lapack

from cvxpd.functions.array_scaling import LOG_SPREAD
from cvxpd.functions.base import Function
from cvxpd.functions.cones.psd import Congruent, PSDCone
from cvxpd.functions.eigen import positive_part, spectrum, spectrum_cost
from cvxpd.functions.norms import lengths
from cvxpd.functions.roots import positive_root
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.packing import pack, triangle, unpack
from cvxpd.linalg.scaling_maps import ScalingMap


@dataclass(frozen=True)
class NegLogDet(Congruent):
    """-log det Z."""

    #: The least ratio of two eigenvalues of the prox, which a tiny weight would otherwise round to a singular matrix.
    floor: float = 1e-14

    name = "log-det"
    barrier = True

    @property
    def domain(self) -> Function:
        return PSDCone(self.side)

    def value(self, z: Array) -> Array:
        try:
            return -2 * np.log(np.linalg.cholesky(unpack(z)).diagonal(axis1=1, axis2=2)).sum(axis=1)
        except np.linalg.LinAlgError:
            return -np.log(np.maximum(np.linalg.eigvalsh(unpack(z)), 0.0)).sum(axis=1)

    def _prox(self, v: Array, unit: Array) -> Array:
        if not v.any():
            return unit * self.balance(v)
        values, vectors = np.linalg.eigh(unpack(v / unit))
        values = positive_root(values, 1.0)
        return unit * positive_part(np.maximum(values, self.floor * values[:, -1:]), vectors)

    def under(self, map: ScalingMap) -> Function:
        """Undoing a congruence scaling spreads the eigenvalues further, by up to its condition number."""
        return NegLogDet(self.side, self.floor * exp(2 * LOG_SPREAD))

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """The value and -Z^-1 come from a Cholesky factor, at a fifth of the cost of the prox."""
        try:
            roots, inverses = _inverted(unpack(z))
        except np.linalg.LinAlgError:
            return np.full(z.shape[1], np.inf), np.zeros(z.shape)
        return -2 * np.log(roots).sum(axis=1), -pack(inverses)

    def curvature(self, z: Array) -> Array:
        """The Hessian's diagonal as it would be for a diagonal Z: 1 / (Z_ii Z_jj)."""
        return self._geometric_means(z[triangle(self.side).positions.diagonal()] ** -2)

    def inverse_hessian(self, z: Array, v: Array) -> Array:
        """Z V Z, in single precision, which takes half the time."""
        size_of_z, size_of_v = (np.abs(matrices).max(axis=0) + 1e-300 for matrices in (z, v))
        Z, V = unpack(z / size_of_z).astype(np.float32), unpack(v / size_of_v).astype(np.float32)
        return pack((Z @ V @ Z).astype(float)) * (size_of_z**2 * size_of_v)

    def balance(self, cost: Array) -> Array:
        """The minimiser of -log det Z + <cost, Z> over diagonal matrices."""
        z, diagonal = np.zeros(cost.shape), triangle(self.side).positions.diagonal()
        z[diagonal] = 1 / np.where(cost[diagonal] > 0, cost[diagonal], 1.0)
        return z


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

    def cost(self, size: int, groups: int) -> float:
        return groups * (spectrum_cost(min(self.rows, self.cols)) + 0.1 * size * min(self.rows, self.cols))

    def _matrices(self, z: Array) -> Array:
        return np.ascontiguousarray(z.T).reshape(-1, self.rows, self.cols)


def _inverted(matrices: Array) -> tuple[Array, Array]:
    """The diagonals of the Cholesky factors, and the upper triangles of the inverses. It may overwrite the matrices."""
    if len(matrices) > 1:
        return np.linalg.cholesky(matrices).diagonal(axis1=1, axis2=2), np.linalg.inv(matrices)
    factor, failure = lapack.dpotrf(matrices[0].T, lower=True, clean=False, overwrite_a=True)
    if failure:
        raise np.linalg.LinAlgError("The matrix is not positive definite")
    return factor.diagonal().copy()[None], lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T[None]


def _shrink_by_svd(wide: Array, threshold: Array) -> Array:
    left, values, right = np.linalg.svd(wide, full_matrices=False)
    return left * np.maximum(values - threshold, 0.0)[:, None] @ right


def _shrink_by_gram(wide: Array, threshold: Array) -> Array:
    eigen, level = spectrum(wide @ wide.mT), threshold**2
    squares, left = eigen.pairs(int(eigen.count_below(level).min()), wide.shape[1])
    kept = 1 - np.sqrt(level / np.maximum(squares, level))
    return left * kept[:, None] @ (left.mT @ wide)
