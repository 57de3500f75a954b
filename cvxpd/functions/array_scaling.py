"""The formulas of cone_scaling.pxd on whole arrays, for the rules that are still written in NumPy."""

from math import log

import numpy as np

from cvxpd.kernels.kernel import entrywise
from cvxpd.linalg.arrays import Array, clipped

STEP, LOG_SPREAD, FADE, TILT_FADE = 4.0, log(1e3), 0.9, 0.97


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
