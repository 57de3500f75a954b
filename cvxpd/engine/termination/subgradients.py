"""Whether a candidate's multipliers are subgradients, which a prox with an enormous step may have lost to rounding.

g is a subgradient of f at u exactly if u = prox_tf(u + tg), for any step t > 0. If that prox misses u by m, then
g - m/t is a subgradient at u + m. With t = |u| / |g| in each coordinate, rounding hides neither error.
"""

import numpy as np

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array, largest

#: The relative accuracy that a prox which iterates is trusted to have.
PROX_ACCURACY = 1e-11
#: A multiplier below this share of a typical one may be taken for zero. That is of use only if a typical gradient is
#: LARGE, since otherwise the absolute tolerance covers it.
NOISE, LARGE = 1e-7, 100.0


def subgradient_error(
    function: Separable, u: Array, g: Array, u_unit: Array, g_unit: Array, tolerance: float, allowed_gap: float
) -> float:
    """The ratio to its tolerance of the error in (u, g), or of the gap |m/t|'|u| that this error could hide."""
    if not u.size:
        return 0.0
    u_size = np.abs(u) + u_unit
    # Far from the origin a gradient matters to the gap however small it is, as that of log(x) does.
    g_size = np.abs(g) + np.abs(function.cost) + np.minimum(g_unit, allowed_gap / (tolerance * u_size))
    # A prox may need one step for all the entries of a group. `pool` averages over groups, and `tie` evens steps.
    u_size, g_size = (np.sqrt(function.pool(size * size)) for size in (u_size, g_size))
    step = 1 / function.tie(g_size / u_size)
    allowed_miss = tolerance * np.maximum(u_size, step * g_size)
    # A normal to a curved set is known only to rounding, and so is its product with the point.
    in_sets = function.covered(lambda block: block.function.is_set)
    if (rounding := np.finfo(float).eps * np.abs(u[in_sets]) @ np.abs(g[in_sets])) > 10 * allowed_gap:
        return float(rounding / (10 * allowed_gap + 1e-300))
    allowed_hidden_gap = 10 * allowed_gap + PROX_ACCURACY * float(np.abs(u) @ g_size) + 1e-300

    def error_of(part: Separable, subgradient: Array) -> float:
        miss = np.abs(part.prox(step)(u + step * subgradient) - u)
        return largest(np.array([largest(miss / allowed_miss), (miss / step) @ np.abs(u) / allowed_hidden_gap]))

    # Taking the smooth terms by their gradients is the stricter test, and their prox may be far dearer.
    non_smooth = _without_smooth_terms(function, u, g)
    if non_smooth is not None and error_of(*non_smooth) <= 1:
        return 0.0
    return error_of(function, g)


def without_noise(form: LinearForm, scales: ScalingFactors, point: Point) -> Point | None:
    """The point with zero for the multipliers that are only rounding errors of large data, or None if it has none.

    Those of an exact fit are all such, and leave a dual residual that is as large as its terms at every iterate.
    """
    if not scales.dual > LARGE * scales.x.min(initial=np.inf):
        return None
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


def _without_smooth_terms(function: Separable, u: Array, g: Array) -> tuple[Separable, Array] | None:
    """The other terms, and their share of g. None if there is no smooth term, or u is outside the domain of one."""
    smooth = [block for block in function.blocks if block.function.smooth or block.function.barrier]
    if not smooth:
        return None
    rest = g.copy()
    for block in smooth:
        values, gradients = block.function.value_and_gradient(block.argument(u))
        if not np.isfinite(values).all():
            return None
        block.write(rest, block.read(g) - block.pull_back(gradients))
    return function.with_blocks(tuple(block for block in function.blocks if block not in smooth)), rest
