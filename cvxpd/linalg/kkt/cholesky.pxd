from cvxpd.core.c cimport Indices, Marks, Size, Vector, Void
from cvxpd.linalg.kkt.base cimport KKTSolver
from cvxpd.linalg.kkt.gram cimport Gram
from cvxpd.linalg.operators.compressed cimport Pattern
from cvxpd.linalg.operators.products cimport LinearMap
from cvxpd.linalg.scaling cimport Scaling

cdef class SchurCholesky(KKTSolver):
    cdef bint by_rows
    cdef Size columns, rows, side, slacks, panel
    cdef Indices coupled, slack, gram_rows
    cdef Marks is_scaled
    cdef LinearMap K, K_transposed, S, S_transposed
    cdef Pattern sparse_rows
    cdef tuple grams
    cdef object matrix, block_terms
    cdef double P_factor, block_cost
    cdef Vector L, P, sparse_values, e_inverse, slack_h_inverse, u, q, slack_values, work

    cdef bint refactor(self, Vector h, Vector e, Scaling scaling) except -1 nogil
    cdef Void solve_in_place(self, Vector right) except -1 nogil
    cdef bint _factor(self, Vector h) except -1 nogil
    cdef bint _factor_with_threads(self, Vector h) except -1 nogil
    cdef Void _add_block_terms(self, Vector h) except -1 nogil
    cdef void _add_sparse_rows(self) noexcept nogil
