"""The Jacobian of each function's prox, for a step that is the same throughout a group.

Each is symmetric, with eigenvalues between 0 and 1. Where f is smooth it is (I + step * Hessian)^-1, and across a kink
or the boundary of a set it is zero. Where the prox itself has a kink, it is that of one side.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from cvxpd.functions.base import Function
from cvxpd.functions.cones import ExponentialCone, PowerCone, PSDCone, SecondOrderCone
from cvxpd.functions.entropy import LogSumExp, NegEntropy, NegLog, RelativeEntropy
from cvxpd.functions.losses import Abs, AbsPower, Exp, Huber, Logistic, Pos, Power, Square, SquaredPos
from cvxpd.functions.norms import Max, Norm2, NormInf, NormP
from cvxpd.functions.spectral import NegLogDet, NuclearNorm
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.packing import pack, triangle, unpack

#: The relative step of a difference, which balances rounding against curvature.
DIFFERENCE = 1e-6
#: A projection that moves a point by less than this share of its length has only rounded it.
ROUNDING = 1e-14


class Jacobian(Protocol):
    """Arrays have the shape (entries in a group, groups)."""

    @property
    def diagonal(self) -> Array:
        """An estimate will do, unless the function is elementwise."""

    def apply(self, change: Array) -> Array: ...


def prox_jacobian(function: Function, v: Array, z: Array, step: Array) -> Jacobian:
    """At v, where the prox is z. There is one step for each group. A function without a formula gets differences."""
    with np.errstate(all="ignore"):
        if curvature := CURVATURES.get(type(function)):
            return LowRank(1 / (1 + step * curvature(function, z)))
        return FORMULAS.get(type(function), Differences)(function, v, z, step)


class LowRank:
    """For each group, diag(base) plus the sum of factor * u u' over the pairs (factor, u) in `terms`."""

    def __init__(self, base: Array, *terms: tuple[Array, Array]) -> None:
        self.base, self.terms = base, terms

    @property
    def diagonal(self) -> Array:
        return sum((factor * u * u for factor, u in self.terms), self.base)

    def apply(self, change: Array) -> Array:
        image = self.base * change
        for factor, u in self.terms:
            image += (factor * _inner(u, change)) * u
        return image

    def curved(self, u: Array, inverse_curvature: Array | float) -> "LowRank":
        """(J^-1 + u u' / inverse_curvature)^-1, by Sherman and Morrison's formula. Zero forbids any move along u."""
        image = self.apply(u)
        return LowRank(self.base, *self.terms, (_ratio(-1.0, inverse_curvature + _inner(u, image)), image))

    def where(self, chosen: Array, diagonal: Array | float) -> "LowRank":
        """This in the chosen groups, and the diagonal in the others."""
        terms = [(np.where(chosen, factor, 0.0), np.where(chosen, u, 0.0)) for factor, u in self.terms]
        return LowRank(np.where(chosen, self.base, diagonal), *terms)


class Spectral:
    """dV -> Q (S * (Q' dV Q)) Q', for a prox that maps the eigenvalues of V = Q diag(values) Q' one by one.

    S holds the divided differences of that map (Daleckii and Krein).
    """

    def __init__(self, vectors: Array, differences: Array) -> None:
        self.vectors, self.differences = vectors, differences

    @property
    def diagonal(self) -> Array:
        squares, layout = self.vectors**2, triangle(self.vectors.shape[-1])
        return (squares @ self.differences @ squares.mT)[:, layout.rows, layout.cols].T

    def apply(self, change: Array) -> Array:
        Q = self.vectors
        return pack(Q @ (self.differences * (Q.mT @ unpack(change) @ Q)) @ Q.mT)


