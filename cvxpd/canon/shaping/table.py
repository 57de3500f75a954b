"""The tape's rows with every definition substituted, and the way from any of them to a matrix on the variables."""

import numpy as np
import scipy.sparse as sp

from cvxpd.canon.reading.constants import Snapshot
from cvxpd.canon.reading.model import Model
from cvxpd.canon.reading.tape import Kind, LargeProduct, Triplets
from cvxpd.canon.shaping.substitution import substituted
from cvxpd.linalg.arrays import Array, Matrix, as_array, join
from cvxpd.linalg.mosaic import Mosaic, Tile
from cvxpd.linalg.operators import Dense, Product, Sparse

#: Beyond this many tiles, the small ones are cheaper as part of the sparse matrix than as calls of their own.
MANY_TILES, SMALL_TILE = 12, 50_000


class Table:
    """Row i is linear[i] @ (x, products) + atoms[i] @ (atoms' values) + known[i] @ (1, Parameters' values)."""

    def __init__(self, model: Model) -> None:
        self.model = model
        pieces, height, kinds = substituted(model)
        #: Each column's number among those of its kind, with the products numbered on from the variables.
        self.position = np.empty(kinds.size, np.int32)
        counts = np.bincount(kinds, minlength=len(Kind))
        self.n, self.variable_columns = int(counts[Kind.VARIABLE]), np.flatnonzero(kinds == Kind.VARIABLE.value)
        for kind in (Kind.VARIABLE, Kind.PRODUCT, Kind.ATOM, Kind.KNOWN):
            self.position[kinds == kind.value] = np.arange(counts[kind]) + (self.n if kind == Kind.PRODUCT else 0)
        sorted_pieces = [(piece, kinds[piece.columns]) for piece in pieces]

        def part(least: Kind, most: Kind) -> Matrix:
            own = (piece.only((of >= least.value) & (of <= most.value)) for piece, of in sorted_pieces)
            rows, columns, values = (join(list(arrays)) for arrays in zip(*own))
            return Triplets(rows, self.position[columns], values).matrix(height, int(counts[least : most + 1].sum()))

        self.linear = part(Kind.VARIABLE, Kind.PRODUCT)
        self.atoms, self.known = part(Kind.ATOM, Kind.ATOM), part(Kind.KNOWN, Kind.KNOWN)
        self._starts = np.array([self.position[product.columns[0]] for product in model.tape.products], int)
        self._inputs: dict[LargeProduct, Mosaic] = {}

    def offsets(self, snapshot: Snapshot) -> Array:
        """Each row's value where the variables and atoms are zero."""
        known = np.ones(self.known.shape[1])
        for expression, columns in self.model.slots:
            known[self.position[columns]] = snapshot.dense(expression, set())
        offsets, products = self.known @ known, np.zeros(self.linear.shape[1])
        shifted = False
        for product, start in zip(self.model.tape.products, self._starts):
            argument = offsets[product.rows] + (self.linear[product.rows] @ products if shifted else 0)
            if argument.any():
                products[start : start + product.columns.size], shifted = product.operator.apply(argument), True
        return offsets + self.linear @ products if shifted else offsets

    def operator(self, rows: Matrix) -> Mosaic:
        """Rows over (x, products) as a matrix over x."""
        on_products = rows.indices >= self.n
        sparse = _entries(rows, ~on_products, self.n)
        tiles = []
        if on_products.any():
            i, j, values = row_numbers(rows)[on_products], rows.indices[on_products], rows.data[on_products]
            which = np.searchsorted(self._starts, j, side="right") - 1
            order = np.argsort(which, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
                number = which[own[0]]
                tiles.append(
                    self._tile(self.model.tape.products[number], i[own], j[own] - self._starts[number], values[own])
                )
        return tidied(sparse, tiles)

    def _tile(self, product: LargeProduct, i: Array, j: Array, values: Array) -> Tile:
        """The product's share of a matrix in which row i takes values times its output j."""
        if product not in self._inputs:
            self._inputs[product] = self.operator(self.linear[product.rows])
        operator, inner = product.operator, self._inputs[product]
        columns, right = as_selection(inner)
        if columns is None:
            columns, right = np.flatnonzero(inner.T.row_squares(np.ones(inner.shape[0]))), None
            operator = Product(operator, inner.columns(columns))
        if j.size == operator.shape[0] and (np.diff(i) > 0).all() and (np.bincount(j) == 1).all():
            order = np.argsort(j)
            return Tile(operator, i[order], columns, unless_ones(values[order]), right)
        rows, i = np.unique(i, return_inverse=True)
        mixing = sp.csr_array((values, (i, j)), shape=(rows.size, operator.shape[0]))
        if isinstance(operator, Dense) and rows.size <= 2 * operator.shape[0]:
            return Tile(Dense(mixing @ operator.array), rows, columns, None, right)
        return Tile(Product(Sparse(mixing), operator), rows, columns, None, right)


def tidied(sparse: Matrix, tiles: list[Tile]) -> Mosaic:
    """Like tiles are stacked, many small ones join the sparse part, and its mostly full rows become a dense tile."""
    if len(tiles) > MANY_TILES and not _stackable(tiles):
        small = [tile for tile in tiles if tile.operator.entries < SMALL_TILE]
        if small:
            sparse, tiles = Mosaic(sparse, tuple(small)).matrix(), [tile for tile in tiles if tile not in small]
    if len(tiles) > 2 and _stackable(tiles):
        rows, array = join([tile.rows for tile in tiles]), np.vstack([tile.matrix() for tile in tiles])
        tiles = [Tile(Dense(array), rows, tiles[0].columns)]
    counts = np.diff(sparse.indptr)
    full = counts > max(0.3 * sparse.shape[1], 8)
    if counts[full].sum() > 20_000 and full.sum() > 8:
        rows = np.flatnonzero(full)
        tiles = [*tiles, Tile(Dense(as_array(sparse[rows])), rows, np.arange(sparse.shape[1]))]
        sparse = _entries(sparse, ~np.repeat(full, counts), sparse.shape[1])
    return Mosaic(sparse, tuple(tiles))


def _stackable(tiles: list[Tile]) -> bool:
    """Whether these are dense tiles of modest size, on the same columns and different rows."""
    alike = all(isinstance(tile.operator, Dense) and np.array_equal(tile.columns, tiles[0].columns) for tile in tiles)
    modest = all(tile.operator.entries < 10 * SMALL_TILE for tile in tiles)
    return alike and modest and np.bincount(join([tile.rows for tile in tiles])).max() == 1


def as_selection(matrix: Mosaic) -> tuple[Array | None, Array | None]:
    """If each row takes one variable of its own: those variables, and their factors unless all are one."""
    sparse = matrix.sparse.array
    if matrix.tiles or (np.diff(sparse.indptr) != 1).any() or np.bincount(sparse.indices).max() > 1:
        return None, None
    return sparse.indices.astype(np.intp), unless_ones(sparse.data)


def unless_ones(values: Array) -> Array | None:
    return None if (values == 1).all() else values


def row_numbers(matrix: Matrix) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _entries(matrix: Matrix, kept: Array, width: int) -> Matrix:
    """The matrix of the kept entries."""
    parts = matrix.data, matrix.indices, matrix.indptr
    if not kept.all():
        before = np.zeros(kept.size + 1, matrix.indptr.dtype)
        np.cumsum(kept, out=before[1:])
        parts = matrix.data[kept], matrix.indices[kept], before.take(matrix.indptr)
    return sp.csr_array(parts, shape=(matrix.shape[0], width))
