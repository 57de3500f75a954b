from libc.math cimport fabs, sqrt

from cvxpd.core.c cimport clip, smaller

cdef enum:
    MAX_ITERATIONS = 100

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


cdef inline double positive_root(double v, double c) noexcept nogil:
    """The positive z with z (z - v) = c, free of cancellation."""
    return (0.0 if v < 0 else v) + c / (0.5 * (fabs(v) + sqrt(v * v + 4 * c)))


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
