"""Linear operators that keep the structure they were given: dense, sparse, Kronecker, convolution and product."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from math import prod
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix, as_array
from cvxpd.linalg.entrywise import same as same
from cvxpd.linalg.operators.compressed import CompressedMap, Pattern, SparseKroneckerMap, StencilMap
from cvxpd.linalg.operators.products import DenseMap, KroneckerMap, LinearMap, ProductMap, PythonMap
from cvxpd.linalg.operators.stencil import find_stencil
from cvxpd.linalg.validation import check_structure
from cvxpd.runtime.caching import cached_property

#: Costs are in nanoseconds on a current core. They are counted from operations and never read from
#: a clock, so that a solve takes the same path every time.
DENSE_COST, SPARSE_COST, CALL_COST = 0.2, 1.0, 3000.0
#: The cost of one floating-point operation in a product of matrices.
LEVEL3_COST = 0.025
#: Entries of a dense matrix that are worked on at a time, to stay in the cache and make no large copy.
CHUNK = 60_000
#: A sparse factor multiplies many vectors more quickly as an array, if that has fewer than so many times its entries.
DENSE_FACTOR = 16
#: A longer vector leaves the cache, and is better read or written in order than at random.
CACHED = 60_000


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
        """For these rows, a lower bound on |K||x| that is near the 2-norm of the terms K_ij x_j."""
        wanted = np.zeros(self.shape[0], bool)
        wanted[rows] = True
        return np.sqrt(self.products.term_squares(x, wanted)[rows])

    @cached_property
    def products(self) -> LinearMap:
        """The map as compiled loops call it."""
        return PythonMap(self)

    @abstractmethod
    def matrix(self) -> Matrix:
        """K written out. It may share the operator's data, and must not be changed."""

    @abstractmethod
    def _transpose(self) -> "Operator": ...

    def equals(self, other: "Operator") -> bool:
        """Whether the two are the same kind of map with the same data."""
        if other is self or type(other) is not type(self) or other.shape != self.shape:
            return other is self
        return all(same(getattr(self, name), getattr(other, name)) for name in self._data)

    @cached_property
    def T(self) -> "Operator":
        return self._transpose()


class CompiledOperator(Operator):
    """An operator whose `products` do the work, and need no interpreter."""

    def apply(self, x: Array) -> Array:
        return self.products.apply(x)

    def row_squares(self, weights: Array) -> Array:
        return self.products.apply_squares(weights)


class Dense(CompiledOperator):
    is_dense = True
    _data = ("array",)

    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape, self.entries = (array.shape[0], array.shape[1]), array.size
        self.cost = CALL_COST + DENSE_COST * array.size

    @cached_property
    def products(self) -> DenseMap:
        return DenseMap(self.array, self.cost)

    def matrix(self) -> Matrix:
        return self.array

    def _transpose(self) -> Operator:
        return Dense(self.array.T)


