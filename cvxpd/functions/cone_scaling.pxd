from cvxpd.core.c cimport Size, Vector, Void, clip
from cvxpd.core.storage cimport Storage
from cvxpd.linalg.scaling_maps cimport ScalingMap, inner_product

cdef extern from "<math.h>":
    # The largest factor by which one stage may stretch a direction. More is quicker, until ADMM diverges.
    const double STEP "4.0"
    # The logarithm of the largest factor in all. More sharpens the active set, and worsens the KKT matrix's condition.
    const double LOG_SPREAD "log(1e3)"
    # The power to which each stage raises S. Less corrects a wrong active set sooner, and weakens the right one.
    const double FADE "0.9"
    # The same for a tilt, which is a map that changes the ray in use and not the ratio of a point to its normal.
    const double TILT_FADE "0.97"

cdef class ConeScaling(Storage):
    cdef readonly Size size, groups
    cdef readonly ScalingMap map
    cdef readonly bint sets_size
    cdef readonly object diagonal
    cdef Vector factors
    cdef Void update(self, Vector u, Vector y, double noise, double pace) except -1 nogil

cdef inline double imbalance(double u, double y, double noise) noexcept nogil:
    """The square of one stage's factor, for a point of size u and a normal of size y."""
    return clip((y + noise) / (u + noise), 1 / (STEP * STEP), STEP * STEP)

cdef inline double faded(double logarithm, double step, double share, double fade) noexcept nogil:
    """The logarithm of a factor after a share of a step and the fading, within the limit on the spread."""
    return clip(fade * (logarithm + share * step), -LOG_SPREAD, LOG_SPREAD)

cdef inline bint is_longer(Vector u, Vector y, Size size) noexcept nogil:
    return inner_product(u, u, size) > inner_product(y, y, size)
