"""One rule for each affine atom."""

from collections.abc import Callable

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

from cvxpd.canon.reading.affine import Affine, Shape, add, stack
from cvxpd.canon.reading.classes import WRAPS, class_of
from cvxpd.canon.reading.constants import suitably_stored
from cvxpd.canon.reading.numeric import INDEXING
from cvxpd.canon.reading.reader import Reader, Rule
from cvxpd.linalg.arrays import Array, Matrix
from cvxpd.linalg.operators import Convolution

#: A longer kernel is applied by FFT.
SHORT_KERNEL = 100


def sum_along(reader: Reader, affine: Affine, axis: int | Shape | None, shape: Shape) -> Affine:
    axes = range(len(affine.shape)) if axis is None else np.atleast_1d(axis) % max(len(affine.shape), 1)
    kept = tuple(1 if position in axes else length for position, length in enumerate(affine.shape))
    return (affine if kept == affine.shape else reader.tape.total(affine, kept)).reshape(shape)


def times(reader: Reader, matrix: Matrix, affine: Affine) -> Affine:
    """A matrix times the flattened expression, as a column."""
    return reader.tape.multiply(suitably_stored(matrix), affine.flat().T)


def _moving(move: Callable[[Expression, Array], Array]) -> Rule:
    """The rule for an atom that only moves entries."""
    return lambda reader, atom: reader.read(atom.args[0]).rearranged(lambda array: move(atom, array), atom.shape)


def _joining(join: Callable[[Expression, list[Array]], Array]) -> Rule:
    return lambda reader, atom: stack(list(map(reader.read, atom.args)), lambda arrays: join(atom, arrays), atom.shape)


def _factor(reader: Reader, constant: Expression) -> Array:
    return reader.array(constant.args[0] if class_of(constant) is Promote else constant)


def constant_first(atom: Expression) -> tuple[Expression, Expression]:
    left, right = atom.args
    return (left, right) if left.is_constant() else (right, left)


def _multiply(reader: Reader, atom: Expression) -> Affine:
    constant, other = constant_first(atom)
    return reader.read(other).broadcast(atom.shape) * _factor(reader, constant)


def _divide(reader: Reader, atom: Expression) -> Affine:
    return reader.read(atom.args[0]).broadcast(atom.shape) * np.asarray(1 / _factor(reader, atom.args[1]))


def _matmul(reader: Reader, atom: Expression) -> Affine:
    left, right = atom.args
    if not (left.ndim and right.ndim):
        return _multiply(reader, atom)
    constant, other = constant_first(atom)
    on_left, affine = constant is left, reader.read(other)
    if max(left.ndim, right.ndim) > 2:
        return _batched_matmul(reader, atom, on_left)
    matrix = reader.matrix(constant)
    if constant.ndim == 1:
        matrix = matrix.reshape(1, -1)
    elif not on_left:
        matrix = matrix.T
    if other.ndim == 1:
        return times(reader, matrix, affine).reshape(atom.shape)
    return reader.tape.multiply(suitably_stored(matrix), affine, to_rows=not on_left).reshape(atom.shape)


def _batched_matmul(reader: Reader, atom: Expression, constant_on_left: bool) -> Affine:
    """Lay both factors out along (..., rows, inner, columns), multiply them, and sum over the inner axis."""
    left, right = (arg.shape for arg in atom.args)
    left, right = (*left, 1) if len(left) > 1 else (1, *left, 1), right if len(right) > 1 else (*right, 1)
    right = (*right[:-2], 1, *right[-2:])
    constant, other = constant_first(atom)
    constant_shape, other_shape = (left, right) if constant_on_left else (right, left)
    terms = reader.read(other).reshape(other_shape).broadcast(np.broadcast_shapes(left, right))
    return sum_along(reader, terms * reader.array(constant).reshape(constant_shape), -2, atom.shape)


def _kron(reader: Reader, atom: Expression) -> Affine:
    (p, q), (r, s) = (arg.shape for arg in atom.args)
    constant, other = constant_first(atom)
    shapes = (p, 1, q, 1), (1, r, 1, s)
    constant_shape, other_shape = shapes if constant is atom.args[0] else shapes[::-1]
    terms = reader.read(other).reshape(other_shape).broadcast((p, r, q, s))
    return (terms * reader.array(constant).reshape(constant_shape)).reshape(atom.shape)


def _convolve(reader: Reader, atom: Expression) -> Affine:
    kernel, signal = constant_first(atom)
    taps, affine = reader.array(kernel).ravel(), reader.read(signal)
    operator = Convolution(taps, signal.size)
    if np.count_nonzero(taps) > SHORT_KERNEL and not affine.curved:
        return reader.tape.product(operator, affine, atom.shape)
    return times(reader, operator.matrix(), affine).reshape(atom.shape)


def _cumsum(reader: Reader, atom: Expression) -> Affine:
    """The sums are new variables whose differences are the argument, which keeps the matrix sparse."""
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
    **{kind: _moving(move) for kind, move in INDEXING.items()},
    reshape: _moving(lambda atom, array: np.reshape(array, atom.shape, order=atom.order)),
    transpose: _moving(lambda atom, array: np.transpose(array, atom.axes)),
    upper_tri: _moving(lambda atom, array: array[(..., *np.triu_indices(array.shape[-1], 1))].reshape(atom.shape)),
    diag_mat: _moving(lambda atom, array: np.diag(array, atom.k)),
    Promote: lambda reader, atom: reader.read(atom.args[0]).reshape(()).broadcast(atom.shape),
    broadcast_to: lambda reader, atom: reader.read(atom.args[0]).broadcast(atom.shape),
    Hstack: _joining(lambda atom, arrays: np.hstack(arrays)),
    Vstack: _joining(lambda atom, arrays: np.vstack(arrays)),
    Concatenate: _joining(lambda atom, arrays: np.concatenate(arrays, axis=atom.axis)),
    diag_vec: _joining(lambda atom, arrays: np.diag(np.ravel(arrays[0]), atom.k)),
    **dict.fromkeys(WRAPS, _unchanged),
    real: _unchanged,
    conj: _unchanged,
    imag: lambda reader, atom: Affine(atom.shape, []),
}
