from cvxpd.core.c cimport Indices, Marks, Size, Vector
from cvxpd.core.storage cimport Storage

cdef class PiecewiseLinear(Storage):
    cdef readonly Size size
    cdef readonly object position, left, right
    cdef Vector _position, _left, _right, _lower, _upper
    cdef bint _kinked
    cdef bint _add(self, object block, Marks placed) except -1
    cdef double value_at(self, Vector x) noexcept nogil
    cdef void descend(self, Vector x, Vector gradient, double t, Vector steps, Vector end) noexcept nogil
    cdef Size face(self, Vector x, Indices free, Vector slopes, Vector starts, Vector ends) noexcept nogil
    cdef void balance(self, Vector x, Vector gradient, Vector subgradient) noexcept nogil
