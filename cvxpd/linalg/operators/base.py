"""Linear operators that keep the structure they were given: dense, sparse, Kronecker, convolution and product."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from math import prod
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from cvxpd.kernels.kernel import loops, ready
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators.compressed import Compressed
from cvxpd.linalg.operators.stencil import Stencil
from cvxpd.linalg.validation import check_structure
from cvxpd.runtime.caching import cached_property
from cvxpd.runtime.threads import LONG_CALL, threads_for

#: Costs are in nanoseconds on a current core. They are counted from operations and never read from
#: a clock, so that a solve takes the same path every time.
DENSE_COST, SPARSE_COST, CALL_COST = 0.2, 1.0, 3000.0
#: The cost of one floating-point operation in a product of matrices.
LEVEL3_COST = 0.025
#: Entries of a dense matrix that are worked on at a time, to stay in the cache and make no large copy.
CHUNK = 60_000
#: A sparse factor multiplies many vectors more quickly as an array, if that has fewer than so many times its entries.
DENSE_FACTOR = 16
#: The products behind a bound on the terms of a row, where the entries are not at hand. Fewer understate more rows.
SIGN_PROBES = 8


class Operator(ABC):
    """A matrix K, known by its product with a vector."""

    shape: tuple[int, int]
    #: The number of entries that `matrix` would hold.
    entries: int
    #: The cost of one product.
    cost: float
    #: Whether `matrix` is a NumPy array.
    is_dense: bool = False
    #: Whether `matrix` may be called at all.
    is_explicit: bool = True
    #: Whether a product may round each entry relative to the largest, as an FFT does, and not to its own terms.
    is_transform: bool = False
    #: The attributes that define the map.
    _data: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """K x, as a new array."""

    @abstractmethod
    def row_squares(self, weights: Array) -> Array:
        """For each row i, the sum over j of K_ij^2 weights_j."""

    def term_sizes(self, x: Array, rows: Array) -> Array:
        """For these rows, a lower bound on |K||x| that is near the 2-norm of the terms K_ij x_j.

        |K(sx)| is such a bound for any signs s, and its mean square over random signs is that norm squared.
        """
        signs = np.random.default_rng(0).integers(2, size=(SIGN_PROBES, x.size), dtype=np.int8) * 2 - 1
        return np.sqrt(sum(self.apply(sign * x)[rows] ** 2 for sign in signs) / SIGN_PROBES)

    @abstractmethod
    def matrix(self) -> Matrix:
        """K written out. It may share the operator's data, and must not be changed."""

    @abstractmethod
    def _transpose(self) -> "Operator": ...

    def equals(self, other: "Operator") -> bool:
        """Whether the two are the same kind of map with the same data."""
        if type(other) is not type(self) or other.shape != self.shape:
            return False
        return all(same(getattr(self, name), getattr(other, name)) for name in self._data)

    @cached_property
    def T(self) -> "Operator":
        return self._transpose()


class Dense(Operator):
    is_dense = True
    _data = ("array",)

    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape, self.entries = (array.shape[0], array.shape[1]), array.size
        self.cost = CALL_COST + DENSE_COST * array.size

    def apply(self, x: Array) -> Array:
        if self.cost <= LONG_CALL:
            return self.array @ x
        with threads_for(self.cost):
            return self.array @ x

    def row_squares(self, weights: Array) -> Array:
        array = self.array
        if array.flags.forc and array.size and weights.size == array.shape[1] and ready(_add_squares):
            _add_squares(array.ravel("K"), weights, array.flags.c_contiguous, squares := np.zeros(len(array)))
            return squares
        if array.flags.f_contiguous:
            return sum((weights[part] @ np.square(array.T[part]) for part in chunks(array.T)), np.zeros(len(array)))
        return np.concatenate([np.square(array[part]) @ weights for part in chunks(array)])

    def term_sizes(self, x: Array, rows: Array) -> Array:
        if 8 * rows.size < self.shape[0]:
            return np.sqrt(np.square(self.array[rows]) @ (x * x))
        return np.sqrt(self.row_squares(x * x)[rows])

    def matrix(self) -> Matrix:
        return self.array

    def _transpose(self) -> Operator:
        return Dense(self.array.T)


