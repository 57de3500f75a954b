"""A smooth plus piecewise-linear form as L-BFGS sees it: values, gradients and a preconditioner."""

import numpy as np

from cvxpd.engine.metrics.composite import filled_diagonal
from cvxpd.engine.metrics.objective import Objective
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.metrics.projection import Projection
from cvxpd.forms import Point
from cvxpd.forms.cache_blocking import CacheBlocking
from cvxpd.forms.smooth_plus_pwl import SmoothPlusPiecewiseLinear
from cvxpd.functions.block import Block
from cvxpd.functions.smooth import curvature, value_and_gradient
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.dense import Cholesky


class DiagonalOracle(Objective):
    """The weights are the Hessian's diagonal: a bound on it, or for a barrier what it was at a recent point.

    A barrier that couples some variables also contributes its inverse Hessian to the preconditioner.
    """

    def __init__(self, form: SmoothPlusPiecewiseLinear, scales: ScalingFactors, start: Array) -> None:
        self.form, self._scales = form, scales
        blocking = CacheBlocking(form.smooth, value_and_gradient)
        super().__init__(form.smooth, form.kinks, blocking.in_strips if blocking.applies else None)
        #: The iterate, which L-BFGS overwrites. It starts at `start`, unless a barrier is lower at the form's centre.
        self.latest = self.evaluation_at(form.centre if form.has_barriers else start)
        if form.has_barriers and form.value(start) <= self.latest.value:
            self.latest = self.evaluation_at(start)
        self.renew_preconditioner()

    def renew_preconditioner(self) -> None:
        """Take the weights from the latest evaluation."""
        smooth, x = self.form.smooth, self.latest.position
        self._row_curvature = curvature(smooth.h, self.z)
        diagonal = curvature(smooth.f, x) + smooth.K.T.row_squares(self._row_curvature)
        if smooth.P is not None:
            diagonal += np.abs(smooth.P.diagonal())
        self.set_weights(filled_diagonal(diagonal, self._scales))
        self._couplings = [(block, self._gain(block, x)) for block in self.form.coupling_barriers]
        self.has_preconditioner = bool(self._couplings)

    def preconditioned(self, x: Array, v: Array) -> Array:
        product = v / self.weights
        for block, gain in self._couplings:
            block.write(product, gain * block.function.inverse_hessian(block.argument(x), gain * block.read(v)))
        return product

    def point(self) -> Point:
        """The latest evaluation as a point of the linear form."""
        return self.form.restore(*self.smooth_point(self.latest))

    def _gain(self, block: Block, x: Array) -> Array:
        """The diagonal D for which D H^-1 D, with H the barrier's Hessian, approximates the objective's inverse one."""
        gain = np.sqrt(block.function.curvature(block.argument(x)) / block.read(self.weights))
        return gain if block.scale is None else np.copysign(gain, block.scale)


class HessianBoundOracle(DiagonalOracle):
    """For a smooth objective with no kink or bound at all: the preconditioner is a bound on its whole Hessian."""

    def __init__(
        self, form: SmoothPlusPiecewiseLinear, scales: ScalingFactors, start: Array, projection: Projection
    ) -> None:
        super().__init__(form, scales, start)
        self._system, self._is_first = projection.system, True
        self.has_preconditioner = True
        # A tiny multiple of the Hessian's diagonal keeps a singular one solvable.
        weights = form.linear.f.curvature + 1e-11 * self.weights
        if shared := projection.plan.shared:
            shared.share(weights)
            shared.share(self._row_curvature)
        projection.factor_for(np.concatenate([weights, self._row_curvature]))

    def preconditioned(self, x: Array, v: Array) -> Array:
        """Solves with the Hessian bound, through the KKT system.

        At the first point, the gradient's part K'y enters that system as y. It is large there, and the rounding errors
        of the product would lie outside the range of K', where a singular Hessian magnifies them.
        """
        form, is_first, self._is_first = self.form.linear, self._is_first, False
        if is_first:
            v, on_rows = self.g + (0.0 if form.P is None else form.P.apply(x)), self.y / self._row_curvature
        elif isinstance(self._system, Cholesky):
            return self._system.solve_for_x(v)
        else:
            on_rows = np.zeros(form.m)
        return self._system.solve(np.concatenate([v, on_rows]))[: form.n]
