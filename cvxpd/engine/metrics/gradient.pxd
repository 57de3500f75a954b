from cvxpd.algorithms.accelerated_queue cimport CompiledComposite
from cvxpd.algorithms.pivoting cimport PrincipalPivoting
from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.functions.separable cimport Prox, Separable
from cvxpd.linalg.operators.products cimport LinearMap

cdef class CompositeMetric(CompiledComposite):
    cdef readonly object form
    cdef public double largest_curvature
    cdef Separable h
    cdef LinearMap K, transposed, P
    cdef Size rows
    cdef Vector offset, y, later_y
    cdef Void subgradient_into(self, Vector u, Vector g) except -1
    cdef Void _complete(self, Vector x) except -1 nogil
    cdef Void _row_gradient(self, Vector x, Vector w, Vector y) except -1 nogil

cdef class GradientMetric(CompositeMetric):
    cdef readonly object weights
    cdef Prox prox
    cdef bint has_penalties
    cdef double mu
    cdef Vector _weights, steps, v

cdef class ActiveSetQP(CompositeMetric):
    cdef PrincipalPivoting pivoting
