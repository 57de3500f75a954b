"""Products with linear maps, which run without the interpreter lock. Each `Operator` has one as its `products`.

A result never overlaps its argument. A call keeps its scratch to itself, so threads may share a map.
"""

from typing import Any

import cython
from cython.cimports.cvxpd.core.c import Indices, Marks, Size, Vector, Vectorised, Void, count, item
from cython.cimports.cvxpd.core.scratch import borrow, give_back
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data, empty, mark_data
from cython.cimports.cvxpd.core.vectors import add_multiple, clear, copy
from cython.cimports.libc.limits import INT_MAX
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.scipy.linalg.cython_blas import dgemm, dgemv

from cvxpd.core.storage import Storage
from cvxpd.runtime import threads

#: The products behind a bound on the terms of a row, where the entries are not at hand. Fewer understate more rows.
SIGN_PROBES = cython.declare(Size, 8)
#: A call from Python lets other threads run if it reads this many entries. A shorter one would only lose its turn.
LONG_WORK = cython.declare(Size, 10_000)
LONG_CALL = cython.declare(cython.double, threads.LONG_CALL)
#: The constants of SplitMix64.
GOLDEN_GAMMA = cython.declare(uint64_t, 0x9E3779B97F4A7C15)
FIRST_MIXER = cython.declare(uint64_t, 0xBF58476D1CE4E5B9)
SECOND_MIXER = cython.declare(uint64_t, 0x94D049BB133111EB)
#: BLAS takes its numbers by address.
ZERO = cython.declare(cython.double[1], [0.0])
ONE = cython.declare(cython.double[1], [1.0])
UNIT_STRIDE = cython.declare(cython.int[1], [1])


class LinearMap(Storage):
    """A matrix K. A subclass gives `multiply` and `row_squares`."""

    def _describe(self, rows: Size, columns: Size, work: Size, has_exact_squares: cython.bint) -> cython.void:
        self.rows, self.columns, self.work, self.has_exact_squares = rows, columns, work, has_exact_squares

    def multiply(self, x: Vector, y: Vector) -> Void:
        """y = Kx."""
        raise NotImplementedError

    def add_product(self, x: Vector, y: Vector) -> Void:
        """y += Kx."""
        image = borrow(self.rows)
        try:
            self.multiply(x, image)
            add_multiple(1.0, image, y, self.rows)
        finally:
            give_back(image)

    def row_squares(self, weights: Vector, squares: Vector) -> Void:
        """For each row i, the sum over j of K_ij^2 weights_j."""
        raise NotImplementedError

    def squared_terms(self, x: Vector, wanted: Marks, squares: Vector) -> Void:
        """For each row, the sum of the squared terms K_ij x_j, or an estimate that is at most (|K||x|)^2.

        Only the wanted rows need be right, and NULL wants all. (K(sx))^2 is such an estimate for any signs s, and its
        mean over random signs is the sum.
        """
        argument = borrow(self.columns + (0 if self.has_exact_squares else self.rows))
        image = argument + self.columns
        try:
            if self.has_exact_squares:
                _square(x, argument, self.columns)
                return self.row_squares(argument, squares)
            clear(squares, self.rows)
            for probe in range(SIGN_PROBES):
                for j in range(self.columns):
                    argument[j] = x[j] * _random_sign(j * SIGN_PROBES + probe)
                self.multiply(argument, image)
                for i in range(self.rows):
                    squares[i] += image[i] * image[i] / SIGN_PROBES
        finally:
            give_back(argument)

    def sparse_row_squares(self, weights: Vector, squares: Vector) -> Void:
        """`row_squares` of a block matrix's sparse part alone. A map that is not sparse is all one block."""
        clear(squares, self.rows)

    def add_block_means(self, values: Vector, totals: Vector) -> Void:
        """For each block of a block matrix, totals[its rows] += mean(values[its columns])."""
        total = 0.0
        for j in range(self.columns):
            total += values[j]
        for i in range(self.rows):
            totals[i] += total / max(self.columns, 1)

    def apply(self, x: Any) -> Any:
        """Kx as a new array."""
        x, y = _argument_for(self, x), empty(self.rows)
        argument, image = data(x, self.columns), data(y, self.rows)
        if self.work < LONG_WORK:
            self.multiply(argument, image)
        else:
            with cython.nogil:
                self.multiply(argument, image)
        return y

    def apply_squares(self, weights: Any) -> Any:
        """`row_squares` as a new array."""
        weights, squares = _argument_for(self, weights), empty(self.rows)
        argument, image = data(weights, self.columns), data(squares, self.rows)
        with cython.nogil:
            self.row_squares(argument, image)
        return squares

    def term_squares(self, x: Any, wanted: Any) -> Any:
        """`squared_terms` as a new array."""
        x, squares = _argument_for(self, x), empty(self.rows)
        argument, marks, image = data(x, self.columns), mark_data(wanted, self.rows), data(squares, self.rows)
        with cython.nogil:
            self.squared_terms(argument, marks, image)
        return squares


