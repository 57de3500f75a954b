"""Which data may stand for "no limit" or "never", because the solution need not reach them or pay them."""

import numpy as np

from cvxpd.forms import LinearForm
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array

#: Smaller data, in the user's units, are never taken for placeholders.
HUGE = 1e9


def possibly_slack(form: LinearForm, values: Array, coordinates: Array, lower: int, upper: int) -> Array:
    """Marks the positions that the solution need not reach. They begin with so many lower and upper bounds.

    Those are bounds that the origin meets, constants in sets, and constants in terms that are not huge at the origin,
    such as pos(x - 1e20).
    """
    function, at = form.joint, coordinates
    marks = function.boxed[at] & (function.lower[at] < values) & (values < function.upper[at]) & (at >= form.n)
    origin, harmless = np.concatenate([np.zeros(form.n), form.offset]), np.zeros(function.size, bool)
    for block in function.blocks:
        block.write(harmless, np.broadcast_to(np.abs(block.values(origin)) < HUGE, block.index.shape))
    marks |= harmless[at]
    marks[:lower], marks[lower : lower + upper] = values[:lower] < 0, values[lower : lower + upper] > 0
    return marks


def possibly_unpaid(function: Separable) -> Array:
    """Marks the slopes that the solution need not pay, since it can stay at a bound or a kink."""
    return np.where(function.cost > 0, function.lower > -np.inf, function.upper < np.inf) | function.covered()
