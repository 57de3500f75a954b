"""Invertible linear maps G that act on each group of a block, and what G'G adds to a factorisation.

Arrays have shape (..., entries in a group, groups).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators import CALL_COST

#: Given a map and a weight for each group, the sum over the groups of weight * K'G'GK for some fixed K.
Schur = Callable[[Any, Array], Matrix]


class Pattern(NamedTuple):
    """The upper triangle of a group's matrix. It may have auxiliary nodes beyond the group's entries."""

    rows: Array
    cols: Array
    auxiliary: int = 0


class BlockMap(ABC):
    #: The entries in a group, and the number of groups.
    shape: tuple[int, int]
    #: The most entries in a group for which the map is better written out.
    small = 0

    @abstractmethod
    def apply(self, v: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, v: Array) -> Array: ...

    @abstractmethod
    def dual(self) -> "BlockMap":
        """The inverse of the adjoint, which is how multipliers transform."""

    def pattern(self) -> Pattern:
        return Pattern(*np.triu_indices(self.shape[0]))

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

    def simplified(self) -> "BlockMap":
        """Small maps are quicker written out."""
        if self.shape[0] > self.small:
            return self
        identity = np.broadcast_to(np.eye(self.shape[0])[..., None], (self.shape[0], *self.shape))
        return Stack(self.adjoint(identity), self.dual().adjoint(identity))


@dataclass(eq=False)
class Stack(BlockMap):
    """Small matrices written out, with shape (rows, columns, groups), and those of the dual map."""

    matrices: Array
    duals: Array

    def __post_init__(self) -> None:
        self.shape = self.matrices.shape[1], self.matrices.shape[2]

    def apply(self, v: Array) -> Array:
        return np.einsum("ijg,...jg->...ig", self.matrices, v)

    def adjoint(self, v: Array) -> Array:
        return np.einsum("jig,...jg->...ig", self.matrices, v)

    def dual(self) -> "Stack":
        return Stack(self.duals, self.matrices)

    @property
    def cost(self) -> float:
        return self.matrices.size

    def gram(self) -> Array:
        rows, cols, _ = self.pattern()
        return np.einsum("kig,kjg->ijg", self.matrices, self.matrices)[rows, cols]

    def schur(self, K: Matrix) -> tuple[Schur, float]:
        size, groups = self.shape

        def product(own: Stack, weights: Array) -> Matrix:
            blocks = np.moveaxis(own.matrices * np.sqrt(weights), -1, 0)
            scaled = sp.bsr_array((blocks, np.arange(groups), np.arange(groups + 1))).tocsr() @ K
            return scaled.T @ scaled

        reach = np.minimum(np.diff(K.indptr[::size]), K.shape[1])
        return product, 100 * CALL_COST + 5.0 * size * (reach @ (reach + size))


@dataclass(eq=False)
class Boosts(BlockMap):
    """Lorentz boosts, each of which stretches (1, axis) by exp(angle) and shrinks (1, -axis) as much."""

    angle: Array
    axis: Array
    small = 5

    def __post_init__(self) -> None:
        self.shape = len(self.axis) + 1, self.angle.size

    @cached_property
    def _frame(self) -> tuple[Array, Array]:
        """The two eigenvectors that move, and their eigenvalues less one."""
        vectors = np.stack([np.vstack([np.ones(self.angle.size), sign * self.axis]) for sign in (1, -1)])
        return vectors * 0.5**0.5, np.expm1([self.angle, -self.angle])

    def apply(self, v: Array) -> Array:
        vectors, gains = self._frame
        return v + np.einsum("kig,...kg->...ig", vectors, gains * np.einsum("kig,...ig->...kg", vectors, v))

    adjoint = apply

    def dual(self) -> "Boosts":
        return Boosts(self.angle, -self.axis)

    @property
    def cost(self) -> float:
        return 5.0 * self.axis.size

    @property
    def entries(self) -> int:
        return 3 * self.shape[0] + 2

    def pattern(self) -> Pattern:
        size = self.shape[0]
        nodes = np.arange(size + 2)
        return Pattern(np.r_[nodes, nodes[:size], nodes[:size]], np.r_[nodes, np.repeat(nodes[size:], size)], 2)

    def _low_rank(self) -> Array:
        """Vectors a and b with G'G = I + aa' - bb'."""
        return self._frame[0] * np.sqrt(np.abs(np.expm1([2 * self.angle, -2 * self.angle])))[:, None]

    def gram(self) -> Array:
        diagonal = np.ones((self.shape[0] + 2, self.shape[1]))
        diagonal[-2] = -1
        return np.vstack([diagonal, *self._low_rank()])

    def schur(self, K: Matrix) -> tuple[Schur, float]:
        size, groups = self.shape

        def product(own: Boosts, weights: Array) -> Matrix:
            places = np.arange(size * groups), size * np.arange(groups + 1)
            a, b = (sp.csr_array((part.T.ravel(), *places)) @ K for part in own._low_rank() * np.sqrt(weights))
            return K.T @ (K * np.repeat(weights, size)[:, None]) + a.T @ a - b.T @ b

        counts, reach = np.diff(K.indptr), np.minimum(np.diff(K.indptr[::size]), K.shape[1])
        return product, 300 * CALL_COST + 10.0 * (counts @ counts + 2 * reach @ reach)
