"""A smooth plus piecewise-linear form as L-BFGS sees it: values, gradients and a preconditioner."""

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

    A barrier that couples some variables also contributes its inverse Hessian to the preconditioner.
    """

    def __init__(self, form: SmoothPlusPiecewiseLinear, scales: ScalingFactors, start: Array) -> None:
        self.form, self._scales = form, scales
        self._rows = CacheBlocking(form.smooth, value_and_gradient)
        #: Where the iteration starts: at `start`, unless a barrier is lower at the form's centre.
        self.first = self.evaluate(form.centre if form.has_barriers else start)
        if form.has_barriers and form.value(start) <= self.first.value:
            self.first = self.evaluate(start)
        self.renew_preconditioner(self.first)

    def renew_preconditioner(self, last: Evaluation) -> None:
        """Take the weights from the latest evaluation."""
        smooth = self.form.smooth
        self._row_curvature = curvature(smooth.h, self._z)
        diagonal = curvature(smooth.f, last.x) + smooth.K.T.row_squares(self._row_curvature)
        if smooth.P is not None:
            diagonal += np.abs(smooth.P.diagonal())
        self._weights = filled_diagonal(diagonal, self._scales)
        self.steps = 1 / self._weights
        self._couplings = [(block, self._gain(block, last.x)) for block in self.form.coupling_barriers]

    def evaluate(self, x: Array) -> Evaluation:
        smooth = self.form.smooth
        value, self._g = value_and_gradient(smooth.f, x)
        self._z = self._y = smooth.offset
        gradient = self._g
        if smooth.P is not None:
            Px = smooth.P.apply(x)
            value += x @ Px / 2
            gradient = gradient + Px
        if smooth.m:
            self._z, value_on_rows, self._y, Ky = self._rows(x)
            value += value_on_rows
            gradient = gradient + Ky
        return Evaluation(x, value + self.form.kinks.value(x), gradient)

    def descend(self, start: Evaluation, t: float) -> Face:
        kinks, steps = self.form.kinks, t * self.steps
        x = kinks.prox(start.x - steps * start.gradient, steps)
        free, slope, lower, upper = kinks.face(x)
        move = x - start.x
        return Face(x, free, start.gradient[free] + slope, lower, upper, move @ (self._weights * move) / t)

    def precondition(self, last: Evaluation, free: Array, v: Array) -> Array:
        if not self._couplings:
            return self.steps[free] * v
        whole = np.zeros(last.x.size)
        whole[free] = v
        product = self.steps * whole
        for block, gain in self._couplings:
            scaled = block.function.inverse_hessian(block.argument(last.x), gain * block.read(whole))
            block.write(product, gain * scaled)
        return product[free]

    def least_subgradient(self, at: Evaluation) -> Array:
        return at.gradient + self.form.kinks.subgradient(at.x, -at.gradient)

    def point(self, last: Evaluation) -> Point:
        """The latest evaluation as a point of the linear form."""
        subgradient = self.form.kinks.subgradient(last.x, -last.gradient)
        return self.form.restore(Point(last.x, self._z, self._g, self._y), subgradient)

    def _gain(self, block: Block, x: Array) -> Array:
        """The diagonal D for which D H^-1 D, with H the barrier's Hessian, approximates the objective's inverse one."""
        gain = np.sqrt(block.function.curvature(block.argument(x)) * block.read(self.steps))
        return gain if block.scale is None else np.copysign(gain, block.scale)


class HessianBoundOracle(DiagonalOracle):
    """For a smooth objective with no kink or bound at all: the preconditioner is a bound on its whole Hessian."""

    def __init__(
        self, form: SmoothPlusPiecewiseLinear, scales: ScalingFactors, start: Array, metric: ExactMetric
    ) -> None:
        super().__init__(form, scales, start)
        self._system = metric.system
        # A tiny multiple of the Hessian's diagonal keeps a singular one solvable.
        weights = form.linear.f.curvature + 1e-11 * self._weights
        if shared := metric.plan.shared:
            shared.share(weights)
            shared.share(self._row_curvature)
        metric.factor(np.concatenate([weights, self._row_curvature]))

    def precondition(self, last: Evaluation, free: Array, v: Array) -> Array:
        """Solves with the Hessian bound, through the KKT system.

        At the first point, the gradient's part K'y enters that system as y. It is large there, and the rounding errors
        of the product would lie outside the range of K', where a singular Hessian magnifies them.
        """
        form, on_rows = self.form.linear, np.zeros(self._y.size)
        if last is not self.first and isinstance(self._system, Cholesky):
            return self._system.solve_for_x(v)
        if last is self.first:
            v = self._g + (0.0 if form.P is None else form.P.apply(last.x))
            on_rows = self._y / self._row_curvature
        return self._system.solve(np.concatenate([v, on_rows]))[: form.n]
