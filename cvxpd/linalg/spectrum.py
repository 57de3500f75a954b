"""Extreme eigenvalues from products alone, and the Chebyshev polynomial that clusters a spectrum."""

from collections.abc import Callable
from math import acosh, ceil, cosh, sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal

from cvxpd.linalg.arrays import Array
from cvxpd.linalg.entrywise import minus_multiples
from cvxpd.runtime.caching import cached_property

Map = Callable[[Array], Array]
#: On vectors longer than LONG, a Lanczos step costs more than a test for convergence. Tests start after FEWEST_STEPS.
LONG, FEWEST_STEPS = 5000, 5


def ritz_range(apply: Map, start: Array, steps: int, enough: float = 0.0) -> tuple[float, float]:
    """The least Ritz value of a symmetric map after some Lanczos steps, and the largest plus its error bound.

    It ends early once that bound is below `enough` times the value, which happens only for an isolated eigenvalue.
    """
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    previous, vector = np.zeros_like(start), start
    size = float(np.linalg.norm(start))
    for done in range(1, steps + 1):
        if not size > 1e-8 * max(diagonal, default=0.0):
            break
        vector = vector / size
        image = apply(vector)
        diagonal.append(float(vector @ image))
        previous, vector = vector, minus_multiples(image, diagonal[-1], vector, size, previous)
        size = float(np.linalg.norm(vector))
        off_diagonal.append(size)
        if enough and done >= FEWEST_STEPS and done % 2:
            _, most, error = _extremes(diagonal, off_diagonal)
            if error < enough * most:
                break
    least, most, error = _extremes(diagonal, off_diagonal)
    return least, most + error


def _extremes(diagonal: list[float], off_diagonal: list[float]) -> tuple[float, float, float]:
    """The extreme eigenvalues of the Lanczos tridiagonal matrix, and the residual norm of the largest Ritz pair."""
    if not diagonal or not np.isfinite(diagonal + off_diagonal).all():
        return 0.0, 0.0, 0.0
    values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal[:-1]))
    return float(values[0]), float(values[-1]), float(abs(off_diagonal[-1] * vectors[-1, -1]))


def largest_eigenvalue(apply: Map, size: int, steps: int = 20) -> float:
    """A slight overestimate of the norm of a positive semidefinite map."""
    start = np.random.default_rng(0).standard_normal(size)
    return 1.01 * ritz_range(apply, start, steps, enough=0.005 if size > LONG else 0.0)[1]


class Chebyshev:
    """P_K(c2 L) = I - T_K(c1 (I - c2 L)) / T_K(c1), for an L whose non-zero eigenvalues lie in [low, high].

    It has the kernel of L, and its other eigenvalues lie within 1 / T_K(c1) of one. Eigenvalues below `low` only
    map to something smaller, so `low` may be a guess, but `high` must be a bound.
    """

    def __init__(self, low: float, high: float, degree: int) -> None:
        self.low = low
        self.high = high
        self.degree = degree

    @classmethod
    def fitted(cls, low: float, high: float, degree: int | None = None) -> "Chebyshev":
        """The default degree, 1 / sqrt(eigengap), gives a condition number below 3."""
        if low >= (1 - 1e-9) * high:  # All are equal, as on a complete graph, and there is nothing to cluster.
            return cls(0.999 * high, high, 1)
        return cls(low, high, degree or ceil(sqrt(high / low)))

    @property
    def c1(self) -> float:
        return (self.high + self.low) / (self.high - self.low)

    @property
    def norm(self) -> float:
        """A bound on the largest eigenvalue of P_K(c2 L)."""
        return 1 + 1 / cosh(min(self.degree * acosh(self.c1), 700))

    @property
    def centre(self) -> float:
        return (self.high + self.low) / 2

    @cached_property
    def steps(self) -> list[tuple[float, float]]:
        """The momentum and the step size of each of the K - 1 steps of `solve`."""
        steps, ratio = [], 1 / self.c1
        for _ in range(self.degree - 1):
            previous, ratio = ratio, 1 / (2 * self.c1 - ratio)
            steps.append((ratio * previous, 2 * ratio * self.c1 / self.centre))
        return steps

    def solve(self, laplacian: Map, image: Array) -> Array:
        """P_K(c2 L) x from image = L x, with K - 1 further products.

        This is the three-term recurrence of T_K, rearranged as Chebyshev iteration on L w = image. In that shape
        nothing overflows, and the part of x in the kernel never enters, so it cannot drown the rest in rounding.
        """
        total = move = image / self.centre
        for momentum, step in self.steps:
            image = image - laplacian(move)
            move = momentum * move + step * image
            total = total + move
        return total
