from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.engine.metrics.penalty.update cimport Penalties
from cvxpd.forms.images cimport Images
from cvxpd.functions.separable cimport Prox, Separable
from cvxpd.linalg.kkt.base cimport KKTSolver
from cvxpd.linalg.scaling cimport Scaling

cdef class Projection(Storage):
    cdef readonly object form, plan
    cdef readonly KKTSolver system
    cdef readonly Separable function
    cdef Size n, size
    cdef Scaling scaling
    # That of the penalties when the system was factored.
    cdef Size revision
    cdef bint is_factored, is_centred
    # These two are set once it is centred. The prox is for whoever takes the steps.
    cdef Images images
    cdef Prox prox
    cdef Vector rho, diagonal, origin, cost, reference, gradient

    cdef Void refactor(self, Penalties penalties, Vector u, Vector y, double step) except -1 nogil
    cdef Void centre(self, Scaling scaling) except -1
    cdef bint factor(self, Vector rho) except -1 nogil
    cdef Void set_reference(self, Vector x, Vector y, double factor) except -1 nogil
    cdef Void project(self, Vector v, Vector t, Vector d) except -1 nogil
    cdef Void correct(self, Vector change) except -1 nogil
    cdef Void scale(self, Vector u, Vector subgradient, Vector t, Vector slope) except -1 nogil
    cdef Void unscale(self, Vector t, Vector slope) except -1 nogil
