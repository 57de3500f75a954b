cimport cython

from cvxpd.canon.shaping.rows cimport Rows
from cvxpd.core.c cimport Marks, Size, Vector, Void
from cvxpd.core.storage cimport Storage

# One linear constraint: factor * u[target] + offset is at most zero, or zero. At `limit` it holds with equality.
ctypedef struct Limit:
    int row
    int source
    int multiple_of
    int target
    double factor
    double limit
    bint sets_lower
    bint sets_upper
ctypedef Limit* Limits

@cython.final
cdef class Intervals(Storage):
    cdef readonly object rows, boxed
    cdef Size n, size, count, equations, height
    cdef Limits limits
    cdef Vector lower, upper
    cdef Marks in_domain
    cdef Void _add(self, Rows linear, Size row, Size source) except -1
    cdef bint _inherit_multiples(self, Intervals earlier) noexcept
    cdef Void _find_multiples(self, Rows linear) except -1
    cdef bint _set_bounds(self, Rows linear, Vector offsets, Marks apart) except -1
