from cvxpd.core.c cimport Indices, Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.linalg.scaling_maps cimport Mode, ScalingMap

cdef class ScaledBlock(Storage):
    cdef readonly object index, scale
    cdef readonly ScalingMap map
    cdef readonly Size start, least_length
    # `index` and `scale`, group by group.
    cdef Indices places
    cdef Vector scales
    cdef Size _batch
    cdef Vector _work
    cdef Void transform(self, Vector u, Mode mode) except -1 nogil
    cdef Void gram_into(self, Vector values, bint dual) except -1 nogil

cdef class Scaling(Storage):
    cdef readonly tuple blocks
    cdef readonly Size least_length
    cdef Scaling _dual
    cdef Void transform(self, Vector u, Mode mode) except -1 nogil
    cdef object _transform_array(self, object u, Mode mode)
