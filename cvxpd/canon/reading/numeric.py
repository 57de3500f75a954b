"""An atom's value from its arguments' values, in the atom's own shape.

CVXPY's `numeric` alone will not do: it may drop an axis, it reads an index from the user's array as that is now, and
for most atoms it fails or goes wrong on sparse values.
"""

from collections.abc import Callable
from functools import reduce
from math import prod

import numpy as np
import scipy.sparse as sp
from cvxpy import Expression
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.cumsum import cumsum
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.imag import imag
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.real import real
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.elementwise.abs import abs as AbsAtom
from cvxpy.atoms.elementwise.exp import exp
from cvxpy.atoms.elementwise.log import log
from cvxpy.atoms.elementwise.maximum import maximum
from cvxpy.atoms.elementwise.minimum import minimum
from cvxpy.atoms.log_sum_exp import log_sum_exp
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quad_over_lin import quad_over_lin

from cvxpd.canon.reading.classes import POWERS, WRAPS, class_of
from cvxpd.linalg.arrays import Array, Matrix, as_array

DENSE = {np.ndarray}


def numeric(atom: Expression, args: list[Matrix]) -> Matrix:
    """Sparse arguments must be CSR matrices, and a sparse result is one too."""
    kind, value = class_of(atom), None
    if not DENSE.issuperset(map(type, args)):
        if kind in KEEPING_SPARSITY and any(map(sp.issparse, args)) and all(arg.ndim <= 2 for arg in (atom, *args)):
            value = KEEPING_SPARSITY[kind](atom, *args)
        args = args if value is not None else [np.asarray(as_array(arg)) for arg in args]
    if value is None:
        value = DIRECT_VALUES[kind](atom, *args) if kind in DIRECT_VALUES else atom.numeric(args)
    if type(value) in (np.ndarray, np.float64) and value.shape == atom.shape:
        return np.asarray(value)
    if sp.issparse(value) and value.shape == atom.shape and value.ndim == 2:
        return sp.csr_array(value)
    value = np.asarray(as_array(value))
    if value.shape == atom.shape:
        return value
    return value.reshape(atom.shape, order="F") if value.size == atom.size else np.broadcast_to(value, atom.shape)


def _sliced(atom: Expression, array: Matrix) -> Matrix:
    """The value of an index by slices. In CVXPY's slices, a stop of -1 is before the beginning."""
    part = array[tuple([key if key.stop != -1 else slice(key.start, None, key.step) for key in atom.key])]
    return part.reshape(atom.shape) if isinstance(part, np.ndarray) else part


def _selected(atom: Expression, array: Array) -> Array:
    places = atom._select_mat  # Private. The places in Fortran order that the index named when it was used.
    return np.asarray(array[places] if array.ndim == 1 else array.T.flat[places])


def _selected_sparse(atom: Expression, matrix: Matrix) -> Array:
    places = np.unravel_index(np.ravel(atom._select_mat), matrix.shape, order="F")  # Private.
    return as_array(matrix[places]).reshape(atom.shape)


def _log_sum_exp(atom: Expression, array: Array) -> Array:
    """log_sum_exp without SciPy's, which takes a quarter of a millisecond however short the array."""
    top = np.max(array, atom.axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        return (top + np.log(np.exp(array - top).sum(atom.axis, keepdims=True))).reshape(atom.shape)


def _quad_over_lin(atom: Expression, top: Array, bottom: Array) -> Array:
    return np.add.reduce((top * top.conj()).real, atom.axis, keepdims=atom.keepdims) / bottom.item()


def _by_cvxpy(atom: Expression, *args: Matrix) -> Matrix:
    return atom.numeric(list(args))


def _added(atom: Expression, *terms: Matrix) -> Matrix | None:
    return _by_cvxpy(atom, *terms) if all(sp.issparse(term) and term.shape == atom.shape for term in terms) else None


def _divided(atom: Expression, top: Matrix, bottom: Matrix) -> Matrix | None:
    return top.multiply(1 / bottom) if not sp.issparse(bottom) and bottom.all() else None


def _blocks(join: Callable[[list[Matrix]], Matrix]) -> Callable[..., Matrix | None]:
    return lambda atom, *parts: join(list(map(sp.csr_array, parts))) if all(part.ndim == 2 for part in parts) else None


INDEXING: dict[type, Callable[[Expression, Array], Array]] = {index: _sliced, special_index: _selected}
#: Replacements for CVXPY's versions of the commonest atoms, which convert their arguments and results, which costs more
#: than the work.
DIRECT_VALUES: dict[type, Callable[..., Array]] = {
    **INDEXING,
    AbsAtom: lambda atom, array: np.abs(array),
    Promote: lambda atom, array: array.repeat(prod(atom.shape)).reshape(atom.shape),
    Sum: lambda atom, array: np.add.reduce(array, atom.axis, keepdims=atom.keepdims),
    cumsum: lambda atom, array: array.cumsum(atom.axis),
    reshape: lambda atom, array: array.reshape(atom.shape, order=atom.order),
    **dict.fromkeys(POWERS, lambda atom, array: np.power(array, float(atom.p.value))),
    multiply: lambda atom, left, right: left * right,
    DivExpression: lambda atom, top, bottom: np.divide(top, bottom),
    maximum: lambda atom, *arrays: reduce(np.maximum, arrays),
    minimum: lambda atom, *arrays: reduce(np.minimum, arrays),
    quad_over_lin: _quad_over_lin,
    log: lambda atom, array: np.log(array),
    exp: lambda atom, array: np.exp(array),
    log_sum_exp: _log_sum_exp,
}
#: The atoms that can work on a sparse argument. A result of None means that this case needs a dense copy.
KEEPING_SPARSITY: dict[type, Callable[..., Matrix | None]] = {
    **dict.fromkeys((MulExpression, multiply, NegExpression, QuadForm, *WRAPS), _by_cvxpy),
    AddExpression: _added,
    DivExpression: _divided,
    index: _sliced,
    special_index: _selected_sparse,
    Hstack: _blocks(sp.hstack),
    Vstack: _blocks(sp.vstack),
    Sum: lambda atom, matrix: None if isinstance(atom.axis, tuple) else matrix.sum(axis=atom.axis),
    Trace: lambda atom, matrix: matrix.trace(),
    diag_mat: lambda atom, matrix: matrix.diagonal(atom.k),
    transpose: lambda atom, matrix: matrix.T if atom.axes is None else None,
    AbsAtom: lambda atom, matrix: abs(matrix),
    conj: lambda atom, matrix: matrix.conj(),
    real: lambda atom, matrix: matrix.real,
    imag: lambda atom, matrix: matrix.imag,
}
