from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.functions.base cimport CompiledFunction
from cvxpd.functions.cones.psd cimport Congruent
from cvxpd.functions.eigen cimport SpectrumPointer

cdef class NegLogDet(Congruent):
    cdef readonly double floor

cdef class NuclearNorm(CompiledFunction):
    cdef readonly Size rows, cols
    cdef Void _shrink_by_gram(self, Vector v, double threshold, Vector z, SpectrumPointer spectrum) except -1 nogil
    cdef Void _shrink_by_svd(self, Vector v, double threshold, Vector z, Vector values) except -1 nogil
