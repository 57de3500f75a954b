from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.core.storage cimport Storage

cdef class Relaxed(Storage):
    cdef Size size
    cdef Vector last
    cdef bint has_last
    cdef void step(self, Vector v, Vector residual, Vector weights) noexcept nogil
    cdef void step_by(self, Vector v, Vector residual, Vector factors) noexcept nogil

cdef class Anderson(Storage):
    cdef Size size, capacity, memory, differences
    cdef double ridge, last_size
    cdef bint has_last
    cdef Vector roots, move, last_point, last_move, dP, dM
    # dM dM' and dM move, and room to solve with them.
    cdef Vector gram, right_side, factor, c
    cdef void restart(self, Vector weights, Size memory) noexcept nogil
    cdef void step(self, Vector v, Vector residual) noexcept nogil
    cdef Size remember(self, Vector point) noexcept nogil
    cdef bint find_coefficients(self, Size known, double size) noexcept nogil
