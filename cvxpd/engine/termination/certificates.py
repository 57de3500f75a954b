"""Proofs that a form is infeasible or has a ray of descent, read from how its iterates drift.

Both use nothing but the prox. With a negligible step it projects onto a function's domain, and from very far away it
sees only the function's recession cone and its slopes there.
"""

import numpy as np

from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import LinearForm, Point
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array, largest

#: A certificate must rule out every point up to this many times the size of the data and of the iterate.
REACH = 1e7
FAR = 1e30
#: The limits of the prox are only approached, so a margin or slope must be at least this share of a typical one.
LEAST = 1e-10
#: A projection may end inside its set by this share of the way that it came. That would fake a margin, so it is undone.
OVERSHOOT = 1e-11


def infeasibility(form: LinearForm, scales: ScalingFactors, direction: Array, near: Point) -> Point | None:
    """A normal (g, y) to the domain that separates it from the plane z = Kx + offset, if `direction` is near one."""
    size = largest(direction * scales.z)
    if not 0 < size < np.inf:
        return None
    normal, margin, uncertainty = separation(form, scales, direction / size, near)
    return Point(normal.x, normal.z, normal.g / margin, normal.y / margin) if margin > uncertainty else None


def separation(form: LinearForm, scales: ScalingFactors, direction: Array, near: Point) -> tuple[Point, float, float]:
    """The normal nearest to a direction of size one, its margin, and the uncertainty that the margin must exceed.

    Every feasible x has (g + K'y)'x <= -margin, so if g + K'y vanishes there is none.
    """
    distance = 1e6 * max(scales.primal, largest(near.u / scales.scale))
    z, y = _support(form.h, near.z, direction, scales.z, distance)
    pull = form.K.T.apply(y)
    x, g = _support(form.f, near.x, -pull, scales.x, distance)
    terms = np.concatenate([y * form.offset, -y * z, -g * x])
    uncertainty = REACH * np.abs(g + pull) @ np.maximum(np.abs(near.x), scales.primal * scales.x)
    normal = Point(x, z, g, y)
    touching = (normal.u / scales.scale)[normal.subgradient != 0]  # The normal is a difference of such numbers.
    rounding = 1e-11 * np.abs(terms).sum() + 1e-15 * touching @ touching / distance
    return normal, terms.sum(), uncertainty + rounding + LEAST * scales.primal


def descent_ray(form: LinearForm, scales: ScalingFactors, direction: Array, near: Point) -> Array | None:
    """A direction close to this one along which the objective falls without end, while the constraints hold."""
    size = largest(direction / scales.x)
    if not 0 < size < np.inf:
        return None
    ray, fall, uncertainty = descent(form, scales, direction / size, near)
    return ray if fall > uncertainty else None


def descent(form: LinearForm, scales: ScalingFactors, direction: Array, near: Point) -> tuple[Array, float, float]:
    """The ray nearest to a direction of size one, the fall along it, and the uncertainty that this must exceed."""
    steepest = max(scales.dual, largest(form.f.cost * scales.x))
    dx, on_x = _recede(form.f, direction, scales.x, steepest)
    image = form.K.apply(dx)
    dz, on_z = _recede(form.h, image, scales.z, steepest)
    uncertainty = np.abs(image - dz) @ np.maximum(np.abs(near.y), scales.dual / scales.z)
    if form.P is not None:
        uncertainty += np.abs(form.P.apply(dx)) @ scales.x * scales.primal
    rounding = 1e-11 * (abs(on_x) + abs(on_z) + np.abs(form.f.cost) @ np.abs(dx))
    return dx, -(on_x + on_z), REACH * uncertainty + rounding + LEAST * steepest


def _support(function: Separable, start: Array, direction: Array, unit: Array, distance: float) -> tuple[Array, Array]:
    """A point of the domain and an outward normal there, which is as close to `direction` as the domain allows."""
    step, project = distance * unit**2, function.prox(NEGLIGIBLE * unit**2)
    # The normal is off by the way that the point moves, which on a curved boundary is far less the second time.
    far = project(start + step * direction) + step * direction
    u = project(far)
    constrained = function.boxed | function.covered(lambda block: not block.function.finite)
    outward = np.where(constrained & (np.abs(far - u) > 1e-14 * np.abs(far)), far - u, 0.0)
    return project(u + OVERSHOOT * outward), outward / step


def _recede(function: Separable, direction: Array, unit: Array, slope: float) -> tuple[Array, float]:
    """The nearest direction along which the function grows at most linearly, and its slope there."""
    u = function.prox(1e-14 * FAR * unit**2 / slope)(FAR * direction)
    return u / FAR, function.value(u) / FAR
