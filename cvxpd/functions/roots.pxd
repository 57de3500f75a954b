from libc.math cimport fabs

from cvxpd.core.c cimport Size, Vector, clip, smaller

cdef enum:
    MAX_ITERATIONS = 100
    # The entries that a formula with exponentials takes at a time. Fewer add overhead, and with more, Newton's method
    # would wait longer for its slowest entry.
    STRIP = 128

ctypedef double Strip[STRIP]

cdef extern from *:
    # Convergence is quadratic, so a Newton step this short leaves only rounding error.
    const double LAST_STEP "1e-8"
    # Once an unknown exponent is this far from zero, a projection changes by less than rounding error.
    const double REACH "80.0"

# The state of Newton's method on an increasing function, whose root lies in [lower, upper].
ctypedef struct Bracket:
    double x
    double lower
    double upper
    # The lengths of the last two steps.
    double last
    double before_last

cdef void omega_into(Vector x, Vector w, Size size) noexcept nogil
cdef void exponential_root_into(Vector v, Vector c, Vector z, Size size) noexcept nogil
cdef void power_root_into(Vector v, Vector c, double q, Vector z, Size size) noexcept nogil
cdef void abs_power_into(Vector x, double p, Vector y, Size size) noexcept nogil


cdef inline Size parts(Size size, Size longest) noexcept nogil:
    """The number of parts of at most this length that make up the size."""
    return (size + longest - 1) // longest


# The positive z with z (z - v) = c, free of cancellation. It is in C, so that a `Vectorised` loop can inline it.
cdef extern from * nogil:
    """
    CVXPD_INLINE double cvxpd_positive_root(double v, double c) {
        return (v < 0 ? 0.0 : v) + c / (0.5 * (fabs(v) + sqrt(v * v + 4 * c)));
    }
    """
    double positive_root "cvxpd_positive_root"(double v, double c)


cdef inline Bracket bracket_from(double x, double lower, double upper) noexcept nogil:
    return Bracket(x, lower, upper, 2 * (upper - lower), 2 * (upper - lower))


cdef inline bint bracketed_step(Bracket* bracket, double value, double derivative) noexcept nogil:
    """Move x by Newton's step, or by bisection if that is far too long or over half the one before last.

    `value` and `derivative` are the function's at x. Returns whether another step is needed, which after NaN it is not.
    """
    if value < 0:
        bracket.lower = bracket.x
    if value > 0:
        bracket.upper = bracket.x
    cdef double move = value / derivative
    cdef double width = bracket.upper - bracket.lower
    cdef double length = fabs(move)
    cdef bint unsolved = length > LAST_STEP and width > 1e-13
    if unsolved and length > smaller(2 * width, 0.5 * bracket.before_last):
        bracket.x, length = bracket.lower + 0.5 * width, width
    else:
        bracket.x = clip(bracket.x - move, bracket.lower, bracket.upper)
    bracket.last, bracket.before_last = length, bracket.last
    return unsolved
