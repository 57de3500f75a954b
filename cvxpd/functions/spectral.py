"""Log-det and the nuclear norm. Symmetric matrices come packed."""

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, Void, larger
from cython.cimports.cvxpd.core.scratch import borrow, give_back
from cython.cimports.cvxpd.core.vectors import clear, copy, dot, largest
from cython.cimports.cvxpd.functions.cone_scaling import LOG_SPREAD
from cython.cimports.cvxpd.functions.eigen import (
    Spectrum,
    SpectrumPointer,
    allocate,
    count_below,
    decompose,
    find_pairs,
    positive_part,
    release,
    tridiagonalise,
)
from cython.cimports.cvxpd.functions.roots import positive_root
from cython.cimports.cvxpd.linalg.matrix_products import gram_matrix, multiply
from cython.cimports.cvxpd.linalg.packing import pack_into, unpack_into
from cython.cimports.libc.limits import INT_MAX
from cython.cimports.libc.math import INFINITY, exp, isfinite, log, sqrt
from cython.cimports.scipy.linalg.cython_lapack import dgesdd, dpotrf, dpotri

from cvxpd.functions.base import CompiledFunction, Function
from cvxpd.functions.cones.psd import Congruent, PSDCone
from cvxpd.functions.eigen import spectrum_cost
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.packing import pack, triangle, unpack
from cvxpd.linalg.scaling_maps import ScalingMap


class NegLogDet(Congruent):
    """-log det Z."""

    name = "log-det"
    barrier = True

    def __init__(self, side: Size, floor: float = 1e-14) -> None:
        self.side = side
        #: The least ratio of two eigenvalues of the prox, which a tiny weight would otherwise leave singular.
        self.floor = floor

    @property
    def parameters(self) -> tuple[object, ...]:
        return self.side, self.floor

    @property
    def domain(self) -> Function:
        return PSDCone(self.side)

    def under(self, map: ScalingMap) -> Function:
        """Undoing a congruence scaling spreads the eigenvalues further, by up to its condition number."""
        return NegLogDet(self.side, self.floor * exp(2 * LOG_SPREAD))

    def unit_prox(self, spectrum: SpectrumPointer) -> cython.bint:
        side, values = self.side, spectrum.values
        if _is_zero(spectrum.matrix, side):  # A cold start.
            for i in range(side):
                spectrum.matrix[i * side + i] = 1.0
            return False
        decompose(spectrum)
        least = self.floor * positive_root(values[side - 1], 1.0)
        for k in range(side):
            values[k] = larger(positive_root(values[k], 1.0), least)
        positive_part(spectrum, 1.0, 0, side)
        return False

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        """Where rounding leaves no Cholesky factor, the eigenvalues decide."""
        spectrum = cython.declare(Spectrum)
        allocate(cython.address(spectrum), self.side)
        try:
            for g in range(groups):
                values[g] = _value_by_cholesky(z + g * size, self.side, spectrum.matrix)
                if values[g] == INFINITY and isfinite(largest(z + g * size, size)):
                    values[g] = _value_by_eigenvalues(z + g * size, cython.address(spectrum))
        finally:
            release(cython.address(spectrum))

    def value_and_gradient_into(
        self, z: Vector, values: Vector, gradient: Vector, size: Size, groups: Size, memory: Vector
    ) -> Void:
        """The value and -Z^-1 come from a Cholesky factor, at a fifth of the cost of the prox."""
        n: cython.int = cython.cast(cython.int, self.side)
        status: cython.int = 0
        matrix = borrow(self.side * self.side)
        for g in range(groups):
            values[g] = _value_by_cholesky(z + g * size, self.side, matrix)
            if values[g] == INFINITY:
                clear(gradient + g * size, size)
                continue
            dpotri("L", cython.address(n), matrix, cython.address(n), cython.address(status))
            pack_into(matrix, self.side, gradient + g * size)
            for k in range(g * size, (g + 1) * size):
                gradient[k] = -gradient[k]
        give_back(matrix)

    def curvature(self, z: Array) -> Array:
        """The Hessian's diagonal as it would be for a diagonal Z: 1 / (Z_ii Z_jj)."""
        squares, diagonal = np.empty(z.shape), triangle(self.side).positions.diagonal()
        squares[diagonal] = z[diagonal] ** -2
        return self.tie(squares)

    def inverse_hessian(self, z: Array, v: Array) -> Array:
        """Z V Z, in single precision, which takes half the time."""
        size_of_z, size_of_v = np.abs(z).max(axis=0) + 1e-300, np.abs(v).max(axis=0) + 1e-300
        Z, V = unpack(z / size_of_z).astype(np.float32), unpack(v / size_of_v).astype(np.float32)
        return pack((Z @ V @ Z).astype(np.float64)) * (size_of_z**2 * size_of_v)

    def balance(self, cost: Array) -> Array:
        """The minimiser of -log det Z + <cost, Z> over diagonal matrices."""
        z, diagonal = np.zeros(cost.shape), triangle(self.side).positions.diagonal()
        z[diagonal] = 1 / np.where(cost[diagonal] > 0, cost[diagonal], 1.0)
        return z


