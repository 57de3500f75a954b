from cvxpd.core.c cimport Marks, Positions, Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.linalg.kkt.base cimport KKTSolver
from cvxpd.linalg.ldl.graph cimport Graph
from cvxpd.linalg.ldl.numeric cimport LDL
from cvxpd.linalg.operators.compressed cimport Pattern
from cvxpd.linalg.scaling cimport ScaledBlock, Scaling
from cvxpd.linalg.scaling_maps cimport Mode

cdef class KKTPattern(Storage):
    cdef readonly Graph graph
    cdef object K, P, values
    cdef Scaling layout
    cdef Pattern K_pattern, P_pattern
    cdef Size n, varying, largest_block
    cdef Positions places
    cdef Marks is_scaled
    cdef object values_for(self, object K, object P)
    cdef object _values(self, object of_K, object of_P)

cdef class SparseLDL(KKTSolver):
    cdef KKTPattern pattern
    cdef LDL ldl
    cdef Size side
    cdef Vector constant, work, block_values
    cdef bint refactor(self, Vector h, Vector e, Scaling scaling) except -1 nogil
    cdef Void solve_in_place(self, Vector right) except -1 nogil
    cdef Size _add_block(self, ScaledBlock block, Positions places) except -1 nogil
    cdef Void _transform(self, Vector u, Mode on_x, Mode on_rows) except -1 nogil
    cdef Void solve_unscaled(self, Vector right) except -1 nogil
