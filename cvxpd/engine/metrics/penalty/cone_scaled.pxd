cimport cython

from cvxpd.core.c cimport Marks, Size, Vector, Void
from cvxpd.engine.metrics.penalty.update cimport Movement, Penalties
from cvxpd.functions.block cimport Block
from cvxpd.functions.cone_scaling cimport ConeScaling

@cython.final
cdef class _Cone:
    cdef Block block
    cdef ConeScaling scaling

    cdef Void centre(self, Vector u, Vector y, Vector cost) except -1 nogil
    cdef Void adapt(self, Vector t, Vector normal, Vector rho, double noise, double pace) except -1 nogil
    cdef Void raise_to(self, double power) except -1 nogil
    cdef Void apply_factors(self, Vector rho, Vector scale) except -1 nogil
    cdef Void release(self, Marks moving) except -1 nogil

@cython.final
cdef class ConeScaledPenalties(Penalties):
    cdef bint with_maps
    cdef object tall, form, gram_reuse
    # The cone scalings by the number of their block, and the same as `_Cone`s.
    cdef dict scalings
    cdef tuple cones
    cdef object scale_array
    cdef Vector scale
    # Marks the coordinates that have only bounds and kinks. Their penalties are multiplied by the squares of the
    # factors, as a cone's are by S'S.
    cdef Marks kinks
    cdef bint has_kinks
    cdef Vector log_kink_factors
    cdef Size adaptive_count
    # Scratch, which first holds a point and its subgradient in the variables t.
    cdef Vector t, scaled_y

    cdef Void take_scalings(self, object scale, bint renew) except -1
    cdef Void scale_point_and_moves(self, Vector u, Vector y) except -1 nogil
    cdef Void adapt_kinks(self, Vector u, Vector y, double noise, double pace) except -1 nogil
    cdef double change_of_primal_weight(self, Movement movement, Vector u, Vector y) except? -1 nogil
    cdef Void raise_to(self, double power) except -1 nogil
    cdef Void reuse_gram(self) except -1
