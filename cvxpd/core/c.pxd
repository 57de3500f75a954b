"""The C types and scalar functions of the compiled modules."""

from libc.stdint cimport int64_t

ctypedef Py_ssize_t Size
ctypedef double* Vector
ctypedef Py_ssize_t* Indices
# The indices of a sparse matrix, which are half as long to read.
ctypedef int* Positions
ctypedef unsigned char* Marks

# The return type of a procedure. It is an int, since without the lock a void function could not signal an exception.
ctypedef int Void

cdef extern from "cvxpd/core/c.h" nogil:
    # The return type of a private function that cannot raise, whose loops use AVX2 where the processor has it, and
    # may reorder their sums.
    ctypedef void Vectorised "CVXPD_VECTORISED"

    # As NumPy's maximum and minimum: NaN if either argument is.
    double larger "cvxpd_larger"(double a, double b)
    double smaller "cvxpd_smaller"(double a, double b)
    int64_t bits_of "cvxpd_bits_of"(double value)
    # NaN if the value is.
    double clip "cvxpd_clip"(double value, double lower, double upper)

cdef extern from "Python.h" nogil:
    # A tuple's length and items without the lock. An item is used through `cython.cast`, and never assigned.
    Size count "PyTuple_GET_SIZE"(tuple items)
    void* item "PyTuple_GET_ITEM"(tuple items, Size position)
