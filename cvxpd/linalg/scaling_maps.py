"""Invertible linear maps G that act on each group of a block, and what G'G adds to a factorisation.

Arrays have shape (..., entries in a group, groups).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpd.kernels.kernel import loops, ready
from cvxpd.kernels.types import Integers
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators.base import CALL_COST
from cvxpd.linalg.packing import triangle

#: Given a map and a weight for each group, the sum over the groups of weight * K'G'GK for some fixed K.
Schur = Callable[[Any, Array], Matrix]
#: The most entries in a group for which a boost's G'G is better written out than given two auxiliary nodes.
SHORT_BOOST = 5


class Pattern(NamedTuple):
    """The upper triangle of a group's matrix. It may have auxiliary nodes beyond the group's entries."""

    rows: Array
    cols: Array
    auxiliary: int = 0


class ScalingMap(ABC):
    #: The entries in a group, and the number of groups.
    shape: tuple[int, int]
    #: The most entries in a group for which the map is better written out.
    small = 0

    @abstractmethod
    def apply(self, v: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, v: Array) -> Array: ...

    def apply_at(self, u: Array, index: Array, scale: Array) -> None:
        """Scale these coordinates of a long vector and then map them, in place."""
        if not self._compiled_at(u, index, scale, False):
            u[index] = self.apply(scale * u.take(index))

    def adjoint_at(self, u: Array, index: Array, scale: Array) -> None:
        if not self._compiled_at(u, index, scale, True):
            u[index] = scale * self.adjoint(u.take(index))

    @abstractmethod
    def _compiled_at(self, u: Array, index: Array, scale: Array, adjoint: bool) -> bool:
        """Do either in one call, and say so, if the kernel is ready."""

    @abstractmethod
    def dual(self) -> "ScalingMap":
        """The inverse of the adjoint, which is how multipliers transform."""

    def pattern(self) -> Pattern:
        return Pattern(*triangle(self.shape[0])[:2])

    @property
    def entries(self) -> int:
        """The length of the pattern."""
        return self.shape[0] * (self.shape[0] + 1) // 2

    @abstractmethod
    def gram(self) -> Array:
        """The entries in the pattern, for each group. Eliminating the auxiliary nodes leaves G'G."""

    @abstractmethod
    def schur(self, K: Matrix) -> tuple[Schur, float]:
        """For a sparse K whose rows go group by group: the product for any map of this class, and its cost."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Of applying the map to one more array, leaving out the calls."""

    def simplified(self) -> "ScalingMap":
        """Small maps are quicker written out."""
        if self.shape[0] > self.small:
            return self
        identity = np.broadcast_to(np.eye(self.shape[0])[..., None], (self.shape[0], *self.shape))
        return MatrixStack(self.adjoint(identity), self.dual().adjoint(identity))


@dataclass(eq=False)
class MatrixStack(ScalingMap):
    """Small matrices written out, with shape (rows, columns, groups), and those of the dual map."""

    matrices: Array
    duals: Array

    def __post_init__(self) -> None:
        self.matrices, self.duals = np.ascontiguousarray(self.matrices), np.ascontiguousarray(self.duals)
        self.shape = self.matrices.shape[1], self.matrices.shape[2]

    def apply(self, v: Array) -> Array:
        return np.einsum("ijg,...jg->...ig", self.matrices, v)

    def adjoint(self, v: Array) -> Array:
        return np.einsum("jig,...jg->...ig", self.matrices, v)

    def _compiled_at(self, u: Array, index: Array, scale: Array, adjoint: bool) -> bool:
        if compiled := ready(_multiply_stack):
            own = np.empty(2 * index.size)
            _multiply_stack(u, index.ravel(), scale.ravel(), self.matrices.ravel(), len(index), adjoint, own)
        return compiled

    def dual(self) -> "MatrixStack":
        return MatrixStack(self.duals, self.matrices)

    @property
    def cost(self) -> float:
        return self.matrices.size

    def gram(self) -> Array:
        rows, cols, _ = self.pattern()
        return np.einsum("kig,kjg->ijg", self.matrices, self.matrices)[rows, cols]

    def schur(self, K: Matrix) -> tuple[Schur, float]:
        size, groups = self.shape

        def product(own: MatrixStack, weights: Array) -> Matrix:
            blocks = np.moveaxis(own.matrices * np.sqrt(weights), -1, 0)
            scaled = sp.bsr_array((blocks, np.arange(groups), np.arange(groups + 1))).tocsr() @ K
            return scaled.T @ scaled

        reach = np.minimum(np.diff(K.indptr[::size]), K.shape[1])
        return product, 100 * CALL_COST + 5.0 * size * (reach @ (reach + size))


@loops()
def _multiply_stack(
    u: Array, index: Integers, scale: Array, matrices: Array, size: int, adjoint: int, own: Array
) -> None:
    """The innermost loops run over the groups."""
    groups = index.size // size
    _take(u, index, scale, not adjoint, own)
    for i in range(size):
        result = own[index.size + i * groups :]
        for g in range(groups):
            result[g] = 0.0
        for j in range(size):
            entries, given = matrices[groups * (j * size + i if adjoint else i * size + j) :], own[j * groups :]
            for g in range(groups):
                result[g] += entries[g] * given[g]
    _put(u, index, scale, adjoint, own[index.size :])


