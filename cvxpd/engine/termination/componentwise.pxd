from cvxpd.core.c cimport Marks, Size, Vector
from cvxpd.core.storage cimport Storage
from cvxpd.linalg.operators.products cimport LinearMap

cdef extern from *:
    # Data below the first are rounding errors. Below the second they may be an earlier solve's noise, and then affect
    # no other entry's unit.
    const double DATA_ROUNDING "1e-13"
    const double DATA_NOISE "1e-9"

cdef class Componentwise(Storage):
    cdef double eps_abs, eps_rel
    # For each entry: |Bv + w|, the size of the terms of w, its unit, about the least residual that the iteration can
    # reach, and the size of its constants.
    cdef Vector size, terms, unit, attainable, constants
    # v, with zero for the entries that could be noise.
    cdef Vector significant
    # The entries whose constraints may bind, and those whose residuals are known to cost next to nothing.
    cdef Marks active, harmless
    # For one part of a network, `error` also sets the least factor on the units that passes, and the most that the
    # active entries allow. The whole passes if no part needs more than another allows.
    cdef bint is_part
    cdef double needed_factor, allowed_factor
    cdef Marks _failing
    cdef Vector _squares
    cdef double error(self, LinearMap B, Vector v, double least) except? -1 nogil
