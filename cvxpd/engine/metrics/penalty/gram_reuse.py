"""Gram reuse: the inactive rows of a tall dense K get one relative penalty, so that K' diag(w) K is cheap to update.

Once its slack columns are eliminated, a row enters the Gram matrix with the effective weight

    w = 1 / (1 / rho_row + sum(a^2 / rho_slack)),

where a is a slack's entry in the row. Call 1 / w the row's compliance. The most compliant rows hardly affect an ADMM
step, so their penalties can be raised until each w is the same multiple of its equilibrated value. Their part of the
Gram matrix then changes only by a common factor from one stage to the next, and only the other rows are redone.

For a wide K the same is done with its columns, and 1 / rho takes the place of rho.
"""

import numpy as np

from cvxpd.forms import LinearForm
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.tall_rows import TallRows

#: The share of the inactive rows that get the common penalty. More saves arithmetic, and costs iterations.
SHARE = 0.75
#: At least this multiple of the number of columns keep their penalties, for the same reason.
SPARED = 1.5
#: A row whose w is this many times what the primal weight alone would give is active, and is not counted.
ACTIVE = 30.0


class GramReuse:
    def __init__(self, tall: TallRows, free: Array, base_compliance: Array) -> None:
        self.tall = tall
        #: Marks the rows whose penalties, and those of their slacks, are neither tied to others nor set by a curvature.
        self.free = free
        #: The compliance of each row under the equilibrated penalties.
        self.base_compliance = base_compliance

    @classmethod
    def of(cls, form: LinearForm, tall: TallRows, base: Array) -> "GramReuse":
        function = form.joint
        fixed = function.covered(lambda block: not block.function.elementwise)
        fixed |= function.plain & (function.curvature > 0)
        free = tall.in_series(1.0 * fixed[tall.rows], 1.0 * fixed[tall.slacks]) == 0
        return cls(tall, free, _compliance(tall, base))

    def apply(self, rho: Array, primal_weight: float) -> None:
        """Change these penalties in place."""
        tall = self.tall
        relative = _compliance(tall, rho) / self.base_compliance * primal_weight**tall.power
        inactive = relative[self.free & (relative > 1 / ACTIVE)]
        count = int(min(SHARE * inactive.size, relative.size - SPARED * tall.width))
        if count > 0:
            limit = np.partition(inactive, -count)[-count]
            factors = np.where(self.free, np.maximum(relative / limit, 1.0), 1.0) ** tall.power
            rho[tall.rows] *= factors
            rho[tall.slacks] *= factors[tall.owners]


def _compliance(tall: TallRows, rho: Array) -> Array:
    return tall.in_series(rho[tall.rows] ** -tall.power, rho[tall.slacks] ** -tall.power)
