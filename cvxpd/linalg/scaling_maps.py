"""The maps S that cone scalings are made of, one for each cone, and what S'S adds to a KKT matrix.

Cones of one kind and size form a block, in which each is a group. Arrays have shape (..., entries in a group, groups).
Small dense matrices and Lorentz boosts are here, and the maps of semidefinite cones are in `congruence.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpd.kernels.kernel import loops, ready
from cvxpd.kernels.types import Integers
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators.base import CALL_COST
from cvxpd.linalg.packing import triangle
from cvxpd.runtime.caching import cached_property

#: Takes the maps S and a weight for each group, and returns the sum over the groups of weight * K'S'SK, for a fixed K.
Schur = Callable[[Any, Array], Matrix]
#: Up to this size, a boost's S'S is stored dense. Beyond it, a diagonal and two auxiliary nodes have fewer entries.
DENSE_BOOST = 5


class GramPattern(NamedTuple):
    """The upper triangle that stands for one group's S'S in a sparse matrix, with any auxiliary nodes numbered last."""

    rows: Array
    cols: Array
    auxiliary: int = 0


class ScalingMap(ABC):
    """An invertible linear map S for each group of a block."""

    #: The entries in a group, and the number of groups.
    shape: tuple[int, int]
    #: Up to so many entries in a group, the map is quicker to apply as a dense matrix.
    small = 0

    @abstractmethod
    def apply(self, v: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, v: Array) -> Array: ...

    def apply_at(self, u: Array, index: Array, scale: Array) -> None:
        """u[index] <- S (scale * u[index])."""
        if not self._compiled_at(u, index, scale, False):
            u[index] = self.apply(scale * u.take(index))

    def adjoint_at(self, u: Array, index: Array, scale: Array) -> None:
        """u[index] <- scale * S'u[index]."""
        if not self._compiled_at(u, index, scale, True):
            u[index] = scale * self.adjoint(u.take(index))

    @abstractmethod
    def _compiled_at(self, u: Array, index: Array, scale: Array, adjoint: bool) -> bool:
        """Do `apply_at` or `adjoint_at` in one kernel call. False, with nothing done, if that is not compiled."""

    @abstractmethod
    def dual(self) -> "ScalingMap":
        """S^-T, by which multipliers transform."""

    def pattern(self) -> GramPattern:
        return GramPattern(*triangle(self.shape[0])[:2])

    @property
    def entries(self) -> int:
        """The number of entries in `pattern`."""
        return self.shape[0] * (self.shape[0] + 1) // 2

    @abstractmethod
    def gram(self) -> Array:
        """The values of the entries in `pattern`, for each group. Eliminating the auxiliary nodes leaves S'S."""

    @abstractmethod
    def schur(self, K: Matrix) -> tuple[Schur, float]:
        """The `Schur` function for maps of this class and a sparse K whose rows go group by group, and its cost."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The cost of applying the maps to one more array, leaving out the overhead of the calls."""

    def simplified(self) -> "ScalingMap":
        """The same maps as dense matrices, if they are small enough for that to be quicker."""
        if self.shape[0] > self.small:
            return self
        identity = np.broadcast_to(np.eye(self.shape[0])[..., None], (self.shape[0], *self.shape))
        return MatrixStack(self.adjoint(identity), self.dual().adjoint(identity))


@dataclass(eq=False)
class MatrixStack(ScalingMap):
    """Each S and each S^-T as a dense matrix, in arrays of shape (rows, columns, groups)."""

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
            work = np.empty(2 * index.size)
            _multiply_stack(u, index.ravel(), scale.ravel(), self.matrices.ravel(), len(index), adjoint, work)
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

        def product(maps: MatrixStack, weights: Array) -> Matrix:
            blocks = np.moveaxis(maps.matrices * np.sqrt(weights), -1, 0)
            scaled = sp.bsr_array((blocks, np.arange(groups), np.arange(groups + 1))).tocsr() @ K
            return scaled.T @ scaled

        columns_used = np.minimum(np.diff(K.indptr[::size]), K.shape[1])
        return product, 100 * CALL_COST + 5.0 * size * (columns_used @ (columns_used + size))


@loops()
def _multiply_stack(
    u: Array, index: Integers, scale: Array, matrices: Array, size: int, adjoint: int, work: Array
) -> None:
    """`apply_at` or `adjoint_at` for dense matrices. The innermost loops run over the groups, and so vectorise."""
    groups = index.size // size
    _gather(u, index, scale, not adjoint, work)
    for i in range(size):
        result = work[index.size + i * groups :]
        for g in range(groups):
            result[g] = 0.0
        for j in range(size):
            entries, given = matrices[groups * (j * size + i if adjoint else i * size + j) :], work[j * groups :]
            for g in range(groups):
                result[g] += entries[g] * given[g]
    _scatter(u, index, scale, adjoint, work[index.size :])


