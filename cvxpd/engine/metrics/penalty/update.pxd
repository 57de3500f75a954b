from libc.math cimport sqrt

from cvxpd.core.c cimport Marks, Size, Vector, Void, clip
from cvxpd.core.storage cimport Storage
from cvxpd.functions.separable cimport Separable
from cvxpd.linalg.scaling cimport Scaling

# A stage's squared movements, summed over coordinates.
ctypedef struct Movement:
    double dual
    double primal

cdef class Balance(Storage):
    cdef public double primal_weight
    cdef readonly object factors
    cdef Size size, stages
    cdef double highest, step, spread
    cdef Vector factor_at, fading
    # Marks the factors that adapt.
    cdef Marks moving
    cdef bint any_moving
    cdef double pace(self) noexcept nogil
    cdef void update(self, Vector dual, Vector primal, double change) noexcept nogil

cdef class Penalties(Storage):
    cdef readonly Scaling scaling
    # It is raised whenever the maps of the scaling change.
    cdef Size revision
    cdef public bint inherited
    cdef Size n, size
    cdef object shared
    cdef Separable function
    cdef Balance rule
    cdef double equation_factor
    cdef Vector rho, base
    cdef object _base
    cdef Marks adaptive
    # The point and the subgradient of the last update.
    cdef bint has_last
    cdef Vector last_u, last_y
    # Each coordinate's squared movements.
    cdef Vector dual_moves, primal_moves
    cdef double primal_error, dual_error

    cdef Void set_form(self, object form, object scales) except -1
    cdef Void update(self, Vector u, Vector y, Vector residual) except -1 nogil
    cdef Void start_from(self, double primal_weight) except -1 nogil
    cdef Void fade(self) except -1 nogil
    cdef bint narrow(self) except -1 nogil
    cdef bint has_collapsed(self) noexcept nogil
    cdef void take_changes(self, Vector u, Vector y) noexcept nogil
    cdef Movement measure_moves(self, Vector u, Vector y, Marks counted) noexcept nogil
    cdef Void adapt_factors(self, double change) except -1 nogil
    cdef double safeguard(self, Vector u, Vector y) noexcept nogil
    cdef Void set_rho(self) except -1 nogil
    cdef void multiply_out(self) noexcept nogil
    cdef Void make_admissible(self, Vector rho) except -1 nogil
    cdef Void share(self, Vector values) except -1 nogil

cdef class WideRangePenalties(Penalties):
    pass

cdef double weight_change(Movement movement) noexcept nogil
