"""The values, gradients and gradient steps of a smooth plus piecewise-linear form, without the interpreter lock."""

from collections.abc import Callable

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Vector, Void
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data, empty, zeros
from cython.cimports.cvxpd.core.vectors import add_multiple, copy, dot

from cvxpd.algorithms.quasi_newton import Evaluation, Face, ObjectiveOracle
from cvxpd.forms import LinearForm, Point
from cvxpd.functions.piecewise_linear import PiecewiseLinear
from cvxpd.linalg.arrays import Array


class Objective(ObjectiveOracle):
    """The sum of a smooth form and some kinks. Each evaluation overwrites z, and the gradients g of f and y of h.

    The preconditioner is the diagonal of the steps, unless a subclass sets `has_preconditioner`.
    """

    def __init__(
        self,
        smooth: LinearForm,
        kinks: PiecewiseLinear,
        in_strips: Callable[[Array, Array, Array], tuple[float, Array]] | None,
    ) -> None:
        """`in_strips(x, z, y)` would fill in z and y, and return h(z) and K'y."""
        self.f, self.h, self.kinks = smooth.f, smooth.h, kinks
        self.f.prepare()
        self.h.prepare()
        n, m = self.f.size, self.h.size
        ObjectiveOracle.__init__(self, n)
        self.rows = m
        self._in_strips = in_strips
        if kinks.size != n or smooth.K.shape != (m, n) or (smooth.P is not None and smooth.P.shape != (n, n)):
            raise ValueError("The parts of the objective differ in size.")
        self.K, self.transposed = smooth.K.products, smooth.K.T.products
        if smooth.P is not None:
            self.P = smooth.P.products
        self.g, self.z, self.y = zeros(n), zeros(m), zeros(m)
        self._g, self._z, self._y = data(self.g, n), data(self.z, m), data(self.y, m)
        self._offset, self._product = self.hold(smooth.offset, m), self.new_vector(n)
        self.set_weights(np.ones(n))
        self.has_preconditioner = False

    def set_weights(self, weights: Array) -> None:
        """Gradient steps are taken in these weights from now on."""
        weights = as_doubles(weights)
        self._weights, self.weights = data(weights, self.size), weights
        for i in range(self.size):
            self.steps[i] = 1 / self._weights[i]

    def preconditioned(self, x: Array, v: Array) -> Array:
        """A subclass's estimate of the inverse Hessian at x, times v. Its entries off the face are zero."""
        raise NotImplementedError

    def evaluation_at(self, x: Array) -> Evaluation:
        at, x = Evaluation(self.size), as_doubles(x)
        copy(data(x, self.size), at.x, self.size)
        with cython.nogil:
            self.evaluate(at)
        return at

    def smooth_point(self, last: Evaluation) -> tuple[Point, Array]:
        """The latest evaluation as a point of the smooth form, and the kinks' subgradient, which its g includes."""
        n, m = self.size, self.rows
        if last.size != n:
            raise ValueError("The evaluation is that of another objective.")
        u, subgradient = empty(n + m), empty(n + m)
        of_u, of_subgradient = data(u, n + m), data(subgradient, n + m)
        copy(last.x, of_u, n)
        copy(self._z, of_u + n, m)
        self.kinks.balance(last.x, last.gradient, of_subgradient)
        of_kinks = copied(of_subgradient, n)
        add_multiple(1.0, self._g, of_subgradient, n)
        copy(self._y, of_subgradient + n, m)
        return Point.of(u, subgradient, n), of_kinks

    def evaluate(self, at: Evaluation) -> Void:
        value = self.f.smooth_gradient(at.x, self._g, True)
        copy(self._g, at.gradient, self.size)
        if self.P is not None:
            self.P.multiply(at.x, self._product)
            value += dot(at.x, self._product, self.size) / 2
            add_multiple(1.0, self._product, at.gradient, self.size)
        if self.rows:
            value += self._on_rows(at)
            add_multiple(1.0, self._product, at.gradient, self.size)
        at.value = value + self.kinks.value_at(at.x)

    def _on_rows(self, at: Evaluation) -> float:
        """Returns h(Kx + offset), and leaves its gradient K'y in `_product`."""
        if self._in_strips is not None:
            with cython.gil:
                return _on_strips(self, self._in_strips, at)
        self.K.multiply(at.x, self._z)
        add_multiple(1.0, self._offset, self._z, self.rows)
        value = self.h.smooth_gradient(self._z, self._y, True)
        self.transposed.multiply(self._y, self._product)
        return value

    def descend(self, start: Evaluation, t: float, face: Face) -> Void:
        self.kinks.descend(start.x, start.gradient, t, self.steps, face.x)
        face.count = self.kinks.face(face.x, face.free, face.gradient, face.lower, face.upper)
        for k in range(face.count):
            face.gradient[k] += start.gradient[face.free[k]]
        squared_move = 0.0
        for i in range(self.size):
            squared_move += self._weights[i] * (face.x[i] - start.x[i]) * (face.x[i] - start.x[i])
        face.decrease = squared_move / t

    def precondition(self, last: Evaluation, face: Face, v: Vector, product: Vector) -> Void:
        if not self.has_preconditioner:
            for k in range(face.count):
                product[k] = self.steps[face.free[k]] * v[k]
            return 0
        with cython.gil:
            _precondition_in_numpy(self, last, face, v, product)

    def least_subgradient(self, at: Evaluation, subgradient: Vector) -> Void:
        self.kinks.balance(at.x, at.gradient, subgradient)
        add_multiple(1.0, at.gradient, subgradient, self.size)


@cython.cfunc
def _on_strips(objective: Objective, in_strips: Callable, at: Evaluation) -> float:
    value, Ky = in_strips(at.position, objective.z, objective.y)
    copy(data(Ky, objective.size), objective._product, objective.size)
    return value


@cython.cfunc
def _precondition_in_numpy(objective: Objective, last: Evaluation, face: Face, v: Vector, product: Vector) -> Void:
    whole = zeros(objective.size)
    entries = data(whole, objective.size)
    for k in range(face.count):
        entries[face.free[k]] = v[k]
    whole = as_doubles(objective.preconditioned(last.position, whole))
    entries = data(whole, objective.size)
    for k in range(face.count):
        product[k] = entries[face.free[k]]
