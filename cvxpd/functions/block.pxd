from cvxpd.core.c cimport Indices, Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.functions.base cimport Function

cdef class Block(Storage):
    cdef readonly Function function
    cdef readonly object index, weight, scale, shift
    cdef readonly bint uniform
    cdef readonly Size size, groups, entries
    cdef object _where

    # These are set by `prepare`. The first three are in NumPy's order, and the scale and the shift may be NULL.
    cdef Indices places
    cdef Vector scales, shifts, weights
    cdef Size extent
    cdef bint is_run, tied, is_set, finite, smooth, barrier, elementwise, polyhedral, has_edge
    # Scratch in C's layout: two vectors of `entries`, one of `groups`, and the function's memory.
    cdef Vector z, work, group_values, memory

    cdef Void prepare(self, Size length) except -1
    cdef void gather(self, Vector u, Vector z) noexcept nogil
    cdef void scatter(self, Vector z, Vector u) noexcept nogil
    cdef void argument_into(self, Vector u, Vector z) noexcept nogil
    cdef void coordinates_into(self, Vector z, Vector u) noexcept nogil
    cdef void inner_steps_into(self, Vector step, Vector inner) noexcept nogil
    cdef double total(self, Vector u) except? -1 nogil
    cdef double add_gradient(self, Vector u, double factor, Vector gradient, bint with_value) except? -1 nogil
    cdef double largest_excess(self, Vector u) except? -1 nogil
    cdef Void pool_in_place(self, Vector sizes) except -1 nogil
    cdef Void tie_in_place(self, Vector weights) except -1 nogil

cdef class BlockProx(Storage):
    cdef Block block
    cdef Vector steps, memory
    cdef Void apply(self, Vector u) except -1 nogil
