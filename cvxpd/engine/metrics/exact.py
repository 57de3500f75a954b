"""The exact metric: ADMM's linear step, which projects onto z = Kx + c by solving a KKT system.

With the penalties rho = (rho_x, rho_z), the projection of a point v = (v_x, v_z) is the u = (x, z) that minimises

    x'Px / 2 + cost'u + sum(rho (u - v)^2) / 2    subject to    z = Kx + c.

`cost` is the linear term of the coordinates that have no bound or non-linear function, which the prox leaves out. With
y the multiplier of the rows, z = v_z + (y - cost_z) / rho_z. The system is solved for the change from a reference
point (x0, y0), so that its rounding errors shrink with that point's residuals:

    [ P + diag(rho_x)        K'        ] [ x - x0 ]   [ rho_x (v_x - x0) - (P x0 + cost_x + K'y0) ]
    [       K          -diag(1/rho_z)  ] [ y - y0 ] = [ v_z + (y0 - cost_z) / rho_z - (K x0 + c)  ]

All vectors are in the variables t = T (u - origin). T is the cone scaling, under which rho is diagonal, and `origin`
holds the values of the fixed coordinates. `scale` and `unscale` convert to and from the form's points.
"""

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
    """The KKT solver of a form, and the prox in the same penalties.

    In the papers' terms, G is the projector onto the range of A', and the dual vector nu is minus a subgradient.
    """

    def __init__(self, form: LinearForm, plan: FactorisationPlan) -> None:
        self.form = form
        self.plan = plan
        self.system = plan.build(form.K, form.P)
        self.scaling = IDENTITY
        #: The penalties for which the system is factored.
        self._factored: Array | None = None
        self._on_x = np.arange(form.n + form.m) < form.n

    def for_form(self, form: LinearForm) -> "ExactMetric":
        """The metric for a form of the same structure. If K and P are the same too, it keeps the factorisation."""
        if form.K is not self.form.K or form.P is not self.form.P:
            return ExactMetric(form, self.plan)
        new = copy(self)
        new.form = form
        return new

    def refactor(self, penalties: Penalties, reference: Point, step: float = 1.0) -> None:
        """Factor for these penalties, narrowing their spread for as long as that fails, and set the reference point.

        `step` is that with which `ascend` will be called.
        """
        while True:
            try:
                self._set_variables_and_factor(penalties.values, penalties.scaling, *self.form.joint.centred)
                break
            except np.linalg.LinAlgError:
                if not penalties.narrow():
                    raise
        form, n = self.form, self.form.n
        rows, Ky, Px = form.images(reference)
        #: (x0, K x0 + c).
        self._reference = self.scaling.apply(np.concatenate([reference.x, rows]) - self._origin)
        # Without P, `ascend` projects with rho and not step * rho, which is the same if the linear terms are divided.
        gradient_factor = 1 / step if form.P is None else 1.0
        gradient = np.concatenate([Ky + self._cost[:n] + Px, reference.y - self._cost[n:]])
        #: (P x0 + cost_x + K'y0, y0 - cost_z).
        self._gradient = gradient_factor * self.scaling.dual.apply(gradient)

    def set_penalties(self, rho: Array) -> None:
        """Factor for diagonal penalties, with no change of variables and with x0 = 0 and y0 = 0."""
        zeros = np.zeros(rho.size)
        self._set_variables_and_factor(rho, IDENTITY, self.form.joint, zeros, zeros)
        self._reference = np.concatenate([zeros[: self.form.n], self.form.offset])
        self._gradient = zeros

    def _set_variables_and_factor(
        self, rho: Array, scaling: Scaling, function: Separable, origin: Array, cost: Array
    ) -> None:
        """`function` is the form's as a function of u - origin, without the linear term `cost`."""
        if scaling is not self.scaling:
            self.scaling = scaling
            self._factored = None
        self.primal = Proximal(function.scaled(scaling), rho)
        self._origin = origin
        self._cost = cost
        self.factor(rho)

    def factor(self, rho: Array) -> None:
        """Factor the KKT matrix, unless that has been done for these penalties."""
        if self._factored is None or not np.array_equal(rho, self._factored):
            self._factored = None  # In case it fails.
            n = self.form.n
            self._diagonal = np.concatenate([rho[:n], 1 / rho[n:]])
            self.system.factor(self._diagonal[:n], self._diagonal[n:], self.scaling)
            self._factored = rho

    def project(self, v: Array) -> Array:
        """The projection of the module's docstring."""
        change = self.system.solve(_right_side(v, self._reference, self._gradient, self._diagonal, self._on_x))
        return _projection(v, self._reference, self._gradient, self._diagonal, self._on_x, change)

    def correction(self, residual: Array) -> Array:
        """The change of t, least in the norm of rho and P, that cancels this residual Kx + c - z."""
        change = self.system.solve(self.scaling.apply(np.concatenate([np.zeros(self.form.n), -residual])))
        return np.where(self._on_x, change, self._diagonal * change)

    def scale(self, point: Point) -> tuple[Array, Array]:
        """t = T (u - origin), and nu = T^-T (cost - subgradient)."""
        T = self.scaling
        return T.apply(point.u - self._origin), T.dual.apply(self._cost - point.subgradient)

    def unscale(self, t: Array, subgradient: Array) -> Point:
        """The form's point for t and a subgradient there, which is -nu."""
        T = self.scaling
        return Point.of(T.dual.adjoint(t) + self._origin, T.adjoint(subgradient) + self._cost, self.form.n)

    def point(self) -> Point:
        return self.unscale(self.primal.u, self.primal.subgradient())

    def minimise(self, centre: Array, dual: Array, mu: float) -> Array:
        return self.primal(centre, dual, mu)

    def ascend(self, dual: Array, x: Array, step: float) -> Array:
        """The papers' dual step: by Moreau's identity, r (v - project(v)) with r = step * rho and v = x + dual / r."""
        rho = step * self.primal.weights
        if self.form.P is not None:  # Without P, a common factor on rho does not change the factorisation.
            self.factor(rho)
        v = x + dual / rho
        return rho * (v - self.project(v))

    def dual_distance(self, change: Array) -> float:
        return float(np.sqrt(change**2 @ (1 / self.primal.weights)))


@entrywise
def _right_side(v: Array, reference: Array, gradient: Array, diagonal: Array, on_x: Marks) -> Array:
    """The right side of the KKT system. `diagonal` is (rho_x, 1 / rho_z)."""
    return np.where(on_x, diagonal * (v - reference) - gradient, v + diagonal * gradient - reference)


@entrywise
def _projection(v: Array, reference: Array, gradient: Array, diagonal: Array, on_x: Marks, change: Array) -> Array:
    """(x, z) from the system's solution (x - x0, y - y0)."""
    return np.where(on_x, reference + change, v + diagonal * gradient + diagonal * change)
