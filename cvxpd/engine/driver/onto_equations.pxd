cimport cython

from cvxpd.core.c cimport Marks, Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.engine.metrics.projection cimport Projection
from cvxpd.forms.images cimport Images
from cvxpd.functions.separable cimport Prox, Separable

@cython.final
cdef class _Polishing(Storage):
    cdef Projection kkt
    cdef Images images
    cdef Prox prox
    cdef Separable function
    cdef Marks kinds
    cdef Vector scale, weights
    # The residual z - Kx - c after zeros for x, and then the correction for it.
    cdef Vector change
    # The equations' equilibrated residuals in the last round.
    cdef Vector last

    cdef Size run(self, Vector u, Vector y) except -1 nogil
    cdef Void set_weights(self, Vector u, Vector y) except -1 nogil
    cdef double violation(self, Vector u) except? -1 nogil
    cdef double secant(self) noexcept nogil
    cdef Void step(self, Vector u, Vector y, double gain) except -1 nogil
