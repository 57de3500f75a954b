from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.core.vectors cimport dot

# S, S', S^-1 and S^-T.
cdef enum Mode:
    APPLY, ADJOINT, INVERSE, INVERSE_ADJOINT

cdef inline bint inverts(Mode mode) noexcept nogil:
    return mode == INVERSE or mode == INVERSE_ADJOINT

cdef inline bint is_adjoint(Mode mode) noexcept nogil:
    """Whether the mode is the transpose of S or of its dual S^-T, and not one of those two."""
    return mode == ADJOINT or mode == INVERSE

cdef inline Mode dual_mode(Mode mode) noexcept nogil:
    """The mode of S that is this mode of S^-T."""
    return <Mode>(<int>INVERSE_ADJOINT - <int>mode)

cdef inline double inner_product(Vector x, Vector y, Size size) noexcept nogil:
    """`dot`, without its call for the few entries that most cones have."""
    if size > 8:
        return dot(x, y, size)
    cdef double total = 0
    cdef Size i
    for i in range(size):
        total += x[i] * y[i]
    return total

cdef class ScalingMap(Storage):
    cdef readonly Size size, groups, entries
    cdef Void transform(self, Vector v, Mode mode) except -1 nogil
    cdef Void transform_groups(self, Vector v, Size first, Size count, Mode mode) except -1 nogil
    cdef Void gram_into(self, Vector values, Size group, Vector scale, bint dual) except -1 nogil
    cdef object _transformed(self, object v, Mode mode)

cdef class DualMap(ScalingMap):
    cdef ScalingMap _primal

cdef class MatrixStack(ScalingMap):
    cdef Vector matrices, duals

cdef class Boosts(ScalingMap):
    cdef Vector cosh_m1, sinh, axes
