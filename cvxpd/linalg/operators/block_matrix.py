"""A block matrix: a sparse matrix plus blocks that keep their structure, each on given rows and columns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Index, Matrix, as_array, as_slice
from cvxpd.linalg.operators.base import CALL_COST, CompiledOperator, Dense, Operator, Product, Sparse, same
from cvxpd.linalg.operators.products import BlockMap, LinearMap, PlacedMap
from cvxpd.runtime.caching import cached_property


@dataclass(eq=False)
class MatrixBlock:
    """diag(left) @ operator @ diag(right), placed on distinct rows and distinct columns. It is never changed."""

    operator: Operator
    rows: Array
    columns: Array
    left: Array | None = None
    right: Array | None = None

    @cached_property
    def where(self) -> tuple[Index, Index]:
        return as_slice(self.rows), as_slice(self.columns)

    @cached_property
    def products(self) -> PlacedMap:
        return PlacedMap(self.operator.products, self.rows, self.columns, self.left, self.right)

    def apply(self, x: Array) -> Array:
        """The block's rows of the product with a vector of the whole matrix's width."""
        return self.products.apply(x[: self.products.columns])

    def matrix(self) -> Matrix:
        matrix = self.operator.matrix()
        if self.left is not None:
            matrix = matrix * self.left[:, None]
        return matrix if self.right is None else matrix * self.right

    def spread(self, shape: tuple[int, int]) -> Matrix:
        """The block alone in a sparse matrix of this shape."""
        entries = sp.coo_array(self.matrix())
        return sp.csr_array((entries.data, (self.rows[entries.row], self.columns[entries.col])), shape=shape)

    def equals(self, other: "MatrixBlock") -> bool:
        return self is other or (same(self._layout, other._layout) and self.operator.equals(other.operator))

    def has_pattern_of(self, other: "MatrixBlock") -> bool:
        same_kind = type(self.operator) is type(other.operator)
        return same_kind and same(self.rows, other.rows) and same(self.columns, other.columns)

    @property
    def _layout(self) -> tuple[Array | None, ...]:
        return self.rows, self.columns, self.left, self.right

    def diagonal(self) -> tuple[Array, Array]:
        """The places on the whole matrix's diagonal that the block covers, and its entries there.

        For a block that is not explicit, the norm of each row stands in for its diagonal entry.
        """
        if same(self.rows, self.columns):
            shared, row = self.rows, np.arange(self.rows.size)
            column = row
        else:
            shared, row, column = np.intersect1d(self.rows, self.columns, assume_unique=True, return_indices=True)
        if self.operator.is_explicit:
            entries = self.operator.matrix()[row, column]
        else:
            entries = self.operator.row_squares(np.ones(self.columns.size))[row] ** 0.5
        for scale, at in ((self.left, row), (self.right, column)):
            entries = entries if scale is None else entries * scale[at]
        return shared, entries

    def transposed(self) -> "MatrixBlock":
        return MatrixBlock(self.operator.T, self.columns, self.rows, self.right, self.left)

    def on_columns(self, position: Array) -> "MatrixBlock":
        """The block with column j moved to position[j], or left out if that is negative."""
        kept = np.flatnonzero(position[self.columns] >= 0)
        if kept.size == self.columns.size:
            return MatrixBlock(self.operator, self.rows, position[self.columns], self.left, self.right)
        if self.operator.is_explicit:
            part: Operator = Dense(as_array(self.operator.matrix()[:, kept]))
        else:
            part = Product(self.operator, Sparse(sp.eye_array(self.columns.size, format="csr")[:, kept]))
        right = None if self.right is None else self.right[kept]
        return MatrixBlock(part, self.rows, position[self.columns[kept]], self.left, right)


class BlockMatrix(CompiledOperator):
    """The sum of a sparse matrix and some blocks, which may overlap it and each other."""

    def __init__(self, sparse: Matrix | Sparse, blocks: tuple[MatrixBlock, ...] = ()) -> None:
        self.sparse, self.blocks = sparse if isinstance(sparse, Sparse) else Sparse(sparse), blocks
        self.shape, self.entries, self.cost = self.sparse.shape, self.sparse.entries, self.sparse.cost
        for block in blocks:
            self.is_explicit &= block.operator.is_explicit
            self.is_transform |= block.operator.is_transform
            self.entries += block.operator.entries
            self.cost += block.operator.cost + CALL_COST

    @cached_property
    def products(self) -> LinearMap:
        """Its `row_squares` are exact unless blocks overlap."""
        if not self.blocks:
            return self.sparse.products
        return BlockMap(self.sparse.products, tuple([block.products for block in self.blocks]))

    def matrix(self) -> Matrix:
        return sum((block.spread(self.shape) for block in self.blocks), self.sparse.matrix())

    @cached_property
    def T(self) -> "BlockMatrix":
        return self._transpose()

    def _transpose(self) -> "BlockMatrix":
        return BlockMatrix(self.sparse._transpose(), tuple(map(MatrixBlock.transposed, self.blocks)))

    def equals(self, other: Operator) -> bool:
        if other is self or not isinstance(other, BlockMatrix) or len(other.blocks) != len(self.blocks):
            return other is self
        return self.sparse.equals(other.sparse) and all(map(MatrixBlock.equals, self.blocks, other.blocks))

    def has_pattern_of(self, other: "BlockMatrix") -> bool:
        if len(other.blocks) != len(self.blocks) or not self.sparse.has_pattern_of(other.sparse):
            return False
        return all(map(MatrixBlock.has_pattern_of, self.blocks, other.blocks))

    @cached_property
    def dense_rows(self) -> Array:
        """The rows that a dense block touches, and those that are too full to be worth treating as sparse."""
        touched = self.row_counts > max(self.shape[1] / 6, 16)
        for block in self.blocks:
            touched[block.where[0]] |= block.operator.is_dense
        return touched.nonzero()[0]

    @cached_property
    def row_counts(self) -> Array:
        """The entries in each row, with a block's spread evenly over its rows."""
        counts = self.sparse.row_counts()
        for block in self.blocks:
            counts[block.where[0]] += block.operator.entries / block.rows.size
        return counts

    @cached_property
    def dense_groups(self) -> list[tuple[Array, Array]]:
        """The `dense_rows` in groups that the same blocks touch, each with the columns in which it may have entries.

        If that would spare a product of the rows little, they are one group with every column.
        """
        rows, width = self.dense_rows, self.shape[1]
        whole = [(rows, np.arange(width))]
        if not 1 < len(self.blocks) < 63 or rows.size * width**2 < 200 * CALL_COST * len(self.blocks):
            return whole
        touched, groups = np.zeros(self.shape[0], np.int64), []  # Bit k is set in the rows of block k.
        for number, block in enumerate(self.blocks):
            touched[block.where[0]] |= 1 << number
        for signature in np.unique(touched[rows]).tolist():
            group, used = rows[touched[rows] == signature], np.zeros(width, bool)
            used[self.sparse.matrix()[group].indices if self.sparse.entries else []] = True
            for number, block in enumerate(self.blocks):
                used[block.where[1]] |= bool(signature >> number & 1)
            groups.append((group, np.flatnonzero(used)))
        return groups if 2 * sum(group.size * used.size**2 for group, used in groups) < rows.size * width**2 else whole

    def crowded_columns(self) -> Array:
        """Marks the columns that may have more than one entry."""
        crowded = self.T.row_counts > 1
        for block in self.blocks:
            crowded[block.where[1]] = True
        return crowded

    def padded(self, height: int, width: int) -> "BlockMatrix":
        """With empty rows and columns added, up to this shape."""
        sparse = self.sparse
        indptr = np.concatenate([sparse.indptr, sparse.indptr[-1:].repeat(height - self.shape[0])])
        return BlockMatrix(Sparse.from_csr(sparse.data, sparse.indices, indptr, (height, width)), self.blocks)

    def masked(self, rows: Array, columns: Array) -> "BlockMatrix":
        """With zeros outside the marked rows and columns. The blocks' data are shared."""
        sparse = sp.csr_array(self.sparse.array * rows[:, None] * columns)
        sparse.eliminate_zeros()
        blocks = []
        for block in self.blocks:
            left = rows[block.rows] * (1.0 if block.left is None else block.left)
            right = columns[block.columns] * (1.0 if block.right is None else block.right)
            blocks.append(MatrixBlock(block.operator, block.rows, block.columns, left, right))
        return BlockMatrix(sparse, tuple(blocks))

    def columns(self, kept: Array) -> "BlockMatrix":
        """The matrix of just these columns."""
        if kept.size == self.shape[1]:
            return self
        position = np.full(self.shape[1], -1)
        position[kept] = np.arange(kept.size)
        sparse = self.sparse.array[:, kept] if self.sparse.entries else empty(self.shape[0], kept.size)
        return BlockMatrix(sparse, tuple(block.on_columns(position) for block in self.blocks))

    def rows_at(self, index: Array) -> Matrix:
        """These rows as a sparse matrix."""
        wanted = np.zeros(self.shape[0], bool)
        wanted[index] = True
        blocks = tuple(block for block in self.blocks if wanted[block.rows].any())
        return BlockMatrix(self.sparse, blocks).matrix()[index]

    def array_at(self, index: Array) -> Array:
        """These rows as an array."""
        position = np.full(self.shape[0], -1)
        position[index] = np.arange(index.size)
        array = self.sparse.matrix()[index].toarray() if self.sparse.entries else np.zeros((index.size, self.shape[1]))
        for block in self.blocks:
            if (wanted := np.flatnonzero(position[block.rows] >= 0)).size:
                place = _crossing(position[block.rows[wanted]], block.columns)
                array[place] += as_array(block.matrix())[as_slice(wanted)]
        return array

    def by_density(self) -> tuple[Array, Matrix | None]:
        """The `dense_rows` as an array, and a sparse matrix of this shape with the other rows, if any."""
        rows, width = self.dense_rows, self.shape[1]
        dense = [block for block in self.blocks if block.operator.is_dense]
        rest = None
        if self.sparse.entries or len(dense) < len(self.blocks):
            rest = BlockMatrix(self.sparse, tuple(block for block in self.blocks if block not in dense)).matrix()
        mixed = rest is not None and np.diff(rest.indptr)[rows].any()
        if len(dense) == 1 and not mixed:
            (block,) = dense
            if np.array_equal(block.rows, rows) and np.array_equal(block.columns, np.arange(width)):
                return block.matrix(), rest
        array = np.zeros((rows.size, width))
        for number, block in enumerate(dense):
            place = _crossing(np.searchsorted(rows, block.rows), block.columns)
            array[place] = array[place] + block.matrix() if number else block.matrix()
        if rest is not None and mixed:
            entries = rest[rows].tocoo()
            np.add.at(array.reshape(-1), entries.row.astype(np.intp) * width + entries.col, entries.data)
            others = np.ones(self.shape[0])
            others[rows] = 0
            rest = sp.csr_array(
                (rest.data * np.repeat(others, np.diff(rest.indptr)), rest.indices, rest.indptr), rest.shape, copy=True
            )
            rest.eliminate_zeros()
        return array, rest if rest is not None and rest.nnz else None

    def toarray(self) -> Array:
        """The whole matrix as an array, which must not be changed."""
        dense, rest = self.by_density()
        if len(dense) == self.shape[0]:
            return dense
        array = np.zeros(self.shape) if rest is None else rest.toarray()
        array[self.dense_rows] = dense
        return array

    def diagonal(self) -> Array:
        return self._diagonal.copy()

    @cached_property
    def _diagonal(self) -> Array:
        diagonal = self.sparse.diagonal()
        for places, entries in map(MatrixBlock.diagonal, self.blocks):
            diagonal[places] += entries
        return diagonal


def empty(rows: int, columns: int) -> Sparse:
    return Sparse.from_csr(np.zeros(0), np.zeros(0, np.int32), np.zeros(rows + 1, np.int32), (rows, columns))


def _crossing(rows: Array, columns: Array) -> tuple[Index, ...]:
    where = as_slice(rows), as_slice(columns)
    return where if any(isinstance(part, slice) for part in where) else np.ix_(rows, columns)
