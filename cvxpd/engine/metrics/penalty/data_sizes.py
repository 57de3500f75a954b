"""The sizes that a form's data suggest for its solution and multipliers, leaving out data that suggest nothing.

There are three kinds. A *position* is a value that a coordinate is compared with: a bound, a constant of its row, or
the centre of a term. A *slope* is the size of a cost or of a non-smooth term's subgradient. A *curvature* is a
diagonal entry of the Hessian.

Users write 1e15 for "no limit" and 1e20 for "never", and rounding leaves 1e-16 where zero is meant. Such numbers
are told by their size in the user's units together with their distance from the ordinary data.
"""

from typing import Any

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Indices, Marks, Size, Vector, Void, larger, smaller
from cython.cimports.cvxpd.core.scratch import borrow, give_back
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data, empty, index_data, mark_data
from cython.cimports.cvxpd.core.vectors import select
from cython.cimports.libc.math import INFINITY, fabs, sqrt

from cvxpd.engine.metrics.penalty import placeholders
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.functions.block import Block
from cvxpd.functions.separable import Separable

#: Data between these sizes, in the user's units, are ordinary.
TINY = 1e-9
HUGE = cython.declare(cython.double, placeholders.HUGE)
#: Others are left out if, once equilibrated, they are this many times smaller or larger than the ordinary ones.
OUTLIER = cython.declare(cython.double, 1e4)


def first_penalties(scale: Any, primal_weight: float) -> Any:
    """rho_i = primal_weight / scale_i^2."""
    scale = as_doubles(scale)
    size: Size = len(scale)
    penalties = empty(size)
    factors, rho = data(scale, size), data(penalties, size)
    for i in range(size):
        rho[i] = primal_weight / (factors[i] * factors[i])
    return penalties


class Equilibrated:
    """The data in equilibrated units, with zero for those that are left out."""

    def __init__(self, positions: Any, slopes: Any, curvatures: Any) -> None:
        self.positions, self.slopes, self.curvatures = positions, slopes, curvatures
        self._typical_position = _typical(positions)

    def typical_sizes(self) -> tuple[Any, Any]:
        """Of the point and of the multipliers. Zero where the data say nothing."""
        primal = self._typical_position or _typical(self.slopes) / (_typical(self.curvatures) or INFINITY)
        return primal, _typical(self._gradients(primal or 1.0))

    def position_norm(self) -> float:
        return _robust_norm(self.positions, self._typical_position)

    def gradient_norm(self, distance: float) -> float:
        gradients = self._gradients(distance)
        return _robust_norm(gradients, _typical(gradients))

    def _gradients(self, distance: float) -> Any:
        """The size of the gradient's entries at this distance: slopes + distance * curvatures."""
        size: Size = len(self.slopes)
        result = empty(size)
        slopes, curvatures, gradients = data(self.slopes, size), data(self.curvatures, size), data(result, size)
        for i in range(size):
            gradients[i] = slopes[i] + distance * curvatures[i]
        return result


class DataSizes:
    """For u = (x, z), in the user's units. Position k belongs to u[coordinates[k]]."""

    def __init__(self, form: Any) -> None:
        function: Separable = form.joint
        function.prepare()
        self.form, self.curvatures = form, as_doubles(function.curvature)
        if form.P is not None:
            n: Size = min(form.n, function.size)
            self.curvatures, of_P = copied(function.curvatures, function.size), form.P.diagonal()
            curvatures, diagonal = data(self.curvatures, function.size), data(of_P, n)
            for j in range(n):
                curvatures[j] += fabs(diagonal[j])
        self._find_slopes(function)
        self._find_positions(function, as_doubles(form.offset))

    @property
    def positions(self) -> Any:
        return np.abs(self._values)

    def _find_slopes(self, function: Separable) -> Void:
        """The size of a subgradient in each coordinate, leaving out the quadratic part.

        A block's function is taken to be about as steep as a norm.
        """
        self.slopes = empty(function.size)
        slopes = data(self.slopes, function.size)
        for i in range(function.size):
            slopes[i] = fabs(function.costs[i])
        negligible: float = NEGLIGIBLE
        block: Block
        for block in function.blocks:
            of_norm = 1 / sqrt(block.size)
            for i in range(0 if block.is_set else block.size):
                for g in range(block.groups):
                    k, weight = i * block.groups + g, block.weights[g]
                    if weight > negligible:
                        slopes[block.places[k]] += weight * (fabs(block.scales[k]) if block.scales else 1.0) * of_norm

    def _find_positions(self, function: Separable, offset: Any) -> Void:
        size = function.size
        m: Size = min(len(offset), size)
        offsets = data(offset, m)
        self._lower_bounds, self._upper_bounds = _count(function.lowers, size), _count(function.uppers, size)
        total = self._lower_bounds + self._upper_bounds + _count(offsets, m) + _count(function.centres, size)
        block: Block
        for block in function.blocks:
            total += block.entries if block.shifts else 0
        self._values, self.coordinates = empty(total), np.empty(total, np.intp)
        values, coordinates = data(self._values, total), index_data(self.coordinates, total)
        found = _append(function.lowers, size, 0, values, coordinates, 0)
        found = _append(function.uppers, size, 0, values, coordinates, found)
        found = _append(offsets, m, size - m, values, coordinates, found)
        found = _append(function.centres, size, 0, values, coordinates, found)
        for block in function.blocks:
            for k in range(block.entries if block.shifts else 0):
                values[found] = block.shifts[k] / block.scales[k] if block.scales else block.shifts[k]
                coordinates[found] = block.places[k]
                found += 1

    def equilibrated(self, scale: Any, tiny: float = TINY) -> Equilibrated:
        """A coordinate whose scale is NaN is left out, and so are outliers that are `tiny` or may be placeholders."""
        size: Size = len(self.slopes)
        total: Size = len(self._values)
        scale = as_doubles(scale)
        factors, coordinates = data(scale, size), index_data(self.coordinates, total)
        values, given_slopes = data(self._values, total), data(self.slopes, size)
        given_curvatures = data(self.curvatures, size)

        slack = unpaid = None
        if _has_huge(values, total):
            bounds = self._lower_bounds, self._upper_bounds
            slack = placeholders.possibly_slack(self.form, self._values, self.coordinates, *bounds)
        if _has_huge(given_slopes, size):
            unpaid = placeholders.possibly_unpaid(self.form.joint)
        slack_marks = cython.NULL if slack is None else mark_data(slack, total)
        unpaid_marks = cython.NULL if unpaid is None else mark_data(unpaid, size)

        of_positions, of_slopes, of_curvatures = empty(total), empty(size), empty(size)
        positions, slopes, curvatures = data(of_positions, total), data(of_slopes, size), data(of_curvatures, size)
        with cython.nogil:
            for k in range(total):
                positions[k] = _zero_if_nan(fabs(values[k]) / factors[coordinates[k]])
            for i in range(size):
                slopes[i] = _zero_if_nan(given_slopes[i] * factors[i])
                curvatures[i] = _zero_if_nan(given_curvatures[i] * (factors[i] * factors[i]))
            _drop_outliers(positions, values, total, tiny, slack_marks)
            _drop_outliers(slopes, given_slopes, size, tiny, unpaid_marks)
        return Equilibrated(of_positions, of_slopes, of_curvatures)


