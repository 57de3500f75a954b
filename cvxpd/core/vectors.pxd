from libc.string cimport memcmp, memcpy, memset

from cvxpd.core.c cimport Size, Vector

# A ufunc's inner loop for doubles, with the data that it is called with.
ctypedef void (*InnerLoop)(char** arrays, Size* size, Size* strides, void* data) noexcept nogil
ctypedef struct Loop:
    InnerLoop function
    void* data

cdef double dot(Vector first, Vector second, Size size) noexcept nogil
cdef double largest(Vector values, Size size) noexcept nogil
cdef void add_multiple(double factor, Vector x, Vector y, Size size) noexcept nogil
cdef void exp_into(Vector x, Vector y, Size size) noexcept nogil
cdef void log_into(Vector x, Vector y, Size size) noexcept nogil
cdef double select(Vector values, Size size, Size rank) noexcept nogil

cdef inline void copy(Vector source, Vector target, Size size) noexcept nogil:
    memcpy(target, source, size * sizeof(double))

cdef inline bint equal(Vector first, Vector second, Size size) noexcept nogil:
    """Bit for bit."""
    return memcmp(first, second, size * sizeof(double)) == 0

cdef inline void clear(Vector target, Size size) noexcept nogil:
    memset(target, 0, size * sizeof(double))

cdef inline void fill(Vector target, Size size, double value) noexcept nogil:
    cdef Size i
    for i in range(size):
        target[i] = value
