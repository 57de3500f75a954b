"""One rule for each affine atom."""

from collections.abc import Callable
from functools import partial

import numpy as np
from cvxpy import Expression
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.conv import conv, convolve
from cvxpy.atoms.affine.cumsum import cumsum
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.imag import imag
from cvxpy.atoms.affine.kron import kron
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.real import real
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.upper_tri import upper_tri
from cvxpy.atoms.affine.vstack import Vstack

from cvxpd.canon.operator import OperatorProduct
from cvxpd.canon.reading.affine import Affine, Pick, Shape, add, axes_of, stack, written_out
from cvxpd.canon.reading.classes import WRAPS, class_of
from cvxpd.canon.reading.constants import shaped, suitably_stored
from cvxpd.canon.reading.numeric import INDEXING
from cvxpd.canon.reading.reader import Reader, Rule
from cvxpd.canon.reading.slots import Datum
from cvxpd.canon.reading.tape import Use
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators.base import Convolution

#: A convolution kernel with more non-zero entries is applied by FFT, and a shorter one as a banded matrix.
SHORT_KERNEL = 100


def sum_along(reader: Reader, affine: Affine, axis: int | Shape | None, shape: Shape) -> Affine:
    if axis is None:
        kept = (1,) * len(affine.shape)
    else:
        axes = axes_of(axis, affine.shape)
        kept = tuple(1 if position in axes else length for position, length in enumerate(affine.shape))
    return (affine if kept == affine.shape else reader.tape.total(affine, kept)).reshape(shape)


def times(reader: Reader, matrix: Datum, affine: Affine) -> Affine:
    """A matrix times the flattened expression, as a column."""
    return reader.tape.multiply(matrix.then(suitably_stored), affine.column())


def _moving(move: Callable[[Expression, Array], Array]) -> Rule:
    """The rule for an atom that only moves entries."""
    return lambda reader, atom: reader.read(atom.args[0]).rearranged(lambda array: move(atom, array), atom.shape)


def _joining(dimensions: int, axis: Callable[[Expression], int | None]) -> Rule:
    """The rule for an atom that joins its arguments, once they have so many dimensions. With no axis they are flat."""

    def rule(reader: Reader, atom: Expression) -> Affine:
        parts, along = [reader.read(arg) for arg in atom.args], axis(atom)
        if along is None:
            return stack([part.flat() for part in parts], 1).reshape(atom.shape)
        parts = [part.reshape((1,) * (dimensions - len(part.shape)) + part.shape) for part in parts]
        return stack(parts, along).reshape(atom.shape)

    return rule


def _diagonal_matrix(reader: Reader, atom: Expression) -> Affine:
    """The rule for diag(vector), whose coefficients off the diagonal are zero."""
    vector, diagonal = reader.read(atom.args[0]), partial(np.diag, k=atom.k)
    picks: list[Pick] = [(diagonal(pick[0].ravel()), diagonal(written_out(pick).ravel())) for pick in vector.picks]
    return Affine(atom.shape, picks, vector.has_atoms)


def _factor(reader: Reader, constant: Expression) -> Datum:
    return reader.dense(constant.args[0] if class_of(constant) is Promote else constant)


def _multiply(reader: Reader, atom: Expression) -> Affine:
    constant, other = reader.constant_first(atom)
    return reader.tape.scale(reader.read(other).broadcast(atom.shape), _factor(reader, constant))


def _divide(reader: Reader, atom: Expression) -> Affine:
    top, bottom = atom.args
    return reader.tape.scale(reader.read(top).broadcast(atom.shape), _factor(reader, bottom).then(np.reciprocal))


def _matmul(reader: Reader, atom: Expression) -> Affine:
    left, right = atom.args
    if not (left.shape and right.shape):
        return _multiply(reader, atom)
    constant, other = reader.constant_first(atom)
    on_left, affine = constant is left, reader.read(other)
    if max(len(left.shape), len(right.shape)) > 2:
        return _batched_matmul(reader, atom, on_left)
    matrix = reader.datum(constant).then(as_left_factor, on_left)
    if len(other.shape) == 1:
        return times(reader, matrix, affine).reshape(atom.shape)
    return reader.tape.multiply(matrix.then(suitably_stored), affine, to_rows=not on_left).reshape(atom.shape)


def as_left_factor(matrix: Matrix, on_left: bool) -> Matrix:
    return matrix.reshape(1, -1) if matrix.ndim == 1 else matrix if on_left else matrix.T


def _batched_matmul(reader: Reader, atom: Expression, constant_on_left: bool) -> Affine:
    """Lay both factors out along (..., rows, inner, columns), multiply them, and sum over the inner axis."""
    left, right = (arg.shape for arg in atom.args)
    left = (*left, 1) if len(left) > 1 else (1, *left, 1)
    right = right if len(right) > 1 else (*right, 1)
    right = (*right[:-2], 1, *right[-2:])
    return sum_along(reader, _outer(reader, atom, (left, right) if constant_on_left else (right, left)), -2, atom.shape)


