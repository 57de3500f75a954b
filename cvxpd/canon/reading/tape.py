"""The record of a walk over a model: numbered columns, what each stands for, and rows that combine them linearly.

A column is a variable, a known number, or an intermediate value. A sum or a small matrix product gets columns with a
sparse definition in terms of earlier ones, which are substituted later, all at once. A large product gets columns too,
and is never multiplied out. So does each non-linear atom: however a model spells a weighted sum of atoms, it ends as a
row of weights on their columns. The rows are the objective, the constraints and the arguments of atoms and products.

A Parameter lands in one of four places, each through a slot: as the value of known columns, as a factor of some entries
of the definitions, as the operator of a product, or as the matrix of a quadratic form.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np
from cvxpy import Expression

from cvxpd.canon.copies import updated
from cvxpd.canon.reading.affine import Affine, Shape, spread
from cvxpd.canon.reading.pieces import joined_pieces, numbered
from cvxpd.canon.reading.slots import Datum, Slot
from cvxpd.functions.base import Function
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators.base import Kronecker, Operator, as_operator
from cvxpd.linalg.validation import check_count

#: A product with fewer entries than this is multiplied out, since a block of K has a fixed cost for each use.
SMALL_PRODUCT = 4096
#: An expression with more picks than this gets defined columns, which keeps the time linear in the depth of nesting.
WIDE = 8
#: The value of the first known column.
UNIT = np.ones(1)


class Kind:
    """Of a column. These are plain numbers, since NumPy is slow to take the members of an enumeration."""

    VARIABLE = 0
    PRODUCT = 1
    ATOM = 2
    #: The constant one, or an entry of an expression in Parameters.
    KNOWN = 3
    #: A linear combination of earlier columns, without atoms among them or with some.
    DEFINED = 4
    DEFINED_BY_ATOMS = 5
    COUNT = 6


#: The kinds of column in the three parts of the final table: linear, atoms and known.
PARTS = (Kind.VARIABLE, Kind.PRODUCT), (Kind.ATOM,), (Kind.KNOWN,)


class LargeProduct:
    """The columns stand for operator @ rows."""

    def __init__(self, operator: Operator, rows: Array, columns: Array, slot: Slot | None) -> None:
        self.operator, self.rows, self.columns, self.slot = operator, rows, columns, slot


class Application(NamedTuple):
    """columns[g] stands for function(rows[:, g])."""

    function: Function
    rows: Array
    columns: Array
    source: Expression


class Quadratic:
    """`column` stands for r'Mr, where r are the rows. M is not `proved` semidefinite if it was too large for that."""

    def __init__(
        self, matrix: Matrix, rows: Array, column: int, source: Expression, slot: Slot | None, proved: bool
    ) -> None:
        self.matrix, self.rows, self.column = matrix, rows, column
        self.source, self.slot, self.proved = source, slot, proved


class Use(NamedTuple):
    """The columns are a function of the slot's value and the argument, and linear in each. Derivatives start here.

    A use stands for the slot's whole array, whichever of its zeros the tape has left out.
    """

    #: One of "scale", "left" (M @ argument), "right" (argument @ M'), "convolution" and "quadratic".
    kind: str
    slot: Slot
    argument: Affine
    columns: Array
    #: A quadratic form adds this multiple of argument' M argument to its one column.
    sign: float = 1.0


class Triplets(NamedTuple):
    """The entries of a sparse matrix. Those in one place add up."""

    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: Matrix) -> "Triplets":
        """The stored entries of a sparse matrix, or the non-zero ones of an array."""
        if isinstance(matrix, np.ndarray):
            places = (matrix != 0).ravel().nonzero()[0]
            rows = places // matrix.shape[1]
            return cls(rows, places - rows * matrix.shape[1], matrix.ravel()[places])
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
    """The entries of a sparse matrix, collected in pieces. Those with one value for all come first."""

    def __init__(self) -> None:
        self._uniform: list[tuple[Array, Array, float]] = []
        self._varied: list[tuple[Array, Array, Array]] = []
        self._joined: Triplets | None = None

    def add(self, rows: Array, affine: Affine) -> None:
        picks = affine.picks
        if len(picks) > 1 and rows.size > SMALL_PRODUCT:  # The rows of a difference or a filter then need no sorting.
            picks = sorted(picks, key=lambda pick: pick[0].item(0))
        for columns, values in picks:
            if isinstance(values, float):
                self._uniform.append((rows, columns, values))
            else:
                self._varied.append((rows, columns, values))

    def triplets(self) -> Triplets:
        """All the entries, zeros included, in arrays that must not be changed. No more can be added after this."""
        if self._joined is None:
            self._joined = Triplets(*joined_pieces(self._uniform + self._varied))
            del self._uniform, self._varied
        return self._joined


