from cvxpd.core.c cimport Size, Vector
from cvxpd.functions.base cimport CompiledCone
from cvxpd.functions.cone_scaling cimport ConeScaling

cdef class PowerCone(CompiledCone):
    cdef readonly object alpha
    cdef Vector _exponents
    cdef Size _project(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) noexcept nogil

cdef class PowerScaling(ConeScaling):
    cdef Vector _exponents, _tilts, _offsets
