"""Root searches on whole arrays, for the projections that are written in NumPy."""

from collections.abc import Callable

import numpy as np

from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks
from cvxpd.linalg.arrays import Array, clipped

#: Maps a point and any data to the value and derivative of an increasing function.
Equation = Callable[..., tuple[Array, Array | float]]

MAX_ITERATIONS = 100
#: Convergence is quadratic, so a Newton step this short leaves only rounding error.
LAST_STEP = 1e-8
#: Once an unknown exponent is this far from zero, a projection changes by less than rounding error.
REACH = 80.0
#: Up to this many entries, the number of NumPy calls matters more than the arithmetic.
FEW = 400


@entrywise
def positive_root(v: Array, c: Array | float) -> Array:
    """The positive z with z (z - v) = c, free of cancellation."""
    return np.maximum(v, 0.0) + c / (0.5 * (np.abs(v) + np.sqrt(v * v + 4 * c)))


def from_last_roots(
    projection: Callable[..., tuple[Array, ...]], first: Array, *data: Array
) -> Callable[[Array], Array]:
    """A prox that warm-starts its root searches from those of its last call, and at first from `first`.

    `projection` takes the rows of v, the data and the starting points, and returns the new rows and the roots.
    """
    roots = first

    def project(v: Array) -> Array:
        nonlocal roots
        *rows, roots = projection(*np.ascontiguousarray(v), *data, roots)
        return np.array(rows)

    return project


def bracketed_newton(equation: Equation, x: Array, lower: Array, upper: Array, *data: Array) -> Array:
    """Newton's method within a bracket.

    The last axis of each array in `data` runs over the equations, so that solved ones can be dropped.
    """
    last = before_last = 2 * (upper - lower)
    for _ in range(MAX_ITERATIONS):
        x, lower, upper, last, before_last, unsolved = bracketed_step(
            x, *equation(x, *data), lower, upper, last, before_last
        )
        count = int(np.count_nonzero(unsolved))
        if not count:
            break
        if x.size > max(FEW, 2 * count):
            rest = np.flatnonzero(unsolved)
            x[rest] = bracketed_newton(equation, *(part.take(rest, axis=-1) for part in (x, lower, upper, *data)))
            break
    return x


@entrywise
def bracketed_step(
    x: Array, value: Array, derivative: Array | float, lower: Array, upper: Array, last: Array, before_last: Array
) -> tuple[Array, Array, Array, Array, Array, Marks]:
    """Newton's step, or bisection if that is far too long or over half the one before last.

    Returns the new point, bracket and last two lengths, and whether another step is needed.
    """
    lower, upper = np.where(value < 0, x, lower), np.where(value > 0, x, upper)
    move, width = value / derivative, upper - lower
    length = np.abs(move)
    unsolved = (length > LAST_STEP) & (width > 1e-13)
    bisect = unsolved & (length > np.minimum(2 * width, 0.5 * before_last))
    x = np.where(bisect, lower + 0.5 * width, clipped(x - move, lower, upper))
    return x, lower, upper, np.where(bisect, width, length), last, unsolved
