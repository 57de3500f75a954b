"""The error of a residual Mv + w, entry by entry against its own terms, with no estimate in it.

Where the solution has zeros, all the terms of an entry may be the iteration's noise, and only an absolute tolerance
lets it pass. That tolerance could also hide a real violation among small numbers. So an entry that needs it gets a
second look, at its signal: the size of its constants, and of its coefficients times the significant entries of v.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: No tolerance is taken below this share of the terms that it is about, where rounding decides.
ROUNDING = 1e-13
#: An entry's unit shrinks to the first multiple of its signal. A violation can move along a chain of equations, so it
#: also shrinks to the second multiple of any active entry's. Smaller multiples cost iterations.
SAME_ENTRY, ANY_ENTRY = 100.0, 1000.0
#: A signal below this share of the unit is taken for a rounding error in the data, and lowers nothing.
DATA_ROUNDING = 1e-9


class Signal(NamedTuple):
    #: v, with zero for the entries that could be noise.
    significant: Array
    #: The size of each entry's constants.
    constants: Array
    #: Marks the entries whose constraints may bind.
    active: Array
    #: Marks those whose residuals are known to cost next to nothing, and need no second look.
    harmless: Array


def componentwise_error(
    residual: Array,
    matrix: BlockMatrix,
    vector: Array,
    other_terms: Array,
    unit: Array,
    signal: Callable[[], Signal],
    eps_abs: float,
    eps_rel: float,
) -> float:
    """The largest ratio of an entry of |Mv + w| to its tolerance, or zero if all pass even with the least unit.

    `other_terms` are the sizes of those of w. Each look takes a pass over M, so it is taken only if needed.
    """
    relative = eps_rel + ROUNDING
    least_floor = max(eps_abs * SAME_ENTRY * DATA_ROUNDING, 10 * ROUNDING) * unit
    unsure = np.flatnonzero(residual > least_floor + relative * other_terms)
    if not unsure.size:
        return 0.0
    terms = np.maximum(other_terms[unsure], matrix.term_sizes(vector, unsure))
    beyond = residual[unsure] > least_floor[unsure] + relative * terms
    if not beyond.any():
        return 0.0
    unsure, terms = unsure[beyond], terms[beyond]

    significant, constants, active, harmless = signal()
    sizes = np.maximum(constants, matrix.term_sizes(significant, np.arange(residual.size))) / unit
    sizes[sizes <= DATA_ROUNDING] = np.inf
    shares = np.minimum(SAME_ENTRY * sizes[unsure], min(ANY_ENTRY * sizes[active].min(initial=np.inf), 1.0))
    shares[harmless[unsure]] = 1.0
    floor = np.maximum(eps_abs * shares * unit[unsure], least_floor[unsure])
    return largest(residual[unsure] / (floor + relative * terms))
