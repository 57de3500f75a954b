from cvxpd.core.c cimport Size, Vector, Void

# One symmetric matrix A = unit * Q T Q', where T is tridiagonal, and the eigenpairs that have been asked for.
ctypedef struct Spectrum:
    Size side
    double unit
    # The upper triangle of A in C order. `tridiagonalise` replaces it by Q, as Householder's reflections with `taus`.
    Vector matrix
    Vector taus
    # The bands of T.
    Vector diagonal
    Vector beside
    # Eigenvalue k, and its eigenvector in row k. They ascend, except that a few alone may be in any order.
    Vector values
    Vector vectors
    # At least side^2 entries, which hold nothing between calls.
    Vector work

ctypedef Spectrum* SpectrumPointer

cdef Void allocate(SpectrumPointer spectrum, Size side) except -1 nogil
cdef void release(SpectrumPointer spectrum) noexcept nogil
cdef Void tridiagonalise(SpectrumPointer spectrum) except -1 nogil
cdef Size count_below(SpectrumPointer spectrum, double level) noexcept nogil
cdef double negative_reach(SpectrumPointer spectrum) noexcept nogil
cdef Void find_pairs(SpectrumPointer spectrum, Size start, Size stop) except -1 nogil
cdef Void decompose(SpectrumPointer spectrum) except -1 nogil
cdef void positive_part(SpectrumPointer spectrum, double sign, Size start, Size stop) noexcept nogil
