from libc.stdint cimport uint64_t

from cvxpd.core.c cimport Indices, Size, Void

ctypedef uint64_t Key
ctypedef uint64_t* Keys

cdef Key bits_of(double value) noexcept
cdef Void find_first_equal(Keys keys, Size count, Indices first) except -1
cpdef object shared(object new, object old)