@dataclass(eq=False)
class Boosts(ScalingMap):
    """Lorentz boosts, which map the second-order cone onto itself. They are symmetric.

    For a unit axis a, S = [[cosh t, sinh t a'], [sinh t a, I + (cosh t - 1) aa']] with t the angle. It stretches (1, a)
    by exp(t), shrinks (1, -a) as much, and leaves the rest.
    """

    angle: Array
    axis: Array

    def __post_init__(self) -> None:
        self.axis = np.ascontiguousarray(self.axis)
        self.shape = len(self.axis) + 1, self.angle.size

    @cached_property
    def _hyperbolic(self) -> tuple[Array, Array]:
        """cosh(angle) - 1, computed without cancellation, and sinh(angle)."""
        return 2 * np.sinh(self.angle / 2) ** 2, np.sinh(self.angle)

    def apply(self, v: Array) -> Array:
        cosh_m1, sinh = self._hyperbolic
        top = v[..., :1, :]
        along = np.einsum("ig,...ig->...g", self.axis, v[..., 1:, :])[..., None, :]
        return v + np.concatenate([cosh_m1 * top + sinh * along, self.axis * (sinh * top + cosh_m1 * along)], axis=-2)

    adjoint = apply

    def _compiled_at(self, u: Array, index: Array, scale: Array, adjoint: bool) -> bool:
        if compiled := ready(_boost):
            cosh_m1, sinh = self._hyperbolic
            work = np.empty(index.size + index.shape[1])
            _boost(u, index.ravel(), scale.ravel(), self.axis.ravel(), cosh_m1, sinh, adjoint, work)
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
        return super().entries if self.shape[0] <= DENSE_BOOST else 3 * self.shape[0] + 2

    def pattern(self) -> GramPattern:
        return super().pattern() if self.shape[0] <= DENSE_BOOST else _arrow_pattern(self.shape[0])

    def _low_rank(self) -> Array:
        """Vectors a and b with S'S = I + aa' - bb'."""
        vectors = np.ones((2, *self.shape))
        vectors[0, 1:], vectors[1, 1:] = self.axis, -self.axis
        return vectors * np.sqrt(np.abs(np.expm1(np.multiply.outer((2, -2), self.angle))) / 2)[:, None]

    def gram(self) -> Array:
        if self.shape[0] <= DENSE_BOOST:  # S'S = 2ww' - J, with w = S (1, 0) and J = diag(1, -1, ..., -1).
            cosh_m1, sinh = self._hyperbolic
            rows, cols, _ = self.pattern()
            w = np.concatenate([[1 + cosh_m1], sinh * self.axis]) * 2**0.5
            return w.take(rows, axis=0) * w.take(cols, axis=0) + ((rows == cols) * np.where(rows, 1.0, -1.0))[:, None]
        # The Schur complement of [[I, a, b], [a', -1, 0], [b', 0, 1]] is I + aa' - bb'.
        diagonal = np.ones((self.shape[0] + 2, self.shape[1]))
        diagonal[-2] = -1
        return np.concatenate([diagonal, *self._low_rank()])

    def schur(self, K: Matrix) -> tuple[Schur, float]:
        size, groups = self.shape

        def product(boosts: Boosts, weights: Array) -> Matrix:
            places = np.arange(size * groups), size * np.arange(groups + 1)
            a, b = (sp.csr_array((part.T.ravel(), *places)) @ K for part in boosts._low_rank() * np.sqrt(weights))
            return K.T @ (K * np.repeat(weights, size)[:, None]) + a.T @ a - b.T @ b

        counts, columns_used = np.diff(K.indptr), np.minimum(np.diff(K.indptr[::size]), K.shape[1])
        return product, 300 * CALL_COST + 10.0 * (counts @ counts + 2 * columns_used @ columns_used)


@cache
def _arrow_pattern(size: int) -> GramPattern:
    """The diagonal, and the rows of two auxiliary nodes that are adjacent to all the others."""
    nodes = np.arange(size + 2)
    return GramPattern(np.r_[nodes, nodes[:size], nodes[:size]], np.r_[nodes, np.repeat(nodes[size:], size)], 2)


@loops()
def _boost(
    u: Array, index: Integers, scale: Array, axis: Array, cosh_m1: Array, sinh: Array, adjoint: int, work: Array
) -> None:
    """`apply_at` or `adjoint_at` for boosts. Each group is (top, rest), and `along` is first axis'rest."""
    groups = cosh_m1.size
    top, rest, along = work[:groups], work[groups : index.size], work[index.size :]
    _gather(u, index, scale, not adjoint, work)
    for g in range(groups):
        along[g] = 0.0
    for i in range(rest.size // groups):
        given, direction = rest[i * groups :], axis[i * groups :]
        for g in range(groups):
            along[g] += direction[g] * given[g]
    for g in range(groups):
        top[g], along[g] = top[g] + cosh_m1[g] * top[g] + sinh[g] * along[g], sinh[g] * top[g] + cosh_m1[g] * along[g]
    for i in range(rest.size // groups):
        given, direction = rest[i * groups :], axis[i * groups :]
        for g in range(groups):
            given[g] += direction[g] * along[g]
    _scatter(u, index, scale, adjoint, work)


def _gather(u: Array, index: Integers, scale: Array, scaled: int, gathered: Array) -> None:
    for k in range(index.size):
        gathered[k] = u[np.uint64(index[k])] * (scale[k] if scaled else 1.0)


def _scatter(u: Array, index: Integers, scale: Array, scaled: int, values: Array) -> None:
    for k in range(index.size):
        u[np.uint64(index[k])] = values[k] * (scale[k] if scaled else 1.0)
