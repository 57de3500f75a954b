"""The equilibrated units of a form: what counts as large or small, whatever units its data came in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpd.forms import LinearForm
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array, as_slice, join
from cvxpd.linalg.equilibration import equilibrate
from cvxpd.linalg.operators.block_matrix import BlockMatrix

#: A bound this large, and this far beyond the rest of the data, stands for "none".
PLACEHOLDER = 1e9


@dataclass(frozen=True, eq=False)
class ScalingFactors:
    """Coordinate i of u = (x, z) is typically about `primal * scale[i]`, and its multiplier `dual / scale[i]`."""

    n: int
    scale: Array
    primal: float
    dual: float
    #: A first guess at the ratio of dual to primal distances.
    level: float

    @classmethod
    def of(cls, form: LinearForm, scale: Array | None = None, gentle: bool = False) -> "ScalingFactors":
        """`scale` is that of an earlier form with the same matrices."""
        curvature = form.joint.curvature
        if form.P is not None:
            curvature = curvature + np.concatenate([np.abs(form.P.diagonal()), np.zeros(form.m)])
        if scale is None:
            scale = _scale(form, curvature, gentle)
        slopes, bend = _slopes(form.joint) * scale, curvature * scale**2
        positions = _positions(form, scale)
        primal = _typical(positions) or _typical(slopes) / (_typical(bend) or np.inf) or 1.0
        reach = _length(positions) or primal * scale.size**0.5
        force = _length(slopes + reach / max(scale.size, 1) ** 0.5 * bend)
        dual = _typical(slopes + primal * bend) or primal
        return cls(form.n, scale, primal, dual, force / reach if force else 1.0)

    @property
    def x(self) -> Array:
        return self.scale[: self.n]

    @property
    def z(self) -> Array:
        return self.scale[self.n :]

    @cached_property
    def weights(self) -> Array:
        """Proximal weights that balance primal against dual distances."""
        return self.level / self.scale**2

    def on_columns(self, columns: Array) -> "ScalingFactors":
        return replace(self, n=columns.size, scale=np.concatenate([self.x[columns], self.z]))

    def squared_terms(self, K: BlockMatrix, v: Array, transposed: bool = False) -> Array:
        """The sum of the squared terms of each entry of Kv, or of K'v: it bounds what cancellation can hide."""
        K, n = K.T if transposed else K, self.n
        squares = K.sparse.row_squares(v * v) if K.sparse.entries else np.zeros(K.shape[0])
        if K.blocks:  # A tile's equilibrated entries are all alike, so it needs no pass over them.
            scaled, outer = (v * self.z, self._squares[:n] ** -1) if transposed else (v / self.x, self._squares[n:])
            load = self.z.size / n if transposed else 1.0
            for rows, columns in (tile.where for tile in K.blocks):
                own = scaled[columns]
                squares[rows] += load * (own @ own) / max(own.size, 1) * outer[rows]
        return squares

    @cached_property
    def _squares(self) -> Array:
        return self.scale**2


def _scale(form: LinearForm, curvature: Array, gentle: bool) -> Array:
    n = form.n
    squares = np.zeros(n + form.m)
    if form.K.entries:
        start = 1 / form.f.tie(np.ones(n))
        squares = np.concatenate(equilibrate(form.K, form.f.pool, form.h.pool, start, gentle))
    # Coordinates that no row links to the others take their unit from their own curvature or slope.
    linked = squares > 0
    if not linked.all():
        for size in (curvature, _slopes(form.joint) ** 2):
            unset = (squares == 0) & (size > 0)
            squares[unset] = (_typical(size * squares) or 1.0) / size[unset]
        squares[squares == 0] = _typical(squares) or 1.0
    return form.joint.tie(1 / squares) ** -0.5


def _positions(form: LinearForm, scale: Array) -> Array:
    """The places that the data single out, in equilibrated units: offsets, centres, kinks, radii and bounds."""
    function = form.joint
    places = [own / unit for own, unit in ((form.offset, scale[form.n :]), (function.centre, scale)) if own.any()]
    for block in function.blocks:
        if block.shift is not None:
            places.append((block.shift / (block.read(scale) * (1.0 if block.scale is None else block.scale))).ravel())
    sizes, boxed = np.abs(join(places)), as_slice(np.flatnonzero(function.boxed))
    lower, upper = function.lower[boxed], function.upper[boxed]
    bounds = np.abs([lower, upper])
    scaled, real = bounds / scale[boxed], bounds < PLACEHOLDER
    others = _typical(np.concatenate([sizes, scaled[real]]))
    return np.concatenate([sizes, scaled[real | (lower == upper) | (scaled < 1e4 * others)]])


def _slopes(function: Separable) -> Array:
    """The size of a subgradient in each coordinate, leaving out the quadratic part."""
    slopes = np.abs(function.cost)
    for block in function.blocks:
        if not block.function.is_set:
            block.write(slopes, block.read(slopes) + block.typical_slope() * (block.weight > NEGLIGIBLE))
    return slopes


def _typical(sizes: Array) -> float:
    """The lower median of the entries that are more than rounding noise, or zero if there are none."""
    positive = sizes[sizes > 1e-13 * sizes.max(initial=0.0)]
    positive = positive[:: 1 + 2 * (positive.size // 4000)]
    middle = (positive.size - 1) // 2
    return float(np.partition(positive, middle)[middle]) if positive.size else 0.0


def _length(values: Array) -> float:
    return float(np.sqrt(values @ values))
