"""The BLAS routines of the factorisations, with arguments by value.

Matrices are stored by columns, which start a `step` apart. Their sides fit in BLAS's int, since a model's rows and
columns are numbered with 32 bits.
"""

from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm, dtrsv

from cvxpd.core.c cimport Vector

cdef inline void subtract_product(
    Vector C, int C_step, double beta, Vector A, int A_step, Vector B, int B_step, int m, int n, int k
) noexcept nogil:
    """C <- beta C - A B', where A is m by k and B is n by k."""
    cdef double alpha = -1
    dgemm("N", "T", &m, &n, &k, &alpha, A, &A_step, B, &B_step, &beta, C, &C_step)

cdef inline void add_outer_products(
    Vector C, int C_step, double alpha, Vector A, int A_step, bint transposed, int n, int k
) noexcept nogil:
    """The lower triangle of C += alpha A A' for an n by k A, which may be given `transposed`."""
    cdef double one = 1
    cdef char form = b"T" if transposed else b"N"
    dsyrk("L", &form, &n, &k, &alpha, A, &A_step, &one, C, &C_step)

cdef inline void divide_by_transpose(Vector B, Vector L, int step, int m, int n) noexcept nogil:
    """B <- B L^-T, where B is m by n and L is lower triangular."""
    cdef double one = 1
    dtrsm("R", "L", "T", "N", &m, &n, &one, L, &step, B, &step)

cdef inline void solve_triangular_pair(Vector L, int side, Vector b) noexcept nogil:
    """b <- (L L')^-1 b."""
    cdef int one = 1
    dtrsv("L", "N", "N", &side, L, &side, b, &one)
    dtrsv("L", "T", "N", &side, L, &side, b, &one)
