from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.functions.base cimport CompiledFunction
from cvxpd.functions.cone_scaling cimport ConeScaling
from cvxpd.functions.eigen cimport SpectrumPointer
from cvxpd.linalg.congruence cimport Congruences

cdef class Congruent(CompiledFunction):
    cdef readonly Size side
    cdef Void _prox_of_group(
        self, Vector v, Vector step, Vector z, Vector memory, SpectrumPointer spectrum
    ) except -1 nogil
    cdef bint unit_prox(self, SpectrumPointer spectrum) except -1 nogil

cdef class PSDCone(Congruent):
    pass

cdef class CongruenceScaling(ConeScaling):
    cdef Congruences _congruences
    cdef Void _update_group(
        self, Size group, Vector u, Vector y, double noise, double pace, SpectrumPointer spectrum
    ) except -1 nogil
