"""The scale of each coordinate of u = (x, z): K's equilibration, corrected by the other data where it misleads.

Equilibration magnifies every row and column of K to the same norm. That is right for a line that is in small units,
whose constant, or cost and bounds, are then small to match. It is wrong for one that is merely weak, as a Gaussian's
tail is, and for one that holds only rounding errors, such as sin(pi).
"""

import numpy as np

from cvxpd.engine.metrics.penalty.data_sizes import HUGE, DataSizes, typical
from cvxpd.forms import LinearForm
from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.equilibration import equilibrate
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: The strength of a row or column is its norm, over the largest if that is below one. Below the first of these its
#: other data have a say in its scale. Below the second it counts as empty, and they alone set it.
WEAK, ROUNDING = 1e-3, 1e-13


def coordinate_scales(data: DataSizes, gentle: bool) -> Array:
    form = data.form
    scale = _equilibrated(form, form.K, gentle)
    if not np.isfinite(scale).all() or scale.min(initial=np.inf) < WEAK * scale.max(initial=0.0):
        scale = _with_weak_lines(data, scale, gentle)
        scale = _with_empty_lines(data, scale) if np.isnan(scale).any() else scale
    if largest(form.offset) >= HUGE:
        scale = _with_placeholder_offsets(data, scale)
    return form.joint.tie(scale**-2) ** -0.5


def _equilibrated(form: LinearForm, K: BlockMatrix, gentle: bool) -> Array:
    """NaN for an empty line."""
    if not K.entries:
        return np.full(form.n + form.m, np.nan)
    squares = np.concatenate(equilibrate(K, form.f.pool, form.h.pool, 1 / form.f.tie(np.ones(form.n)), gentle))
    return np.sqrt(np.where(squares > 0, squares, np.nan))


def _with_weak_lines(data: DataSizes, scale: Array, gentle: bool) -> Array:
    """Take back the magnification of each weak line, until its other data are typical or none of it is left."""
    form = data.form
    K, n, function = form.K, form.n, form.joint
    if not K.entries:
        return scale
    norms = np.sqrt(function.pool(np.concatenate([K.T.row_squares(np.ones(form.m)), K.row_squares(np.ones(n))])))
    strength = norms / min(norms.max(), 1.0)
    strength[strength > WEAK] = 1.0
    if not ((strength > 0) & (strength < 1)).any():
        return scale
    rounding = (strength > 0) & (strength < ROUNDING)
    if rounding.any():
        scale = _equilibrated(form, K.masked(~rounding[n:], ~rounding[:n]), gentle)

    # The scales at which a line's other data would be as those of the strong lines are. NaN stands for no evidence.
    of_strong_lines = data.equilibrated(np.where(strength == 1, scale, np.nan))
    primal, dual = (size or np.nan for size in of_strong_lines.typical_sizes())
    by_position = data.nearest_positions() / primal
    by_width = np.where(function.lower < function.upper, function.upper - function.lower, np.nan) / primal
    by_cost = np.fmin(dual / data.slopes, np.sqrt(dual / np.nan_to_num(primal, nan=1.0) / data.curvatures))
    of_columns = np.maximum(np.fmin(scale, np.fmin(by_width, by_cost)), scale * strength)
    of_rows = np.minimum(np.fmax(scale, by_position), scale / strength)
    only_position = rounding & (data.slopes == 0) & (data.curvatures == 0) & (by_position * primal > ROUNDING)
    return np.where(only_position, by_position, np.concatenate([of_columns[:n], of_rows[n:]]))


def _with_empty_lines(data: DataSizes, scale: Array) -> Array:
    """A coordinate that no row links to the others gets the scale at which its curvature or slope is typical."""
    squares = np.nan_to_num(scale**2)
    for size in (data.curvatures, data.slopes**2):
        unset = (squares == 0) & (size > 0)
        squares[unset] = (typical(size * squares) or 1.0) / size[unset]
    squares[squares == 0] = typical(squares) or 1.0
    return np.sqrt(squares)


def _with_placeholder_offsets(data: DataSizes, scale: Array) -> Array:
    """A row whose constant stands for "no limit" takes its scale from that, or rounding it would disturb the others."""
    equilibrated, squares = data.equilibrated(scale), scale**2
    primal, rows = equilibrated.typical_sizes()[0], data.coordinates[equilibrated.positions == 0] - data.form.n
    if not primal:
        return scale
    of_rows, rows = squares[data.form.n :], rows[rows >= 0]
    of_rows[rows] = np.maximum(of_rows[rows], (data.form.offset[rows] / primal) ** 2)
    return np.sqrt(data.form.joint.pool(squares))
