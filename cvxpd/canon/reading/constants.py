"""The values of constant expressions, checked and brought to floating point."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import scipy.sparse as sp
from cvxpy import Constant, Expression, Parameter, SolverError, Variable
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.error import ParameterError
from cvxpy.expressions.leaf import Leaf

from cvxpd.canon.comparison import all_finite
from cvxpd.canon.reading.classes import altered
from cvxpd.canon.reading.numeric import numeric
from cvxpd.canon.reading.semidefinite import Proofs
from cvxpd.canon.reading.tree import bottom_up, fixed, is_atom
from cvxpd.linalg.arrays import Array, Matrix, as_array
from cvxpd.linalg.operators.base import same
from cvxpd.linalg.validation import canonical_csr, check_structure

Bounds = tuple[Expression | Array, ...]
#: On fewer entries than this, a call to NumPy costs more than its work.
SHORT = 1000
REAL = np.dtype(float)


class ComplexData(Exception):
    """The model has to be made real before it can be read."""


class NotANumber(ValueError):
    """The data holds NaN, or an infinity where that has no meaning."""


class Snapshot:
    """Copies of what the user may change between solves: Parameters' values and variables' bounds.

    Each is taken when it is first asked for, which is while the problem is read.
    """

    def __init__(self, proofs: Proofs | None = None) -> None:
        self._values: dict[int, tuple[Parameter, Matrix]] = {}
        self._bounds: dict[int, tuple[Variable, Bounds]] = {}
        #: The short values of expressions in Parameters, each with its Parameters' ids and its expression.
        self._evaluated: dict[int, tuple[Array, set[int], Expression]] = {}
        self.proofs = proofs or Proofs()

    def renewed(self) -> tuple["Snapshot", set[int]]:
        """The snapshot of the same things as they are now, and the ids of the leaves that have changed."""
        new, changed = Snapshot(self.proofs), set()
        for key, (parameter, value) in self._values.items():
            if same(value, new.value(parameter)):
                new._values[key] = parameter, value
            else:
                changed.add(key)
        for key, (variable, bounds) in self._bounds.items():
            if not same(_comparable(bounds), _comparable(new.bounds(variable))):
                changed.add(key)
        new._evaluated = {key: found for key, found in self._evaluated.items() if changed.isdisjoint(found[1])}
        return new, changed

    def with_values(self, values: Mapping[Parameter, Matrix]) -> "Snapshot":
        """The same, but for these Parameters' values, which must not be changed."""
        new = Snapshot(self.proofs)
        new._values = self._values | {id(parameter): (parameter, value) for parameter, value in values.items()}
        return new

    def forget_expressions(self) -> None:
        """For a new reading, since an earlier one may have made up expressions of its own."""
        self._evaluated = {}

    def value(self, parameter: Parameter) -> Matrix:
        """A copy of the Parameter's value.

        It is complex if the Parameter is declared so, whatever it holds, so that the model's structure stays the same.
        """
        if found := self._values.get(id(parameter)):
            return found[1]
        value = leaf_value(parameter)
        if value is None:
            raise ParameterError(f"The Parameter {parameter.name()} has no value. Give it one before solving.")
        value = _floating(value)
        copy = value.astype(complex) if parameter.is_complex() else value.real.copy()
        self._values[id(parameter)] = parameter, copy
        return copy

    def bounds(self, variable: Variable) -> Bounds:
        if id(variable) not in self._bounds:
            copies = tuple(_copy_of_bound(bound, variable) for bound in variable.bounds or ())
            self._bounds[id(variable)] = variable, copies
        return self._bounds[id(variable)][1]

    def evaluate(self, expression: Expression, seen: set[int]) -> Matrix:
        """An array or a canonical CSR array of floats, not to be changed. Its Parameters' ids are added to `seen`."""
        if found := self._evaluated.get(id(expression)):
            seen |= found[1]
            return found[0]
        parameters: set[int] = set()
        if not expression.args:
            value = _checked(self._leaf(expression, parameters), expression)
        else:
            value = self.node_values(expression, parameters)[id(expression)]
        if value.dtype.kind == "c":
            if expression.is_complex():
                raise ComplexData
            value = value.real
        if parameters and value.size < SHORT:
            self._evaluated[id(expression)] = value, parameters, expression
        seen |= parameters
        return value

    def node_values(self, expression: Expression, seen: set[int]) -> dict[int, Matrix]:
        """The value of each node of a constant expression, by id. It may be complex."""
        values: dict[int, Matrix] = {}
        for node in bottom_up(expression, values, fixed):
            values[id(node)] = _checked(self._node(node, values, seen), node)
        return values

    def resolved(self, atom: Atom, seen: set[int]) -> Atom:
        """The atom with values for the Parameters that it holds beside its arguments, such as a Huber threshold."""
        if type(atom).parameters is Atom.parameters:
            return atom
        held = {name: attribute for name, attribute in vars(atom).items() if _is_parametric(attribute)}
        if not held:
            return atom
        values = {
            name: Constant(self.evaluate(attribute, seen))
            for name, attribute in held.items()
            if attribute.is_constant()
        }
        return altered(atom, **values) if values else atom

    def _node(self, node: Expression, values: dict[int, Matrix], seen: set[int]) -> Matrix:
        if 0 in node.shape:
            return np.zeros(node.shape)
        if not is_atom(node):
            return self._leaf(node, seen)
        if SuppFuncAtom in type(node).__mro__:
            raise SolverError("A suppfunc of a constant takes another solve to evaluate. Use its value in the model.")
        # A constant with an argument that is not, such as x ** 0, does not depend on it.
        args = [values[id(arg)] if id(arg) in values else np.ones(arg.shape) for arg in node.args]
        return numeric(self.resolved(node, seen), args)

    def _leaf(self, leaf: Expression, seen: set[int]) -> Matrix:
        if type(leaf) is Constant:
            return _validated(leaf.value, leaf)
        if type(leaf) is Parameter:
            seen.add(id(leaf))
            return self.value(leaf)
        if 0 in leaf.shape:
            return np.zeros(leaf.shape)
        for parameter in leaf.parameters():
            seen.add(id(parameter))
            self.value(parameter)
        return self.value(leaf) if isinstance(leaf, Parameter) else _validated(leaf.value, leaf)


