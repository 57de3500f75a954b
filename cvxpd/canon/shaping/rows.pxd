cimport cython
from libc.stdint cimport int32_t

from cvxpd.core.c cimport Size, Vector, Void

# Numbers of rows, columns or entries.
ctypedef int32_t* Places

cdef object new_array(Size size, int kind)
cdef object as_places(object indices, Size bound)
cdef Places places(object array) noexcept

@cython.final
cdef class Rows:
    cdef readonly object data, indices, indptr
    cdef readonly Size nnz, height, width
    cdef object _counts
    cdef Vector values
    cdef Places columns, starts
    cdef Void _allocate(self, Size height, Size width, Size nnz) except -1
    cdef Void _hold(self, object values, object columns) except -1
    cdef Void _tidy(self) except -1
    cdef Size _entries_in(self, Places rows, Size count) except -1
    cdef bint _agrees(self, Rows other, Size apart_from, bint in_values) noexcept
    cpdef Rows only(self, object kept)