def typical(sizes: Any) -> float:
    """The lower median of the positive entries, or zero if there are none."""
    return _typical(as_doubles(sizes).ravel())


def size_range(values: Any) -> tuple[Any, Any]:
    """The least and the largest absolute value, which are NaN if any entry is. With no entries, inf and zero."""
    values = as_doubles(values)
    size: Size = len(values)
    entries, least, most = data(values, size), INFINITY, 0.0
    for i in range(size):
        if not least <= fabs(entries[i]) <= most:
            least, most = smaller(least, fabs(entries[i])), larger(most, fabs(entries[i]))
    return least, most


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _lower_median(sizes: Vector, size: Size) -> float:
    """`typical` for a pointer. From 4000 positive entries on, it is that of an evenly spaced sample of them."""
    sample = cython.declare(cython.double[4000])
    positive: Size = 0
    for i in range(size):
        positive += sizes[i] > 0
    spacing = 1 + 2 * (positive // 4000)
    taken: Size = 0
    to_skip: Size = 0
    for i in range(size if positive else 0):
        if sizes[i] > 0:
            if not to_skip:
                sample[taken], taken, to_skip = sizes[i], taken + 1, spacing
            to_skip -= 1
    return select(sample, taken, (taken - 1) // 2) if taken else 0.0


@cython.cfunc
def _typical(sizes: Any) -> float:
    return _lower_median(data(sizes, len(sizes)), len(sizes))


@cython.cfunc
def _robust_norm(sizes: Any, usual: float) -> float:
    """The 2-norm, in which no entry counts for more than OUTLIER times the usual one."""
    size: Size = len(sizes)
    entries, squares = data(sizes, size), 0.0
    for i in range(size):
        entry = smaller(entries[i], OUTLIER * usual)
        squares += entry * entry
    return sqrt(squares)


@cython.cfunc
@cython.nogil
@cython.exceptval(-1)
def _drop_outliers(sizes: Vector, as_given: Vector, size: Size, tiny: float, may_be_placeholder: Marks) -> Void:
    """Zero the sizes that are unusual as given, and far from the others. The marks are NULL if no datum is huge."""
    unusual: Size = 0
    for i in range(size):
        unusual += _kind(as_given, i, tiny, may_be_placeholder) != 0
    if not unusual:
        return 0
    ordinary = borrow(size)
    for i in range(size):
        ordinary[i] = 0.0 if _kind(as_given, i, tiny, may_be_placeholder) else sizes[i]
    usual = _lower_median(ordinary, size)
    give_back(ordinary)
    for i in range(size if usual else 0):
        kind = _kind(as_given, i, tiny, may_be_placeholder)
        if (kind < 0 and sizes[i] < usual / OUTLIER) or (kind > 0 and sizes[i] > usual * OUTLIER):
            sizes[i] = 0.0


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _kind(as_given: Vector, i: Size, tiny: float, may_be_placeholder: Marks) -> cython.int:
    """-1 for a tiny datum, 1 for a huge one that may be a placeholder, and 0 for an ordinary one."""
    size = fabs(as_given[i])
    return 1 if may_be_placeholder and may_be_placeholder[i] and size >= HUGE else -((size > 0) & (size < tiny))


@cython.cfunc
@cython.exceptval(check=False)
def _has_huge(values: Vector, size: Size) -> cython.bint:
    huge: Size = 0
    for i in range(size):
        huge += fabs(values[i]) >= HUGE
    return huge > 0


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _zero_if_nan(size: float) -> float:
    return size if size > 0 else 0.0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _is_position(value: float) -> cython.bint:
    return (value != 0) & (fabs(value) < INFINITY)


@cython.cfunc
@cython.exceptval(check=False)
def _count(values: Vector, size: Size) -> Size:
    found: Size = 0
    for i in range(size):
        found += _is_position(values[i])
    return found


@cython.cfunc
@cython.exceptval(check=False)
def _append(given: Vector, size: Size, first: Size, values: Vector, coordinates: Indices, found: Size) -> Size:
    """Add the positions among these, which belong to the coordinates from `first` on, to those found so far."""
    for i in range(size):
        if _is_position(given[i]):
            values[found], coordinates[found] = given[i], first + i
            found += 1
    return found
