from cvxpd.core.c cimport Vector
from cvxpd.core.storage cimport Storage
from cvxpd.functions.separable cimport Prox, Separable

cdef class SubgradientTest(Storage):
    cdef Separable function
    cdef double tolerance
    # The function's prox, and that of its terms that are not smooth, which is None if no term is.
    cdef Prox prox, non_smooth
    cdef Vector u_size, g_size, step, rest, moved
    cdef double error(self, Vector u, Vector g, Vector u_unit, Vector g_unit, double allowed_gap) except? -1 nogil
    cdef bint remove_gradients(self, Vector u, Vector g) except -1 nogil
    cdef double miss(self, Prox prox, Vector u, Vector g, double allowed_hidden_gap) except? -1 nogil
