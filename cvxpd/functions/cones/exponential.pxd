from cvxpd.core.c cimport Size, Vector
from cvxpd.functions.base cimport CompiledCone
from cvxpd.functions.cone_scaling cimport ConeScaling
from cvxpd.linalg.scaling_maps cimport MatrixStack

# The boosted cone's P = (1, p, q) and D = (d, e, -1) at some r.
ctypedef struct RayAndNormal:
    double p, q, d, e

cdef class ExponentialCone(CompiledCone):
    pass

cdef class BoostedExponentialCone(CompiledCone):
    cdef readonly object boost
    cdef Vector _boosts

cdef class ExponentialMap(MatrixStack):
    cdef readonly object boost
    cdef Vector boosts
    cdef void set(self, Size group, double t, double k) noexcept nogil

cdef class ExponentialScaling(ConeScaling):
    cdef ExponentialMap _maps
    cdef Vector _tilts, _log_rays, _log_normals
