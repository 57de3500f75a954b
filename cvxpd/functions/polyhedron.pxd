from cvxpd.core.c cimport Indices, Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.functions.block cimport Block

cdef class Polyhedron(Storage):
    cdef Size constraints
    # The entries of constraint k are those from starts[k] to starts[k + 1].
    cdef Indices starts, index
    cdef Vector weight, scale, shift, left
    # Scratch: each entry's argument and step, as its function sees them.
    cdef Vector argument, inner

    cdef Void sort_members(self, object members, Indices owners, Size entries, Size constraints) except -1
    cdef void project(self, Vector v, Vector step, Vector bound, Vector z, Vector multipliers) noexcept nogil
