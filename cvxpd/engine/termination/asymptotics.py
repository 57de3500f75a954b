"""A function far from the origin: the normals to its domain, and its recession function.

Bounds, costs and quadratics are treated exactly. For the other terms both are limits of the prox. With a negligible
step it projects onto the domain, and from very far away it sees only the recession cone and the slopes on it.
"""

import numpy as np

from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.functions.block import Block
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array

#: The length of the argument at which a prox stands for that of the recession function, and its step.
FAR, FAR_STEP = 1e30, 1e16
#: The length at which the values confirm what that prox has found.
FURTHER = 1e120
#: A prox's relative changes below this are ignored, as due to rounding or to its step.
NOISE = 1e-13
#: A projection may end inside its set by this share of the way that it came. That would fake a margin, so it is undone.
OVERSHOOT = 1e-11
#: A projection that moves an entry by less than this, in its unit, has left it where it was.
SETTLED = 1e-13
#: The relative difference up to which a normal that a projection has found counts as the one that was sought.
SAME_NORMAL = 1e-8
#: An entry that a prox shrinks below this share is one along which the function grows faster than linearly.
VANISHED = 1e-3
#: Along a direction of size one, a slope that changes by less than this is constant, and a fall of less is none.
LINEAR = 1e-10


def support(function: Separable, start: Array, direction: Array, scale: Array, distance: float) -> tuple[Array, Array]:
    """A point of the domain and an outward normal there, which is as close to `direction` as the domain allows.

    In equilibrated units the direction has a size of about one, and the point is within `distance` of `start`.
    """
    bound = np.where(direction > 0, function.upper, function.lower)
    reached = (direction != 0) & (np.abs(bound - start) <= distance * scale)
    point, normal = np.where(reached, bound, start), direction * reached
    blocks = tuple(
        block.replace(function=block.function.domain) for block in function.blocks if not block.function.finite
    )
    if not blocks:
        return point, normal
    domain = Separable.zero(function.size).replace(lower=function.lower, upper=function.upper, blocks=blocks)
    in_blocks = domain.covered()
    support_point, of_blocks = _support_by_projection(domain, start, direction, scale, distance)
    return np.where(in_blocks, support_point, point), np.where(in_blocks, of_blocks, normal)


def _support_by_projection(
    domain: Separable, start: Array, direction: Array, scale: Array, distance: float
) -> tuple[Array, Array]:
    """With the long step t = distance scale^2, the direction d and the projection Pi:

        p = Pi(start + t d),   q = p + t d,   normal = (q - Pi(q)) / t

    The second projection removes the error that the move from start to p puts into the first normal. A cone starts
    from its apex, and its q is the polar part of t d, which may be small beside the rounding errors of the rest.
    """
    cones, start = domain.covered(lambda block: block.function.is_cone), start.copy()
    for block in domain.blocks:
        if block.function.is_cone:
            block.write(start, block.coordinates(np.zeros(block.index.shape)))
    step, project = distance * scale**2, domain.prox(NEGLIGIBLE * scale**2)
    first = project(start + step * direction)
    far = step * direction + np.where(cones, 2 * start - first, first)
    projection = project(far)
    outward = np.where(np.abs(far - projection) > NOISE / 10 * np.abs(far), far - projection, 0.0)
    # An entry that is due to the start alone shrinks with each projection, but never vanishes by itself.
    outward[(direction == 0) & ~cones & (np.abs(outward) < SETTLED * np.minimum(scale, 1.0))] = 0.0
    normal = outward / step

    # Every direction is normal to a bounded set. So one that has been found to rounding is kept, with its zeros.
    for block in domain.blocks:
        if block.function.bounded:
            wanted, found, unit = block.read(direction), block.read(normal), block.read(scale)
            close = np.abs((found - wanted) * unit).max(axis=0) <= SAME_NORMAL * np.abs(wanted * unit).max(axis=0)
            block.write(normal, np.where(close, wanted, found))
    return np.where(cones, start, project(projection + OVERSHOOT * outward)), normal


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
    if block.function.is_cone:  # It is its own recession cone, and any rounding off would leave it.
        return found * lengths / inner_scale, np.zeros(0)
    vanished = np.abs(found) <= VANISHED * np.abs(given)
    found = np.where(vanished, 0.0, np.where(np.abs(found - given) <= NOISE, given, found))

    # A power near one still looks linear at FAR, so each group is followed much further out.
    further, moving = far + FURTHER * found, found.any(axis=0)
    if block.function.is_set:
        holds = not (block.function.excess(further) > LINEAR).any()
        return holds * found * lengths / inner_scale, np.zeros(0)
    slopes, later = block.function.value(far) / FAR, block.function.value(further) / FURTHER
    steepening = later > slopes + LINEAR * (1 + np.abs(slopes))
    slopes = np.where(steepening, np.where(later > 0, np.inf, 0.0), slopes)
    slopes = np.where(moving & ~((slopes > -LINEAR) & (slopes < 0)), slopes, 0.0)
    return found * lengths / inner_scale, block.weight * lengths * slopes
