from cvxpd.core.c cimport Indices, Marks, Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.functions.piecewise_linear cimport PiecewiseLinear
from cvxpd.functions.separable cimport Separable

cdef class PrincipalPivoting(Storage):
    cdef Separable function
    cdef PiecewiseLinear kinks
    cdef Size size, most_pivots, last_wrong
    cdef double mu
    cdef Vector hessian, roots, matrix, start, d
    cdef Marks held
    cdef Vector on_piece, slopes, u, gradient, p
    cdef Indices free
    cdef Vector steps, work, starts, ends
    cdef Void minimise(self, Vector x, Vector d, double alpha, Vector minimiser) except -1 nogil
    cdef void subgradient_into(self, Vector subgradient) noexcept nogil
    cdef double inner(self, Vector a, Vector b) noexcept nogil
    cdef Size _check_guess(self) noexcept nogil
    cdef void _correct_guess(self, Size first, Size stop) noexcept nogil
    cdef bint _solve_guess(self) noexcept nogil
    cdef void _update_gradient(self) noexcept nogil
