"""The power cone prod(w^alpha) >= |z|, and its diagonal scaling.

L. T. K. Hien, "Differential properties of Euclidean projection onto power cone", 2015.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from cvxpd.functions.array_scaling import TILT_FADE, is_longer
from cvxpd.functions.base import Cone
from cvxpd.functions.cone_scaling import ConeScaling
from cvxpd.functions.roots import REACH, bracketed_newton, positive_root
from cvxpd.linalg.arrays import Array

#: The most that a stage may change an entry of the tilt t, and the largest entry in all. More reaches a distant ray
#: sooner, and follows a wrong one further.
TILT_STEP, MOST_TILT = 1.0, 10.0


@dataclass(frozen=True, eq=False)
class PowerCone(Cone):
    """prod(w^alpha) >= |z| with w >= 0, for each group (w, z). Each column of `alpha` is positive and sums to one."""

    alpha: Array

    name = "power cone"
    tied = True

    @property
    def structure(self) -> tuple[object, ...]:
        return self.name, self.alpha

    def tie(self, weights: Array) -> Array:
        """Scaling each w, and z by their weighted geometric mean, maps the cone onto itself."""
        logs = np.log(weights)
        mismatch = logs[-1] - (self.alpha * logs[:-1]).sum(axis=0)
        logs[:-1] += mismatch / len(logs)
        logs[-1] -= mismatch * (1 - 1 / len(logs))
        return np.exp(logs)

    def cone_scaling(self, size: int, groups: int) -> ConeScaling:
        return PowerScaling(self.alpha)

    def prox(self, v: Array, step: Array) -> Array:
        unit = np.sqrt(step / step[-1])
        return unit * self._project(v / unit)

    def _project(self, v: Array) -> Array:
        w, z = v[:-1], v[-1]
        height = np.abs(z)
        relative = w / height
        negative = w.max(axis=0) < 0
        # By how much, in logarithms, |z| is too large for the cone or, if w is negative, for its polar.
        gap = -(self.alpha * np.log(np.where(negative, -relative / self.alpha, np.maximum(relative, 0.0)))).sum(axis=0)
        flat = height <= 1e-17 * np.abs(w).max(axis=0)
        projection = np.maximum(v, 0.0)
        projection[-1] = np.where((gap <= 0) & ~negative, z, 0.0)
        curved = np.flatnonzero(~(flat | (gap <= 0)))
        if curved.size:
            parts = (part.take(curved, axis=-1) for part in (relative, self.alpha, gap))
            projection[:-1, curved], projection[-1, curved] = _onto_power_surface(*parts)
            projection[:-1, curved] *= height[curved]
            projection[-1, curved] *= z[curved]
        return projection


def _onto_power_surface(w: Array, alpha: Array, gap: Array) -> tuple[Array, Array]:
    """Project (w, 1) to (u, r), where u (u - w) = alpha r (1 - r) and prod(u^alpha) = r.

    The unknown is the logit of r. A small gap puts r near 0 or 1, and linearising there gives the start.
    """
    margin = gap / (1 + ((alpha / w) ** 2).sum(axis=0))
    start = np.where(gap < 1, np.copysign(np.minimum(-np.log(margin), REACH), w[0]), 0.0)
    reach = np.full(gap.size, 3 * REACH)
    logit = bracketed_newton(_power_equation, start, -reach, reach, w, alpha)
    r = expit(logit)
    return positive_root(w, alpha * (r * expit(-logit))), r


def _power_equation(logit: Array, w: Array, alpha: Array) -> tuple[Array, Array]:
    """log r - sum(alpha log u), taken as zero once it is lost in rounding or the root is out of reach."""
    r, rest = expit(logit), expit(-logit)
    product = alpha * (r * rest)
    u = positive_root(w, product)
    squares = u * u
    error = (alpha * np.log(r / u)).sum(axis=0)
    derivative = (alpha * (rest * squares + r * product) / (squares + product)).sum(axis=0)
    return error * ((np.abs(error) > 1e-14) & (np.sign(error) * logit > -REACH)), derivative


class PowerScaling(ConeScaling):
    """S is the tilt (w, z) -> (exp(t) w, z) with alpha't = 0, which maps the cone onto itself and is diagonal.

    t moves so that the ray in use has a w along sqrt(alpha), where the normal's w is parallel to it. No tilt raises the
    penalty along the normal alone. Drawing u towards y would therefore give a cone that has only just become active far
    too low a penalty, and so its overall penalty is left to the scalar rule.
    """

    def __init__(self, alpha: Array) -> None:
        self._alpha = alpha
        self._tilt = np.zeros(alpha.shape)
        super().__init__(len(alpha) + 1, alpha.shape[1], None, sets_size=False)

    def adapt(self, u: Array, y: Array, noise: float, pace: float) -> None:
        """The ray in use is read from the point or from its normal, whichever is longer."""
        logs = np.log((np.abs([u[:-1], y[:-1]]) + noise / 1e3) / np.sqrt(self._alpha))
        of_u, of_y = logs - (self._alpha * logs).sum(axis=1, keepdims=True)
        offset = np.nan_to_num(np.where(is_longer(u, y), of_u, -of_y), posinf=1e300, neginf=-1e300)
        step = offset / np.maximum(2, np.abs(offset).max(axis=0) / TILT_STEP)
        self._tilt = TILT_FADE**pace * (self._tilt - pace * step)
        self._tilt /= np.maximum(1, np.abs(self._tilt).max(axis=0) / MOST_TILT)
        self.diagonal[:] = np.exp(np.vstack([self._tilt, np.zeros(self._tilt.shape[1])]))
