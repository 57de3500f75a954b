"""The gradient of smooth terms on the rows, in one pass over tall dense data and not two."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxpd.forms.linear import LinearForm
from cvxpd.functions.separable import Separable
from cvxpd.kernels.parallel import in_parts
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import Dense, chunks
from cvxpd.linalg.operators.block_matrix import MatrixBlock

#: Data of more entries than the first number has left the cache by the second product. A strip of the second has not.
UNCACHED, STRIP = 3_000_000, 120_000
#: The value and the gradient of a function.
Derivatives = Callable[[Separable, Array], tuple[float, Array]]


class CacheBlocking:
    """The rows in runs, each of which is multiplied by x and at once by its own part of the gradient."""

    def __init__(self, form: LinearForm, derivatives: Derivatives) -> None:
        self._form, self._derivatives = form, derivatives
        self._strips = [_strip(form.h, tile, part) for tile in _tall_tiles(form) for part in _parts(tile)]

    def __call__(self, x: Array) -> tuple[Array, float, Array, Array]:
        """z = Kx + c, the value and the gradient y of h there, and K'y."""
        form = self._form
        if not self._strips:
            value, y = self._derivatives(form.h, z := form.rows(x))
            return z, value, y, form.K.T.apply(y)
        z, y = np.empty(form.m), np.empty(form.m)

        @np.errstate(all="ignore")
        def work(start: int, stop: int) -> tuple[float, Array]:
            value, pull = 0.0, np.zeros(form.n)
            for rows, h, tile, transposed in self._strips[start:stop]:
                z[rows] = tile.apply(x) + form.offset[rows]
                own, y[rows] = self._derivatives(h, z[rows])
                value += own
                pull[tile.where[1]] += transposed.apply(y[rows])
            return value, pull

        values, pulls = zip(*in_parts(work, len(self._strips), form.K.entries))
        return z, sum(values), y, np.sum(pulls, axis=0)


def _tall_tiles(form: LinearForm) -> tuple[MatrixBlock, ...]:
    """K's tiles, if they are all that it has, and they and h can be cut between any two rows."""
    K = form.K
    if K.entries < UNCACHED or K.sparse.entries or sum(tile.rows.size for tile in K.blocks) != form.m:
        return ()
    by_rows = all(
        isinstance(tile.operator, Dense) and tile.operator.array.flags.c_contiguous and isinstance(tile.where[0], slice)
        for tile in K.blocks
    )
    in_order = all(block.function.elementwise and isinstance(block.where, slice) for block in form.h.blocks)
    return K.blocks if by_rows and in_order and K.row_counts.all() and 16 * K.row_counts.max() <= STRIP else ()


def _parts(tile: MatrixBlock) -> list[slice]:
    return [slice(part.start, min(part.stop, tile.rows.size)) for part in chunks(tile.operator.matrix(), STRIP)]


def _strip(h: Separable, tile: MatrixBlock, part: slice) -> tuple[slice, Separable, MatrixBlock, MatrixBlock]:
    rows = slice(tile.rows[part.start], tile.rows[part.stop - 1] + 1)
    left = None if tile.left is None else tile.left[part]
    own = replace(tile, operator=Dense(tile.operator.matrix()[part]), rows=np.arange(part.stop - part.start), left=left)
    return rows, h.between(rows), own, own.transposed()
