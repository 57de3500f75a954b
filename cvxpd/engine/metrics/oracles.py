"""A kinked form as the quasi-Newton method sees it, in the diagonal or the exact metric."""

import numpy as np

from cvxpd.algorithms.quasi_newton import Evaluation, Face
from cvxpd.engine.metrics.composite import filled_diagonal
from cvxpd.engine.metrics.exact import ExactMetric
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import Point
from cvxpd.forms.cache_blocking import CacheBlocking
from cvxpd.forms.smooth_plus_pwl import SmoothPlusPiecewiseLinear
from cvxpd.functions.block import Block
from cvxpd.functions.smooth import curvature, value_and_gradient
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.dense import Cholesky


class DiagonalOracle:
    """The weights are the Hessian's diagonal: a bound on it, or for a barrier what it was at a recent point.

    A barrier that couples some variables also lends its inverse Hessian to the preconditioner.
    """

    def __init__(self, form: SmoothPlusPiecewiseLinear, scales: ScalingFactors, start: Array) -> None:
        self.form, self._units, self._rows = form, scales, CacheBlocking(form.smooth, value_and_gradient)
        self.first = self.sample(form.centre if form.has_barriers else start)
        if form.has_barriers and form.value(start) <= self.first.value:
            self.first = self.sample(start)
        self.reweigh(self.first)

    def reweigh(self, last: Evaluation) -> None:
        """Take the weights from the latest sample."""
        smooth = self.form.smooth
        self._of_rows = curvature(smooth.h, self._z)
        diagonal = curvature(smooth.f, last.x) + smooth.K.T.row_squares(self._of_rows)
        if smooth.P is not None:
            diagonal += np.abs(smooth.P.diagonal())
        self._weights = filled_diagonal(diagonal, self._units)
        self.steps = 1 / self._weights
        self._couplings = [(block, self._gain(block, last.x)) for block in self.form.coupling_barriers]

    def sample(self, x: Array) -> Evaluation:
        smooth = self.form.smooth
        value, self._g = value_and_gradient(smooth.f, x)
        self._z = self._y = smooth.offset
        gradient = self._g
        if smooth.P is not None:
            Px = smooth.P.apply(x)
            value += x @ Px / 2
            gradient = gradient + Px
        if smooth.m:
            self._z, of_rows, self._y, pull = self._rows(x)
            value, gradient = value + of_rows, gradient + pull
        return Evaluation(x, value + self.form.kinks.value(x), gradient)

    def descend(self, start: Evaluation, t: float) -> Face:
        kinks, steps = self.form.kinks, t * self.steps
        x = kinks.prox(start.x - steps * start.gradient, steps)
        (free, slope, lower, upper), move = kinks.face(x), x - start.x
        return Face(x, free, start.gradient[free] + slope, lower, upper, move @ (self._weights * move) / t)

    def precondition(self, last: Evaluation, free: Array, v: Array) -> Array:
        if not self._couplings:
            return self.steps[free] * v
        whole = np.zeros(last.x.size)
        whole[free] = v
        product = self.steps * whole
        for block, gain in self._couplings:
            own = block.function.inverse_hessian(block.argument(last.x), gain * block.read(whole))
            block.write(product, gain * own)
        return product[free]

    def steepest(self, at: Evaluation) -> Array:
        return at.gradient + self.form.kinks.subgradient(at.x, -at.gradient)

    def point(self, last: Evaluation) -> Point:
        """The latest sample as a point of the linear form."""
        subgradient = self.form.kinks.subgradient(last.x, -last.gradient)
        return self.form.restore(Point(last.x, self._z, self._g, self._y), subgradient)

    def _gain(self, block: Block, x: Array) -> Array:
        """The factors that bring the function's own Hessian to the size of the whole one."""
        gain = np.sqrt(block.function.curvature(block.argument(x)) * block.read(self.steps))
        return gain if block.scale is None else np.copysign(gain, block.scale)


class HessianBoundOracle(DiagonalOracle):
    """For a smooth objective with no kink or bound at all: the preconditioner is a bound on its whole Hessian."""

    def __init__(
        self, form: SmoothPlusPiecewiseLinear, scales: ScalingFactors, start: Array, metric: ExactMetric
    ) -> None:
        super().__init__(form, scales, start)
        # A trace of the Hessian's diagonal keeps a singular one solvable.
        self._system, weights = metric.system, form.linear.f.curvature + 1e-11 * self._weights
        if shared := metric.plan.shared:
            shared.share(weights)
            shared.share(self._of_rows)
        metric.factor(np.concatenate([weights, self._of_rows]))

    def precondition(self, last: Evaluation, free: Array, v: Array) -> Array:
        """At first the rows' share of the gradient is large, and multiplied out its rounding would leave K's range."""
        form, of_rows = self.form.linear, np.zeros(self._y.size)
        if last is not self.first and isinstance(self._system, Cholesky):
            return self._system.solve_for_x(v)
        if last is self.first:
            v, of_rows = self._g + (0.0 if form.P is None else form.P.apply(last.x)), self._y / self._of_rows
        return self._system.solve(np.concatenate([v, of_rows]))[: form.n]
