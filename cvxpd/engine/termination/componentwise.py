"""The error of a residual Bv + w, entry by entry against its own terms.

Entry i passes if it is at most eps_abs unit_i + eps_rel (the size of its terms). The absolute part is needed where the
solution has zeros, since all the terms of an entry may then be the iteration's noise. But it could also hide a real
violation among small numbers. So for an entry that needs it, the unit is multiplied by

    min(1, 100 sigma_i, 1000 min of sigma_k over the active entries k),

where sigma_i is the size, over unit_i, of the terms that are not noise: the entry's constants, and its coefficients
times the significant entries of v. The last part is for a violation that moves along a chain of equations.
"""

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Size, Vector, larger
from cython.cimports.cvxpd.engine.termination.componentwise import DATA_NOISE, DATA_ROUNDING
from cython.cimports.cvxpd.engine.termination.residuals import ROUNDING
from cython.cimports.libc.math import INFINITY, sqrt

from cvxpd.core.storage import Storage
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.products import LinearMap

#: The two multiples above. Smaller ones cost iterations.
SAME_ENTRY = cython.declare(cython.double, 100.0)
ANY_ENTRY = cython.declare(cython.double, 1000.0)


def unit_for(constants: Array) -> Array:
    """The unit of an entry whose only significant term is a constant of this size."""
    return np.where(constants > DATA_ROUNDING, np.minimum(SAME_ENTRY * constants, 1.0), 1.0)


class Componentwise(Storage):
    """The caller fills in the vectors that the `.pxd` file describes. B has at most `length` rows and columns."""

    def __init__(self, length: Size, eps_abs: float, eps_rel: float) -> None:
        self.eps_abs, self.eps_rel, self.is_part = eps_abs, eps_rel, False
        self.size, self.terms, self.unit = self.new_scratch(length), self.new_scratch(length), self.new_scratch(length)
        self.attainable, self.constants = self.new_scratch(length), self.new_scratch(length)
        self.significant, self._squares = self.new_scratch(length), self.new_scratch(length)
        self.active, self.harmless, self._failing = (
            self.new_marks(length),
            self.new_marks(length),
            self.new_marks(length),
        )

    def error(self, B: LinearMap, v: Vector, least: float) -> float:
        """The largest ratio of an entry to its tolerance, or zero if all pass however small their units become.

        A sigma up to `least` is taken for a rounding error in the data, and is ignored. The terms of Bv take a pass
        over B, and the significant ones another, so each is found only if needed.
        """
        relative, absolute = self.eps_rel + ROUNDING, max(self.eps_abs, 10 * ROUNDING)
        size, terms, unit, floor, failing = self.size, self.terms, self.unit, self.attainable, self._failing
        any_failing: bool = False
        for i in range(B.rows):
            # No tolerance shrinks below what is attainable, unless that would hide a datum that is above the noise.
            floor[i] = min(floor[i], min(DATA_NOISE / SAME_ENTRY, absolute) * unit[i]) + 1e-300
            failing[i] = size[i] > floor[i] + relative * terms[i]
            any_failing |= failing[i]
        if not (any_failing or self.is_part):
            return 0.0
        B.squared_terms(v, failing, self._squares)
        any_failing = False
        for i in range(B.rows):
            if failing[i]:
                terms[i] = larger(terms[i], sqrt(self._squares[i]))
                failing[i] = size[i] > floor[i] + relative * terms[i]
                any_failing |= failing[i]
        if not (any_failing or self.is_part):
            return 0.0
        sigma, least_active, error = self._squares, cython.cast(cython.double, INFINITY), 0.0
        B.squared_terms(self.significant, cython.NULL, sigma)
        for i in range(B.rows):
            sigma[i] = larger(self.constants[i], sqrt(sigma[i])) / unit[i]
            if sigma[i] <= least:
                sigma[i] = INFINITY
            if self.active[i] and sigma[i] > DATA_NOISE:
                least_active = min(least_active, sigma[i])
        self.needed_factor, self.allowed_factor = 0.0, min(ANY_ENTRY * least_active, 1.0)
        for i in range(B.rows):
            if failing[i] and not self.harmless[i]:
                self.needed_factor = larger(self.needed_factor, (size[i] - relative * terms[i]) / (absolute * unit[i]))
            if failing[i]:
                factor = 1.0 if self.harmless[i] else min(SAME_ENTRY * sigma[i], ANY_ENTRY * least_active, 1.0)
                error = larger(error, size[i] / (larger(factor * absolute * unit[i], floor[i]) + relative * terms[i]))
        return error
