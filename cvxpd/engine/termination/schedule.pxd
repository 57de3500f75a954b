from cvxpd.core.c cimport Size

cdef class CheckSchedule:
    cdef Size _next_test, _last_test, _last_infeasibility_check
    cdef double _last_error
    cpdef Size wait(self, Size iteration, bint ends_stage) noexcept
    cpdef record(self, Size iteration, double error)
    cpdef test_at(self, Size iteration)
    cpdef bint takes_infeasibility_check(self, Size iteration)

cdef class StallDetector:
    cdef double _budget
    cdef readonly double least_error
    cdef list _trend
    cpdef record(self, Size iteration, double error)
    cpdef bint has_stalled(self, Size iteration)
