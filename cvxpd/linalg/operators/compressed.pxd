from libc.stdint cimport int32_t

from cvxpd.core.c cimport Indices, Positions, Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.linalg.operators.products cimport LinearMap

cdef class Pattern(Storage):
    cdef readonly Size rows, columns, entries
    cdef readonly object indices, indptr
    # Whether the columns of each row are in order, with none repeated.
    cdef readonly bint is_canonical
    # The entries of `indices` and of `indptr`.
    cdef Positions index, starts
    cdef str _fault(self)

cdef class SparseMap(LinearMap):
    # Whether `_part` takes a range of rows. If not it takes one of columns, and sets all of y to their sum.
    cdef bint by_rows
    cdef void _lay_out(self, Size rows, Size columns, Size work, bint by_rows) noexcept
    cdef void _part(self, Vector x, Vector y, Size start, Size stop, bint squared) noexcept nogil
    cdef Void _whole(self, Vector x, Vector y, bint squared) except -1 nogil

cdef class CompressedMap(SparseMap):
    cdef Pattern pattern
    cdef Vector values
    cdef object _data

cdef class StencilMap(SparseMap):
    cdef tuple _runs
    cdef Size _count
    cdef Indices _first_rows, _first_columns, _lengths
    cdef Vector _values

cdef class SparseKroneckerMap(LinearMap):
    cdef CompressedMap _factor
    cdef Size _copies
    cdef bint _to_rows
    cdef void _product(self, Vector x, Vector y, bint squared) noexcept nogil