def leaf_value(leaf: Expression) -> Matrix | None:
    """The value that a Parameter or a variable holds now. Raises ValueError if it is malformed."""
    value = leaf.value if getattr(leaf, "sparse_idx", None) is None else leaf.value_sparse
    return None if value is None else _validated(value, leaf)


def shaped(value: Matrix, shape: tuple[int, ...]) -> Array:
    return (value if type(value) is np.ndarray else as_array(value)).reshape(shape)


def suitably_stored(matrix: Matrix) -> Matrix:
    """A matrix of coefficients as an array or a CSR array, whichever is quicker for its density. Raises on Inf."""
    size, sparse = matrix.shape[0] * matrix.shape[1], not isinstance(matrix, np.ndarray)
    small = size < SHORT and not sparse
    if not all_finite(matrix if small else matrix @ np.ones(matrix.shape[1])):
        raise NotANumber(f"Inf in a matrix of shape {matrix.shape}")
    if sparse:
        return matrix.toarray() if matrix.nnz > 0.3 * size else matrix.tocsr()
    if small:
        return matrix
    sample = matrix[:: 1 + len(matrix) // 16]
    if np.count_nonzero(sample) < 0.1 * sample.size and np.count_nonzero(matrix) < 0.1 * size:
        return sp.csr_array(matrix)
    return matrix if matrix.flags.forc else np.ascontiguousarray(matrix)


def _validated(value: Matrix, leaf: Expression) -> Matrix:
    """CVXPY checks the shape only on assignment, and a sparse matrix's indices never. The user may change both."""
    if type(value) is np.ndarray:
        if value.shape == leaf.shape:
            return value
    elif isinstance(value, float) and not leaf.shape:
        return value
    elif sp.issparse(value):
        check_structure(value, f"The value of {_describe(leaf)}, a matrix")
    if (shape := np.shape(value)) != leaf.shape and not np.prod(shape) == leaf.size == 1:
        raise ValueError(f"The value of {_describe(leaf)} has shape {shape}, but must have shape {leaf.shape}.")
    return value


def _copy_of_bound(bound: Expression | Matrix, variable: Variable) -> Expression | Array:
    if isinstance(bound, Expression):
        return bound
    if sp.issparse(bound):
        check_structure(bound, f"A bound of {_describe(variable)}, a matrix")
    return np.array(as_array(bound), float)


def _is_parametric(attribute: object) -> bool:
    return Expression in type(attribute).__mro__ and bool(cast(Expression, attribute).parameters())


def _comparable(bounds: Bounds) -> tuple[int | Array, ...]:
    return tuple(id(bound) if isinstance(bound, Expression) else bound for bound in bounds)


def _floating(value: Matrix) -> Matrix:
    """In double precision, as an array or a canonical CSR array. The argument is never changed, but may be shared."""
    if type(value) is np.ndarray and value.dtype == REAL:
        return value
    if isinstance(value, float):
        return np.array(value)
    value = value if sp.issparse(value) else np.asarray(value)
    dtype = complex if value.dtype.kind == "c" else float
    if sp.issparse(value) and value.ndim == 2:
        return canonical_csr(value).astype(dtype, copy=False)
    return as_array(value).astype(dtype, copy=False)


def _checked(value: Matrix, expression: Expression) -> Matrix:
    value = _floating(value)
    if type(value) is np.ndarray and value.size < SHORT and value.dtype == REAL and all_finite(value):
        return value
    entries = value if type(value) is np.ndarray else value.data
    if entries.size and _has_nan(entries):
        raise NotANumber(_describe_nan(value, expression))
    return value


def _has_nan(entries: Array) -> bool:
    """A test that needs no temporary array: a NaN counts as the least entry, and alone makes a sum of squares NaN."""
    if entries.dtype == float and entries.flags.forc:
        with np.errstate(all="ignore"):
            return bool(np.isnan(entries.ravel("K") @ entries.ravel("K")))
    return bool(np.isnan(entries.min()))


def _describe(expression: Expression) -> str:
    if isinstance(expression, Parameter):
        return f"the Parameter {expression.name()}"
    if isinstance(expression, Variable):
        return f"the variable {expression.name()}"
    return "a constant" if isinstance(expression, Leaf) else f"the value of {type(expression).__name__}(...)"


def _describe_nan(value: Matrix, expression: Expression) -> str:
    what = _describe(expression)
    if not value.ndim:
        return f"NaN as {what}"
    if sp.issparse(value):
        entries = value.tocoo()
        places = np.column_stack(entries.coords)[np.isnan(entries.data)]
    else:
        places = np.argwhere(np.isnan(value))
    more = f" and {len(places) - 1} more" if len(places) > 1 else ""
    return f"NaN at index {places[0].tolist()}{more} of {what} of shape {value.shape}"
