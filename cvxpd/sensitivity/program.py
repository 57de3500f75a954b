"""A model with every function on rows of its own, so that each number in it has one place and each row one multiplier.

With r = Kx + offset, and an atom a_k = f_k(r_k) for each group of rows that is a function's argument, it is

    minimise    cost'x + x'Px / 2 + weights'a
    subject to  r_i = 0 for the equations,  r_i + (W a)_i <= 0 for the inequalities.

A cone is an atom whose function is its indicator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxpd.functions.base import Function
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.sensitivity.preconditioner import Preconditioner

#: A positively homogeneous function's subgradient is read from a prox with this step, relative to its argument.
TINY_STEP = 1e-8


class Atoms(NamedTuple):
    """A run of atoms with one function. Their rows have the shape (entries in a group, groups)."""

    function: Function
    rows: slice
    numbers: slice

    def of(self, vector: Array) -> Array:
        """A view of their part of a vector over all rows."""
        return vector[self.rows].reshape(-1, self.numbers.stop - self.numbers.start)


class Entries(NamedTuple):
    """A sparse matrix."""

    rows: Array
    columns: Array
    values: Array

    def times(self, vector: Array, height: int) -> Array:
        return np.bincount(self.rows, self.values * vector.take(self.columns), height)

    def transposed_times(self, vector: Array, width: int) -> Array:
        return np.bincount(self.columns, self.values * vector.take(self.rows), width)


@dataclass(eq=False)
class Program:
    """Its rows are the equations, then the inequalities, and then the atoms' arguments."""

    K: BlockMatrix
    offset: Array
    cost: Array
    P: BlockMatrix | None
    equations: slice
    inequalities: slice
    atoms: list[Atoms]
    weights: Array
    #: For each row of the arguments, the number of its atom.
    owners: Array
    #: W, with a row for each of K's, and the same with each atom's entry repeated for each of its rows. Both are None
    #: if every inequality is linear.
    W: Entries | None
    W_on_rows: Entries | None
    #: From M, the rows of (I + M) K that the preconditioner factors, and the entries of those that have only one.
    mixed_rows: Callable[[Entries | None], tuple[BlockMatrix, Array]]
    preconditioner: Preconditioner

    @property
    def arguments(self) -> slice:
        return slice(self.inequalities.stop, None)

    def by_atom(self, vector: Array) -> Array:
        """The sum of a vector over each atom's rows."""
        return np.bincount(self.owners, vector[self.arguments], self.weights.size)


def subgradient(function: Function, z: Array) -> Array:
    """At these groups of arguments. An entry that would not be finite is zero."""
    try:
        slopes = function.value_and_gradient(z)[1]
    except NotImplementedError:
        step = np.broadcast_to(TINY_STEP * np.abs(z).max(axis=0) + 1e-300, z.shape)
        slopes = (z - function.prox(z, step)) / step
    return np.where(np.isfinite(slopes), slopes, 0.0)
