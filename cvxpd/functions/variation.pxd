from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.functions.base cimport CompiledFunction

cdef class TotalVariation(CompiledFunction):
    cdef readonly object penalties
    cdef Size _edges
    cdef Vector _penalties
    cdef Size memory_size(self, Size size, Size groups) except -1
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
