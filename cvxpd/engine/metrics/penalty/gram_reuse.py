"""One weight for the loosest rows of a tall dense matrix, so that its Gram matrix is redone only for the others."""

from dataclasses import dataclass

import numpy as np

from cvxpd.forms import LinearForm
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.gram import TallRows

#: The share of the loose rows that are levelled. More would cost iterations, as would leaving fewer rows with weights
#: of their own than this multiple of the columns.
SHARE, SPARED = 0.75, 1.5
#: A row that is this much stiffer than the common level is active, and is no weight for others to take.
STIFF = 30.0


@dataclass(frozen=True, eq=False)
class GramReuse:
    """A row and its slacks give way like springs in series. Where they do so most, they hardly matter."""

    tall: TallRows
    #: Marks the rows for which all those weights may be chosen freely.
    free: Array
    #: How much each gives way under the equilibrated weights.
    usual: Array

    @classmethod
    def of(cls, form: LinearForm, tall: TallRows, weights: Array) -> "GramReuse":
        function = form.joint
        bound = function.covered(lambda block: not block.function.elementwise)
        bound |= function.plain & (function.curvature > 0)
        return cls(tall, tall.in_series(1.0 * bound[tall.rows], 1.0 * bound[tall.slacks]) == 0, _give(tall, weights))

    def apply(self, weights: Array, level: float) -> None:
        """Change these weights in place."""
        tall = self.tall
        slack = _give(tall, weights) / self.usual * level**tall.power
        loose = slack[self.free & (slack > 1 / STIFF)]
        count = int(min(SHARE * loose.size, slack.size - SPARED * tall.width))
        if count > 0:
            limit = np.partition(loose, -count)[-count]
            factors = np.where(self.free, np.maximum(slack / limit, 1.0), 1.0) ** tall.power
            weights[tall.rows] *= factors
            weights[tall.slacks] *= factors[tall.owners]


def _give(tall: TallRows, weights: Array) -> Array:
    return tall.in_series(weights[tall.rows] ** -tall.power, weights[tall.slacks] ** -tall.power)
