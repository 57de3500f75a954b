from cvxpd.core.c cimport Marks, Positions, Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.linalg.ldl.symbolic cimport SymbolicFactor

cdef class LDL(Storage):
    cdef readonly SymbolicFactor symbolic
    cdef Vector values, pivots, triplet_values, x, buffer
    cdef Positions list_head, list_next, rows_done, local_row, relative
    cdef Size large_product, block_width

    cdef void load(self, Vector data) noexcept nogil
    cdef void add(self, Positions entries, Vector data, Size count) noexcept nogil
    cdef bint decompose(self) except -1 nogil
    cdef void solve_in_place(self, Vector b) noexcept nogil
    cdef void forward_many(self, Vector matrix, Size width, Marks is_set) noexcept nogil

    cdef Void _factor_supernodes(self) except -1 nogil
    cdef void _pass_on(self, Size source, Size rows_done) noexcept nogil
    cdef Size _update(self, Size target, Size source) noexcept nogil
    cdef void _factor_dense(self, Vector supernode, Size height, Size width, Vector pivots) noexcept nogil
    cdef void _subtract(
        self, Vector c, Size c_step, double beta, Vector a, Size a_step, Vector b, Size m, Size n, Size k
    ) noexcept nogil

cdef Void check_signals() except -1 nogil