class SingularValues:
    """For the shrinkage g(s) = max(s - step, 0) of the singular values of V = U diag(s) W'.

    In those bases the symmetric part of a change is scaled by (g_i - g_j) / (s_i - s_j), its skew part by
    (g_i + g_j) / (s_i + s_j), and what lies outside the range of U by g_j / s_j.
    """

    def __init__(self, function: NuclearNorm, v: Array, z: Array, step: Array) -> None:
        self._shape = function.rows, function.cols
        self._U, values, self._Wt = np.linalg.svd(self._tall(v), full_matrices=False)
        shrunk = np.maximum(values - step[:, None], 0)
        self._symmetric = _differences_of_positive_part(values - step[:, None])
        self._skew = _ratio(_pair_sums(shrunk), _pair_sums(values))
        self._outside = _ratio(shrunk, values)[:, None]

    @property
    def diagonal(self) -> Array:
        left, right = self._U**2, self._Wt**2
        inside = left @ ((self._symmetric + self._skew) / 2)
        return self._flat((inside + (1 - left.sum(axis=2, keepdims=True)) * self._outside) @ right)

    def apply(self, change: Array) -> Array:
        turned = self._tall(change) @ self._Wt.mT
        core = self._U.mT @ turned
        inside = (self._symmetric * (core + core.mT) + self._skew * (core - core.mT)) / 2
        return self._flat((self._U @ (inside - core * self._outside) + turned * self._outside) @ self._Wt)

    def _tall(self, groups: Array) -> Array:
        matrices = groups.T.reshape(-1, *self._shape)
        return matrices if self._shape[0] >= self._shape[1] else matrices.mT

    def _flat(self, tall: Array) -> Array:
        return (tall if self._shape[0] >= self._shape[1] else tall.mT).reshape(len(tall), -1).T


class Differences:
    """Central differences of the prox in each entry of a group, which give a full matrix for each group."""

    def __init__(self, function: Function, v: Array, z: Array, step: Array) -> None:
        prox = function.prox_with(np.broadcast_to(step, v.shape))
        reach = DIFFERENCE * np.maximum(np.abs(v).max(axis=0), 1e-100)
        moves = (unit[:, None] * reach for unit in np.eye(len(v)))
        columns = np.array([prox(v + move) - prox(v - move) for move in moves]) / (2 * reach)
        self._matrices = (columns + columns.swapaxes(0, 1)) / 2
        self.diagonal = self._matrices.diagonal().T

    def apply(self, change: Array) -> Array:
        return np.einsum("ijg,jg->ig", self._matrices, change)


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("ig,ig->g", first, second)


def _lengths(z: Array) -> Array:
    return np.sqrt(_inner(z, z))


def _ratio(top: Array | float, bottom: Array) -> Array:
    """Zero where the bottom is."""
    return np.where(bottom != 0, top / bottom, 0.0)


def _pair_sums(values: Array) -> Array:
    return values[:, :, None] + values[:, None]


def _differences_of_positive_part(values: Array) -> Array:
    """The divided differences of max(., 0), in a form that does not cancel."""
    return _ratio(_pair_sums(np.maximum(values, 0)), _pair_sums(np.abs(values)))


def _power_curvature(function: Power | AbsPower, z: Array) -> Array:
    curvature = abs(function.p * (function.p - 1)) * np.abs(z) ** (function.p - 2)
    return curvature if function.finite else np.where(z > 0, curvature, np.inf)


def _norm2(function: Function, v: Array, z: Array, step: Array) -> Jacobian:
    length = _lengths(v)
    shrinkage = np.broadcast_to(1 - step / length, v.shape)
    return LowRank(shrinkage, (step / length, v / length)).where(length > step, 0.0)


def _norm_p(function: NormP, v: Array, z: Array, step: Array) -> Jacobian:
    """The Hessian is (p - 1) / |z|_p times diag(|w|^(p - 2)) - g g', for w = z / |z|_p and the gradient g."""
    norm = function.value(z)
    shares, rate = np.abs(z) / norm, step * (function.p - 1) / norm
    gradient = np.sign(z) * shares ** (function.p - 1)
    return LowRank(1 / (1 + rate * shares ** (function.p - 2))).curved(gradient, -1 / rate).where(norm > 0, 0.0)


def _largest_entry(function: Function, v: Array, z: Array, step: Array) -> Jacobian:
    """The entries that have been clipped move together, unless an infinity norm has clipped them to zero."""
    clipped = np.sign(v - z)
    jacobian = LowRank(1 - np.abs(clipped), (_ratio(1.0, np.abs(clipped).sum(axis=0)), clipped))
    return jacobian if isinstance(function, Max) else jacobian.where(np.abs(z).max(axis=0) > 0, 0.0)


def _log_sum_exp(function: Function, v: Array, z: Array, step: Array) -> Jacobian:
    """The Hessian is diag(p) - p p' for the softmax p."""
    softmax = function.gradient(z)
    base = 1 / (1 + step * softmax)
    return LowRank(base, (step / _inner(base, softmax), base * softmax))


def _relative_entropy(function: Function, v: Array, z: Array, step: Array) -> Jacobian:
    """The Hessian is u u' / x for u = (1, -x / y)."""
    x, y = z
    return LowRank(np.ones(z.shape)).curved(np.array([np.ones(x.size), -x / y]), x / step).where(y > 0, 0.0)


