"""Eigenpairs from one end of the spectra of symmetric matrices, which have shape (groups, side, side)."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.packing import pack


class FullSpectrum:
    """Every eigenpair of every matrix, from one batched call."""

    def __init__(self, matrices: Array) -> None:
        self._values, self._vectors = np.linalg.eigh(matrices)

    def count_below(self, level: Array | float) -> Array:
        """For each matrix, the number of eigenvalues up to the level."""
        return (self._values <= level).sum(axis=1)

    def pairs(self, start: int, stop: int) -> tuple[Array, Array]:
        """The eigenvalues in these positions of the ascending order, and their eigenvectors as columns."""
        return self._values[:, start:stop], self._vectors[..., start:stop]


class LazySpectrum:
    """A single large matrix, which is made tridiagonal and then gives only the eigenpairs asked for."""

    def __init__(self, matrices: Array) -> None:
        self._side = matrices.shape[1]
        reduced, *self._bands, self._factors = _checked(lapack.dsytrd(matrices[0].T, lower=1, lwork=32 * self._side))
        self._reflectors = reduced[1:, :-1]

    def count_below(self, level: Array | float) -> Array:
        """Bisection in an interval (range 1) counts the eigenvalues there first, and an infinite tolerance ends it."""
        above = _checked(lapack.dstebz(*self._bands, 1, np.ravel(level)[0], np.inf, 0, 0, np.inf, "B"))[0]
        return np.array([self._side - above])

    def pairs(self, start: int, stop: int) -> tuple[Array, Array]:
        count = stop - start
        if not count:
            return np.zeros((1, 0)), np.zeros((1, self._side, 0))
        if 10 * count <= self._side:  # Bisection by position (range 2), then inverse iteration.
            _, values, *blocks = _checked(lapack.dstebz(*self._bands, 2, 0.0, 0.0, start + 1, stop, 0.0, "B"))
            values = values[:count]
            (vectors,) = _checked(lapack.dstein(*self._bands, values, *blocks))
        else:
            values, vectors = (part[..., start:stop] for part in _checked(lapack.dstevd(*self._bands)))
        vectors[1:], _ = _checked(
            lapack.dormqr("L", "N", self._reflectors, self._factors, vectors[1:], 64 * self._side)
        )
        return values[None], vectors[None]


def spectrum(matrices: Array) -> FullSpectrum | LazySpectrum:
    """Whichever of the two is faster for these matrices."""
    if not np.isfinite(matrices).all():
        raise np.linalg.LinAlgError("The matrix has an entry that is not finite")
    groups, side, _ = matrices.shape
    return LazySpectrum(matrices) if groups == 1 and side >= 32 else FullSpectrum(matrices)


def spectrum_cost(side: int) -> float:
    """About how many nanoseconds an eigendecomposition takes."""
    return 2000 + 70 * side**2 + 0.1 * side**3


def positive_part(values: Array, vectors: Array) -> Array:
    """The packed matrices made of those eigenpairs whose eigenvalue is positive."""
    factor = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    return pack(factor @ factor.mT)


def _checked(outputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """The outputs of a LAPACK routine without its status."""
    if outputs[-1]:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return outputs[:-1]
