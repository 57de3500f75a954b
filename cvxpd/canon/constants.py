"""The values of constant expressions, checked and brought to floating point."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from cvxpy import Expression, Parameter
from cvxpy.atoms.atom import Atom
from cvxpy.error import ParameterError
from cvxpy.expressions.leaf import Leaf

from cvxpd.canon.tree import bottom_up, fixed
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators import Matrix, as_array


class ComplexData(Exception):
    """The model has to be made real before it can be read."""


class NotANumber(ValueError):
    """The data holds NaN, or an infinity where that has no meaning."""


def evaluate(expression: Expression, seen: list[Parameter]) -> Matrix:
    """An array or CSR array of floats, which must not be changed. Parameters that it used are added to `seen`."""
    seen += expression.parameters()
    if isinstance(expression, Leaf):
        return _value(expression, ())
    values: dict[int, Matrix] = {}
    for node in bottom_up(expression, values, fixed):
        # A constant with an argument that is not, such as x ** 0, does not depend on it.
        values[id(node)] = _value(
            node, (values[id(arg)] if id(arg) in values else np.ones(arg.shape) for arg in node.args)
        )
    return values[id(expression)]


def _value(node: Expression, args: Iterable[Matrix]) -> Matrix:
    if 0 in node.shape:
        return np.zeros(node.shape)
    if isinstance(node, Atom):
        return _checked(node.numeric(list(args)), node)
    value = leaf_value(node)
    if value is None:
        raise ParameterError(f"The Parameter {node.name()} has no value. Give it one before solving.")
    # A Parameter shares its array with the user, who may refill it for the next solve.
    return _checked(value.copy() if isinstance(node, Parameter) and np.ndim(value) else value, node)


def leaf_value(leaf: Expression) -> Matrix | None:
    return leaf.value if getattr(leaf, "sparse_idx", None) is None else leaf.value_sparse


def evaluate_dense(expression: Expression, seen: list[Parameter]) -> Array:
    return as_array(evaluate(expression, seen)).reshape(expression.shape)


def suitably_stored(matrix: Matrix) -> Matrix:
    """A matrix of coefficients, dense or sparse according to what it holds, whichever way it came."""
    if not np.isfinite(matrix @ np.ones(matrix.shape[1])).all():
        raise NotANumber(f"Inf in a matrix of shape {matrix.shape}")
    size = matrix.shape[0] * matrix.shape[1]
    if sp.issparse(matrix):
        return matrix.toarray() if matrix.nnz > 0.3 * size else matrix
    if size < 1000:
        return matrix
    sample = matrix[:: 1 + len(matrix) // 16]
    if np.count_nonzero(sample) < 0.1 * sample.size and np.count_nonzero(matrix) < 0.1 * size:
        return sp.csr_array(matrix)
    return matrix if matrix.flags.forc else np.ascontiguousarray(matrix)


def _checked(value: Matrix, expression: Expression) -> Matrix:
    sparse = sp.issparse(value)
    value = value if sparse else np.asarray(value)
    if value.dtype.kind == "c":
        raise ComplexData
    if sparse and value.ndim == 2:
        value = sp.csr_array(value, dtype=float)
        entries = value.data
    else:
        value = entries = as_array(value).astype(float, copy=False)
    if entries.size and np.isnan(entries.min() if entries.ndim else entries):
        raise NotANumber(_describe_nan(value, expression))
    return value


def _describe_nan(value: Matrix, expression: Expression) -> str:
    if isinstance(expression, Parameter):
        what = f"the Parameter {expression.name()}"
    else:
        what = "a constant" if isinstance(expression, Leaf) else f"the value of {type(expression).__name__}(...)"
    if not value.ndim:
        return f"NaN as {what}"
    if sp.issparse(value):
        entries = value.tocoo()
        places = np.column_stack(entries.coords)[np.isnan(entries.data)]
    else:
        places = np.argwhere(np.isnan(value))
    more = f" and {len(places) - 1} more" if len(places) > 1 else ""
    return f"NaN at index {places[0].tolist()}{more} of {what} of shape {value.shape}"
