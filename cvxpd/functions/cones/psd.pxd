from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.functions.base cimport CompiledFunction
from cvxpd.functions.cone_scaling cimport ConeScaling
from cvxpd.functions.eigen cimport SpectrumPointer
from cvxpd.linalg.congruence cimport Congruences

cdef class Congruent(CompiledFunction):
    cdef readonly Size side
    cdef bint unit_prox(self, SpectrumPointer spectrum) except -1 nogil

cdef class PSDCone(Congruent):
    pass

cdef class CongruenceScaling(ConeScaling):
    cdef Congruences _congruences
    cdef Vector _memory