@dataclass(eq=False)
class Boosts(ScalingMap):
    """Lorentz boosts, each of which stretches (1, axis) by exp(angle) and shrinks (1, -axis) as much."""

    angle: Array
    axis: Array

    def __post_init__(self) -> None:
        self.axis = np.ascontiguousarray(self.axis)
        self.shape = len(self.axis) + 1, self.angle.size

    @cached_property
    def _hyperbolic(self) -> tuple[Array, Array]:
        """cosh - 1 and sinh."""
        return 2 * np.sinh(self.angle / 2) ** 2, np.sinh(self.angle)

    def apply(self, v: Array) -> Array:
        (bend, shear), top = self._hyperbolic, v[..., :1, :]
        along = np.einsum("ig,...ig->...g", self.axis, v[..., 1:, :])[..., None, :]
        return v + np.concatenate([bend * top + shear * along, self.axis * (shear * top + bend * along)], axis=-2)

    adjoint = apply

    def _compiled_at(self, u: Array, index: Array, scale: Array, adjoint: bool) -> bool:
        if compiled := ready(_boost):
            (bend, shear), own = self._hyperbolic, np.empty(index.size + index.shape[1])
            _boost(u, index.ravel(), scale.ravel(), self.axis.ravel(), bend, shear, adjoint, own)
        return compiled

    def dual(self) -> "Boosts":
        dual = Boosts(self.angle, -self.axis)
        dual._hyperbolic = self._hyperbolic
        return dual

    @property
    def cost(self) -> float:
        return 5.0 * self.axis.size

    @property
    def entries(self) -> int:
        return super().entries if self.shape[0] <= SHORT_BOOST else 3 * self.shape[0] + 2

    def pattern(self) -> Pattern:
        return super().pattern() if self.shape[0] <= SHORT_BOOST else _arrow(self.shape[0])

    def _low_rank(self) -> Array:
        """Vectors a and b with G'G = I + aa' - bb'."""
        vectors = np.ones((2, *self.shape))
        vectors[0, 1:], vectors[1, 1:] = self.axis, -self.axis
        return vectors * np.sqrt(np.abs(np.expm1(np.multiply.outer((2, -2), self.angle))) / 2)[:, None]

    def gram(self) -> Array:
        if self.shape[0] <= SHORT_BOOST:  # G'G = 2ww' - J, with w = G (1, 0).
            (bend, shear), (rows, cols, _) = self._hyperbolic, self.pattern()
            w = np.concatenate([[1 + bend], shear * self.axis]) * 2**0.5
            return w.take(rows, axis=0) * w.take(cols, axis=0) + ((rows == cols) * np.where(rows, 1.0, -1.0))[:, None]
        diagonal = np.ones((self.shape[0] + 2, self.shape[1]))
        diagonal[-2] = -1
        return np.concatenate([diagonal, *self._low_rank()])

    def schur(self, K: Matrix) -> tuple[Schur, float]:
        size, groups = self.shape

        def product(own: Boosts, weights: Array) -> Matrix:
            places = np.arange(size * groups), size * np.arange(groups + 1)
            a, b = (sp.csr_array((part.T.ravel(), *places)) @ K for part in own._low_rank() * np.sqrt(weights))
            return K.T @ (K * np.repeat(weights, size)[:, None]) + a.T @ a - b.T @ b

        counts, reach = np.diff(K.indptr), np.minimum(np.diff(K.indptr[::size]), K.shape[1])
        return product, 300 * CALL_COST + 10.0 * (counts @ counts + 2 * reach @ reach)


@cache
def _arrow(size: int) -> Pattern:
    """The diagonal, and two auxiliary nodes that are linked to all the others."""
    nodes = np.arange(size + 2)
    return Pattern(np.r_[nodes, nodes[:size], nodes[:size]], np.r_[nodes, np.repeat(nodes[size:], size)], 2)


@loops()
def _boost(
    u: Array, index: Integers, scale: Array, axis: Array, bend: Array, shear: Array, adjoint: int, own: Array
) -> None:
    groups = bend.size
    top, rest, along = own[:groups], own[groups : index.size], own[index.size :]
    _take(u, index, scale, not adjoint, own)
    for g in range(groups):
        along[g] = 0.0
    for i in range(rest.size // groups):
        given, direction = rest[i * groups :], axis[i * groups :]
        for g in range(groups):
            along[g] += direction[g] * given[g]
    for g in range(groups):
        top[g], along[g] = top[g] + bend[g] * top[g] + shear[g] * along[g], shear[g] * top[g] + bend[g] * along[g]
    for i in range(rest.size // groups):
        given, direction = rest[i * groups :], axis[i * groups :]
        for g in range(groups):
            given[g] += direction[g] * along[g]
    _put(u, index, scale, adjoint, own)


def _take(u: Array, index: Integers, scale: Array, scaled: int, own: Array) -> None:
    for k in range(index.size):
        own[k] = u[np.uint64(index[k])] * (scale[k] if scaled else 1.0)


def _put(u: Array, index: Integers, scale: Array, scaled: int, own: Array) -> None:
    for k in range(index.size):
        u[np.uint64(index[k])] = own[k] * (scale[k] if scaled else 1.0)
