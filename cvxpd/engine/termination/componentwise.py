"""The error of a residual Bv + w, entry by entry against its own terms.

Entry i passes if it is at most eps_abs unit_i + eps_rel (the size of its terms). The absolute part is needed where the
solution has zeros, since all the terms of an entry may then be the iteration's noise. But it could also hide a real
violation among small numbers. So for an entry that needs it, the unit is multiplied by

    min(1, 100 sigma_i, 1000 min of sigma_k over the active entries k),

where sigma_i is the size, over unit_i, of the terms that are not noise: the entry's constants, and its coefficients
times the significant entries of v. The last part is for a violation that moves along a chain of equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: No tolerance is taken below this share of the numbers that it is about, where rounding decides.
ROUNDING = 1e-13
#: The two multiples above. Smaller ones cost iterations.
SAME_ENTRY, ANY_ENTRY = 100.0, 1000.0
#: Data below the first are rounding errors. Below the second they may be an earlier solve's noise, and then affect no
#: other entry's unit.
DATA_ROUNDING, DATA_NOISE = 1e-13, 1e-9


class SignificantTerms(NamedTuple):
    #: v, with zero for the entries that could be noise.
    vector: Array
    #: The size of each entry's constants.
    constants: Array
    #: Marks the entries whose constraints may bind.
    active: Array
    #: Marks those whose residuals are known to cost next to nothing, so that their units stay.
    harmless: Array
    #: A sigma below this is taken for a rounding error in the data, and is ignored.
    least: float


class Residual(NamedTuple):
    """|Bv + w|, and what it is made of."""

    size: Array
    matrix: BlockMatrix
    vector: Array
    #: The sizes of the terms of w.
    other_terms: Array
    unit: Array
    #: About the least residual that the iteration can reach in each entry.
    attainable: Array
    significant: Callable[[], SignificantTerms]


def componentwise_error(residual: Residual, eps_abs: float, eps_rel: float) -> float:
    """The largest ratio of an entry to its tolerance, or zero if all pass however small their units become.

    The terms of Bv take a pass over B, and the significant ones another, so each is found only if needed.
    """
    size, matrix, vector, other_terms, unit, attainable, _ = residual
    relative, floor = eps_rel + ROUNDING, max(eps_abs, 10 * ROUNDING) * unit
    # No tolerance shrinks below what is attainable, unless that would hide a datum that is above the noise.
    least_floor = np.minimum(np.minimum(attainable, DATA_NOISE / SAME_ENTRY * unit), floor) + 1e-300
    failing = np.flatnonzero(size > least_floor + relative * other_terms)
    if not failing.size:
        return 0.0
    terms = np.maximum(other_terms[failing], matrix.term_sizes(vector, failing))
    still = size[failing] > least_floor[failing] + relative * terms
    if not still.any():
        return 0.0
    failing, terms = failing[still], terms[still]

    significant = residual.significant()
    sigma = np.maximum(significant.constants, matrix.term_sizes(significant.vector, np.arange(size.size))) / unit
    sigma[sigma <= significant.least] = np.inf
    least_active = sigma[significant.active & (sigma > DATA_NOISE)].min(initial=np.inf)
    factors = np.minimum(SAME_ENTRY * sigma[failing], min(ANY_ENTRY * least_active, 1.0))
    factors[significant.harmless[failing]] = 1.0
    return largest(size[failing] / (np.maximum(factors * floor[failing], least_floor[failing]) + relative * terms))