class PythonMap(LinearMap):
    """Takes the lock, and calls an operator's `apply` and `row_squares` on copies of their arguments."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        self._spare: Any = None
        rows, columns = operator.shape
        self._describe(rows, columns, rows + columns, False)

    def multiply(self, x: Vector, y: Vector) -> Void:
        with cython.gil:
            image = self._product(x)
            copy(data(image, self.rows), y, self.rows)

    def add_product(self, x: Vector, y: Vector) -> Void:
        with cython.gil:
            image = self._product(x)
            add_multiple(1.0, data(image, self.rows), y, self.rows)

    def row_squares(self, weights: Vector, squares: Vector) -> Void:
        with cython.gil:
            image = as_doubles(self._operator.row_squares(copied(weights, self.columns)))
            copy(data(image, self.rows), squares, self.rows)

    def _product(self, x: Vector) -> Any:
        """The copy of x is used again, since a new long one would fault its pages in. No two calls share it."""
        argument, self._spare = empty(self.columns) if self._spare is None else self._spare, None
        copy(x, data(argument, self.columns), self.columns)
        image = as_doubles(self._operator.apply(argument))
        self._spare = argument
        return image


class DenseMap(LinearMap):
    """An array, which is not copied if it holds doubles in C or Fortran order. `cost` is in nanoseconds."""

    def __init__(self, array: Any, cost: float) -> None:
        rows, columns = array.shape
        self._describe(rows, columns, array.size, True)
        _check_for_blas(max(self.rows, self.columns))
        self.by_rows, self._cost = not array.flags.f_contiguous, cost
        self.entries = self.hold(array if self.by_rows else array.T, self.work)

    def multiply(self, x: Vector, y: Vector) -> Void:
        clear(y, self.rows)
        self.add_product(x, y)

    def add_product(self, x: Vector, y: Vector) -> Void:
        if self._cost > LONG_CALL:
            with cython.gil, threads.threads_for(self._cost), cython.nogil:
                self._gemv(x, y)
        elif self.work:
            self._gemv(x, y)

    def _gemv(self, x: Vector, y: Vector) -> cython.void:
        """y += Kx. BLAS reads an array in C order as its transpose."""
        height: cython.int = self.columns if self.by_rows else self.rows
        width: cython.int = self.rows if self.by_rows else self.columns
        m, n = cython.address(height), cython.address(width)
        dgemv(_transposed_if(self.by_rows), m, n, ONE, self.entries, m, x, UNIT_STRIDE, ONE, y, UNIT_STRIDE)

    def row_squares(self, weights: Vector, squares: Vector) -> Void:
        if self.by_rows:
            _squares_by_rows(self.entries, weights, squares, self.rows, self.columns)
        else:
            _squares_by_columns(self.entries, weights, squares, self.rows, self.columns)

    def squared_terms(self, x: Vector, wanted: Marks, squares: Vector) -> Void:
        if not wanted or 8 * _marked(wanted, self.rows) >= self.rows:
            return LinearMap.squared_terms(self, x, wanted, squares)
        stride: Size = 1 if self.by_rows else self.rows
        for i in range(self.rows):
            row, total = self.entries + (i * self.columns if self.by_rows else i), 0.0
            for j in range(self.columns if wanted[i] else 0):
                total += row[j * stride] * row[j * stride] * (x[j] * x[j])
            squares[i] = total


class KroneckerMap(LinearMap):
    """A dense factor F applied to every column of an array X in C order, or to every row if `to_rows`."""

    def __init__(self, factor: DenseMap, copies: Size, to_rows: cython.bint) -> None:
        _check_for_blas(copies)
        self._factor, self._copies, self._to_rows = factor, copies, to_rows
        self._describe(factor.rows * copies, factor.columns * copies, factor.work * copies, True)

    def multiply(self, x: Vector, y: Vector) -> Void:
        self._gemm(self._factor.entries, x, y)

    def row_squares(self, weights: Vector, squares: Vector) -> Void:
        entries = borrow(self._factor.work)
        _square(self._factor.entries, entries, self._factor.work)
        self._gemm(entries, weights, squares)
        give_back(entries)

    def _gemm(self, entries: Vector, x: Vector, y: Vector) -> cython.void:
        """The product with these entries in F's layout. BLAS sees X', so it forms FX' if `to_rows`, and else X'F'."""
        height: cython.int = self._factor.rows
        width: cython.int = self._factor.columns
        copies: cython.int = self._copies
        p, q, c = cython.address(height), cython.address(width), cython.address(copies)
        by_rows = self._factor.by_rows
        stride = q if by_rows else p
        if not self.work:
            clear(y, self.rows)
        elif self._to_rows:
            dgemm(_transposed_if(by_rows), _transposed_if(False), p, c, q, ONE, entries, stride, x, q, ZERO, y, p)
        else:
            dgemm(_transposed_if(False), _transposed_if(not by_rows), c, p, q, ONE, x, c, entries, stride, ZERO, y, c)


