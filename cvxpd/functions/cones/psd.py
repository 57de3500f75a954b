"""The cone of positive semidefinite matrices, and its scaling by congruences. Symmetric matrices come packed."""

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void, larger
from cython.cimports.cvxpd.core.vectors import clear, dot, largest
from cython.cimports.cvxpd.functions.cone_scaling import FADE, faded, imbalance
from cython.cimports.cvxpd.functions.eigen import (
    Spectrum,
    SpectrumPointer,
    allocate,
    count_below,
    decompose,
    find_pairs,
    negative_reach,
    positive_part,
    release,
    tridiagonalise,
)
from cython.cimports.cvxpd.linalg.matrix_products import gram_matrix, multiply
from cython.cimports.cvxpd.linalg.packing import diagonal_position, packed_size, packing_factor, unpack_into
from cython.cimports.libc.math import NAN, exp, isfinite, log, sqrt

from cvxpd.functions.base import CompiledFunction
from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.functions.eigen import spectrum_cost
from cvxpd.linalg.congruence import Congruences


class Congruent(CompiledFunction):
    """A function of a symmetric matrix Z that changes by at most a constant when Z becomes D Z D, for diagonal D.

    That change of variables turns steps of the form s_i s_j into unit steps, so all such steps are accepted.
    """

    tied = True
    finite = False

    def __init__(self, side: Size) -> None:
        self.side = side

    @property
    def parameters(self) -> tuple[object, ...]:
        return (self.side,)

    def cost(self, size: int, groups: int) -> float:
        return groups * spectrum_cost(self.side)

    def cone_scaling(self, size: int, groups: int) -> ConeScaling:
        return CongruenceScaling(self.side, groups)

    def memory_size(self, size: Size, groups: Size) -> Size:
        if size != packed_size(self.side):
            raise ValueError(f"A packed matrix of side {self.side} cannot have {size} entries.")
        return 2 * self.side

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        spectrum = cython.declare(Spectrum)
        allocate(cython.address(spectrum), self.side)
        try:
            for g in range(groups):
                self._prox_of_group(v + g * size, step + g * size, z + g * size, memory, cython.address(spectrum))
        finally:
            release(cython.address(spectrum))

    def _prox_of_group(self, v: Vector, step: Vector, z: Vector, memory: Vector, spectrum: SpectrumPointer) -> Void:
        """D times the prox with unit steps at D^-1 V D^-1, times D. Entry (i, i) has the step D_ii^4."""
        side, D, inverse = self.side, memory, memory + self.side
        for i in range(side):
            D[i] = sqrt(sqrt(step[diagonal_position(i, side)]))
            inverse[i] = 1 / D[i]
        for i in range(side):
            row, first = spectrum.matrix + i * side, diagonal_position(i, side) - i
            row[i] = v[first + i] * (inverse[i] * inverse[i])
            for j in range(i + 1, side):
                row[j] = v[first + j] * (inverse[i] * sqrt(0.5) * inverse[j])
        is_change = self.unit_prox(spectrum)
        for i in range(side):
            row, first = spectrum.matrix + i * side, diagonal_position(i, side) - i
            for j in range(i, side):
                z[first + j] = row[j] * (D[i] * D[j] * packing_factor(i, j)) + (v[first + j] if is_change else 0.0)

    def unit_prox(self, spectrum: SpectrumPointer) -> cython.bint:
        """Replace the spectrum's matrix by its prox with unit steps, or by the change to that and return True."""
        raise NotImplementedError

    def pool_in_place(self, sizes: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        """The geometric means of the means of an entry's row and column."""
        side, means = self.side, memory
        for g in range(groups):
            clear(means, side)
            for i in range(side):
                row = sizes + g * size + diagonal_position(i, side) - i
                total = row[i]
                for j in range(i + 1, side):
                    total += row[j]
                    means[j] += row[j]
                means[i] = (means[i] + total) / side
            _geometric_means(means, side, sizes + g * size)

    def tie_in_place(self, weights: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for g in range(groups):
            for i in range(self.side):
                memory[i] = weights[g * size + diagonal_position(i, self.side)]
            _geometric_means(memory, self.side, weights + g * size)


class PSDCone(Congruent):
    """Z is positive semidefinite."""

    name = "semidefinite cone"
    is_set = is_cone = True

    def unit_prox(self, spectrum: SpectrumPointer) -> cython.bint:
        """Build the positive part of the spectrum or remove the negative part, whichever has fewer eigenvalues."""
        tridiagonalise(spectrum)
        negative = count_below(spectrum, 0.0)
        removes: cython.bint = negative < self.side - negative
        start, stop = 0 if removes else negative, negative if removes else self.side
        find_pairs(spectrum, start, stop)
        positive_part(spectrum, -1.0 if removes else 1.0, start, stop)
        return removes

    def value_into(self, z: Vector, values: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        clear(values, groups)

    def excess_into(self, z: Vector, excesses: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        spectrum = cython.declare(Spectrum)
        allocate(cython.address(spectrum), self.side)
        try:
            for g in range(groups):
                excesses[g] = _excess(z + g * size, cython.address(spectrum))
        finally:
            release(cython.address(spectrum))


class CongruenceScaling(ConeScaling):
    """S is Z -> R'ZR, which maps the cone onto itself and changes log det by a constant."""

    def __init__(self, side: Size, groups: Size) -> None:
        self._congruences = Congruences(side, groups)
        ConeScaling.__init__(self, packed_size(side), groups, self._congruences)

    def update(self, u: Vector, y: Vector, noise: float, pace: float) -> Void:
        spectrum = cython.declare(Spectrum)
        allocate(cython.address(spectrum), self._congruences.side)
        try:
            for g in range(self.groups):
                self._update_group(g, u + g * self.size, y + g * self.size, noise, pace, cython.address(spectrum))
        finally:
            release(cython.address(spectrum))

    def _update_group(
        self, group: Size, u: Vector, y: Vector, noise: float, pace: float, spectrum: SpectrumPointer
    ) -> Void:
        """A point and its normal share their eigenvectors V, so the update is R <- R V diag(sqrt(factors))."""
        size, side, fade = self.size, spectrum.side, FADE**pace
        matrix, values, vectors, work = spectrum.matrix, spectrum.values, spectrum.vectors, spectrum.work
        root, dual = self._congruences.roots + group * side * side, self._congruences.duals + group * side * side
        for k in range(size):
            work[k] = u[k] + y[k]
        unpack_into(work, side, matrix)
        decompose(spectrum)

        # The eigenvectors are rows, so these are the products V'U and (RV)'.
        unpack_into(u, side, matrix)
        multiply(vectors, False, matrix, False, work, side, side, side)
        for k in range(side):
            of_u = larger(dot(work + k * side, vectors + k * side, side), 0.0)
            factor = imbalance(of_u, larger(of_u - values[k], 0.0), noise) ** (pace / 4)
            for j in range(k * side, (k + 1) * side):
                vectors[j] *= factor
        multiply(vectors, False, root, True, work, side, side, side)

        # Only RR' matters to the metric. Its eigenvalues are faded and limited, and give the new R and R^-T.
        gram_matrix(work, True, matrix, side, side)
        decompose(spectrum)
        for k in range(side):
            values[k] = exp(faded(log(larger(values[k], 1e-30)), 0.0, 0.0, fade) / 2)
        for i in range(side):
            for k in range(side):
                entry = vectors[k * side + i]
                root[i * side + k], dual[i * side + k] = entry * values[k], entry / values[k]


@cython.cfunc
@cython.nogil
def _excess(z: Vector, spectrum: SpectrumPointer) -> float:
    """How far the lowest eigenvalue is below zero, relative to the largest entry if that is above one."""
    unpack_into(z, spectrum.side, spectrum.matrix)
    largest_entry = largest(spectrum.matrix, spectrum.side * spectrum.side)
    if not isfinite(largest_entry):
        return NAN
    tridiagonalise(spectrum)
    return negative_reach(spectrum) / larger(largest_entry, 1.0)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _geometric_means(diagonal: Vector, side: Size, packed: Vector) -> cython.void:
    """Set the packed entry (i, j) to sqrt(d_i d_j). It overwrites the diagonal d."""
    for i in range(side):
        diagonal[i] = sqrt(diagonal[i])
    for i in range(side):
        row = packed + diagonal_position(i, side) - i
        for j in range(i, side):
            row[j] = diagonal[i] * diagonal[j]
