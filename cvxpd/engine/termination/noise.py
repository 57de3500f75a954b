"""Multipliers that are only the rounding errors of large data."""

import numpy as np

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import LinearForm, Point

#: A multiplier below this share of a typical one may be taken for zero.
NOISE = 1e-7


def without_noise(form: LinearForm, scales: ScalingFactors, point: Point) -> Point | None:
    """The point with zero for the multipliers that are only rounding errors of large data, or None if it has none.

    Those of an exact fit are all such, and leave a dual residual that is as large as its terms at every iterate.
    """
    noise = np.abs(point.subgradient * scales.scale) < NOISE * scales.dual
    for block in form.joint.blocks:  # A normal with only some of its entries removed would leave its cone.
        block.write(noise, np.broadcast_to(block.read(noise).all(axis=0), block.index.shape))
    if not point.subgradient[noise].any():
        return None
    # Zero is the gradient of a smooth term only at its minimiser, which a prox with a long step finds.
    smooth = (form.h.curvature > 0) | form.h.covered(lambda block: block.function.smooth)
    moving, z = noise[form.n :] & smooth, point.z
    if moving.any():
        z = np.where(moving, form.h.prox(1 / (NOISE**2 * scales.penalties[form.n :]))(z), z)
    subgradient = np.where(noise, 0.0, point.subgradient)
    return Point(point.x, z, subgradient[: form.n], subgradient[form.n :])
