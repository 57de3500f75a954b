from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.functions.base cimport CompiledFunction
from cvxpd.functions.cones.psd cimport Congruent

cdef class NegLogDet(Congruent):
    cdef readonly double floor

cdef class NuclearNorm(CompiledFunction):
    cdef readonly Size rows, cols
    cdef Void _shrink_by_gram(self, Vector v, double threshold, Vector z, Vector memory) except -1 nogil
    cdef Void _shrink_by_svd(self, Vector v, double threshold, Vector z, Vector memory) except -1 nogil