@loops()
def _add_squares(entries: Array, weights: Array, by_rows: int, squares: Array) -> None:
    if by_rows:
        for i in range(squares.size):
            row, total = entries[i * weights.size :], 0.0
            for j in range(weights.size):
                total += row[j] * row[j] * weights[j]
            squares[i] += total
    else:
        for j in range(weights.size):
            column, weight = entries[j * squares.size :], weights[j]
            for i in range(squares.size):
                squares[i] += column[i] * column[i] * weight


class Sparse(Operator):
    _data = ("array",)

    def __init__(self, array: Matrix) -> None:
        check_structure(array)  # Neither the kernels nor SciPy's products check an index.
        self.array = array
        self.shape, self.entries = array.shape, array.nnz
        self.cost = 2 * CALL_COST + SPARSE_COST * (self.entries + max(self.shape))
        self._products = 0

    @cached_property
    def _compressed(self) -> Compressed | None:
        return Compressed.of(self.array)

    @cached_property
    def _stencil(self) -> Stencil | None:
        return Stencil.found_in(self.array)

    def apply(self, x: Array) -> Array:
        self._products += 1  # Looking for a stencil costs about ten products, so it waits for as many.
        return ((self._products > 10 and self._stencil) or self._compressed or self.array) @ x

    @cached_property
    def _squares(self) -> Matrix:
        if self._compressed:
            return self._compressed.squared()
        return type(self.array)((self.array.data**2, self.array.indices, self.array.indptr), shape=self.shape)

    def row_squares(self, weights: Array) -> Array:
        return self._squares @ weights

    def term_sizes(self, x: Array, rows: Array) -> Array:
        return np.sqrt(self.row_squares(x * x)[rows])

    def row_counts(self) -> Array:
        array = self.array
        return np.diff(array.indptr) if array.format == "csr" else np.bincount(array.indices, None, self.shape[0])

    def matrix(self) -> Matrix:
        return self.array.tocsr()

    def _transpose(self) -> "Sparse":
        return _SparseTranspose(self)


class _SparseTranspose(Sparse):
    """The transpose of a `Sparse`. It shares that one's index arrays, and builds a SciPy matrix only if asked."""

    def __init__(self, original: Sparse) -> None:
        self.shape, self.entries, self.cost = original.shape[::-1], original.entries, original.cost
        self._original, self._products = original, 0

    @cached_property
    def array(self) -> Matrix:
        return self._original.array.T

    @cached_property
    def _compressed(self) -> Compressed | None:
        return self._original._compressed and self._original._compressed.transposed()

    @cached_property
    def _stencil(self) -> Stencil | None:
        return self._original._stencil and self._original._stencil.transposed()

    @cached_property
    def _squares(self) -> Matrix:
        squares = self._original._squares
        return squares.transposed() if self._compressed else squares.T

    def row_counts(self) -> Array:
        array = self._original.array
        return np.diff(array.indptr) if array.format == "csc" else np.bincount(array.indices, None, self.shape[0])

    def _transpose(self) -> Sparse:
        return self._original


class Kronecker(Operator):
    """A matrix applied to every column of an array in C order, or to every row if `to_rows`."""

    _data = ("factor", "to_rows")

    def __init__(self, factor: Matrix, copies: int, to_rows: bool) -> None:
        self.factor, self.copies, self.to_rows = factor, copies, to_rows
        self.shape = (factor.shape[0] * copies, factor.shape[1] * copies)
        self.entries = copies * (factor.nnz if sp.issparse(factor) else factor.size)
        self.cost = 2 * CALL_COST + self.entries * (0.5 if sp.issparse(factor) else 0.06) + sum(self.shape)

    def fold(self, x: Array) -> Array:
        """A view of `x` with one column for each copy of the factor."""
        return x.reshape(self.copies, -1).T if self.to_rows else x.reshape(-1, self.copies)

    def unfold(self, columns: Array) -> Array:
        return (columns.T if self.to_rows else columns).ravel()

    def share(self, values: Array) -> None:
        """Replace each copy's values by their mean over the copies, in place."""
        columns = self.fold(values)
        columns[:] = columns.mean(axis=1, keepdims=True)

    def apply(self, x: Array) -> Array:
        if self.to_rows and isinstance(self._quickest, np.ndarray):
            return (self.fold(x).T @ self._quickest.T).ravel()
        return self.unfold(self._quickest @ self.fold(x))

    @cached_property
    def _quickest(self) -> Matrix:
        small = sp.issparse(self.factor) and prod(self.factor.shape) < DENSE_FACTOR * self.factor.nnz
        return self.factor.toarray() if small else self.factor

    def row_squares(self, weights: Array) -> Array:
        return self.unfold(self.factor**2 @ self.fold(weights))

    def term_sizes(self, x: Array, rows: Array) -> Array:
        return np.sqrt(self.row_squares(x * x)[rows])

    def matrix(self) -> Matrix:
        factors = sp.csr_array(self.factor), sp.eye_array(self.copies)
        return sp.kron(*(factors[::-1] if self.to_rows else factors), format="csr")

    def _transpose(self) -> Operator:
        return Kronecker(self.factor.T, self.copies, self.to_rows)


