"""The sizes that a form's data suggest for its solution and multipliers, leaving out data that suggest nothing.

There are three kinds. A *position* is a value that a coordinate is compared with: a bound, a constant of its row, or
the centre of a term. A *slope* is the size of a cost or of a non-smooth term's subgradient. A *curvature* is a
diagonal entry of the Hessian.

Users write 1e15 for "no limit" and 1e20 for "never", and rounding leaves 1e-16 where zero is meant. Such numbers
are told by their size in the user's units together with their distance from the ordinary data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpd.forms import LinearForm
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.linalg.arrays import Array

#: Data between these sizes, in the user's units, are ordinary.
TINY, HUGE = 1e-9, 1e9
#: Others are left out if, once equilibrated, they are this many times smaller or larger than the ordinary ones.
OUTLIER = 1e4


class Equilibrated(NamedTuple):
    """The data in equilibrated units, with zero for those that are left out."""

    positions: Array
    slopes: Array
    curvatures: Array

    def typical_sizes(self) -> tuple[float, float]:
        """Of the point and of the multipliers. Zero where the data say nothing."""
        primal = typical(self.positions) or typical(self.slopes) / (typical(self.curvatures) or np.inf)
        return primal, typical(self.slopes + (primal or 1.0) * self.curvatures)


class DataSizes:
    """For u = (x, z), in the user's units."""

    def __init__(self, form: LinearForm) -> None:
        function = form.joint
        self.form, self.curvatures = form, function.curvature
        if form.P is not None:
            self.curvatures = self.curvatures + np.concatenate([np.abs(form.P.diagonal()), np.zeros(form.m)])
        #: The size of a subgradient in each coordinate, leaving out the quadratic part.
        self.slopes = np.abs(function.cost)
        for block in function.blocks:
            if not block.function.is_set:
                block.write(self.slopes, block.read(self.slopes) + block.typical_slope() * (block.weight > NEGLIGIBLE))

        lower = np.flatnonzero(np.isfinite(function.lower) & (function.lower != 0))
        upper = np.flatnonzero(np.isfinite(function.upper) & (function.upper != 0))
        offsets, centres = form.offset.nonzero()[0], function.centre.nonzero()[0]
        coordinates = [lower, upper, form.n + offsets, centres]
        values = [function.lower[lower], function.upper[upper], form.offset[offsets], function.centre[centres]]
        for block in function.blocks:
            if block.shift is not None:
                coordinates.append(block.index.ravel())
                values.append((block.shift if block.scale is None else block.shift / block.scale).ravel())
        self._values, self.coordinates = np.concatenate(values), np.concatenate(coordinates)
        self.positions = np.abs(self._values)
        #: Which of them are bounds.
        self._lower, self._upper = slice(lower.size), slice(lower.size, lower.size + upper.size)

    def equilibrated(self, scale: Array, tiny: float = TINY) -> Equilibrated:
        """A coordinate whose scale is NaN is left out, and so are outliers that are `tiny` or may be placeholders."""
        positions = _without_outliers(
            self.positions / scale[self.coordinates], self.positions, tiny, self._possibly_slack_positions
        )
        slopes = _without_outliers(self.slopes * scale, self.slopes, tiny, self._possibly_unpaid_slopes)
        return Equilibrated(positions, slopes, np.fmax(self.curvatures * scale**2, 0.0))

    def nearest_positions(self) -> Array:
        """For each coordinate the least of its positions, or NaN if it has none."""
        nearest = np.full(self.slopes.size, np.nan)
        np.fmin.at(nearest, self.coordinates, np.where(self.positions > 0, self.positions, np.nan))
        return nearest

    def _possibly_slack_positions(self) -> Array:
        """Marks the positions that the solution need not reach: bounds that the origin meets, constants in sets, and
        those in terms that are not huge at the origin, such as pos(x - 1e20).
        """
        function, values, at = self.form.joint, self._values, self.coordinates
        marks = function.boxed[at] & (function.lower[at] < values) & (values < function.upper[at]) & (at >= self.form.n)
        origin, harmless = np.concatenate([np.zeros(self.form.n), self.form.offset]), np.zeros(function.size, bool)
        for block in function.blocks:
            block.write(harmless, np.broadcast_to(np.abs(block.values(origin)) < HUGE, block.index.shape))
        marks |= harmless[at]
        marks[self._lower], marks[self._upper] = values[self._lower] < 0, values[self._upper] > 0
        return marks

    def _possibly_unpaid_slopes(self) -> Array:
        """Marks the slopes that the solution need not pay, since it can stay at a bound or a kink."""
        function = self.form.joint
        return np.where(function.cost > 0, function.lower > -np.inf, function.upper < np.inf) | function.covered()


def _without_outliers(sizes: Array, as_given: Array, least: float, may_be_placeholder: Callable[[], Array]) -> Array:
    sizes = np.fmax(sizes, 0.0)
    tiny, huge = (as_given < least) & (as_given > 0), as_given >= HUGE
    if not (tiny | huge).any():
        return sizes
    huge &= may_be_placeholder()
    if not (usual := typical(sizes[~(tiny | huge)])):
        return sizes
    return np.where((tiny & (sizes < usual / OUTLIER)) | (huge & (sizes > usual * OUTLIER)), 0.0, sizes)


def typical(sizes: Array) -> float:
    """The lower median of the positive entries, or zero if there are none."""
    positive = sizes[sizes > 0]
    positive = positive[:: 1 + 2 * (positive.size // 4000)]
    middle = (positive.size - 1) // 2
    return float(np.partition(positive, middle)[middle]) if positive.size else 0.0
