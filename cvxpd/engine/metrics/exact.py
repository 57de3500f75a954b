"""The exact metric, in which a step projects onto Ax = b through a factorisation."""

from copy import copy

import numpy as np

from cvxpd.engine.metrics.base import Metric, Proximal
from cvxpd.engine.metrics.weights import Weights
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.scaling import IDENTITY, Scaling
from cvxpd.linalg.systems import FactorisationPlan


class Exact(Metric):
    """G is the projector onto the range of A', and P moves into the same factorisation. The dual vector is nu.

    Its vectors are in the variables t = Tu of its scaling, in which the weights are diagonal.
    """

    def __init__(self, form: LinearForm, plan: FactorisationPlan) -> None:
        self.form, self.plan, self.system, self.scaling = form, plan, plan.build(form.K, form.P), IDENTITY
        self._factored: Array | None = None

    def on(self, form: LinearForm) -> "Exact":
        """For a form of the same pattern. If the matrices are the same too, it takes over the factorisation."""
        if form.K is not self.form.K or form.P is not self.form.P:
            return Exact(form, self.plan)
        new = copy(self)
        new.form = form
        return new

    def follow(self, weights: Weights, near: Point, step: float = 1.0) -> None:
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
        pull = form.K.T.apply(near.y) + slope[:n] + (0.0 if form.P is None else form.P.apply(near.x))
        self._x, self._y = self._on_x.apply(near.x - origin[:n]), share * self._on_z.dual.apply(near.y - slope[n:])
        self._slope, self._rows = share * self._on_x.dual.apply(pull), self._on_z.apply(form.rows(near.x) - origin[n:])

    def reweigh(self, weights: Array) -> None:
        """Take on diagonal weights, in the form's own variables."""
        n, zeros = self.form.n, np.zeros(weights.size)
        self._adopt(weights, IDENTITY, self.form.joint, zeros, zeros)
        self._x, self._y, self._slope, self._rows = zeros[:n], zeros[n:], zeros[:n], self.form.offset

    def _adopt(self, weights: Array, scaling: Scaling, function: Separable, origin: Array, slope: Array) -> None:
        if scaling is not self.scaling:
            self.scaling, self._factored = scaling, None
        self.primal, self._origin, self._slope_at_origin = Proximal(function.scaled(scaling), weights), origin, slope
        self._on_x, self._on_z = scaling.split(self.form.n)
        self.factor(weights)

    def factor(self, weights: Array) -> None:
        if self._factored is None or not np.array_equal(weights, self._factored):
            self._factored = None
            self._h, self._e = weights[: self.form.n], 1 / weights[self.form.n :]
            self.system.factor(self._h, self._e, self.scaling)
            self._factored = weights

    def project(self, t: Array) -> Array:
        """The point of the plane Au = b that minimises x'Px/2 plus half the squared distance to t."""
        n = self.form.n
        z = t[n:] + self._e * self._y
        dx, dy = self.system.solve(self._h * (t[:n] - self._x) - self._slope, z - self._rows)
        return np.concatenate([self._x + dx, z + self._e * dy])

    def correction(self, residual: Array) -> Array:
        """The least change of t that takes this residual Kx + c - z away."""
        dx, dy = self.system.solve(np.zeros(self.form.n), -self._on_z.apply(residual))
        return np.concatenate([dx, self._e * dy])

    def enter(self, point: Point) -> tuple[Array, Array]:
        T = self.scaling
        return T.apply(point.u - self._origin), T.dual.apply(self._slope_at_origin - point.subgradient)

    def leave(self, t: Array, subgradient: Array) -> Point:
        T = self.scaling
        return Point.of(T.dual.adjoint(t) + self._origin, T.adjoint(subgradient) + self._slope_at_origin, self.form.n)

    def point(self) -> Point:
        return self.leave(self.primal.u, self.primal.subgradient())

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
