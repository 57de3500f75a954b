"""The record of a walk over a model: numbered columns, what each stands for, and the rows that matter.

A sum or a small matrix product gets columns with a sparse definition, which are substituted later, all at once. A
large product gets columns too, and is never multiplied out. So does each non-linear atom: however a model spells a
weighted sum of atoms, it ends as a row of weights on their columns.
"""

from dataclasses import dataclass
from enum import IntEnum
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from cvxpy import Expression

from cvxpd.canon.reading.affine import Affine, Shape
from cvxpd.functions.base import Function
from cvxpd.linalg.arrays import Array, Matrix, join
from cvxpd.linalg.operators import Dense, Kronecker, Operator

#: A product with fewer entries than this is written out.
SMALL_PRODUCT = 4096
#: An expression with more picks than this gets a name before it is worked on, which keeps deep nesting linear.
WIDE = 8


class Kind(IntEnum):
    VARIABLE = 0
    PRODUCT = 1
    ATOM = 2
    #: The constant one, or an entry of an expression in Parameters.
    KNOWN = 3
    DEFINED = 4
    DEFINED_BY_ATOMS = 5


@dataclass(frozen=True, eq=False)
class LargeProduct:
    operator: Operator
    rows: Array
    columns: Array


@dataclass(frozen=True, eq=False)
class Application:
    """columns[g] stands for function(rows[:, g])."""

    function: Function
    rows: Array
    columns: Array
    source: Expression


@dataclass(frozen=True, eq=False)
class Quadratic:
    """`column` stands for r'Mr, where r are the rows."""

    matrix: Matrix
    rows: Array
    column: int
    source: Expression


class Triplets(NamedTuple):
    """The entries of a sparse matrix. Those in one place add up."""

    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: Matrix) -> "Triplets":
        """The stored entries of a sparse matrix, or the non-zero ones of an array."""
        if isinstance(matrix, np.ndarray):
            rows, columns = matrix.nonzero()
            return cls(rows, columns, matrix[rows, columns])
        matrix = matrix.tocsr()
        return cls(
            np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr)), matrix.indices, matrix.data
        )

    def only(self, marked: Array) -> "Triplets":
        return Triplets(self.rows[marked], self.columns[marked], self.values[marked])

    @classmethod
    def joined(cls, pieces: list["Triplets"]) -> "Triplets":
        return pieces[0] if len(pieces) == 1 else cls(*map(np.concatenate, zip(*pieces)))


class Entries:
    """The entries of a sparse matrix, collected in pieces."""

    def __init__(self) -> None:
        self._uniform: list[tuple[Array, Array, float]] = []
        self._varied: list[tuple[Array, Array, Array]] = []

    def add(self, rows: Array, affine: Affine) -> None:
        for columns, values in affine.picks:
            if isinstance(values, float):
                self._uniform.append((rows, columns, values))
            else:
                self._varied.append((rows, columns, values))

    def triplets(self) -> Triplets:
        pieces = self._uniform + self._varied
        if not pieces:
            return Triplets(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))
        rows, columns = (
            np.concatenate([piece[side] for piece in pieces], axis=None, dtype=np.int32) for side in (0, 1)
        )
        sizes = np.array([piece[1].size for piece in self._uniform], int)
        repeated = np.repeat([piece[2] for piece in self._uniform], sizes)
        values = np.concatenate([repeated, *(piece[2] for piece in self._varied)], axis=None)
        entries = Triplets(rows, columns, values)
        return entries if values.all() else entries.only(values != 0)


class Tape:
    def __init__(self) -> None:
        self.width, self.height = 0, 0
        self.definitions, self.rows = Entries(), Entries()
        self.products: list[LargeProduct] = []
        self.applications: list[Application] = []
        self.quadratics: list[Quadratic] = []
        self._kinds: list[int] = []
        self._counts: list[int] = []
        self.columns((), Kind.KNOWN)

    def kinds(self) -> Array:
        return np.repeat(np.array(self._kinds, np.int8), self._counts)

    def columns(self, shape: Shape, kind: Kind) -> Array:
        count = prod(shape)
        self._kinds.append(kind.value)
        self._counts.append(count)
        self.width += count
        return np.arange(self.width - count, self.width, dtype=np.int32).reshape(shape)

    def record(self, affine: Affine) -> Array:
        """Give each entry a row of the final table, and return the rows' numbers."""
        count = prod(affine.shape)
        self.height += count
        rows = np.arange(self.height - count, self.height, dtype=np.int32).reshape(affine.shape)
        self.rows.add(rows, affine)
        return rows

    def narrow(self, affine: Affine) -> Affine:
        """The same expression with few picks."""
        return affine if len(affine.picks) <= WIDE else self.total(affine, affine.shape)

    def total(self, affine: Affine, shape: Shape) -> Affine:
        """The sum along those axes where `shape`, which has as many, is one."""
        columns = self._defined(shape, affine)
        self.definitions.add(columns if shape == affine.shape else np.broadcast_to(columns, affine.shape), affine)
        return Affine.of(columns, affine.curved)

    def multiply(self, matrix: Matrix, affine: Affine, to_rows: bool = False) -> Affine:
        """matrix @ affine, or affine @ matrix' if `to_rows`, for two-dimensional arguments."""
        copies = affine.shape[0 if to_rows else 1]
        shape = (copies, matrix.shape[0]) if to_rows else (matrix.shape[0], copies)
        sparse = sp.issparse(matrix)
        entries = matrix.nnz if sparse else matrix.size
        thin = min(matrix.shape) == 1 or entries <= matrix.shape[0]
        if affine.curved or thin or entries * copies < SMALL_PRODUCT or (sparse and copies == 1):
            return self._written_out(matrix, affine.T).T if to_rows else self._written_out(matrix, affine)
        return self.product(Dense(matrix) if copies == 1 else Kronecker(matrix, copies, to_rows), affine, shape)

    def product(self, operator: Operator, affine: Affine, shape: Shape) -> Affine:
        columns = self.columns(shape, Kind.PRODUCT)
        self.products.append(LargeProduct(operator, self.record(affine).ravel(), columns.ravel()))
        return Affine.of(columns)

    def apply(self, function: Function, argument: Affine, shape: Shape, source: Expression) -> Affine:
        """The function of each column of the argument, in this shape."""
        columns = self.columns(shape, Kind.ATOM)
        rows = self.record(argument).reshape(-1, columns.size)
        self.applications.append(Application(function, rows, columns.reshape(-1), source))
        return Affine.of(columns, curved=True)

    def quadratic(self, matrix: Matrix, argument: Affine, source: Expression) -> Affine:
        column = self.columns((), Kind.ATOM)
        self.quadratics.append(Quadratic(matrix, self.record(argument).ravel(), int(column), source))
        return Affine.of(column, curved=True)

    def _defined(self, shape: Shape, by: Affine) -> Array:
        return self.columns(shape, Kind.DEFINED_BY_ATOMS if by.curved else Kind.DEFINED)

    def _written_out(self, matrix: Matrix, affine: Affine) -> Affine:
        i, j, values = Triplets.of(matrix)
        columns = self._defined((matrix.shape[0], affine.shape[1]), affine)
        terms = affine.rearranged(lambda array: array[j], (j.size, affine.shape[1]))
        self.definitions.add(columns[i], terms * values[:, None])
        return Affine.of(columns, affine.curved)


def joined_rows(pieces: list[Array]) -> Array:
    return join([piece.ravel() for piece in pieces], int)
