"""A composite form as the virtual-queue recurrences see it, with diagonal weights or with a bound on the Hessian."""

from copy import deepcopy

import numpy as np

from cvxpd.algorithms.pivoting import PrincipalPivoting
from cvxpd.algorithms.virtual_queue import Queued
from cvxpd.engine.metrics.base import Proximal
from cvxpd.engine.metrics.penalty.data_sizes import typical
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import CompositeForm, Point
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.gram import weighted_gram
from cvxpd.runtime.caching import cached_property

#: Pivoting gives up after this many corrections of its guess, each of which costs a Cholesky factorisation.
MAX_PIVOTS = 60


class GradientMetric:
    """The Composite of the algorithm, on vectors (x, Kx + offset, Px).

    Momentum combines such vectors affinely, so each iteration multiplies by K, K' and P just once.
    """

    def __init__(self, form: CompositeForm, weights: Array) -> None:
        self.form, self.weights = form, weights
        n, m = form.linear.n, form.linear.m
        self._x, self._z, self._Px = slice(n), slice(n, n + m), slice(n + m, None)
        self._proximal = Proximal(form.linear.f, weights)
        #: The largest curvature of the Lagrangian that `curvature` has met.
        self.largest_curvature = 0.0

    def lift(self, x: Array) -> Array:
        """The long vector for x."""
        linear = self.form.linear
        return np.concatenate([x, linear.rows(x), *([] if linear.P is None else [linear.P.apply(x)])])

    def constraints(self, x: Array) -> Array:
        return self.form.constraints(x[self._z])

    def gradient(self, x: Array, w: Array) -> Array:
        self._y = self.form.row_gradient(x[self._z], w)
        gradient = self.form.linear.K.T.apply(self._y)
        return gradient if self.form.linear.P is None else gradient + x[self._Px]

    def minimise(self, x: Array, d: Array, w: Array, alpha: float) -> Array:
        if self.form.penalties:
            self._proximal = Proximal(self.form.nonsmooth(w), self.weights)
        return self.lift(self._proximal(x[self._x], d, 2 * alpha))

    def curvature(self, x: Array, u: Array, w: Array) -> float:
        """Called after `gradient(x, w)`."""
        step = u - x
        curvature = (self.form.row_gradient(u[self._z], w) - self._y) @ step[self._z]
        if self.form.linear.P is not None:
            curvature += step[self._x] @ step[self._Px]
        if self.form.count:
            self.largest_curvature = max(self.largest_curvature, curvature / (self.inner(step, step) + 1e-300))
        return float(curvature)

    def inner(self, a: Array, b: Array) -> float:
        return float(a[self._x] @ (self.weights * b[self._x]))

    def _subgradient(self) -> Array:
        """That of f~ + w'g~ at the last minimiser."""
        return self._proximal.subgradient()

    def point(self, state: Queued, row_steps: Array, preview: bool = False) -> Point:
        """The latest iterate as a point of the linear form. One prox of h makes y a true subgradient at z."""
        x, z, g = state.x[self._x], state.x[self._z], self._subgradient()
        y = self.form.row_gradient(z, state.w)
        if not self.form.count:
            return Point(x, z, g, y)
        g = self.form.share_out(x, g, state.w, y)
        v = z + row_steps * y
        z = (self._h_for_previews if preview else self.form.linear.h).prox(row_steps)(v)
        return Point(x, z, g, (v - z) / row_steps)

    @cached_property
    def _h_for_previews(self) -> Separable:
        """A copy, which has warm starts of its own."""
        return deepcopy(self.form.linear.h)

    def gradient_norms(self, x: Array, row_norms: Array) -> Array:
        """For each constraint, an estimate of its gradient's squared norm at x, from the rows' squared norms."""
        form, z = self.form, x[self._z]
        squares = np.zeros(form.bound.size)
        for part in form.parts:
            block = part.block
            gradient = block.gradient(z) if block.function.smooth else block.typical_slope()
            squares += np.bincount(part.owner, (gradient**2 * block.read(row_norms)).sum(axis=0), squares.size)
        return np.concatenate([squares, row_norms[form.capped], row_norms[form.floored]])


class ActiveSetQP(GradientMetric):
    """For few variables with only bounds and kinks on them: a step minimises a quadratic bound on f exactly."""

    def __init__(self, form: CompositeForm, hessian: Array) -> None:
        super().__init__(form, hessian.diagonal())
        self._pivoting = PrincipalPivoting(form.linear.f, hessian, MAX_PIVOTS)

    def minimise(self, x: Array, d: Array, w: Array, alpha: float) -> Array:
        """The minimiser over X of d'(u - x) + alpha (u - x)'H(u - x) + f~(u)."""
        return self.lift(self._pivoting.minimise(x[self._x], d, alpha))

    def inner(self, a: Array, b: Array) -> float:
        return self._pivoting.inner(a[self._x], b[self._x])

    def _subgradient(self) -> Array:
        return self._pivoting.subgradient()


def hessian_bound(form: CompositeForm) -> Array:
    """A positive definite bound on the Hessian of the smooth objective, as an array."""
    linear = form.linear
    hessian = weighted_gram(linear.K, form.row_curvature(np.zeros(0), objective=1.0, unbounded=1.0))
    if linear.P is not None:
        hessian += linear.P.toarray()
    diagonal = hessian.diagonal()
    hessian.flat[:: linear.n + 1] = np.where(diagonal > 0, (1 + 1e-11) * diagonal, 1e-11 * diagonal.max())
    return hessian


def jacobi_weights(form: CompositeForm, scales: ScalingFactors) -> tuple[Array, bool]:
    """The diagonal of the objective's Hessian where it has one, and the equilibrated weights elsewhere.

    The second result says whether it has one anywhere.
    """
    linear = form.linear
    diagonal = np.zeros(linear.n) if linear.P is None else np.abs(linear.P.diagonal())
    of_rows = form.row_curvature(np.zeros(form.count), objective=1.0, unbounded=1.0)
    if of_rows.any():
        diagonal = diagonal + linear.K.T.row_squares(of_rows)
    if not diagonal.any():
        return scales.penalties[: linear.n], False
    return linear.f.tie(linear.f.pool(filled_diagonal(diagonal, scales))), True


def filled_diagonal(diagonal: Array, scales: ScalingFactors) -> Array:
    """The diagonal with its zeros replaced by the equilibrated weights, scaled to match its other entries.

    The entry of a column that holds only rounding errors, which is about 1e-30 of the others, counts as zero.
    """
    equilibrated = scales.penalties[: scales.n]
    curved = diagonal > 1e-22 * typical(diagonal / equilibrated) * equilibrated
    if curved.all():
        return diagonal
    factor = np.exp(np.log(diagonal[curved] / equilibrated[curved]).mean()) if curved.any() else 1.0
    return np.where(curved, diagonal, factor * equilibrated)
