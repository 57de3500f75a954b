"""The weights of a composite form's metric, and the points of a form that has constraints."""

from copy import deepcopy

import numpy as np

from cvxpd.algorithms.virtual_queue import Queued
from cvxpd.engine.metrics.gradient import GradientMetric
from cvxpd.engine.metrics.penalty.data_sizes import typical
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.forms import CompositeForm, Point
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.gram import weighted_gram
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.runtime.caching import cached_property

#: Up to this many entries, zeros included, a sparse K gives its Gram matrix sooner as an array.
WRITTEN_OUT = 30_000


class QueueMetric(GradientMetric):
    """With what the virtual-queue method needs to know of the constraints, beside its steps."""

    def point(self, state: Queued, row_steps: Array, preview: bool = False) -> Point:
        """The latest iterate as a point of the linear form. One prox of h makes y a true subgradient at z."""
        point = self.smooth_point(state.x, state.w)
        if not self.count:
            return point
        y = point.y.copy()
        g = self.form.share_out(point.x, point.g, state.w, y)
        v = point.z + row_steps * y
        z = (self._h_for_previews if preview else self.form.linear.h).prox(row_steps)(v)
        return Point(point.x, z, g, (v - z) / row_steps)

    @cached_property
    def _h_for_previews(self) -> Separable:
        """A copy, which has warm starts of its own."""
        return deepcopy(self.form.linear.h)

    def gradient_norms(self, x: Array, row_norms: Array) -> Array:
        """For each constraint, an estimate of its gradient's squared norm at x, from the rows' squared norms."""
        form, z = self.form, x[self.variables : self.variables + self.form.linear.m]
        squares = np.zeros(form.bound.size)
        for part in form.parts:
            block = part.block
            gradient = block.gradient(z) if block.function.smooth else block.typical_slope()
            squares += np.bincount(part.owner, (gradient**2 * block.read(row_norms)).sum(axis=0), squares.size)
        return np.concatenate([squares, row_norms[form.capped], row_norms[form.floored]])


def hessian_bound(form: CompositeForm) -> Array:
    """A positive definite bound on the Hessian of the smooth objective, as an array."""
    linear = form.linear
    K, of_rows = linear.K, form.row_curvature(np.zeros(0), objective=1.0, unbounded=1.0)
    if K.blocks or linear.m * linear.n > WRITTEN_OUT:
        hessian = weighted_gram(K, of_rows)
    else:
        scaled = _as_array(K) * np.sqrt(of_rows)[:, None]
        hessian = scaled.T @ scaled
    if linear.P is not None:
        hessian += _as_array(linear.P)
    diagonal = hessian.diagonal()
    hessian.flat[:: linear.n + 1] = np.where(diagonal > 0, (1 + 1e-11) * diagonal, 1e-11 * diagonal.max())
    return hessian


def _as_array(matrix: BlockMatrix) -> Array:
    """`toarray`, with no SciPy matrix on the way if there are no blocks."""
    if matrix.blocks:
        return matrix.toarray()
    array, sparse = np.zeros(matrix.shape), matrix.sparse
    array[sparse.entry_rows(), sparse.indices] = sparse.data
    return array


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
