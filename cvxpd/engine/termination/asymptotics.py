"""A function far from the origin: the normals to its domain, and its recession function.

Bounds, costs and quadratics are treated exactly. For the other terms both are limits of the prox. With a negligible
step it projects onto the domain, and from very far away it sees only the recession cone and the slopes on it.
"""

from dataclasses import replace

import numpy as np

from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.functions.block import Block
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array

#: The length of the argument at which a prox stands for that of the recession function, and its step.
FAR, FAR_STEP = 1e30, 1e16
#: What a prox changes by less than this share of its argument, it changes by rounding or by its step.
NOISE = 1e-13
#: A projection may end inside its set by this share of the way that it came. That would fake a margin, so it is undone.
OVERSHOOT = 1e-11
#: A projection that moves an entry by less than this, in its unit, has left it where it was.
SETTLED = 1e-13
#: An entry that a prox shrinks below this share is one along which the function grows faster than linearly.
VANISHED = 1e-3
#: A slope above minus this, along a direction of size one, is taken for zero. That of -log(x) only tends to it.
LEAST_SLOPE = 1e-10


def support(function: Separable, start: Array, direction: Array, scale: Array, distance: float) -> tuple[Array, Array]:
    """A point of the domain and an outward normal there, which is as close to `direction` as the domain allows.

    In equilibrated units the direction has a size of about one, and the point is within `distance` of `start`.
    """
    bound = np.where(direction > 0, function.upper, function.lower)
    reached = (direction != 0) & (np.abs(bound - start) <= distance * scale)
    point, normal = np.where(reached, bound, start), direction * reached
    blocks = tuple(block for block in function.blocks if not block.function.finite)
    if not blocks:
        return point, normal
    domain = replace(Separable.zero(function.size), lower=function.lower, upper=function.upper, blocks=blocks)
    curved, cones = domain.covered(), domain.covered(lambda block: block.function.is_cone)
    start = start.copy()
    for block in blocks:
        if block.function.is_cone:  # Every normal to a cone is one at its apex.
            block.write(start, block.coordinates(np.zeros(block.index.shape)))
    step, project = distance * scale**2, domain.prox(NEGLIGIBLE * scale**2)

    # It takes two projections. On a curved boundary the first normal is off by the way that the point has moved. On a
    # cone it has the rounding errors of the whole direction, of which it may be a tiny part.
    first = project(start + step * direction)
    far = step * direction + np.where(cones, 2 * start - first, first)
    projection = project(far)
    outward = np.where(np.abs(far - projection) > NOISE / 10 * np.abs(far), far - projection, 0.0)
    # An entry that is due to the start alone shrinks with each projection, but never vanishes by itself.
    outward[(direction == 0) & ~cones & (np.abs(outward) < SETTLED * np.minimum(scale, 1.0))] = 0.0
    touching = np.where(cones, start, project(projection + OVERSHOOT * outward))
    return np.where(curved, touching, point), np.where(curved, outward / step, normal)


def recession(function: Separable, direction: Array, scale: Array) -> tuple[Array, Array]:
    """The nearest direction along which the function grows at most linearly, and the terms of its slope there."""
    blocked = np.where(direction > 0, function.upper < np.inf, function.lower > -np.inf) | (function.curvature > 0)
    ray, slopes = np.where(blocked, 0.0, direction), []
    for block in function.blocks:
        if block.function.bounded:
            block.write(ray, np.zeros(block.index.shape))
        elif block.read(ray).any():
            on_block, block_slopes = _block_recession(block, block.read(ray), block.inner_step(scale**2))
            block.write(ray, on_block)
            slopes.append(block_slopes)
    return ray, np.concatenate([function.cost * ray, *slopes])


def _block_recession(block: Block, direction: Array, steps: Array) -> tuple[Array, Array]:
    """Each group is taken at size one, since a recession function is positively homogeneous."""
    inner_scale = 1.0 if block.scale is None else block.scale
    lengths = np.abs(inner_scale * direction).max(axis=0)
    given = inner_scale * direction / np.where(lengths > 0, lengths, 1.0)
    far = block.function.prox(FAR * given, FAR_STEP * steps / steps.max(axis=0))
    found = far / FAR
    vanished = np.abs(found) <= VANISHED * np.abs(given)
    found = np.where(vanished, 0.0, np.where(np.abs(found - given) <= NOISE, given, found))
    slopes = block.function.value(far) / FAR
    slopes = np.where((lengths == 0) | ((slopes > -LEAST_SLOPE) & (slopes < 0)), 0.0, slopes)
    return found * lengths / inner_scale, block.weight * lengths * slopes
