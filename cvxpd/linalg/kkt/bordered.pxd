from cvxpd.core.c cimport Indices, Marks, Positions, Size, Vector, Void
from cvxpd.linalg.kkt.gram cimport Gram
from cvxpd.linalg.kkt.sparse cimport SparseLDL
from cvxpd.linalg.operators.products cimport LinearMap
from cvxpd.linalg.scaling cimport Scaling

cdef class BorderedLDL(SparseLDL):
    cdef LinearMap B, B_transposed
    cdef Gram gram
    cdef Size width, height
    cdef Indices border, places
    cdef Marks is_set
    cdef Vector border_rows, forward, schur, inner, x
    cdef Positions swaps
    cdef bint refactor(self, Vector h, Vector e, Scaling scaling) except -1 nogil
    cdef Void solve_unscaled(self, Vector right) except -1 nogil