class Convolution(Operator):
    """Full convolution with a kernel by FFT, or its adjoint, which is correlation where the kernel fits."""

    is_transform = True
    _data = ("kernel",)

    def __init__(self, kernel: Array, length: int, adjoint: bool = False) -> None:
        from scipy.fft import next_fast_len

        self.kernel, self.length, self.adjoint = kernel, length, adjoint
        full = length + kernel.size - 1
        self.shape = (length, full) if adjoint else (full, length)
        self.entries = length * kernel.size
        self._padded = next_fast_len(full, real=True)
        self._spectrum = self._spectrum_of(kernel)
        self.cost = 8 * CALL_COST + 25 * self._padded

    def _spectrum_of(self, kernel: Array) -> Array:
        spectrum = np.fft.rfft(kernel, self._padded)
        return spectrum.conj() if self.adjoint else spectrum

    def _filter(self, spectrum: Array, x: Array) -> Array:
        return np.fft.irfft(spectrum * np.fft.rfft(x, self._padded), self._padded)[: self.shape[0]]

    def apply(self, x: Array) -> Array:
        return self._filter(self._spectrum, x)

    def row_squares(self, weights: Array) -> Array:
        squares = self._filter(self._spectrum_of(self.kernel**2), weights)
        return np.maximum(squares, 1e-12 * squares.max())  # Smaller values are the FFT's rounding noise.

    def matrix(self) -> Matrix:
        taps = np.flatnonzero(self.kernel)
        diagonals = np.repeat(self.kernel[taps, None], self.length, axis=1)
        full = sp.dia_array((diagonals, -taps), shape=(max(self.shape), self.length))
        return (full.T if self.adjoint else full).tocsr()

    def _transpose(self) -> Operator:
        return Convolution(self.kernel, self.length, not self.adjoint)


class Product(Operator):
    """Factors that are cheaper to apply one after another than to multiply out."""

    _data = ("factors",)

    def __init__(self, *factors: Operator) -> None:
        self.factors = factors
        self.shape = (factors[0].shape[0], factors[-1].shape[1])
        self.is_dense = any(factor.is_dense for factor in factors)
        self.is_explicit = all(factor.is_explicit for factor in factors)
        self.is_transform = any(factor.is_transform for factor in factors)
        per_row = prod(factor.entries / max(factor.shape[0], 1) for factor in factors)
        self.entries = int(self.shape[0] * (self.shape[1] if self.is_dense else min(per_row, self.shape[1])))
        self.cost = sum(factor.cost for factor in factors)

    def apply(self, x: Array) -> Array:
        return reduce(lambda x, factor: factor.apply(x), reversed(self.factors), x)

    def row_squares(self, weights: Array) -> Array:
        """An estimate that leaves out the cross terms, which are zero on average for random signs."""
        return reduce(lambda weights, factor: factor.row_squares(weights), reversed(self.factors), weights)

    def matrix(self) -> Matrix:
        return reduce(lambda right, factor: factor @ right, (factor.matrix() for factor in reversed(self.factors)))

    def _transpose(self) -> Operator:
        return Product(*(factor.T for factor in reversed(self.factors)))


def same(first: Any, second: Any) -> bool:
    """Equality of arrays, sparse matrices, operators and tuples of them."""
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if sp.issparse(first):
        return same(*((matrix.shape, matrix.indptr, matrix.indices, matrix.data) for matrix in (first, second)))
    return first.equals(second) if isinstance(first, Operator) else np.array_equal(first, second)


def as_operator(matrix: Matrix) -> Operator:
    return Sparse(matrix) if sp.issparse(matrix) else Dense(matrix)


def chunks(array: Array, entries: int = CHUNK) -> Iterator[slice]:
    """Ranges of rows that hold about so many entries each."""
    rows = max(1, entries // max(array.shape[1], 1))
    return (slice(start, start + rows) for start in range(0, max(len(array), 1), rows))
