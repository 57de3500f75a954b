cimport cython

from cvxpd.core.c cimport Marks, Size, Vector
from cvxpd.core.storage cimport Storage
from cvxpd.engine.termination.componentwise cimport Componentwise
from cvxpd.engine.termination.residuals cimport Candidate, HeldPoint, Measure
from cvxpd.engine.termination.subgradients cimport SubgradientTest
from cvxpd.functions.block cimport Block
from cvxpd.functions.separable cimport Separable

@cython.final
cdef class _Checks(Storage):
    cdef Measure measure
    cdef Separable f, h
    cdef HeldPoint held
    cdef Candidate point
    cdef Componentwise entrywise
    cdef double allowed_gap
    cdef Size data_rows
    # The typical size of each entry of (x, z) and of (g, y), but at most one.
    cdef Vector u_unit, dual_unit
    cdef Marks in_sublevel_set

    cdef double row_error(self) except? -1 nogil
    cdef double column_error(self) except? -1 nogil
    cdef double big_m_error(self) except? -1 nogil
    cdef double loss_error(self) except? -1 nogil
    cdef double error_of_loss(self, Block block, double least) except? -1 nogil
    cdef double function_error(self) except? -1
