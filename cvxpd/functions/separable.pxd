from cvxpd.core.c cimport Marks, Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.functions.block cimport Block

# The bits of `Separable.kinds`, which say what acts on a coordinate.
cdef enum:
    BOXED = 1  # A finite bound.
    FIXED = 2  # Two equal bounds.
    COVERED = 4  # A block. The other bits describe its function.
    IN_SET = 8
    RESTRICTED = 16  # It is not finite everywhere.
    NOT_KINK = 32  # It is not both elementwise and polyhedral.
    COUPLED = 64  # It is neither elementwise nor smooth.
    LOSS = 128  # It is finite, and not smooth.

cdef class Separable(Storage):
    cdef readonly object cost, curvature, centre, lower, upper
    cdef readonly tuple blocks
    cdef readonly Size size
    cdef dict __dict__

    # These are set by `prepare`.
    cdef Vector costs, curvatures, centres, lowers, uppers
    cdef Marks kinds
    cdef bint is_curved, has_cost, bounds_meet_blocks
    # The union of all the kinds.
    cdef unsigned char any_kind
    # For each block that is elementwise and polyhedral, its function's slopes to the left and the right of zero.
    cdef Vector end_slopes

    cdef Void prepare(self) except -1
    cdef double total(self, Vector u) except? -1 nogil
    cdef double smooth_gradient(self, Vector u, Vector gradient, bint with_value) except? -1 nogil
    cdef void margins_into(self, Vector u, Vector subgradient, Vector distances, Vector multipliers) noexcept nogil
    cdef Void pool_in_place(self, Vector sizes) except -1 nogil
    cdef Void tie_in_place(self, Vector weights) except -1 nogil

# A vector whose entries may be all alike. Then `stride` is zero, and a loop reads the same few again and again.
ctypedef struct Entries:
    Vector data
    Size stride

cdef class Prox(Storage):
    cdef readonly Separable function
    cdef readonly Size size
    cdef tuple blocks
    cdef Entries drift, shrink, lower, upper
    cdef Vector drifts, shrinks, block_steps
    cdef Void set_steps(self, Vector step) except -1 nogil
    cdef Void apply(self, Vector v, Vector u) except -1 nogil
    cdef void plain_part(self, Vector v, Vector u, Size start, Size length, bint bounded) noexcept nogil

cdef inline double plain_gradient_at(Separable function, Vector u, Size i) noexcept nogil:
    if function.is_curved:
        return function.costs[i] + function.curvatures[i] * (u[i] - function.centres[i])
    return function.costs[i]
