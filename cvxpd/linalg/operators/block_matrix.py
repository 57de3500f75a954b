"""A block matrix: a sparse matrix plus blocks that keep their structure, each on given rows and columns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Index, Matrix, as_array, as_slice
from cvxpd.linalg.operators.base import CALL_COST, Dense, Operator, Product, Sparse, same
from cvxpd.runtime.caching import cached_property


@dataclass(frozen=True, eq=False)
class MatrixBlock:
    """diag(left) @ operator @ diag(right), placed on distinct rows and distinct columns."""

    operator: Operator
    rows: Array
    columns: Array
    left: Array | None = None
    right: Array | None = None

    @cached_property
    def where(self) -> tuple[Index, Index]:
        return as_slice(self.rows), as_slice(self.columns)

    def apply(self, x: Array) -> Array:
        x = x[self.where[1]]
        y = self.operator.apply(x if self.right is None else self.right * x)
        return y if self.left is None else self.left * y

    def row_squares(self, weights: Array) -> Array:
        weights = weights[self.where[1]]
        squares = self.operator.row_squares(weights if self.right is None else self.right**2 * weights)
        return squares if self.left is None else self.left**2 * squares

    def term_sizes(self, x: Array, rows: Array) -> Array:
        """For these rows, which are numbered within the block."""
        x = x[self.where[1]]
        sizes = self.operator.term_sizes(x if self.right is None else self.right * x, rows)
        return sizes if self.left is None else np.abs(self.left[rows]) * sizes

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
        layout, other_layout = ((block.rows, block.columns, block.left, block.right) for block in (self, other))
        return all(map(same, layout, other_layout)) and self.operator.equals(other.operator)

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


class BlockMatrix(Operator):
    """The sum of a sparse matrix and some blocks, which may overlap it and each other."""

    def __init__(self, sparse: Matrix | Sparse, blocks: tuple[MatrixBlock, ...] = ()) -> None:
        self.sparse, self.blocks = sparse if isinstance(sparse, Sparse) else Sparse(sparse), blocks
        self.shape = sparse.shape
        self.is_explicit = all(block.operator.is_explicit for block in blocks)
        self.is_transform = any(block.operator.is_transform for block in blocks)
        self.entries = self.sparse.entries + sum(block.operator.entries for block in blocks)
        self.cost = self.sparse.cost + sum(block.operator.cost + CALL_COST for block in blocks)

    def apply(self, x: Array) -> Array:
        y = self.sparse.apply(x) if self.sparse.entries else np.zeros(self.shape[0])
        for block in self.blocks:
            y[block.where[0]] += block.apply(x)
        return y

    def row_squares(self, weights: Array) -> Array:
        """Exact unless blocks overlap."""
        squares = self.sparse.row_squares(weights) if self.sparse.entries else np.zeros(self.shape[0])
        for block in self.blocks:
            squares[block.where[0]] += block.row_squares(weights)
        return squares

    def term_sizes(self, x: Array, rows: Array) -> Array:
        squares = self.sparse.row_squares(x * x) if self.sparse.entries else np.zeros(self.shape[0])
        if self.blocks:
            wanted = np.zeros(self.shape[0], bool)
            wanted[rows] = True
            for block in self.blocks:
                if (in_block := np.flatnonzero(wanted[block.where[0]])).size:
                    squares[block.rows[in_block]] += block.term_sizes(x, in_block) ** 2
        return np.sqrt(squares[rows])

    def matrix(self) -> Matrix:
        return sum((block.spread(self.shape) for block in self.blocks), self.sparse.matrix())

    @cached_property
    def T(self) -> "BlockMatrix":
        return self._transpose()

    def _transpose(self) -> "BlockMatrix":
        return BlockMatrix(self.sparse._transpose(), tuple(block.transposed() for block in self.blocks))

    def equals(self, other: Operator) -> bool:
        if not isinstance(other, BlockMatrix) or len(other.blocks) != len(self.blocks):
            return False
        return self.sparse.equals(other.sparse) and all(map(MatrixBlock.equals, self.blocks, other.blocks))

    def has_pattern_of(self, other: "BlockMatrix") -> bool:
        def pattern(matrix: BlockMatrix) -> tuple:
            blocks = tuple((type(block.operator).__name__, block.rows, block.columns) for block in matrix.blocks)
            return matrix.shape, matrix.sparse.array.indptr, matrix.sparse.array.indices, blocks

        return same(pattern(self), pattern(other))

    @cached_property
    def dense_rows(self) -> Array:
        """The rows that a dense block touches, and those that are too full to be worth treating as sparse."""
        touched = self.row_counts > max(self.shape[1] / 6, 16)
        for block in self.blocks:
            touched[block.where[0]] |= block.operator.is_dense
        return np.flatnonzero(touched)

    @cached_property
    def row_counts(self) -> Array:
        """The entries in each row, with a block's spread evenly over its rows."""
        counts = self.sparse.row_counts().astype(float)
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
        sparse = sp.csr_array(self.sparse.array, copy=True)
        sparse.resize((height, width))
        return BlockMatrix(sparse, self.blocks)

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
        return BlockMatrix(self.sparse.array, blocks).matrix()[index]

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
            rest = BlockMatrix(self.sparse.array, tuple(block for block in self.blocks if block not in dense)).matrix()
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
        """For a block that is not explicit, the norm of each row stands in for its diagonal entry."""
        diagonal = self.sparse.array.diagonal()
        for block in self.blocks:
            shared, row, column = np.intersect1d(block.rows, block.columns, assume_unique=True, return_indices=True)
            operator = block.operator
            entries = (
                operator.matrix()[row, column]
                if operator.is_explicit
                else operator.row_squares(np.ones(operator.shape[1]))[row] ** 0.5
            )
            for scale, at in ((block.left, row), (block.right, column)):
                entries = entries if scale is None else entries * scale[at]
            diagonal[shared] += entries
        return diagonal


def empty(rows: int, columns: int) -> Matrix:
    return sp.csr_array((np.zeros(0), np.zeros(0, np.int32), np.zeros(rows + 1, np.int32)), (rows, columns))


def _crossing(rows: Array, columns: Array) -> tuple[Index, ...]:
    where = as_slice(rows), as_slice(columns)
    return where if any(isinstance(part, slice) for part in where) else np.ix_(rows, columns)
