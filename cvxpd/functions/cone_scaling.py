"""Cone scalings: linear maps S after which the projection onto a cone is still cheap.

ADMM measures distances in a cone's coordinates by |Su|, so S'S takes the place of a scalar penalty. A point u and the
outward normal y there transform as Su and S^-T y. They are complementary, so along each eigenvector of u + y one of
the two vanishes. After each stage, S is multiplied along that eigenvector by

    sqrt((|y| + noise) / (|u| + noise)),    clipped to [1 / STEP, STEP],

and is then raised to the power FADE. With no noise this would make Su and S^-T y equal, as the Nesterov-Todd scaling of
an interior-point method does. `noise` is a multiple of ADMM's residual, so sizes below that change nothing.
"""

from abc import ABC, abstractmethod
from math import log

import numpy as np

from cvxpd.kernels.kernel import entrywise
from cvxpd.linalg.arrays import Array, clipped
from cvxpd.linalg.scaling_maps import ScalingMap

#: The largest factor by which one stage may stretch a direction. More is quicker, until ADMM diverges.
STEP = 4.0
#: The logarithm of the largest factor in all. More sharpens the active set, and worsens the KKT matrix's condition.
LOG_SPREAD = log(1e3)
#: The power to which each stage raises S. Less corrects a wrong active set sooner, and weakens the right one.
FADE = 0.9
#: The same for a tilt, which is a map that changes the ray in use and not the ratio of a point to its normal.
TILT_FADE = 0.97


class ConeScaling(ABC):
    """S = diag(factors) @ map for each group of a block. The function's `tie` accepts the squares of the factors."""

    factors: Array | float = 1.0
    #: None stands for the identity.
    map: ScalingMap | None = None
    #: Whether S also sets a group's overall penalty. If not, that is left to the scalar rule for the penalties.
    sets_size = True

    @abstractmethod
    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        """Update S from a point and its normal, both as the present S scales them.

        `pace` is the share of a full update to make, on a logarithmic scale. It applies to the fading too.
        """


def imbalance(u: Array, y: Array, noise: float) -> Array:
    """The square of one stage's factor, for a point of size u and a normal of size y."""
    return clipped((y + noise) / (u + noise), 1 / STEP**2, STEP**2)


@entrywise
def faded(logarithm: Array, step: Array | float, share: float, fade: float) -> Array:
    """The logarithm of a factor after a share of a step and the fading, within the limit on the spread."""
    return clipped(fade * (logarithm + share * step), -LOG_SPREAD, LOG_SPREAD)


def is_longer(u: Array, y: Array) -> Array:
    """Marks the groups in which |u| > |y|."""
    return np.einsum("ij,ij->j", u, u) > np.einsum("ij,ij->j", y, y)
