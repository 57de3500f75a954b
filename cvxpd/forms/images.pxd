from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.linalg.operators.products cimport LinearMap

cdef class Images(Storage):
    cdef Size n, m
    # P is None if there is none, and then Px is zero.
    cdef LinearMap K, K_transposed, P
    cdef Vector offset, rows, Ky, Px
    cdef Vector _x, _y
    cdef bint _has_x, _has_y
    cdef Void set_x(self, Vector x) except -1 nogil
    cdef Void set_y(self, Vector y) except -1 nogil
