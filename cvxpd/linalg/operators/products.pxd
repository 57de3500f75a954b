from cvxpd.core.c cimport Indices, Marks, Size, Vector, Void
from cvxpd.core.storage cimport Storage

cdef class LinearMap(Storage):
    cdef readonly Size rows, columns
    # About the number of entries that a product reads.
    cdef readonly Size work
    # Whether `row_squares` is exact, and not an estimate.
    cdef bint has_exact_squares

    cdef void _describe(self, Size rows, Size columns, Size work, bint has_exact_squares) noexcept
    cdef Void multiply(self, Vector x, Vector y) except -1 nogil
    cdef Void add_product(self, Vector x, Vector y) except -1 nogil
    cdef Void row_squares(self, Vector weights, Vector squares) except -1 nogil
    cdef Void squared_terms(self, Vector x, Marks wanted, Vector squares) except -1 nogil
    cdef Void sparse_row_squares(self, Vector weights, Vector squares) except -1 nogil
    cdef Void add_block_means(self, Vector values, Vector totals) except -1 nogil

cdef class PythonMap(LinearMap):
    cdef object _operator
    cdef object _spare
    cdef object _product(self, Vector x)

cdef class DenseMap(LinearMap):
    cdef Vector entries
    # Whether the entries are in C order, and not in Fortran's.
    cdef bint by_rows
    cdef double _cost
    cdef void _gemv(self, Vector x, Vector y) noexcept nogil

cdef class KroneckerMap(LinearMap):
    cdef DenseMap _factor
    cdef Size _copies
    cdef bint _to_rows
    cdef void _gemm(self, Vector entries, Vector x, Vector y) noexcept nogil

cdef class ProductMap(LinearMap):
    cdef LinearMap _left, _right

cdef class PlacedMap(LinearMap):
    cdef LinearMap inner
    cdef Indices row_index, column_index
    # NULL stands for ones.
    cdef Vector _left, _right
    # The least height of a matrix that holds the block.
    cdef Size _height
    # Whether the rows, or the columns, are consecutive and have no factors.
    cdef bint _plain_rows, _plain_columns
    cdef Vector _argument(self, Vector x, bint squared) except NULL nogil
    cdef void _release(self, Vector argument) noexcept nogil
    cdef void _scale(self, Vector image, bint squared) noexcept nogil
    cdef void _spread(self, Vector image, Vector totals) noexcept nogil
    cdef Void _place_product(self, Vector x, Vector y) except -1 nogil
    cdef Void _place_row_squares(self, Vector weights, Vector squares) except -1 nogil
    cdef Void _place_squared_terms(self, Vector x, Marks wanted, Vector squares) except -1 nogil

cdef class BlockMap(LinearMap):
    cdef LinearMap sparse
    # Of `PlacedMap`s.
    cdef tuple blocks