class NuclearNorm(CompiledFunction):
    """The sum of the singular values of a matrix, whose entries form a group in C order."""

    name = "nuclear norm"
    tied = coercive = True

    def __init__(self, rows: Size, cols: Size) -> None:
        self.rows, self.cols = rows, cols

    @property
    def parameters(self) -> tuple[object, ...]:
        return self.rows, self.cols

    def cost(self, size: int, groups: int) -> float:
        return groups * (spectrum_cost(min(self.rows, self.cols)) + 0.1 * size * min(self.rows, self.cols))

    def memory_size(self, size: Size, groups: Size) -> Size:
        if size != self.rows * self.cols:
            raise ValueError(f"A {self.rows} by {self.cols} matrix cannot have {size} entries.")
        if _svd_work_size(self.rows, self.cols, True) > INT_MAX or size > INT_MAX:
            raise ValueError(f"A {self.rows} by {self.cols} matrix is too large for LAPACK's singular values.")
        return min(self.rows, self.cols)

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            values[g] = largest(z + g * size, size)
            if isfinite(values[g]):
                _svd(z + g * size, self.rows, self.cols, memory, cython.NULL, cython.NULL)
                values[g] = 0.0
                for k in range(min(self.rows, self.cols)):
                    values[g] += memory[k]

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        """Shrink the singular values. The Gram matrix is faster than an SVD, but loses a factor of |v| / step."""
        spectrum = cython.declare(Spectrum)
        allocate(cython.address(spectrum), min(self.rows, self.cols))
        try:
            for g in range(groups):
                matrix, threshold = v + g * size, step[g * size]
                if threshold > 1e-4 * sqrt(dot(matrix, matrix, size)):
                    self._shrink_by_gram(matrix, threshold, z + g * size, cython.address(spectrum))
                else:
                    self._shrink_by_svd(matrix, threshold, z + g * size, memory)
        finally:
            release(cython.address(spectrum))

    def _shrink_by_gram(self, v: Vector, threshold: float, z: Vector, spectrum: SpectrumPointer) -> Void:
        """U diag(1 - threshold / singular values) U'V, where U holds eigenvectors of VV'. A tall V is transposed."""
        tall: cython.bint = self.rows > self.cols
        side, length, level = spectrum.side, max(self.rows, self.cols), threshold * threshold
        gram_matrix(v, tall, spectrum.matrix, self.rows, self.cols)
        tridiagonalise(spectrum)
        start = count_below(spectrum, level)
        if start == side:
            clear(z, side * length)
            return 0
        find_pairs(spectrum, start, side)
        rank, vectors = side - start, spectrum.vectors + start * side
        images = borrow(rank * length)
        multiply(vectors, False, v, tall, images, rank, side, length)
        for k in range(rank):
            kept = 1 - sqrt(level / larger(spectrum.values[start + k], level))
            for j in range(k * side, (k + 1) * side):
                vectors[j] *= kept
        multiply(images if tall else vectors, True, vectors if tall else images, False, z, self.rows, rank, self.cols)
        give_back(images)

    def _shrink_by_svd(self, v: Vector, threshold: float, z: Vector, values: Vector) -> Void:
        side, size = min(self.rows, self.cols), self.rows * self.cols
        if not isfinite(largest(v, size)):
            with cython.gil:
                raise np.linalg.LinAlgError("The matrix has an entry that is not finite")
        left = borrow((self.rows + self.cols) * side)
        right = left + self.rows * side
        try:
            _svd(v, self.rows, self.cols, values, left, right)
            for k in range(side):
                for j in range(k * self.cols, (k + 1) * self.cols):
                    right[j] *= larger(values[k] - threshold, 0.0)
            multiply(left, False, right, False, z, self.rows, side, self.cols)
        finally:
            give_back(left)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _is_zero(matrix: Vector, side: Size) -> cython.bint:
    """Whether the upper triangle is."""
    i: Size = 0
    while i < side and largest(matrix + i * side + i, side - i) == 0:
        i += 1
    return i == side


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _value_by_cholesky(z: Vector, side: Size, factor: Vector) -> float:
    """-log det Z, and the Cholesky factor as an upper triangle. It is infinite if there is no such factor."""
    n: cython.int = cython.cast(cython.int, side)
    status: cython.int = 0
    unpack_into(z, side, factor)
    dpotrf("L", cython.address(n), factor, cython.address(n), cython.address(status))
    if status:
        return INFINITY
    total = 0.0
    for i in range(side):
        total += log(factor[i * side + i])
    return -2 * total