def _second_order(function: Function, v: Array, z: Array, step: Array) -> Jacobian:
    """On the boundary the eigenvalues are 1 along the ray, 0 along the normal, and (1 + t / |x|) / 2 across both."""
    t, length = v[0], _lengths(v[1:])
    across = (1 + t / length) / 2
    ray, normal = v / length, v / length
    ray[0], normal[0] = 1.0, -1.0
    boundary = LowRank(np.broadcast_to(across, v.shape), ((1 - across) / 2, ray), (-across / 2, normal))
    return boundary.where(length > np.abs(t), (t >= length).astype(float))


def _exponential(function: Function, v: Array, z: Array, step: Array) -> Jacobian:
    """On y exp(x / y) = z, the multiplier times the Hessian is normal_x u u' / y for u = (1, -x / y, 0)."""
    normal, (x, y, height) = v - z, z
    inside, zeros = _lengths(normal) <= ROUNDING * _lengths(v), np.zeros(x.size)
    u = np.array([zeros + 1, -x / y, zeros])
    surface = LowRank(np.ones(z.shape)).curved(u, y / np.abs(normal[0])).curved(normal, 0.0)
    on_face = np.array([x < 0, zeros, height > 0])
    return surface.where(~inside & (y > ROUNDING * _lengths(v)), np.where(inside, 1.0, on_face))


def _power_cone(function: PowerCone, v: Array, z: Array, step: Array) -> Jacobian:
    """On |z| = prod(w^alpha), the Hessian is |z| (diag(alpha / w^2) - a a') for a = alpha / w."""
    normal, bases = v - z, z[:-1]
    inside, rate = _lengths(normal) <= ROUNDING * _lengths(v), np.abs(normal[-1] * z[-1])
    slopes, base = np.zeros(z.shape), np.ones(z.shape)
    slopes[:-1] = function.alpha / bases
    base[:-1] /= 1 + rate * slopes[:-1] / bases
    surface = LowRank(base).curved(slopes, -1 / rate).curved(normal, 0.0)
    return surface.where(~inside & (bases > 0).all(axis=0), np.where(inside, 1.0, z > 0))


def _semidefinite(function: Function, v: Array, z: Array, step: Array) -> Jacobian:
    values, vectors = np.linalg.eigh(unpack(v))
    return Spectral(vectors, _differences_of_positive_part(values))


def _log_det(function: Function, v: Array, z: Array, step: Array) -> Jacobian:
    """An eigenvalue e becomes g = (e + r) / 2 with r = sqrt(e^2 + 4 step), so S = (g_i + g_j) / (r_i + r_j)."""
    values, vectors = np.linalg.eigh(unpack(v))
    roots = np.sqrt(values**2 + 4 * step[:, None])
    mapped = np.where(values > 0, (values + roots) / 2, 2 * step[:, None] / (roots - values))
    return Spectral(vectors, _pair_sums(mapped) / _pair_sums(roots))


#: The second derivative of each elementwise function, which is infinite at a kink or at the edge of its domain.
CURVATURES: dict[type, Callable[[Any, Array], Array]] = {
    Square: lambda function, z: np.full(z.shape, 2.0),
    Abs: lambda function, z: np.where(z == 0, np.inf, 0.0),
    Pos: lambda function, z: np.where(z == 0, np.inf, 0.0),
    Huber: lambda function, z: 2.0 * (np.abs(z) <= 1),
    SquaredPos: lambda function, z: 2.0 * (z > 0),
    Logistic: lambda function, z: 0.25 / np.cosh(z / 2) ** 2,
    Exp: lambda function, z: np.exp(z),
    Power: _power_curvature,
    AbsPower: _power_curvature,
    NegLog: lambda function, z: 1 / z**2,
    NegEntropy: lambda function, z: 1 / z,
}
FORMULAS: dict[type, Callable[[Any, Array, Array, Array], Jacobian]] = {
    Norm2: _norm2,
    NormP: _norm_p,
    NormInf: _largest_entry,
    Max: _largest_entry,
    LogSumExp: _log_sum_exp,
    RelativeEntropy: _relative_entropy,
    NuclearNorm: SingularValues,
    NegLogDet: _log_det,
    SecondOrderCone: _second_order,
    ExponentialCone: _exponential,
    PowerCone: _power_cone,
    PSDCone: _semidefinite,
}
