"""The exact metric, in which the papers' methods project onto z = Kx + c as ADMM does."""

import numpy as np

from cvxpd.engine.metrics.base import Metric, Proximal
from cvxpd.engine.metrics.penalty.update import Penalties
from cvxpd.engine.metrics.projection import Projection
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array


class ExactMetric(Metric):
    """G is the projector onto the range of A', and the dual vector nu is minus a subgradient."""

    def __init__(self, projection: Projection) -> None:
        self.projection, self.form = projection, projection.form

    def refactor(self, penalties: Penalties, reference: Point, step: float) -> None:
        """`step` is that with which `ascend` will be called."""
        self.projection.use_penalties(penalties, reference, step)
        self.primal = Proximal(self.projection.function, penalties.values)

    def set_penalties(self, rho: Array) -> None:
        self.projection.use_diagonal(rho)
        self.primal = Proximal(self.projection.function, rho)

    def scale(self, point: Point) -> tuple[Array, Array]:
        t, subgradient = self.projection.scaled(point)
        return t, -subgradient

    def point(self) -> Point:
        return self.projection.unscaled(self.primal.u, self.primal.subgradient())

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        return self.primal(centre, dual, mu)

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        """The papers' dual step: by Moreau's identity, r (v - project(v)) with r = step * rho and v = x + dual / r."""
        rho = step * self.primal.weights
        if self.form.P is not None:  # Without P, a common factor on rho does not change the factorisation.
            self.projection.factor_for(rho)
        return -rho * self.projection.displacement(x + dual / rho)

    def dual_distance(self, change: Array) -> float:
        return float(np.sqrt(change**2 @ (1 / self.primal.weights)))
