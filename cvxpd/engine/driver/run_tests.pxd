from cvxpd.core.c cimport Size
from cvxpd.engine.termination.schedule cimport CheckSchedule, StallDetector

cpdef bint supersedes(double error, double earlier) noexcept

cdef class RunTests:
    cdef readonly object termination, polish, best, best_residuals, passed
    cdef public Size iteration
    cdef CheckSchedule schedule
    cdef StallDetector _progress
    cdef double _last_chance
    cdef object _earlier, _earlier_residuals