def _kron(reader: Reader, atom: Expression) -> Affine:
    (p, q), (r, s) = (arg.shape for arg in atom.args)
    shapes = (p, 1, q, 1), (1, r, 1, s)
    constant_on_left = reader.curvatures.is_constant(atom.args[0])
    return _outer(reader, atom, shapes if constant_on_left else shapes[::-1]).reshape(atom.shape)


def _outer(reader: Reader, atom: Expression, shapes: tuple[Shape, Shape]) -> Affine:
    """The constant argument times the other, entry by entry, once they have been given these shapes."""
    constant, other = reader.constant_first(atom)
    terms = reader.read(other).reshape(shapes[1]).broadcast(np.broadcast_shapes(*shapes))
    return reader.tape.scale(terms, reader.datum(constant).then(shaped, shapes[0]))


def _convolve(reader: Reader, atom: Expression) -> Affine:
    kernel, signal = reader.constant_first(atom)
    taps, affine = reader.datum(kernel).then(shaped, (-1,)), reader.read(signal)
    operator = taps.then(Convolution, signal.size)
    if not affine.has_atoms and reader.tape.holds(taps.then(lambda values: np.count_nonzero(values) > SHORT_KERNEL)):
        result = reader.tape.product(operator, affine, atom.shape)
    else:
        result = times(reader, operator.then(Convolution.matrix), affine).reshape(atom.shape)
    if taps.slot is not None:
        reader.tape.uses.append(
            Use("convolution", taps.slot, affine.reshape((signal.size,)), result.picks[0][0].ravel())
        )
    return result


def _cumsum(reader: Reader, atom: Expression) -> Affine:
    """The sums become new variables s with the equations s[i] - s[i - 1] = x[i], which keeps the matrix sparse."""
    terms, sums = reader.argument(atom.args[0]).reshape(atom.shape), reader.new_variable(atom.shape)
    axis = atom.axis or 0
    if not atom.shape:
        return terms
    later = np.indices(atom.shape, sparse=True)[axis] > 0
    earlier = sums.rearranged(lambda array: np.roll(array, 1, axis), atom.shape) * later.astype(float)
    reader.equal_to_zero(sums - earlier - terms)
    reader.model.lifted.append(atom)
    return sums


def _trace(reader: Reader, atom: Expression) -> Affine:
    (matrix,) = atom.args
    diagonal = reader.read(matrix).rearranged(lambda array: np.diagonal(array, 0, -2, -1), matrix.shape[:-1])
    return sum_along(reader, diagonal, -1, atom.shape)


def _unchanged(reader: Reader, atom: Expression) -> Affine:
    return reader.read(atom.args[0])


AFFINE_RULES: dict[type, Rule] = {
    AddExpression: lambda reader, atom: add(list(map(reader.read, atom.args)), atom.shape),
    NegExpression: lambda reader, atom: -reader.read(atom.args[0]),
    multiply: _multiply,
    DivExpression: _divide,
    MulExpression: _matmul,
    Sum: lambda reader, atom: sum_along(reader, reader.read(atom.args[0]), atom.axis, atom.shape),
    Trace: _trace,
    kron: _kron,
    conv: _convolve,
    convolve: _convolve,
    cumsum: _cumsum,
    OperatorProduct: lambda reader, atom: reader.tape.product(
        atom.implicit(), reader.argument(atom.args[0]), atom.shape
    ),
    **{kind: _moving(move) for kind, move in INDEXING.items()},
    reshape: _moving(lambda atom, array: array.reshape(atom.shape, order=atom.order)),
    transpose: _moving(lambda atom, array: array.transpose(atom.axes)),
    upper_tri: _moving(lambda atom, array: array[(..., *np.triu_indices(array.shape[-1], 1))].reshape(atom.shape)),
    diag_mat: _moving(lambda atom, array: np.diag(array, atom.k)),
    Promote: lambda reader, atom: reader.read(atom.args[0]).reshape(()).broadcast(atom.shape),
    broadcast_to: lambda reader, atom: reader.read(atom.args[0]).broadcast(atom.shape),
    Hstack: _joining(1, lambda atom: int(atom.ndim > 1)),
    Vstack: _joining(2, lambda atom: 0),
    Concatenate: _joining(1, lambda atom: atom.axis),
    diag_vec: _diagonal_matrix,
    **dict.fromkeys(WRAPS, _unchanged),
    real: _unchanged,
    conj: _unchanged,
    imag: lambda reader, atom: Affine(atom.shape, []),
}
