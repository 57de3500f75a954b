from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.linalg.scaling cimport Scaling

cdef class KKTSolver(Storage):
    cdef readonly Size n, m
    cdef readonly Scaling scaling

    cdef bint refactor(self, Vector h, Vector e, Scaling scaling) except -1 nogil
    cdef Void solve_in_place(self, Vector right) except -1 nogil
    cdef Void follow(self, Scaling scaling) except -1 nogil
