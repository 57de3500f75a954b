"""The scale of each coordinate of u = (x, z): K's equilibration, corrected by the other data where it misleads.

Equilibration magnifies every row and column of K to the same norm. That is right for one that is in small units, whose
constant, or cost and bounds, are then small to match. It is wrong for one that is merely weak, as a Gaussian's tail is,
and for one that holds only rounding errors, such as sin(pi). The same goes for single small entries.
"""

import numpy as np

from cvxpd.engine.metrics.penalty.data_sizes import TINY, DataSizes, size_range, typical
from cvxpd.engine.metrics.penalty.equilibration import equilibrate, tied
from cvxpd.engine.metrics.penalty.placeholders import HUGE
from cvxpd.linalg.arrays import Array, largest
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: A number below this share of those beside it is taken for a rounding error.
ROUNDING = 1e-13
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
    least, most = size_range(scale)
    if not (most < np.inf and least >= WEAK * most):
        scale = _with_weak_rows_and_columns(data, scale, by_norms)
        scale = _with_unlinked_coordinates(data, scale) if np.isnan(scale).any() else scale
    if largest(form.offset) >= HUGE:
        scale = _with_placeholder_offsets(data, scale)
    return tied(form.joint, scale)


def _equilibrated(data: DataSizes, K: BlockMatrix, by_norms: bool) -> Array:
    """NaN for an empty row or column.

    Small entries are first taken for noise. They count in full if no ordinary entry then becomes small and the other
    data fit about as well, as when a trace pollutant has a variable of its own: e = 1e-10 a'x, e <= 1e-10.
    """
    form = data.form
    if not K.entries:
        return np.full(form.n + form.m, np.nan)
    least, most = size_range(K.sparse.data)
    if by_norms or least >= SMALL * most:
        return equilibrate(K, form.f, form.h, by_norms)
    rows, columns, sizes = K.sparse.entry_rows(), K.sparse.indices, np.abs(K.sparse.data)
    shares = _significance(K, rows)
    scale, ordinary = equilibrate(K, form.f, form.h, shares=shares), shares > 0.5
    if ordinary.all():
        return scale
    other = equilibrate(K, form.f, form.h)
    entries, other_entries = ((sizes * each[columns] / each[form.n + rows])[ordinary] for each in (scale, other))
    if (other_entries < SMALL).any():
        return scale
    fits_worse = _misfits(data, other_entries, other) > 1.1 * _misfits(data, entries, scale) + 1
    return scale if fits_worse.any() else other


def _significance(K: BlockMatrix, rows: Array) -> Array:
    """For each entry of the sparse part, in these rows, about one if it is real and about zero if it is likely noise.

    Noise is SMALL both as given and beside its row and column. The 1 in x <= 1e9 y is only the latter. If noise
    counted in full, the balancing would go on until it was as large as the real entries.
    """
    row_factors = _reciprocals(K.row_squares(np.ones(K.shape[1])))
    column_factors = _reciprocals(K.T.row_squares(row_factors))
    row_factors = _reciprocals(K.row_squares(column_factors))
    relative = K.sparse.data**2 * row_factors[rows] * column_factors[K.sparse.indices]
    as_given = np.where(relative > ROUNDING**2, (K.sparse.data / 100) ** 2, 0.0)
    return np.minimum(np.maximum(relative, as_given) / SMALL**2, 1.0)


def _reciprocals(sums: Array) -> Array:
    return np.divide(1.0, sums, out=np.zeros(sums.size), where=sums > 0)


def _misfits(data: DataSizes, entries: Array, scale: Array) -> Array:
    """The spread of these scaled entries plus that of all the other data, and plus that of those that are not SMALL.

    Noise in the constants would fit too, so the ordinary data must also fit by themselves.
    """
    scaled, misfits = data.equilibrated(scale, tiny=0.0), np.full(2, _spread(entries))
    for sizes, as_given in (
        (scaled.positions, data.positions),
        (scaled.slopes, data.slopes),
        (scaled.curvatures, data.curvatures),
    ):
        misfits += _spread(sizes), _spread(sizes[as_given >= SMALL])
    return misfits


def _spread(sizes: Array) -> float:
    """The sum of log(size / typical size)^2 over the positive ones."""
    logs = np.log(sizes[sizes > 0] / typical(sizes))
    return float(logs @ logs)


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
    nearest = _nearest_positions(data)
    no_other_data = (data.slopes == 0) & (data.curvatures == 0) & np.isnan(nearest)
    rounding[:n] |= (no_other_data & (strength > 0) & (strength < TINY) & (norms < 10 * _noise_level(K, norms)))[:n]
    if rounding.any():
        scale = _equilibrated(data, K.masked(~rounding[n:], ~rounding[:n]), by_norms)

    # NaN stands for no evidence, and fmin and fmax pass over it.
    of_strong = data.equilibrated(np.where(strength == 1, scale, np.nan))
    primal, dual = (size or np.nan for size in of_strong.typical_sizes())
    by_position = nearest / primal
    by_width = np.where(function.lower < function.upper, function.upper - function.lower, np.nan) / primal
    by_cost = np.fmin(dual / data.slopes, np.sqrt(dual / np.nan_to_num(primal, nan=1.0) / data.curvatures))
    of_columns = np.maximum(np.fmin(scale, np.fmin(by_width, by_cost)), scale * strength)
    of_rows = np.minimum(np.fmax(scale, by_position), scale / strength)
    only_position = rounding & (data.slopes == 0) & (data.curvatures == 0) & (by_position * primal > ROUNDING)
    return np.where(only_position, by_position, np.concatenate([of_columns[:n], of_rows[n:]]))


def _nearest_positions(data: DataSizes) -> Array:
    """For each coordinate the least of its positions, or NaN if it has none."""
    nearest, positions = np.full(data.slopes.size, np.nan), data.positions
    np.fmin.at(nearest, data.coordinates, np.where(positions > 0, positions, np.nan))
    return nearest


def _noise_level(K: BlockMatrix, column_norms: Array) -> float:
    """The largest entry that is TINY beside its column, if none lies between those and the ordinary ones, or zero.

    Such a gap marks rounding errors. The tails of a kernel have entries of all sizes.
    """
    entries = K.sparse.data
    relative = np.abs(entries) / (column_norms[K.sparse.indices] + 1e-300)
    return 0.0 if ((relative >= TINY) & (relative < SMALL)).any() else largest(entries[relative < TINY])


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
