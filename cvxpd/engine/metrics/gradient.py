"""A composite form as the virtual-queue recurrences see it, with diagonal weights or with a bound on the Hessian.

A form with no constraint beyond X never needs the interpreter lock.
"""

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data, empty
from cython.cimports.cvxpd.core.vectors import add_multiple, copy, dot
from cython.cimports.libc.math import NAN

from cvxpd.algorithms.accelerated_queue import CompiledComposite
from cvxpd.algorithms.pivoting import PrincipalPivoting
from cvxpd.forms import CompositeForm, Point
from cvxpd.functions.separable import Prox
from cvxpd.linalg.arrays import Array


class CompositeMetric(CompiledComposite):
    """On long vectors (x, Kx + offset, Px). A subclass has the norm, and the step that minimises in it.

    Momentum combines such vectors affinely, so each iteration multiplies by K, K' and P just once.
    """

    def __init__(self, form: CompositeForm) -> None:
        linear = form.linear
        n: Size = linear.n
        self.form, self.h, self.rows = form, linear.h, linear.m
        self.h.prepare()
        if linear.K.shape != (self.rows, n) or (linear.P is not None and linear.P.shape != (n, n)):
            raise ValueError("The parts of the form differ in size.")
        self.K, self.transposed = linear.K.products, linear.K.T.products
        if linear.P is not None:
            self.P = linear.P.products
        CompiledComposite.__init__(self, n + self.rows + (0 if linear.P is None else n), n, form.count)
        self.offset = self.hold(linear.offset, self.rows)
        self.y, self.later_y = self.new_vector(self.rows), self.new_vector(self.rows)
        #: The largest curvature of the Lagrangian that `curvature` has met.
        self.largest_curvature = 0.0

    def lift(self, x: Array) -> Array:
        """The long vector for x."""
        x, lifted = as_doubles(x), empty(self.size)
        entries = data(lifted, self.size)
        copy(data(x, self.variables), entries, self.variables)
        with cython.nogil:
            self._complete(entries)
        return lifted

    def constraints(self, x: Array) -> Array:
        return self.form.constraints(x[self.variables : self.variables + self.rows])

    def gradient(self, x: Array, w: Array) -> Array:
        x, w, d = as_doubles(x), as_doubles(w), empty(self.variables)
        self.gradient_into(data(x, self.size), data(w, self.count), data(d, self.variables))
        return d

    def minimise(self, x: Array, d: Array, w: Array, alpha: float) -> Array:
        x, d, w, u = as_doubles(x), as_doubles(d), as_doubles(w), empty(self.size)
        self.minimise_into(data(x, self.size), data(d, self.variables), data(w, self.count), alpha, data(u, self.size))
        return u

    def smooth_point(self, u: Array, w: Array) -> Point:
        """The last minimiser, with g a subgradient of f~ + w'g~ and y the gradient of the smooth rest in the rows."""
        n, length = self.variables, self.variables + self.rows
        subgradient = empty(length)
        entries, of_subgradient, multipliers = data(u, self.size), data(subgradient, length), data(w, self.count)
        self.subgradient_into(entries, of_subgradient)
        with cython.nogil:
            self._row_gradient(entries, multipliers, of_subgradient + n)
        return Point.of(copied(entries, length), subgradient, n)

    def subgradient_into(self, u: Vector, g: Vector) -> Void:
        """The subgradient of f~ + w'g~ that the last step found, at its end u."""
        raise NotImplementedError

    def constraints_into(self, x: Vector, G: Vector) -> Void:
        if self.count:
            with cython.gil:
                _put(self.form.constraints(copied(x + self.variables, self.rows)), G, self.count)

    def gradient_into(self, x: Vector, w: Vector, d: Vector) -> Void:
        self._row_gradient(x, w, self.y)
        self.transposed.multiply(self.y, d)
        if self.P is not None:
            add_multiple(1.0, x + self.variables + self.rows, d, self.variables)

    def curvature(self, u: Vector, step: Vector, w: Vector) -> float:
        n, m = self.variables, self.rows
        self._row_gradient(u, w, self.later_y)
        add_multiple(-1.0, self.y, self.later_y, m)
        curvature = dot(self.later_y, step + n, m)
        if self.P is not None:
            curvature += dot(step, step + n + m, n)
        if self.count:
            self.largest_curvature = max(self.largest_curvature, curvature / (self.inner(step, step) + 1e-300))
        return curvature

    def _complete(self, x: Vector) -> Void:
        """Fill in the rest of a long vector from its variables."""
        self.K.multiply(x, x + self.variables)
        add_multiple(1.0, self.offset, x + self.variables, self.rows)
        if self.P is not None:
            self.P.multiply(x, x + self.variables + self.rows)

    def _row_gradient(self, x: Vector, w: Vector, y: Vector) -> Void:
        if not self.count:
            self.h.smooth_gradient(x + self.variables, y, False)
            return 0
        with cython.gil:
            _put(self.form.row_gradient(copied(x + self.variables, self.rows), copied(w, self.count)), y, self.rows)


class GradientMetric(CompositeMetric):
    """With diagonal weights, so that a step is a proximal gradient step."""

    def __init__(self, form: CompositeForm, weights: Array) -> None:
        CompositeMetric.__init__(self, form)
        self.weights, self._weights = weights, self.hold(weights, self.variables)
        self.prox, self.has_penalties = Prox(form.linear.f), bool(form.penalties)
        #: The prox has the steps 1 / (mu * weights), and was last taken at v.
        self.mu, self.steps, self.v = NAN, self.new_vector(self.variables), self.new_vector(self.variables)

    def minimise_into(self, x: Vector, d: Vector, w: Vector, alpha: float, u: Vector) -> Void:
        steps, v, weights = self.steps, self.v, self._weights
        if self.has_penalties:
            with cython.gil:
                self.prox, self.mu = Prox(self.form.nonsmooth(copied(w, self.count))), NAN
        if self.mu != 2 * alpha:
            self.mu = mu = 2 * alpha
            for i in range(self.variables):
                steps[i] = 1 / (mu * weights[i])
            self.prox.set_steps(steps)
        for i in range(self.variables):
            v[i] = x[i] - steps[i] * d[i]
        self.prox.apply(v, u)
        self._complete(u)

    def subgradient_into(self, u: Vector, g: Vector) -> Void:
        for i in range(self.variables):
            g[i] = self.mu * self._weights[i] * (self.v[i] - u[i])

    def inner(self, a: Vector, b: Vector) -> float:
        total = 0.0
        for i in range(self.variables):
            total += a[i] * (self._weights[i] * b[i])
        return total


class ActiveSetQP(CompositeMetric):
    """For few variables with only bounds and kinks on them: a step minimises a quadratic bound on f exactly."""

    def __init__(self, form: CompositeForm, hessian: Array, most_pivots: Size) -> None:
        CompositeMetric.__init__(self, form)
        self.pivoting = PrincipalPivoting(form.linear.f, hessian, most_pivots)

    def minimise_into(self, x: Vector, d: Vector, w: Vector, alpha: float, u: Vector) -> Void:
        self.pivoting.minimise(x, d, alpha, u)
        self._complete(u)

    def subgradient_into(self, u: Vector, g: Vector) -> Void:
        self.pivoting.subgradient_into(g)

    def inner(self, a: Vector, b: Vector) -> float:
        return self.pivoting.inner(a, b)


@cython.cfunc
def _put(values: Array, target: Vector, size: Size) -> Void:
    copy(data(values, size), target, size)
