"""The exact metric, in which a step projects onto Ax = b through a factorisation."""

from collections.abc import Callable

import numpy as np

from cvxpd.engine.metrics.base import Metric, Proximal
from cvxpd.engine.metrics.weights import Weights
from cvxpd.forms import LinearForm, Point
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.systems import FactorisationPlan


class Exact(Metric):
    """G is the projector onto the range of A', and P moves into the same factorisation. The dual vector is nu."""

    def __init__(self, form: LinearForm, plan: FactorisationPlan) -> None:
        self.form, self.plan, self.system = form, plan, plan.build()
        self._factored: Array | None = None

    def follow(self, weights: Weights) -> None:
        """Take on these weights, drawing them together for as long as the factorisation fails."""
        while True:
            try:
                return self.reweigh(weights.values)
            except np.linalg.LinAlgError:
                if not weights.narrow():
                    raise

    def reweigh(self, weights: Array) -> None:
        self.primal = Proximal(self.form.joint, weights)
        self.factor(weights)

    def factor(self, weights: Array) -> None:
        if self._factored is None or not np.array_equal(weights, self._factored):
            self._factored = None
            self._on_x, self._slack_steps = weights[: self.form.n], 1 / weights[self.form.n :]
            self.system.factor(self._on_x, self._slack_steps)
            self._factored = weights

    def project(self, u: Array) -> Array:
        """The point of the plane Au = b that minimises x'Px/2 plus half the squared distance to u."""
        n = self.form.n
        x, y = self.system.solve(self._on_x * u[:n], u[n:] - self.form.offset)
        return np.concatenate([x, u[n:] + self._slack_steps * y])

    def projector(self, near: Point) -> Callable[[Array], Array]:
        """`project`, by solving for the change from a point. Rounding errors then shrink with its residuals."""
        form, n = self.form, self.form.n
        slope = form.K.T.apply(near.y) + (0.0 if form.P is None else form.P.apply(near.x))
        rows = form.rows(near.x) - self._slack_steps * near.y

        def project(u: Array) -> Array:
            dx, dy = self.system.solve(self._on_x * (u[:n] - near.x) - slope, u[n:] - rows)
            return np.concatenate([near.x + dx, u[n:] + self._slack_steps * (near.y + dy)])

        return project

    def enter(self, point: Point) -> tuple[Array, Array]:
        return point.u, -point.subgradient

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
