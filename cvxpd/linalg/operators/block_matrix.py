"""One matrix put together from a sparse part and tiles that keep their own structure."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpd.linalg.arrays import Array, Index, Matrix, as_array, as_slice
from cvxpd.linalg.operators.base import CALL_COST, Dense, Operator, Product, Sparse, same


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
        """For these of the block's own rows."""
        x = x[self.where[1]]
        sizes = self.operator.term_sizes(x if self.right is None else self.right * x, rows)
        return sizes if self.left is None else np.abs(self.left[rows]) * sizes

    def matrix(self) -> Matrix:
        matrix = self.operator.matrix()
        if self.left is not None:
            matrix = matrix * self.left[:, None]
        return matrix if self.right is None else matrix * self.right

    def spread(self, shape: tuple[int, int]) -> Matrix:
        """The tile alone in a sparse matrix of this shape."""
        own = sp.coo_array(self.matrix())
        return sp.csr_array((own.data, (self.rows[own.row], self.columns[own.col])), shape=shape)

    def equals(self, other: "MatrixBlock") -> bool:
        mine, theirs = ((tile.rows, tile.columns, tile.left, tile.right) for tile in (self, other))
        return all(map(same, mine, theirs)) and self.operator.equals(other.operator)

    def transposed(self) -> "MatrixBlock":
        return MatrixBlock(self.operator.T, self.columns, self.rows, self.right, self.left)

    def on_columns(self, position: Array) -> "MatrixBlock":
        """The tile with column j moved to position[j], or left out if that is negative."""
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
    """The sum of a sparse matrix and some tiles."""

    def __init__(self, sparse: Matrix | Sparse, blocks: tuple[MatrixBlock, ...] = ()) -> None:
        self.sparse, self.blocks = sparse if isinstance(sparse, Sparse) else Sparse(sparse), blocks
        self.shape = sparse.shape
        self.is_explicit = all(tile.operator.is_explicit for tile in blocks)
        self.is_transform = any(block.operator.is_transform for block in blocks)
        self.entries = self.sparse.entries + sum(tile.operator.entries for tile in blocks)
        self.cost = self.sparse.cost + sum(tile.operator.cost + CALL_COST for tile in blocks)

    def apply(self, x: Array) -> Array:
        y = self.sparse.apply(x) if self.sparse.entries else np.zeros(self.shape[0])
        for tile in self.blocks:
            y[tile.where[0]] += tile.apply(x)
        return y

    def row_squares(self, weights: Array) -> Array:
        """Exact unless tiles overlap."""
        squares = self.sparse.row_squares(weights) if self.sparse.entries else np.zeros(self.shape[0])
        for tile in self.blocks:
            squares[tile.where[0]] += tile.row_squares(weights)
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
        return sum((tile.spread(self.shape) for tile in self.blocks), self.sparse.matrix())

    @cached_property
    def T(self) -> "BlockMatrix":
        return self._transpose()

    def _transpose(self) -> "BlockMatrix":
        return BlockMatrix(self.sparse._transpose(), tuple(tile.transposed() for tile in self.blocks))

    def equals(self, other: Operator) -> bool:
        if not isinstance(other, BlockMatrix) or len(other.blocks) != len(self.blocks):
            return False
        return self.sparse.equals(other.sparse) and all(map(MatrixBlock.equals, self.blocks, other.blocks))

    def has_pattern_of(self, other: "BlockMatrix") -> bool:
        def pattern(own: BlockMatrix) -> tuple:
            blocks = tuple((type(tile.operator).__name__, tile.rows, tile.columns) for tile in own.blocks)
            return own.shape, own.sparse.array.indptr, own.sparse.array.indices, blocks

        return same(pattern(self), pattern(other))

    @cached_property
    def dense_rows(self) -> Array:
        """The rows that a dense tile touches, and those that are too full to be worth treating as sparse."""
        touched = self.row_counts > max(self.shape[1] / 6, 16)
        for tile in self.blocks:
            touched[tile.where[0]] |= tile.operator.is_dense
        return np.flatnonzero(touched)

    @cached_property
    def row_counts(self) -> Array:
        """The entries in each row, with a tile's spread evenly over its rows."""
        counts = self.sparse.row_counts().astype(float)
        for tile in self.blocks:
            counts[tile.where[0]] += tile.operator.entries / tile.rows.size
        return counts

    @cached_property
    def dense_groups(self) -> list[tuple[Array, Array]]:
        """The `dense_rows` in groups that the same tiles touch, each with the columns in which it may have entries.

        If that would spare a product of the rows little, they are one group with every column.
        """
        rows, width = self.dense_rows, self.shape[1]
        whole = [(rows, np.arange(width))]
        if not 1 < len(self.blocks) < 63 or rows.size * width**2 < 200 * CALL_COST * len(self.blocks):
            return whole
        touched, groups = np.zeros(self.shape[0], np.int64), []
        for number, tile in enumerate(self.blocks):
            touched[tile.where[0]] |= 1 << number
        for blocks in np.unique(touched[rows]).tolist():
            own, used = rows[touched[rows] == blocks], np.zeros(width, bool)
            used[self.sparse.matrix()[own].indices if self.sparse.entries else []] = True
            for number, tile in enumerate(self.blocks):
                used[tile.where[1]] |= bool(blocks >> number & 1)
            groups.append((own, np.flatnonzero(used)))
        return groups if 2 * sum(own.size * used.size**2 for own, used in groups) < rows.size * width**2 else whole

    def crowded_columns(self) -> Array:
        """Marks the columns that may have more than one entry."""
        crowded = self.T.row_counts > 1
        for tile in self.blocks:
            crowded[tile.where[1]] = True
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
        return BlockMatrix(sparse, tuple(tile.on_columns(position) for tile in self.blocks))

    def rows_at(self, index: Array) -> Matrix:
        """These rows as a sparse matrix."""
        wanted = np.zeros(self.shape[0], bool)
        wanted[index] = True
        return BlockMatrix(self.sparse.array, tuple(tile for tile in self.blocks if wanted[tile.rows].any())).matrix()[
            index
        ]

    def array_at(self, index: Array) -> Array:
        """These rows as an array."""
        position = np.full(self.shape[0], -1)
        position[index] = np.arange(index.size)
        array = self.sparse.matrix()[index].toarray() if self.sparse.entries else np.zeros((index.size, self.shape[1]))
        for tile in self.blocks:
            if (own := np.flatnonzero(position[tile.rows] >= 0)).size:
                array[_crossing(position[tile.rows[own]], tile.columns)] += as_array(tile.matrix())[as_slice(own)]
        return array

    def by_density(self) -> tuple[Array, Matrix | None]:
        """The `dense_rows` as an array, and a sparse matrix of this shape with the other rows, if any."""
        rows, width = self.dense_rows, self.shape[1]
        dense = [tile for tile in self.blocks if tile.operator.is_dense]
        rest = None
        if self.sparse.entries or len(dense) < len(self.blocks):
            rest = BlockMatrix(self.sparse.array, tuple(tile for tile in self.blocks if tile not in dense)).matrix()
        mixed = rest is not None and np.diff(rest.indptr)[rows].any()
        if len(dense) == 1 and not mixed:
            (tile,) = dense
            if np.array_equal(tile.rows, rows) and np.array_equal(tile.columns, np.arange(width)):
                return tile.matrix(), rest
        array = np.zeros((rows.size, width))
        for number, tile in enumerate(dense):
            place = _crossing(np.searchsorted(rows, tile.rows), tile.columns)
            array[place] = array[place] + tile.matrix() if number else tile.matrix()
        if rest is not None and mixed:
            own = rest[rows].tocoo()
            np.add.at(array.reshape(-1), own.row.astype(np.intp) * width + own.col, own.data)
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
        """For a tile that is not explicit, the norm of each row stands in for its diagonal entry."""
        diagonal = self.sparse.array.diagonal()
        for tile in self.blocks:
            shared, row, column = np.intersect1d(tile.rows, tile.columns, assume_unique=True, return_indices=True)
            own = tile.operator
            entries = (
                own.matrix()[row, column] if own.is_explicit else own.row_squares(np.ones(own.shape[1]))[row] ** 0.5
            )
            for scale, at in ((tile.left, row), (tile.right, column)):
                entries = entries if scale is None else entries * scale[at]
            diagonal[shared] += entries
        return diagonal


def empty(rows: int, columns: int) -> Matrix:
    return sp.csr_array((np.zeros(0), np.zeros(0, np.int32), np.zeros(rows + 1, np.int32)), (rows, columns))


def _crossing(rows: Array, columns: Array) -> tuple[Index, ...]:
    where = as_slice(rows), as_slice(columns)
    return where if any(isinstance(part, slice) for part in where) else np.ix_(rows, columns)
