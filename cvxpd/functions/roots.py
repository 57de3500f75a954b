"""The scalar equations behind proxes without a closed form, each solved for a whole array at once."""

from collections.abc import Callable

import numpy as np
from scipy.special import wrightomega

from cvxpd.kernels.kernel import entrywise, entrywise_up_to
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
#: Up to this many entries, temporary arrays stay in the cache.
CACHED = 12_000


@entrywise
def positive_root(v: Array, c: Array | float) -> Array:
    """The positive z with z (z - v) = c, free of cancellation."""
    return np.maximum(v, 0.0) + c / (0.5 * (np.abs(v) + np.sqrt(v * v + 4 * c)))


def omega(x: Array) -> Array:
    """Wright's function: the w with w + log w = x, kept above 1e-261 so that its logarithm is finite.

    Long arrays get four digits of log w in single precision, where logarithms are cheap, from Winitzki's
    approximation and a Newton step. One step of fourth order (Fritsch, Shafer and Crowley) gives the rest.
    """
    if x.size > CACHED:
        parts = np.array_split(x.ravel(), x.size // CACHED + 1)
        return np.concatenate([omega(part) for part in parts]).reshape(x.shape)
    if x.size <= FEW:
        return wrightomega(np.maximum(x, -600.0))
    clipped = x.clip(-600.0, 1e30)
    rough = clipped.astype(np.float32).clip(-10, None)
    w = np.maximum(np.log(1 + np.exp(rough.clip(None, 20))), rough)
    w *= 1 - np.log(1 + w) / (2 + w)
    log_w = np.log(w)
    log_w = np.minimum(log_w + (rough - w - log_w) / (1 + w), clipped)
    w = np.exp(log_w)
    slope = 1 + w
    move = (clipped - w - log_w) / slope
    w += w * move * (1 + move / (slope * (2 + 4 / 3 * move) - 2 * move))
    return np.where(x > 1e30, x, w)


def exponential_root(v: Array, c: Array) -> Array:
    """The z with z + c exp(z) = v, for c >= 0."""
    log_c = np.log(c)
    w = omega(v + log_c)
    return np.where(w > 1, np.log(w) - log_c, v - w)


def power_root(v: Array, c: Array, q: float) -> Array:
    """The z >= 0 with z + sign(q) c z^q = v, or zero if there is none."""
    return _square_root_case(v, c) if q == 0.5 else _power_root(v, c, q)


@entrywise
def _square_root_case(v: Array, c: Array) -> Array:
    """q = 1/2, in closed form. It is the prox of the three-halves power, by which market impact is usually priced."""
    return np.where(v <= 0, 0.0, (v / (0.5 * (c + np.sqrt(c * c + 4 * v)))) ** 2)


@entrywise_up_to(FEW)
def _power_root(v: Array, c: Array, q: float) -> Array:
    """Dividing by the largest of the three terms leaves exp(a + j y) + exp(b + k y) = 1 with j, k > 0 and y = ±log z.

    The logarithm of the left side is convex and nearly piecewise linear.
    """
    log_v, log_c = np.log(np.abs(v)), np.log(c)
    if q > 0:
        a, b, k = -log_v, log_c - log_v, q
    else:
        a, b, k = np.where(v > 0, log_v, log_v - log_c), np.where(v > 0, log_c, -log_c), 1 - q
    j = 1.0 if q > 0 else np.where(v > 0, 1.0, -q)
    y = newton(_power_equation, -np.maximum(a / j, b / k), a, j, b, k)
    return np.where(v <= 0, 0.0, np.exp(y)) if q > 0 else np.exp(np.where(v > 0, -y, y))


def _power_equation(y: Array, a: Array, j: Array | float, b: Array, k: float) -> tuple[Array, Array]:
    first, second = np.exp(a + j * y), np.exp(b + k * y)
    return np.log(first + second), (j * first + k * second) / (first + second)


def newton(equation: Equation, x: Array, *data: Array | float) -> Array:
    """Newton's method, for equations and starting points that need no safeguard."""
    for _ in range(MAX_ITERATIONS):
        value, derivative = equation(x, *data)
        move = value / derivative
        x = x - move
        if not np.any(np.abs(move) > LAST_STEP + 1e-14 * np.abs(x)):
            break
    return x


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
