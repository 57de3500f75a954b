from cvxpd.algorithms.quasi_newton cimport Evaluation, Face, ObjectiveOracle
from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.functions.piecewise_linear cimport PiecewiseLinear
from cvxpd.functions.separable cimport Separable
from cvxpd.linalg.operators.products cimport LinearMap

cdef class Objective(ObjectiveOracle):
    cdef Separable f, h
    cdef PiecewiseLinear kinks
    cdef LinearMap K, transposed, P
    cdef Size rows
    cdef object _in_strips
    cdef public bint has_preconditioner
    cdef readonly object g, z, y, weights
    cdef Vector _g, _z, _y, _offset, _weights, _product
    cdef double _on_rows(self, Evaluation at) except? -1 nogil
