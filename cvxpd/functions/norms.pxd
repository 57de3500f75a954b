from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.functions.base cimport CompiledFunction, CompiledSet

cdef enum:
    # The groups in one cache block. Fewer add overhead, and more would leave the cache between two passes.
    CACHE_BLOCK = 512

ctypedef double BlockOfGroups[CACHE_BLOCK]

cdef class Norm2(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil

cdef class NormP(CompiledFunction):
    cdef readonly double p
    cdef Size memory_size(self, Size size, Size groups) except -1
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil

cdef class Ball(CompiledSet):
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void excess_into(self, Vector z, Vector excesses, Size size, Size groups, Vector memory) except -1 nogil

cdef class NormInBall(CompiledFunction):
    cdef readonly object radius
    cdef Vector _radius
    cdef Size memory_size(self, Size size, Size groups) except -1
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void excess_into(self, Vector z, Vector excesses, Size size, Size groups, Vector memory) except -1 nogil

cdef class Max(CompiledFunction):
    cdef Size memory_size(self, Size size, Size groups) except -1
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil

cdef class NormInf(CompiledFunction):
    cdef Size memory_size(self, Size size, Size groups) except -1
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
