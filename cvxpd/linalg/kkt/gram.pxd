from cvxpd.core.c cimport Indices, Size, Vector, Void
from cvxpd.core.storage cimport Storage

cdef class Gram(Storage):
    cdef readonly Size height, width, rows_added
    cdef Vector entries, kept, kept_weights, change, chunk, roots
    cdef Size row_step, column_step, chunk_height, least_side
    cdef Indices columns, chunk_rows
    cdef bint is_kept

    cdef Void add_into(self, Vector matrix, Size side, Vector weights) except -1 nogil
    cdef Void _add_product(self, Vector matrix, Vector weights) except -1 nogil
    cdef double _common_ratio(self, Vector weights) noexcept nogil
    cdef Void _accumulate(self, Vector matrix, Vector weights) except -1 nogil
    cdef void _add_chunk(self, Vector matrix, Size count, double sign) noexcept nogil