class ProductMap(LinearMap):
    """left @ right."""

    def __init__(self, left: LinearMap, right: LinearMap) -> None:
        if left.columns != right.rows:
            raise ValueError(f"A matrix with {left.columns} columns cannot multiply one with {right.rows} rows.")
        self._left, self._right = left, right
        self._describe(left.rows, right.columns, left.work + right.work, False)

    def multiply(self, x: Vector, y: Vector) -> Void:
        between = borrow(self._right.rows)
        try:
            self._right.multiply(x, between)
            self._left.multiply(between, y)
        finally:
            give_back(between)

    def row_squares(self, weights: Vector, squares: Vector) -> Void:
        """An estimate that leaves out the cross terms, which are zero on average for random signs."""
        between = borrow(self._right.rows)
        try:
            self._right.row_squares(weights, between)
            self._left.row_squares(between, squares)
        finally:
            give_back(between)


class PlacedMap(LinearMap):
    """x -> left * inner(right * x[column_index]), which is a block of a larger matrix in the rows `row_index`.

    Its `columns` end with the last that it reads. The `_place` methods add its results to the larger matrix's.
    """

    def __init__(self, inner: LinearMap, rows: Any, columns: Any, left: Any, right: Any) -> None:
        self.inner = inner
        self.row_index = self.hold_indices(rows, inner.rows, INT_MAX)
        self.column_index = self.hold_indices(columns, inner.columns, INT_MAX)
        self._height = _reach(self.row_index, inner.rows)
        self._describe(inner.rows, _reach(self.column_index, inner.columns), inner.work, False)
        self._left = cython.NULL if left is None else self.hold(left, inner.rows)
        self._right = cython.NULL if right is None else self.hold(right, inner.columns)
        self._plain_rows = left is None and _is_run(self.row_index, inner.rows)
        self._plain_columns = right is None and _is_run(self.column_index, inner.columns)

    def multiply(self, x: Vector, y: Vector) -> Void:
        argument = self._argument(x, False)
        try:
            self.inner.multiply(argument, y)
            self._scale(y, False)
        finally:
            self._release(argument)

    def row_squares(self, weights: Vector, squares: Vector) -> Void:
        argument = self._argument(weights, True)
        try:
            self.inner.row_squares(argument, squares)
            self._scale(squares, True)
        finally:
            self._release(argument)

    def squared_terms(self, x: Vector, wanted: Marks, squares: Vector) -> Void:
        argument = self._argument(x, False)
        try:
            self.inner.squared_terms(argument, wanted, squares)
            self._scale(squares, True)
        finally:
            self._release(argument)

    def _argument(self, x: Vector, squared: cython.bint) -> Vector:
        """right * x[column_index], or the same with right^2. It goes to `_release` after use."""
        if self._plain_columns:
            return x + self.column_index[0]
        argument, right = borrow(self.inner.columns), self._right
        for j in range(self.inner.columns):
            factor = 1.0 if not right else right[j] * right[j] if squared else right[j]
            argument[j] = factor * x[self.column_index[j]]
        return argument

    def _release(self, argument: Vector) -> cython.void:
        if not self._plain_columns:
            give_back(argument)

    def _scale(self, image: Vector, squared: cython.bint) -> cython.void:
        left = self._left
        for i in range(self.rows if left else 0):
            image[i] *= left[i] * left[i] if squared else left[i]

    def _spread(self, image: Vector, totals: Vector) -> cython.void:
        for i in range(self.rows):
            totals[self.row_index[i]] += image[i]

    def _place_product(self, x: Vector, y: Vector) -> Void:
        if self._plain_rows and self._plain_columns:
            return self.inner.add_product(x + self.column_index[0], y + self.row_index[0])
        image = borrow(self.rows)
        try:
            self.multiply(x, image)
            self._spread(image, y)
        finally:
            give_back(image)

    def _place_row_squares(self, weights: Vector, squares: Vector) -> Void:
        image = borrow(self.rows)
        try:
            self.row_squares(weights, image)
            self._spread(image, squares)
        finally:
            give_back(image)

    def _place_squared_terms(self, x: Vector, wanted: Marks, squares: Vector) -> Void:
        image = borrow(self.rows + self.rows // cython.sizeof(cython.double) + 1)
        wanted_here = cython.cast(Marks, image + self.rows)
        for i in range(self.rows):
            wanted_here[i] = not wanted or wanted[self.row_index[i]]
        try:
            if _marked(wanted_here, self.rows):
                self.squared_terms(x, wanted_here, image)
                self._spread(image, squares)
        finally:
            give_back(image)


class BlockMap(LinearMap):
    """A sparse matrix plus some `PlacedMap`s. Its sums of squares leave out the cross terms where those overlap."""

    def __init__(self, sparse: LinearMap, blocks: tuple) -> None:
        self.sparse, self.blocks = sparse, blocks
        self._describe(sparse.rows, sparse.columns, sparse.work, False)
        block: PlacedMap
        for block in blocks:
            if block is None or block._height > self.rows or block.columns > self.columns:
                raise ValueError(f"A block lies outside its matrix of shape ({self.rows}, {self.columns}).")
            self.work += block.work

    def multiply(self, x: Vector, y: Vector) -> Void:
        self.sparse.multiply(x, y)
        for k in range(count(self.blocks)):
            cython.cast(PlacedMap, item(self.blocks, k))._place_product(x, y)

    def row_squares(self, weights: Vector, squares: Vector) -> Void:
        self.sparse.row_squares(weights, squares)
        for k in range(count(self.blocks)):
            cython.cast(PlacedMap, item(self.blocks, k))._place_row_squares(weights, squares)

    def squared_terms(self, x: Vector, wanted: Marks, squares: Vector) -> Void:
        self.sparse.squared_terms(x, wanted, squares)
        for k in range(count(self.blocks)):
            cython.cast(PlacedMap, item(self.blocks, k))._place_squared_terms(x, wanted, squares)

    def sparse_row_squares(self, weights: Vector, squares: Vector) -> Void:
        self.sparse.row_squares(weights, squares)

    def add_block_means(self, values: Vector, totals: Vector) -> Void:
        for k in range(count(self.blocks)):
            _add_mean(cython.cast(PlacedMap, item(self.blocks, k)), values, totals)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _add_mean(block: PlacedMap, values: Vector, totals: Vector) -> cython.void:
    total = 0.0
    for j in range(block.inner.columns):
        total += values[block.column_index[j]]
    mean = total / max(block.inner.columns, 1)
    for i in range(block.rows):
        totals[block.row_index[i]] += mean


@cython.cfunc
def _argument_for(matrix: LinearMap, x: Any) -> Any:
    x = as_doubles(x)
    if x.size != matrix.columns:
        raise ValueError(f"A matrix with {matrix.columns} columns cannot multiply a vector of {x.size} entries.")
    return x


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _random_sign(number: uint64_t) -> float:
    """The top bit of this output of the generator SplitMix64, as 1 or -1."""
    bits: uint64_t = (number + 1) * GOLDEN_GAMMA
    bits = (bits ^ (bits >> 30)) * FIRST_MIXER
    bits = (bits ^ (bits >> 27)) * SECOND_MIXER
    return 1.0 - 2.0 * cython.cast(cython.int, bits >> 63)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _square(values: Vector, squares: Vector, size: Size) -> cython.void:
    for i in range(size):
        squares[i] = values[i] * values[i]


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _squares_by_rows(entries: Vector, weights: Vector, squares: Vector, rows: Size, columns: Size) -> Vectorised:
    for i in range(rows):
        row, total = entries + i * columns, 0.0
        for j in range(columns):
            total += row[j] * row[j] * weights[j]
        squares[i] = total


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _squares_by_columns(entries: Vector, weights: Vector, squares: Vector, rows: Size, columns: Size) -> Vectorised:
    for i in range(rows):
        squares[i] = 0.0
    for j in range(columns):
        column, weight = entries + j * rows, weights[j]
        for i in range(rows):
            squares[i] += column[i] * column[i] * weight


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _marked(marks: Marks, size: Size) -> Size:
    found: Size = 0
    for i in range(size):
        found += marks[i] != 0
    return found


@cython.cfunc
@cython.exceptval(check=False)
def _reach(indices: Indices, size: Size) -> Size:
    """The least length of a vector that has these indices."""
    reach: Size = 0
    for k in range(size):
        reach = max(reach, indices[k] + 1)
    return reach


@cython.cfunc
@cython.exceptval(check=False)
def _is_run(indices: Indices, size: Size) -> cython.bint:
    length: Size = 0
    while length < size and indices[length] == indices[0] + length:
        length += 1
    return 0 < length == size


@cython.cfunc
def _check_for_blas(side: Size) -> Void:
    if not 0 <= side < INT_MAX:
        raise ValueError(f"The model is too large: a dense matrix has a side of {side:,}, and BLAS takes {INT_MAX:,}.")


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _transposed_if(transposed: cython.bint) -> cython.p_char:
    return cython.cast(cython.p_char, b"T") if transposed else cython.cast(cython.p_char, b"N")
