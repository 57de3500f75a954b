from libc.math cimport sqrt

from cvxpd.core.c cimport Size, Vector

cdef void pack_into(Vector matrix, Size side, Vector z) noexcept nogil
cdef void unpack_into(Vector z, Size side, Vector matrix) noexcept nogil

cdef inline Size packed_size(Size side) noexcept nogil:
    return side * (side + 1) // 2

cdef inline Size diagonal_position(Size i, Size side) noexcept nogil:
    """Where entry (i, i) is packed. Entry (i, j) of the upper triangle comes j - i places later."""
    return i * (2 * side - i + 1) // 2

cdef inline double packing_factor(Size i, Size j) noexcept nogil:
    return 1.0 if i == j else sqrt(2.0)

cdef inline double kronecker_entry(Vector W, Size side, Size i, Size j, Size k, Size l) noexcept nogil:
    """The matrix of Z -> WZW for a symmetric W, between the packed entries (i, j) and (k, l)."""
    cdef double crossed = W[i * side + k] * W[j * side + l] + W[i * side + l] * W[j * side + k]
    return crossed * (packing_factor(i, j) / 2 * packing_factor(k, l))
