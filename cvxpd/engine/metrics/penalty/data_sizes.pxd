from cvxpd.core.c cimport Size, Void
from cvxpd.functions.block cimport Block
from cvxpd.functions.separable cimport Separable

cdef class Equilibrated:
    cdef readonly object positions, slopes, curvatures
    cdef double _typical_position
    cdef object _gradients(self, double distance)

cdef class DataSizes:
    cdef readonly object form, slopes, curvatures, coordinates
    # The positions with their signs. They begin with so many lower and upper bounds.
    cdef object _values
    cdef Size _lower_bounds, _upper_bounds
    cdef Void _find_slopes(self, Separable function) except -1
    cdef Void _find_positions(self, Separable function, object offset) except -1
