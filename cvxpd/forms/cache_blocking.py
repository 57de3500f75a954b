"""Cache blocking: K' grad h(Kx + c) in one pass over a tall dense K, and not two."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxpd.forms.linear import LinearForm
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import Dense, chunks
from cvxpd.linalg.operators.block_matrix import MatrixBlock
from cvxpd.runtime.parallel import in_parts

#: A matrix with more entries than this has left the cache by the time of its second product.
UNCACHED = 3_000_000
#: The entries in a strip of rows. Fewer add calls, and more would leave the cache too.
STRIP = 120_000
#: The value and the gradient of a function.
Derivatives = Callable[[Separable, Array], tuple[float, Array]]


class CacheBlocking:
    """K in strips of rows. Each is multiplied by x, and then transposed by its part of the gradient while in cache.

    The strips are also what threads share out. On one core it pays where gradients outweigh the set-up: a path of
    logistic regressions on 200,000 by 100 features is about 1.2 times as fast, and one short solve hardly faster.
    """

    def __init__(self, form: LinearForm, derivatives: Derivatives) -> None:
        self._form, self._derivatives = form, derivatives
        self._strips = [_strip(form.h, block, part) for block in _tall_blocks(form) for part in _parts(block)]

    @property
    def applies(self) -> bool:
        return bool(self._strips)

    def __call__(self, x: Array) -> tuple[Array, float, Array, Array]:
        """z = Kx + c, the value and the gradient y of h there, and K'y."""
        form = self._form
        if not self._strips:
            value, y = self._derivatives(form.h, z := form.rows(x))
            return z, value, y, form.K.T.apply(y)
        z, y = np.empty(form.m), np.empty(form.m)
        value, Ky = self.in_strips(x, z, y)
        return z, value, y, Ky

    def in_strips(self, x: Array, z: Array, y: Array) -> tuple[float, Array]:
        """If it `applies`: fill in z and y, and return the value and K'y."""
        form = self._form

        @np.errstate(all="ignore")
        def work(start: int, stop: int) -> tuple[float, Array]:
            value, Ky = 0.0, np.zeros(form.n)
            for rows, h, block, transposed in self._strips[start:stop]:
                z[rows] = block.apply(x) + form.offset[rows]
                of_strip, y[rows] = self._derivatives(h, z[rows])
                value += of_strip
                Ky[block.where[1]] += transposed.apply(y[rows])
            return value, Ky

        values, products = zip(*in_parts(work, len(self._strips), form.K.entries))
        return sum(values), np.sum(products, axis=0)


def _tall_blocks(form: LinearForm) -> tuple[MatrixBlock, ...]:
    """K's blocks, if they are all that it has, and they and h can be cut between any two rows."""
    K = form.K
    if K.entries < UNCACHED or K.sparse.entries or sum(block.rows.size for block in K.blocks) != form.m:
        return ()
    by_rows = all(
        isinstance(block.operator, Dense)
        and block.operator.array.flags.c_contiguous
        and isinstance(block.where[0], slice)
        for block in K.blocks
    )
    in_order = all(term.function.elementwise and isinstance(term.where, slice) for term in form.h.blocks)
    return K.blocks if by_rows and in_order and K.row_counts.all() and 16 * K.row_counts.max() <= STRIP else ()


def _parts(block: MatrixBlock) -> list[slice]:
    return [slice(part.start, min(part.stop, block.rows.size)) for part in chunks(block.operator.matrix(), STRIP)]


def _strip(h: Separable, block: MatrixBlock, part: slice) -> tuple[slice, Separable, MatrixBlock, MatrixBlock]:
    rows = slice(block.rows[part.start], block.rows[part.stop - 1] + 1)
    left = None if block.left is None else block.left[part]
    strip = replace(
        block, operator=Dense(block.operator.matrix()[part]), rows=np.arange(part.stop - part.start), left=left
    )
    return rows, h.between(rows), strip, strip.transposed()