class Sparse(CompiledOperator):
    """`data`, `indices` and `indptr` are its CSR arrays, which must not be changed.

    Indices have 32 bits, and are sorted in each row with none repeated. Arrays that are so already are shared.
    """

    pattern: Pattern
    data: Array

    def __init__(self, array: Matrix) -> None:
        if array.format != "csr":
            check_structure(array)  # SciPy's conversions check no index.
            array = array.tocsr()
        pattern = Pattern(array.indices, array.indptr, array.shape)
        self._hold(pattern, array.data)
        if not pattern.is_canonical:
            array = array.copy()
            array.sum_duplicates()
            self._hold(Pattern(array.indices, array.indptr, array.shape), array.data)
        self.array = array

    @staticmethod
    def from_csr(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> "Sparse":
        """This makes no SciPy matrix, unless the indices must be sorted. Raises ValueError if they are malformed."""
        sparse = _with_pattern(Pattern(indices, indptr, shape), data)
        return sparse if sparse.pattern.is_canonical else Sparse(sparse.array)

    def with_data(self, data: Array) -> "Sparse":
        """The same pattern with other values, which are in the order of `data`."""
        return _with_pattern(self.pattern, data)

    def _hold(self, pattern: Pattern, data: Array) -> None:
        self.pattern, self.data = pattern, pattern.checked(data)
        self.shape, self.entries = (pattern.rows, pattern.columns), pattern.entries
        self.cost = 2 * CALL_COST + SPARSE_COST * (self.entries + max(self.shape))

    @property
    def indices(self) -> Array:
        return self.pattern.indices

    @property
    def indptr(self) -> Array:
        return self.pattern.indptr

    @cached_property
    def array(self) -> Matrix:
        """As a SciPy matrix."""
        return sp.csr_array((self.data, self.indices, self.indptr), self.shape)

    @cached_property
    def products(self) -> CompressedMap | StencilMap:
        """A very wide matrix is compressed by columns, so that the long vector is used in order."""
        if stencil := find_stencil(self.pattern, self.data):
            return stencil
        if self.shape[1] > CACHED and self.shape[1] > 2 * self.shape[0] and self.entries:
            return CompressedMap(*self.pattern.transposed(self.data), False)
        return CompressedMap(self.pattern, self.data, True)

    def row_counts(self) -> Array:
        return self.pattern.row_counts()

    def entry_rows(self) -> Array:
        """The row of each entry of `data`."""
        return np.arange(self.shape[0]).repeat(self.indptr[1:] - self.indptr[:-1])

    def diagonal(self) -> Array:
        return self.pattern.diagonal(self.data)

    def matrix(self) -> Matrix:
        return self.array.tocsr()

    def has_pattern_of(self, other: "Sparse") -> bool:
        if self.pattern is other.pattern:
            return True
        return self.shape == other.shape and same(self.indptr, other.indptr) and same(self.indices, other.indices)

    def equals(self, other: Operator) -> bool:
        return isinstance(other, Sparse) and self.has_pattern_of(other) and same(self.data, other.data)

    def _transpose(self) -> "Sparse":
        return _SparseTranspose(self)


def _with_pattern(pattern: Pattern, data: Array) -> Sparse:
    sparse = Sparse.__new__(Sparse)
    sparse._hold(pattern, data)
    return sparse


class _SparseTranspose(Sparse):
    """The transpose of a `Sparse`. Its products and its `array` share that one's arrays, in CSC form."""

    def __init__(self, original: Sparse) -> None:
        self.shape, self.entries, self.cost = original.shape[::-1], original.entries, original.cost
        self._original = original

    @cached_property
    def _by_rows(self) -> tuple[Pattern, Array]:
        return self._original.pattern.transposed(self._original.data)

    @cached_property
    def pattern(self) -> Pattern:  # type: ignore[override]
        return self._by_rows[0]

    @cached_property
    def data(self) -> Array:  # type: ignore[override]
        return self._by_rows[1]

    @cached_property
    def array(self) -> Matrix:
        return self._original.array.T

    @cached_property
    def products(self) -> CompressedMap | StencilMap:
        return self._original.products.transposed()

    def row_counts(self) -> Array:
        return self._original.pattern.column_counts()

    def _transpose(self) -> Sparse:
        return self._original


class Kronecker(CompiledOperator):
    """A matrix applied to every column of an array in C order, or to every row if `to_rows`."""

    _data = ("factor", "to_rows")

    def __init__(self, factor: Matrix, copies: int, to_rows: bool) -> None:
        self.factor, self.copies, self.to_rows = factor, copies, to_rows
        self.shape = (factor.shape[0] * copies, factor.shape[1] * copies)
        is_dense = isinstance(factor, np.ndarray)
        self.entries = copies * (factor.size if is_dense else factor.nnz)
        self.cost = 2 * CALL_COST + self.entries * (0.06 if is_dense else 0.5) + sum(self.shape)

    def fold(self, x: Array) -> Array:
        """A view of `x` with one column for each copy of the factor."""
        return x.reshape(self.copies, -1).T if self.to_rows else x.reshape(-1, self.copies)

    def unfold(self, columns: Array) -> Array:
        return (columns.T if self.to_rows else columns).ravel()

    def share(self, values: Array) -> None:
        """Replace each copy's values by their mean over the copies, in place."""
        columns = self.fold(values)
        columns[:] = columns.mean(axis=1, keepdims=True)

    @cached_property
    def products(self) -> LinearMap:
        if isinstance(self.factor, np.ndarray) or prod(self.factor.shape) < DENSE_FACTOR * self.factor.nnz:
            return KroneckerMap(Dense(as_array(self.factor)).products, self.copies, self.to_rows)
        factor = Sparse(self.factor)
        return SparseKroneckerMap(factor.pattern, factor.data, self.copies, self.to_rows)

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


class Product(CompiledOperator):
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

    @cached_property
    def products(self) -> LinearMap:
        return reduce(ProductMap, (factor.products for factor in self.factors))

    def matrix(self) -> Matrix:
        return reduce(lambda right, factor: factor @ right, (factor.matrix() for factor in reversed(self.factors)))

    def _transpose(self) -> Operator:
        return Product(*(factor.T for factor in reversed(self.factors)))


def as_operator(matrix: Matrix) -> Operator:
    return Dense(matrix) if isinstance(matrix, np.ndarray) else Sparse(matrix)


def chunks(array: Array, entries: int = CHUNK) -> Iterator[slice]:
    """Ranges of rows that hold about so many entries each."""
    rows = max(1, entries // max(array.shape[1], 1))
    return (slice(start, start + rows) for start in range(0, max(len(array), 1), rows))
