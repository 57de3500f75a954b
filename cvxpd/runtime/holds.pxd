cdef extern from "cvxpd/runtime/forks.h":
    void make_forks_wait_for "cvxpd_make_forks_wait_for"(list threads)

ctypedef int (*GetThreads)() noexcept
ctypedef void (*SetThreads)(int count) noexcept

cdef class ThreadPool:
    cdef GetThreads get
    cdef SetThreads set
    cdef int usual

cdef class BlasHold:
    cdef tuple pools
    cdef object thread
    cdef int solves, long_calls, forks

cdef class no_collections:
    cdef bint pausing

cdef class ignoring_warnings:
    cdef object match, matcher, entry
    cdef list filters
