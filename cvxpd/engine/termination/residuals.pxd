from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.forms.images cimport Images
from cvxpd.functions.separable cimport BOXED, RESTRICTED, Separable

cdef extern from *:
    # No tolerance is taken below this share of the numbers that it is about, where rounding decides.
    const double ROUNDING "1e-13"

# A point's four vectors.
ctypedef struct Candidate:
    Vector x
    Vector z
    Vector g
    Vector y

# What the primal or the dual residual contributes.
ctypedef struct Side:
    double largest
    double error
    double gap
    # The sum of the sizes of the terms behind that part of the gap.
    double gap_terms

cdef class HeldPoint(Storage):
    cdef Candidate vectors

cdef class Measure(Storage):
    cdef readonly object form
    cdef readonly bint has_large_gradients
    cdef Size n, m
    cdef Separable f, h
    cdef Images images
    cdef double eps_abs, eps_rel, constant
    # The scaling factors.
    cdef double primal, dual
    cdef Vector x_scale, z_scale
    cdef bint has_blocks, all_constraints, is_part
    cdef double whole_size
    cdef Size whole_n
    cdef readonly double gap_floor, gap_rounding, allowed_violation
    cdef readonly tuple needed_factors, allowed_factors
    cdef Vector on_x, on_z, totals
    cdef double size_of(self, Candidate point) noexcept nogil
    cdef double primal_size(self, double point_size) noexcept nogil
    cdef Void primal_side(self, Candidate point, double primal_size, double change_of_h, Side* side) except -1 nogil
    cdef Void dual_side(self, Candidate point, Side* side) except -1 nogil
    cdef Void estimate_squared_terms(self, Vector v, bint transposed) except -1 nogil

cdef inline bint is_constraint(unsigned char kind) noexcept nogil:
    return kind & (BOXED | RESTRICTED)

cdef inline double ratio(double residual, double allowed) noexcept nogil:
    return residual / (allowed + 1e-300)
