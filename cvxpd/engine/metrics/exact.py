"""The exact metric, in which a step projects onto Ax = b through a factorisation."""

from copy import copy

import numpy as np

from cvxpd.engine.metrics.base import Metric, Proximal
from cvxpd.engine.metrics.penalty.update import Penalties
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.separable import Separable
from cvxpd.kernels.kernel import entrywise
from cvxpd.kernels.types import Marks
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.choose import FactorisationPlan
from cvxpd.linalg.scaling import IDENTITY, Scaling


class ExactMetric(Metric):
    """G is the projector onto the range of A', and P moves into the same factorisation. The dual vector is nu.

    Its vectors are in the variables t = Tu of its scaling, in which the weights are diagonal.
    """

    def __init__(self, form: LinearForm, plan: FactorisationPlan) -> None:
        self.form, self.plan, self.system, self.scaling = form, plan, plan.build(form.K, form.P), IDENTITY
        self._factored: Array | None = None
        self._on_x = np.arange(form.n + form.m) < form.n

    def on(self, form: LinearForm) -> "ExactMetric":
        """For a form of the same pattern. If the matrices are the same too, it takes over the factorisation."""
        if form.K is not self.form.K or form.P is not self.form.P:
            return ExactMetric(form, self.plan)
        new = copy(self)
        new.form = form
        return new

    def refactor(self, weights: Penalties, near: Point, step: float = 1.0) -> None:
        """Take on these weights, drawing them together for as long as the factorisation fails.

        From then on the system is solved for the change from a point, so that rounding errors shrink with its
        residuals. `step` is that with which `ascend` will be called.
        """
        while True:
            try:
                self._adopt(weights.values, weights.scaling, *self.form.joint.centred)
                break
            except np.linalg.LinAlgError:
                if not weights.narrow():
                    raise
        form, n, (origin, slope) = self.form, self.form.n, (self._origin, self._slope_at_origin)
        share = 1 / step if form.P is None else 1.0
        rows, Ky, Px = form.images(near)
        self._near = self.scaling.apply(np.concatenate([near.x, rows]) - origin)
        self._slope = share * self.scaling.dual.apply(np.concatenate([Ky + slope[:n] + Px, near.y - slope[n:]]))

    def reweigh(self, weights: Array) -> None:
        """Take on diagonal weights, in the form's own variables."""
        n, zeros = self.form.n, np.zeros(weights.size)
        self._adopt(weights, IDENTITY, self.form.joint, zeros, zeros)
        self._near, self._slope = np.concatenate([zeros[:n], self.form.offset]), zeros

    def _adopt(self, weights: Array, scaling: Scaling, function: Separable, origin: Array, slope: Array) -> None:
        if scaling is not self.scaling:
            self.scaling, self._factored = scaling, None
        self.primal, self._origin, self._slope_at_origin = Proximal(function.scaled(scaling), weights), origin, slope
        self.factor(weights)

    def factor(self, weights: Array) -> None:
        if self._factored is None or not np.array_equal(weights, self._factored):
            self._factored, n = None, self.form.n
            self._diagonal = np.concatenate([weights[:n], 1 / weights[n:]])
            self.system.factor(self._diagonal[:n], self._diagonal[n:], self.scaling)
            self._factored = weights

    def project(self, t: Array) -> Array:
        """The point of the plane Au = b that minimises x'Px/2 plus half the squared distance to t."""
        change = self.system.solve(_right_side(t, self._near, self._slope, self._diagonal, self._on_x))
        return _projection(t, self._near, self._slope, self._diagonal, self._on_x, change)

    def correction(self, residual: Array) -> Array:
        """The least change of t that takes this residual Kx + c - z away."""
        change = self.system.solve(self.scaling.apply(np.concatenate([np.zeros(self.form.n), -residual])))
        return np.where(self._on_x, change, self._diagonal * change)

    def scale(self, point: Point) -> tuple[Array, Array]:
        T = self.scaling
        return T.apply(point.u - self._origin), T.dual.apply(self._slope_at_origin - point.subgradient)

    def unscale(self, t: Array, subgradient: Array) -> Point:
        T = self.scaling
        return Point.of(T.dual.adjoint(t) + self._origin, T.adjoint(subgradient) + self._slope_at_origin, self.form.n)

    def point(self) -> Point:
        return self.unscale(self.primal.u, self.primal.subgradient())

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        return self.primal(centre, dual, mu)

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        weights = step * self.primal.weights
        if self.form.P is not None:  # Without P, the projection does not depend on the common level.
            self.factor(weights)
        u = x + dual / weights
        return weights * (u - self.project(u))

    def dual_distance(self, change: Array) -> float:
        return float(np.sqrt(change**2 @ (1 / self.primal.weights)))


@entrywise
def _right_side(t: Array, near: Array, slope: Array, diagonal: Array, on_x: Marks) -> Array:
    """Of the system for the change from a point. On the rows, that is at `near` with the multiplier `slope`."""
    return np.where(on_x, diagonal * (t - near) - slope, t + diagonal * slope - near)


@entrywise
def _projection(t: Array, near: Array, slope: Array, diagonal: Array, on_x: Marks, change: Array) -> Array:
    return np.where(on_x, near + change, t + diagonal * slope + diagonal * change)
