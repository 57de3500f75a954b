"""A linear map known only by its product and its adjoint. The sizes of its rows come from random probes."""

import numpy as np

from cvxpd.linalg.arrays import Array, Matrix, largest
from cvxpd.linalg.operators.base import CALL_COST, Operator
from cvxpd.linalg.spectrum import Map
from cvxpd.runtime.caching import cached_property

#: The products behind one estimate. Its relative error is sqrt(2 / PROBES).
PROBES = 16
#: Estimates for equal rows scatter by chance between these multiples of their median. Within that range they are
#: averaged, since noisy scaling factors force shorter steps.
LOWEST_RATIO, HIGHEST_RATIO = 1 / 10, 5.0
#: What a product is taken to cost for each entry of its argument and its result, which is about an FFT's cost.
ENTRY_COST = 15.0


class Implicit(Operator):
    is_explicit = False
    is_transform = True

    def __init__(self, forward: Map, adjoint: Map, shape: tuple[int, int]) -> None:
        """Both functions return new arrays."""
        self._forward, self._adjoint, self.shape = forward, adjoint, shape
        self.entries, self.cost = shape[0] * shape[1], 10 * CALL_COST + ENTRY_COST * sum(shape)

    def apply(self, x: Array) -> Array:
        return self._forward(x)

    def row_squares(self, weights: Array) -> Array:
        """An estimate, except for orthogonal rows and equal weights."""
        if weights.max() <= HIGHEST_RATIO * weights.min():
            return weights.mean() * self._squared_row_norms
        return self._probed(np.sqrt(weights))

    def matrix(self) -> Matrix:
        raise TypeError("An implicit operator is never written out.")

    def equals(self, other: Operator) -> bool:
        return self is other

    def _transpose(self) -> Operator:
        transposed = Implicit(self._adjoint, self._forward, self.shape[::-1])
        transposed.T = self
        return transposed

    @cached_property
    def _squared_row_norms(self) -> Array:
        """The rows' squared norms. If the rows are orthogonal, KK' is the diagonal matrix of them."""
        first, second = np.random.default_rng(0).uniform(1, 2, (2, self.shape[0]))
        diagonal = self._forward(self._adjoint(first)) / first
        if largest(self._forward(self._adjoint(second)) / second - diagonal) > 1e-10 * largest(diagonal):
            return self._probed(1.0)
        return _floored(np.abs(diagonal))

    def _probed(self, roots: Array | float) -> Array:
        """The squared row norms of K diag(roots), estimated as the mean of (K (roots g))^2 for Gaussian g."""
        rng, (m, n) = np.random.default_rng(0), self.shape
        squares = sum((self._forward(roots * rng.standard_normal(n)) ** 2 for _ in range(PROBES)), np.zeros(m)) / PROBES
        if squares.any():
            median = np.median(squares[squares > 0])
            alike = (squares > LOWEST_RATIO * median) & (squares < HIGHEST_RATIO * median)
            squares[alike] = squares[alike].mean() if alike.any() else 0.0
        return _floored(squares)


def _floored(squares: Array) -> Array:
    """Raise positive squares to 1e-12 of the largest. Less may be noise, which scaling would amplify."""
    return np.where(squares > 0, np.maximum(squares, 1e-12 * squares.max()), 0.0)
