"""The scale of each coordinate of u = (x, z): K's equilibration, corrected by the other data where it misleads.

Equilibration magnifies every row and column of K to the same norm. That is right for one that is in small units, whose
constant, or cost and bounds, are then small to match. It is wrong for one that is merely weak, as a Gaussian's tail is,
and for one that holds only rounding errors, such as sin(pi). The same goes for single small entries.
"""

import numpy as np

from cvxpd.engine.metrics.penalty.data_sizes import HUGE, TINY, DataSizes, typical
from cvxpd.forms import LinearForm
from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.equilibration import ROUNDING, equilibrate, significance
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: The strength of a row or column is its norm / min(1, the largest norm). Below WEAK, its other data have a say in its
#: scale. Below ROUNDING it counts as empty, and they alone set it. So does a column with no other data that is no
#: larger than the rounding errors in the other columns.
WEAK = 1e-3
#: An entry below this share of its row and column hardly counts, unless the other data can be scaled to fit it.
SMALL = 1e-6
#: An offset that may stand for "no limit" is scaled down to this many typical positions. More leaves more rounding in
#: the other rows, and less makes the row too weak if it does bind.
MOST_OFFSET = 1e8


def coordinate_scales(data: DataSizes, by_norms: bool) -> Array:
    form = data.form
    scale = _equilibrated(data, form.K, by_norms)
    if not np.isfinite(scale).all() or scale.min(initial=np.inf) < WEAK * scale.max(initial=0.0):
        scale = _with_weak_rows_and_columns(data, scale, by_norms)
        scale = _with_unlinked_coordinates(data, scale) if np.isnan(scale).any() else scale
    if largest(form.offset) >= HUGE:
        scale = _with_placeholder_offsets(data, scale)
    return form.joint.tie(scale**-2) ** -0.5


def _equilibrated(data: DataSizes, K: BlockMatrix, by_norms: bool) -> Array:
    """NaN for an empty row or column.

    Small entries are first taken for noise. They count in full if no ordinary entry then becomes small and the other
    data fit about as well, as when a trace pollutant has a variable of its own: e = 1e-10 a'x, e <= 1e-10.
    """
    form = data.form
    if not K.entries:
        return np.full(form.n + form.m, np.nan)
    sizes = np.abs(K.sparse.array.data)
    if by_norms or sizes.min(initial=np.inf) >= SMALL * sizes.max(initial=0.0):
        return _balanced(form, K, by_norms, None)
    shares = significance(K, SMALL)
    scale = _balanced(form, K, by_norms, shares)
    if shares.min() > 0.5:
        return scale
    other = _balanced(form, K, by_norms, None)
    if (_ordinary_entries(K, shares, other) < SMALL).any():
        return scale
    # Noise in the constants would fit too, so the ordinary data must also fit by themselves.
    for least in (0.0, SMALL):
        if _misfit(data, K, shares, other, least) > 1.1 * _misfit(data, K, shares, scale, least) + 1:
            return scale
    return other


def _balanced(form: LinearForm, K: BlockMatrix, by_norms: bool, shares: Array | None) -> Array:
    start = 1 / form.f.tie(np.ones(form.n))
    squares = np.concatenate(equilibrate(K, form.f.pool, form.h.pool, start, by_norms, shares))
    return np.sqrt(np.where(squares > 0, squares, np.nan))


def _ordinary_entries(K: BlockMatrix, shares: Array, scale: Array) -> Array:
    """The scaled sizes of the sparse entries that have large shares."""
    entries = K.sparse.array.tocoo()
    return (np.abs(entries.data) * scale[entries.col] / scale[K.shape[1] + entries.row])[shares > 0.5]


def _misfit(data: DataSizes, K: BlockMatrix, shares: Array, scale: Array, least: float) -> float:
    """The sum of log(size / typical size)^2 over the ordinary entries, and the other data that are at least `least`."""
    as_given = data.positions, data.slopes, data.curvatures
    others = (scaled[given >= least] for scaled, given in zip(data.equilibrated(scale, tiny=0.0), as_given))
    kinds = (sizes[sizes > 0] for sizes in (_ordinary_entries(K, shares, scale), *others))
    return sum(float(np.sum(np.log(sizes / typical(sizes)) ** 2)) for sizes in kinds if sizes.size)


def _with_weak_rows_and_columns(data: DataSizes, scale: Array, by_norms: bool) -> Array:
    """Take back the magnification of each weak one, until its other data are typical or none of it is left.

    With the typical sizes `primal` and `dual` of the strong ones, and |u| the least of a row's constants:

        column:  min(scale, width of its bounds / primal, dual / slope),   but at least scale * strength
        row:     max(scale, |u| / primal),                                 but at most scale / strength
    """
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
    no_other_data = (data.slopes == 0) & (data.curvatures == 0) & np.isnan(data.nearest_positions())
    rounding[:n] |= (no_other_data & (strength > 0) & (strength < TINY) & (norms < 10 * _noise_level(K, norms)))[:n]
    if rounding.any():
        scale = _equilibrated(data, K.masked(~rounding[n:], ~rounding[:n]), by_norms)

    # NaN stands for no evidence, and fmin and fmax pass over it.
    of_strong = data.equilibrated(np.where(strength == 1, scale, np.nan))
    primal, dual = (size or np.nan for size in of_strong.typical_sizes())
    by_position = data.nearest_positions() / primal
    by_width = np.where(function.lower < function.upper, function.upper - function.lower, np.nan) / primal
    by_cost = np.fmin(dual / data.slopes, np.sqrt(dual / np.nan_to_num(primal, nan=1.0) / data.curvatures))
    of_columns = np.maximum(np.fmin(scale, np.fmin(by_width, by_cost)), scale * strength)
    of_rows = np.minimum(np.fmax(scale, by_position), scale / strength)
    only_position = rounding & (data.slopes == 0) & (data.curvatures == 0) & (by_position * primal > ROUNDING)
    return np.where(only_position, by_position, np.concatenate([of_columns[:n], of_rows[n:]]))


def _noise_level(K: BlockMatrix, column_norms: Array) -> float:
    """The largest entry that is TINY beside its column, if none lies between those and the ordinary ones, or zero.

    Such a gap marks rounding errors. The tails of a kernel have entries of all sizes.
    """
    entries = K.sparse.array.tocoo()
    relative = np.abs(entries.data) / (column_norms[entries.col] + 1e-300)
    return 0.0 if ((relative >= TINY) & (relative < SMALL)).any() else largest(entries.data[relative < TINY])


def _with_unlinked_coordinates(data: DataSizes, scale: Array) -> Array:
    """A coordinate that no row links to the others gets the scale at which its curvature or slope is typical."""
    squares = np.nan_to_num(scale**2)
    for size in (data.curvatures, data.slopes**2):
        unset = (squares == 0) & (size > 0)
        squares[unset] = (typical(size * squares) or 1.0) / size[unset]
    squares[squares == 0] = typical(squares) or 1.0
    return np.sqrt(squares)


def _with_placeholder_offsets(data: DataSizes, scale: Array) -> Array:
    """A row whose constant stands for "no limit" takes its scale from that, or rounding it would disturb the others."""
    form, equilibrated = data.form, data.equilibrated(scale)
    if not (primal := equilibrated.typical_sizes()[0]):
        return scale
    left_out = data.coordinates[(equilibrated.positions == 0) & (data.coordinates >= form.n)]
    squares = scale**2
    squares[left_out] = np.maximum(squares[left_out], (form.offset[left_out - form.n] / (MOST_OFFSET * primal)) ** 2)
    return np.sqrt(form.joint.pool(squares))
