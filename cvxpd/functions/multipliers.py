"""A safeguarded secant method for the multiplier at which a non-increasing violation reaches zero.

Steps follow the secant through the latest point and the best earlier one. When a secant step leaves the bracket or
fails to halve the violation, the next step bisects the logarithm instead. It stays within a factor `reach` of the last
active multiplier, and `reach` is squared each time, so near and far roots are both bracketed quickly.

The caller evaluates the violations, so that it can take those of many independent searches at once.
"""

import cython
from cython.cimports.cvxpd.core.c import clip, larger
from cython.cimports.cvxpd.functions.multipliers import CAP, FLOOR, MAX_EVALUATIONS, Search
from cython.cimports.libc.math import INFINITY, NAN, copysign, fabs, sqrt

#: A violation counts as zero below this share of its size.
TOLERANCE = cython.declare(cython.double, 1e-12)
#: The relative width at which a bracket is closed.
RESOLUTION = cython.declare(cython.double, 1e-13)


def begin_search(search: cython.pointer[Search], first: float) -> None:
    """Start from the previous search's root and slope, or from `first` if there was none."""
    if not search.x > 0:
        search.x, search.anchor, search.slope = first, 1.0, NAN
    search.lower, search.upper = 0.0, INFINITY
    search.best, search.best_gap = NAN, INFINITY
    search.goal, search.reach, search.evaluations = INFINITY, 4.0, 0


def advance_search(search: cython.pointer[Search], gap: float, size: float) -> cython.bint:
    """Take the violation at x, and the size against which it is judged. Returns whether there is a new x to try.

    Otherwise x stays, as the root. An infinite violation only says on which side the root lies.
    """
    x, error = search.x, fabs(gap)
    if gap > 0:
        search.lower = x
    else:
        search.upper = x
    lower, upper = search.lower, search.upper
    closed: cython.bint = upper <= lower * (1 + RESOLUTION)
    can_move: cython.bint = x < CAP if gap > 0 else x > FLOOR and not closed
    search.evaluations += 1
    if not (can_move and (error > TOLERANCE * size or error == INFINITY) and search.evaluations < MAX_EVALUATIONS):
        if FLOOR < x < CAP:
            search.anchor = x
        return False

    secant = (gap - search.best_gap) / (x - search.best)
    if -INFINITY < secant < 0:
        search.slope = secant
    if error <= fabs(search.best_gap):
        search.best, search.best_gap = x, gap
    move = larger(fabs(search.best_gap / search.slope), 0.5 * RESOLUTION * search.best)
    x = larger(search.best + copysign(move, search.best_gap), FLOOR)
    if fabs(x / upper - 1) < 0.5 * RESOLUTION:
        x = (1 - 0.5 * RESOLUTION) * upper

    if lower < x < upper and error <= search.goal:
        search.goal = 0.5 * fabs(search.best_gap)
    else:
        anchor = clip(search.anchor, lower, upper)
        x = upper if closed else clip(sqrt(lower * upper), anchor / search.reach, anchor * search.reach)
        search.goal, search.reach = INFINITY, search.reach * search.reach
    search.x = clip(x, FLOOR, CAP)
    return True