@cython.cfunc
@cython.nogil
def _value_by_eigenvalues(z: Vector, spectrum: SpectrumPointer) -> float:
    unpack_into(z, spectrum.side, spectrum.matrix)
    tridiagonalise(spectrum)
    if count_below(spectrum, 0.0):
        return INFINITY
    find_pairs(spectrum, 0, spectrum.side)
    total = 0.0
    for k in range(spectrum.side):
        total += log(larger(spectrum.values[k], 0.0))
    return -total


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _svd_work_size(rows: Size, cols: Size, with_vectors: cython.bint) -> Size:
    """What dgesdd needs, and room for its blocks."""
    side = min(rows, cols)
    return (4 * side * side if with_vectors else 0) + 10 * side + 32 * min(rows + cols, 4 * side) + rows + cols


@cython.cfunc
@cython.nogil
def _svd(matrix: Vector, rows: Size, cols: Size, values: Vector, left: Vector, right: Vector) -> Void:
    """A finite matrix as left @ diag(values) @ right, or only the values if the other two are null."""
    with_vectors: cython.bint = left != cython.NULL
    size, side = rows * cols, min(rows, cols)
    work_size = _svd_work_size(rows, cols, with_vectors)
    given = borrow(size + work_size + 4 * side)
    copy(matrix, given, size)
    work, integers = given + size, cython.cast(cython.p_int, given + size + work_size)

    # LAPACK takes each number by its address. It reads by columns, and so factors the transpose.
    numbers = cython.declare(cython.int[5])
    m, n, k, length, status = numbers + 0, numbers + 1, numbers + 2, numbers + 3, numbers + 4
    m[0], n[0], k[0], length[0] = cols, rows, side, work_size
    job: cython.p_char = "S" if with_vectors else "N"
    dgesdd(job, m, n, given, m, values, right, m, left, k, work, length, integers, status)
    give_back(given)
    if status[0]:
        with cython.gil:
            raise np.linalg.LinAlgError("SVD did not converge")
