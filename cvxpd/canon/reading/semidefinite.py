"""Checking that the matrix of a quad_form is semidefinite, which the user may only have declared, as by `psd_wrap`.

The proof is Gershgorin's theorem or a factorisation. Where that would take too long, Lanczos steps search for negative
curvature instead.
"""

from contextlib import suppress
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.quad_form import decomp_quad

from cvxpd.linalg.arrays import Array, Matrix, copy_lower
from cvxpd.linalg.kkt.cholesky import factor_in_place
from cvxpd.linalg.ldl.analysis import analyse
from cvxpd.linalg.spectrum import ritz_range
from cvxpd.runtime.caching import cached_property

#: A matrix passes if it is semidefinite with each diagonal entry d raised by ROUNDING sqrt(side) d + FLOOR max(d).
#: That allows for data in single precision.
ROUNDING, FLOOR = 1e-6, 1e-10
#: Up to this many operations, dense or sparse, a factorisation costs about as much as the searches that it replaces.
DENSE_FLOPS, SPARSE_FLOPS = 2e10, 1e8
#: The most entries for which a sparse matrix is ordered to find that number.
ORDERED_ENTRIES = 250_000
LANCZOS_STEPS = 30
#: On a unit diagonal, an eigenvalue below the first times the side is a rounded zero. Its root would be large enough to
#: bound a direction that the matrix leaves free. A Cholesky pivot below the second may hide one.
SINGULAR, LEAST_PIVOT = 1e-14, 1e-8


class Proofs:
    """Remembers the matrices that have been proved semidefinite, for as long as they live."""

    @cached_property
    def _proved(self) -> WeakValueDictionary[tuple[int, float], Matrix]:
        return WeakValueDictionary()

    def prove(self, given: Matrix, sign: float, matrix: Matrix, at_any_cost: bool) -> bool:
        """`matrix` is the symmetric part of sign * given."""
        if proved := (id(given), sign) in self._proved or prove_semidefinite(matrix, at_any_cost):
            self._proved[id(given), sign] = given
        return proved


def is_diagonal(matrix: Matrix) -> bool:
    if sp.issparse(matrix):
        return bool(matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()))
    return not matrix[0, 1:].any() and np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def symmetric_part(matrix: Matrix) -> Matrix:
    """(M + M') / 2, or without a copy M itself, if Mv = M'v for a test vector v."""
    probe = np.cos(np.arange(matrix.shape[0]) ** 2)
    left, right = matrix @ probe, matrix.T @ probe
    return matrix if np.abs(left - right).max() <= 1e-13 * np.abs(left).max() else (matrix + matrix.T) / 2


def root(matrix: Matrix) -> Matrix:
    """R with R'R = matrix."""
    if sp.issparse(matrix):
        scale, factor, _ = decomp_quad(sp.csc_array(matrix))
        return sp.csr_array(np.sqrt(scale) * factor.T)
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(matrix).T
        if (factor.diagonal() ** 2 > LEAST_PIVOT * matrix.diagonal()).all():
            return factor
    lengths = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(lengths, lengths))
    kept = values > SINGULAR * values.size
    return (vectors[:, kept] * np.sqrt(values[kept])).T * lengths


def prove_semidefinite(matrix: Matrix, at_any_cost: bool) -> bool:
    """Raises if the symmetric matrix shows negative curvature. False if it was only searched, for want of time."""
    side, diagonal = matrix.shape[0], _raised_diagonal(matrix)
    _require((diagonal >= 0).all())
    if is_diagonal(matrix):
        return True
    if sp.issparse(matrix):
        if (abs(matrix).sum(axis=1) - np.abs(matrix.diagonal()) <= diagonal).all():  # Gershgorin's discs.
            return True
        _require(diagonal.all())
        upper = sp.csc_array(sp.triu(matrix, 1) + sp.diags_array(diagonal))
        if at_any_cost or analyse(upper, thorough=upper.nnz <= ORDERED_ENTRIES).operations <= SPARSE_FLOPS:
            _require(_has_positive_pivots(upper))
            return True
    elif at_any_cost or side**3 / 3 <= DENSE_FLOPS:
        raised = np.empty(matrix.shape, order="F")
        copy_lower(matrix.T if matrix.flags.c_contiguous else matrix, raised)
        np.fill_diagonal(raised, diagonal)
        _require(factor_in_place(raised))
        return True
    search_for_negative_curvature(matrix, np.random.default_rng(0).standard_normal(side) / np.sqrt(diagonal))
    return False


def search_for_negative_curvature(matrix: Matrix, start: Array) -> None:
    """Lanczos steps from `start`, on the matrix scaled to a unit diagonal. Raises if a Ritz value is negative."""
    diagonal = _raised_diagonal(matrix)
    _require(diagonal.all())
    lengths, rise = np.sqrt(diagonal), 1 - matrix.diagonal() / diagonal
    start = start * lengths / (np.abs(start * lengths).max() or 1.0)
    _require(ritz_range(lambda v: matrix @ (v / lengths) / lengths + rise * v, start, LANCZOS_STEPS)[0] >= 0)


def _raised_diagonal(matrix: Matrix) -> Array:
    diagonal = matrix.diagonal()
    return diagonal * (1 + ROUNDING * np.sqrt(diagonal.size)) + FLOOR * np.abs(diagonal).max()


def _has_positive_pivots(upper: Matrix) -> bool:
    import qdldl

    try:
        return bool((qdldl.Solver(sp.csc_matrix(upper), upper=True).factors()[1] > 0).all())
    except (RuntimeError, ValueError):  # A pivot of zero.
        return False


def _require(semidefinite: bool | np.bool_) -> None:
    if not semidefinite:
        raise ValueError(
            "The matrix of a quad_form is declared semidefinite, as by psd_wrap, nsd_wrap or assume_PSD, but has an "
            "eigenvalue of the wrong sign, so the problem is not convex. If that is noise, set it to zero."
        )
