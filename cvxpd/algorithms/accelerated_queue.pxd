from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.core.storage cimport Storage

cdef class CompiledComposite(Storage):
    cdef readonly Size size, variables, count
    cdef Void constraints_into(self, Vector x, Vector G) except -1 nogil
    cdef Void gradient_into(self, Vector x, Vector w, Vector d) except -1 nogil
    cdef Void minimise_into(self, Vector x, Vector d, Vector w, double alpha, Vector u) except -1 nogil
    cdef double curvature(self, Vector u, Vector step, Vector w) except? -1 nogil
    cdef double inner(self, Vector a, Vector b) except? -1 nogil

cdef class AcceleratedQueue(Storage):
    cdef CompiledComposite problem
    cdef tuple arrays
    cdef Vector x, extrapolated, new, step, d
    cdef Vector Q, rho, G, w, new_G, new_w
    cdef double alpha, patience, t, squared_step
    cdef bint started
    cdef Void _take_step(self) except -1 nogil
    cdef Void _estimate_multipliers(self, Vector x, Vector G, Vector w) except -1 nogil
    cdef void _update_queues(self) noexcept nogil
    cdef Void _extrapolate(self) except -1 nogil
