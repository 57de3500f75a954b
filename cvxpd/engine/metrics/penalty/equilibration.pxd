from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.functions.separable cimport Separable
from cvxpd.linalg.operators.products cimport LinearMap, PlacedMap

cdef class Balancing(Storage):
    cdef LinearMap K, K_T
    cdef Separable f, h
    cdef Size n, m
    cdef Vector columns, column_counts, loads
    cdef Vector rows, row_counts, row_weights

    cdef Void count_entries(self, object K, object shares) except -1
    cdef Void count_block(self, PlacedMap block, PlacedMap transposed, double entries) except -1
    cdef Void run(self, Size rounds, bint by_norms) except -1 nogil
    cdef Void balance_counts(self, Size rounds, bint by_norms) except -1 nogil
    cdef Void balance_norms(self) except -1 nogil
    cdef Void fit_rows(self) except -1 nogil
    cdef Void find_loads(self) except -1 nogil
