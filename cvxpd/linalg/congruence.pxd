from cvxpd.core.c cimport Size, Vector
from cvxpd.linalg.scaling_maps cimport ScalingMap

cdef class Congruences(ScalingMap):
    cdef readonly Size side
    cdef Vector roots, duals
