"""Products of dense matrices in C order. The caller sees to it that each side fits in BLAS's int."""

from scipy.linalg.cython_blas cimport dgemm, dsyrk

from cvxpd.core.c cimport Size, Vector

cdef inline void multiply(
    Vector A, bint transpose_A, Vector B, bint transpose_B, Vector C, Size rows, Size inner, Size cols
) noexcept nogil:
    """C = AB, where the flags put A' for A and B' for B. C is rows by cols, and overlaps neither."""
    # BLAS reads a matrix by columns, so it is asked for C' = B'A'.
    cdef int m = cols, n = rows, k = inner
    cdef int A_step = max(n if transpose_A else k, 1), B_step = max(k if transpose_B else m, 1)
    cdef double one = 1, zero = 0
    cdef char A_form = b"T" if transpose_A else b"N", B_form = b"T" if transpose_B else b"N"
    dgemm(&B_form, &A_form, &m, &n, &k, &one, B, &B_step, A, &A_step, &zero, C, &m)

cdef inline void gram_matrix(Vector A, bint of_columns, Vector C, Size rows, Size cols) noexcept nogil:
    """At least the upper triangle of C = A'A, or else of AA', for a rows by cols A."""
    cdef int n = cols if of_columns else rows, k = rows if of_columns else cols, step = cols
    cdef double one = 1, zero = 0
    if n <= 16:  # BLAS has a short cut for small general products, and none for symmetric ones.
        multiply(A, of_columns, A, not of_columns, C, n, k, n)
    else:
        dsyrk("L", "N" if of_columns else "T", &n, &k, &one, A, &step, &zero, C, &n)
