"""The formulas of cone_scaling.pxd on whole arrays, for the rules that are still written in NumPy."""

from math import log

from cvxpd.kernels.kernel import entrywise
from cvxpd.linalg.arrays import Array, clipped

STEP, LOG_SPREAD, FADE = 4.0, log(1e3), 0.9


def imbalance(u: Array, y: Array, noise: float) -> Array:
    """The square of one stage's factor, for a point of size u and a normal of size y."""
    return clipped((y + noise) / (u + noise), 1 / STEP**2, STEP**2)


@entrywise
def faded(logarithm: Array, step: Array | float, share: float, fade: float) -> Array:
    """The logarithm of a factor after a share of a step and the fading, within the limit on the spread."""
    return clipped(fade * (logarithm + share * step), -LOG_SPREAD, LOG_SPREAD)