class Tape:
    def __init__(self) -> None:
        self.width, self.height = 0, 0
        self.rows, self._definitions = Entries(), Entries()
        self.products: list[LargeProduct] = []
        self.applications: list[Application] = []
        self.quadratics: list[Quadratic] = []
        #: What each slot holds. One that has no place on the tape is a condition on which the reading relied.
        self.values: dict[Slot, Any] = {}
        #: The slots whose entries, end to end, are the known columns after the first.
        self.offsets: list[Slot] = []
        #: The slots whose entries, end to end, are the factors, with the index of each one's first.
        self.factors: dict[Slot, int] = {}
        #: The entries of the definitions that are to be multiplied by a factor, and in the same order its index.
        self._scaled, self._places = Entries(), Entries()
        self.factor_count = 0
        self.uses: list[Use] = []
        self._kinds: list[int] = []
        self._counts: list[int] = []
        self.columns((), Kind.KNOWN)

    def refilled(self, values: dict[Slot, Any]) -> "Tape":
        """The finished tape with these new values in their slots."""
        tape = updated(self, values=self.values | values)
        if self.products:
            tape.products = [
                updated(product, operator=values[product.slot]) if product.slot in values else product
                for product in self.products
            ]
        if self.quadratics:
            tape.quadratics = [
                updated(quadratic, matrix=values[quadratic.slot]) if quadratic.slot in values else quadratic
                for quadratic in self.quadratics
            ]
        return tape

    def kinds(self) -> Array:
        return np.array(self._kinds, np.int8).repeat(self._counts)

    def known_values(self) -> Array:
        return np.concatenate([UNIT, *map(self.values.get, self.offsets)], axis=None)

    def definitions(self) -> Triplets:
        """Row i defines column i."""
        if not self.factors:
            return self._definitions.triplets()
        fixed, scaled, places = self.definitions_by_factor()
        factors = np.concatenate([self.values[slot] for slot in self.factors], axis=None).take(places)
        values = np.where(factors, scaled.values * factors, 0.0)  # A matrix's zeros may meet infinite bounds.
        return Triplets.joined([fixed, Triplets(scaled.rows, scaled.columns, values)])

    def definitions_by_factor(self) -> tuple[Triplets, Triplets, Array]:
        """The definitions' entries that have no factor, those that are to be multiplied by one, and its index."""
        return self._definitions.triplets(), self._scaled.triplets(), self._places.triplets().columns

    def columns(self, shape: Shape, kind: int) -> Array:
        count = prod(shape)
        check_count(self.width + count, "variables and intermediate values")
        self._kinds.append(kind)
        self._counts.append(count)
        self.width += count
        return numbered(self.width - count, shape)

    def record(self, affine: Affine) -> Array:
        """Give each entry a row of the final table, and return the rows' numbers."""
        count = prod(affine.shape)
        check_count(self.height + count, "rows")
        self.height += count
        rows = numbered(self.height - count, affine.shape)
        self.rows.add(rows, affine)
        return rows

    def holds(self, condition: Datum) -> bool:
        """The condition's outcome. If Parameters later change that, the tree is read again."""
        return bool(self._kept(condition.then(bool)).value)

    def known(self, array: Datum) -> Affine:
        """A constant array in the tape's columns. It gets columns of its own if it depends on Parameters."""
        if array.slot is None:
            return Affine.constant(array.value)
        self.offsets.append(array.slot)
        return Affine.of(self.columns(self._kept(array).value.shape, Kind.KNOWN))

    def narrow(self, affine: Affine) -> Affine:
        """The same expression with few picks."""
        return affine if len(affine.picks) <= WIDE else self.total(affine, affine.shape)

    def total(self, affine: Affine, shape: Shape) -> Affine:
        """The sum along those axes where `shape`, which has as many, is one."""
        columns = self._defined(shape, affine)
        self._definitions.add(columns if shape == affine.shape else spread(columns, affine.shape), affine)
        return Affine.of(columns, affine.has_atoms)

    def scale(self, affine: Affine, factor: Datum) -> Affine:
        """Entry by entry, with an array that broadcasts to the expression's shape."""
        if factor.slot is None:
            return affine * factor.value
        columns = self._defined(affine.shape, affine)
        self._define(columns, affine, factor)
        self.uses.append(Use("scale", factor.slot, affine, columns))
        return Affine.of(columns, affine.has_atoms)

    def multiply(self, matrix: Datum, affine: Affine, to_rows: bool = False) -> Affine:
        """matrix @ affine, or affine @ matrix' if `to_rows`, for two-dimensional arguments."""
        result = self._multiplied(matrix, affine, to_rows)
        if matrix.slot is not None:
            self.uses.append(Use("right" if to_rows else "left", matrix.slot, affine, result.picks[0][0]))
        return result

    def _multiplied(self, matrix: Datum, affine: Affine, to_rows: bool) -> Affine:
        height, width = self._kept(matrix).value.shape
        copies = affine.shape[0 if to_rows else 1]
        sparse = not isinstance(matrix.value, np.ndarray)
        entries = matrix.value.nnz if sparse else height * width
        thin = min(height, width) == 1 or entries <= height
        if affine.has_atoms or thin or entries * copies < SMALL_PRODUCT or (sparse and copies == 1):
            write = self._written_out
        elif not sparse and copies > 1 and _is_mostly_zero(affine):
            write = self._by_entries
        else:
            operator = matrix.then(as_operator) if copies == 1 else matrix.then(Kronecker, copies, to_rows)
            return self.product(operator, affine, (copies, height) if to_rows else (height, copies))
        return write(matrix, affine.T).T if to_rows else write(matrix, affine)

    def product(self, operator: Operator | Datum, affine: Affine, shape: Shape) -> Affine:
        kept = self._kept(operator) if isinstance(operator, Datum) else Datum(operator)
        columns = self.columns(shape, Kind.PRODUCT)
        self.products.append(LargeProduct(kept.value, self.record(affine).ravel(), columns.ravel(), kept.slot))
        return Affine.of(columns)

    def apply(self, function: Function, argument: Affine, shape: Shape, source: Expression) -> Affine:
        """The function of each column of the argument, in this shape."""
        columns = self.columns(shape, Kind.ATOM)
        rows = self.record(argument).reshape(-1, columns.size)
        self.applications.append(Application(function, rows, columns.ravel(), source))
        return Affine.of(columns, has_atoms=True)

    def quadratic(self, matrix: Datum, argument: Affine, source: Expression, proved: bool) -> Affine:
        column, rows = self.columns((), Kind.ATOM), self.record(argument).ravel()
        self.quadratics.append(Quadratic(self._kept(matrix).value, rows, int(column), source, matrix.slot, proved))
        return Affine.of(column, has_atoms=True)

    def _kept(self, datum: Datum) -> Datum:
        """The datum, with its slot entered in `values`."""
        return datum if datum.slot is None else Datum(self.values.setdefault(datum.slot, datum.value), datum.slot)

    def _defined(self, shape: Shape, by: Affine) -> Array:
        return self.columns(shape, Kind.DEFINED_BY_ATOMS if by.has_atoms else Kind.DEFINED)

    def _define(self, columns: Array, terms: Affine, factor: Datum) -> None:
        """Add each term, times its factor, to the definition of its column."""
        if factor.slot is None:
            return self._definitions.add(columns, terms * factor.value)
        factors = self._kept(factor).value
        if factor.slot not in self.factors:
            check_count(self.factor_count + factors.size, "coefficients that depend on Parameters")
            self.factors[factor.slot] = self.factor_count
            self.factor_count += factors.size
        places = spread(numbered(self.factors[factor.slot], factors.shape), terms.shape)
        self._scaled.add(columns, terms)
        self._places.add(columns, Affine(terms.shape, [(places, values) for _, values in terms.picks]))

    def _written_out(self, matrix: Datum, affine: Affine) -> Affine:
        """matrix @ affine as defined columns, with one entry for each term of the product."""
        (height, width), copies = matrix.value.shape, affine.shape[1]
        columns = self._defined((height, copies), affine)
        if isinstance(matrix.value, np.ndarray) and (matrix.slot or np.count_nonzero(matrix.value) == height * width):
            shape = (height, width, copies)
            terms = affine.rearranged(lambda array: array[None].repeat(height, axis=0), shape)
            self._define(
                columns[:, None].repeat(width, axis=1), terms, matrix.then(np.ndarray.reshape, (*shape[:2], 1))
            )
        else:
            i, j, values = Triplets.of(matrix.value)
            terms = affine.rearranged(lambda array: array.take(j, axis=0), (j.size, copies))
            self._define(
                columns.take(i, axis=0), terms, matrix.then(_stored_entries) if matrix.slot else Datum(values[:, None])
            )
        return Affine.of(columns, affine.has_atoms)

    def _by_entries(self, matrix: Datum, affine: Affine) -> Affine:
        """A dense matrix times an expression such as diag(x), each of whose entries scales one column of it."""
        picked, values = affine.picks[0][0], np.asarray(affine.picks[0][1])
        height = len(matrix.value)
        columns = self._defined((height, affine.shape[1]), affine)
        k, c = np.nonzero(values)
        terms = Affine((k.size,), [(picked[k, c], values[k, c])]).broadcast((height, k.size))
        self._define(columns[:, c], terms, matrix.then(lambda array: array[:, k]))
        return Affine.of(columns)


def joined_rows(pieces: list[Array]) -> Array:
    if len(pieces) > 1:
        return np.concatenate(pieces, axis=None)
    return pieces[0].ravel() if pieces else np.zeros(0, np.int32)


def _is_mostly_zero(affine: Affine) -> bool:
    values = affine.picks[0][1] if len(affine.picks) == 1 else 1.0
    return not isinstance(values, float) and int(np.count_nonzero(values)) <= min(affine.shape)


def _stored_entries(matrix: Matrix) -> Array:
    return matrix.data[:, None]
