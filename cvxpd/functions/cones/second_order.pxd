from cvxpd.core.c cimport Size, Vector
from cvxpd.functions.base cimport CompiledCone
from cvxpd.functions.cone_scaling cimport ConeScaling
from cvxpd.linalg.scaling_maps cimport Boosts

cdef class SecondOrderCone(CompiledCone):
    pass

cdef class SecondOrderScaling(ConeScaling):
    cdef Boosts _boosts
    cdef Vector _log_factors, _x, _work
    cdef double _set_x(self, Vector u, Vector y) noexcept nogil
    cdef double _compose(self, Size group, double length, double stretch) noexcept nogil
