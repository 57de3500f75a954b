"""Changes and gradients of the user's variables and Parameters, with the structure that their attributes give them."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.solution import Solution

from cvxpd.backend.preparation import Prepared
from cvxpd.canon.differentiating.gradients import Gradient, Outer, written_out
from cvxpd.canon.shaping.table import Table
from cvxpd.linalg.arrays import Array, Matrix, as_array
from cvxpd.linalg.validation import check_structure

#: The gradient of a sparse or diagonal Parameter with more entries than this, zeros included, is a sparse matrix.
LARGEST_ARRAY = 10_000_000


class VariableMap:
    """Where the user's variables are in x, or for a geometric program their logarithms.

    Each real or imaginary part of an entry is zero, or plus or minus a column of the tape. Which one it is shows in the
    values that the variables would get from x = (1, 2, 3, ...).
    """

    def __init__(self, prepared: Prepared) -> None:
        compiled, self.gp = prepared.compiled, prepared.gp
        numbers, self._width = np.arange(1.0, compiled.table.n + 1), compiled.model.tape.width
        solution = Solution(cp.OPTIMAL, 0.0, compiled.values(np.log(numbers) if self.gp else numbers), {}, {})
        values, columns = prepared.restore(solution).primal_vars, np.append(0, compiled.table.variable_columns)
        #: For each variable by id, and each of its parts: the columns, and their factors.
        self._parts: dict[int, list[tuple[Array, Array]]] = {}
        for variable in prepared.problem.variables():
            value = np.asarray(as_array(values[variable.id])).reshape(variable.shape)
            parts = ((value.real, 1.0), (value.imag, 1j)) if variable.is_complex() else ((value.real, 1.0),)
            self._parts[variable.id] = [
                (columns.take(np.rint(np.abs(part)).astype(np.intp)), unit * np.sign(part)) for part, unit in parts
            ]

    def read(self, variable: cp.Variable, table: Table, x: Array) -> Array:
        """Its entries in x, with a first axis for the items of the table's stack."""
        parts = [factors * x.take(self._places(table, columns)) for columns, factors in self._parts[variable.id]]
        return sum(parts[1:], parts[0])

    def transposed(self, gradients: Mapping[cp.Variable, Array], table: Table) -> Array:
        """The transpose of `read`."""
        total = np.zeros(table.n)
        for variable, gradient in gradients.items():
            for columns, factors in self._parts[variable.id]:
                np.add.at(total, self._places(table, columns).ravel(), (np.conj(factors) * gradient).real.ravel())
        return total

    def _places(self, table: Table, columns: Array) -> Array:
        items = table.model.tape.width // self._width
        return table.position.take(np.add.outer(np.arange(items), columns * items))


def checked(value: Any, leaf: Leaf, attribute: str) -> Matrix:
    """The user's `delta` or `gradient` in the leaf's shape. A number stands for an array of it."""
    what = f"The {attribute} of {leaf.name()}"
    if sp.issparse(value):
        check_structure(value, what)
    elif (value := np.asarray(value)).dtype.kind not in "biufc":
        raise ValueError(f"{what} must be an array of numbers.")
    if value.shape != leaf.shape and not (value.shape == () or np.prod(value.shape) == leaf.size == 1):
        raise ValueError(f"{what} has shape {value.shape}, but must have shape {leaf.shape}.")
    value = value.astype(complex if value.dtype.kind == "c" else float)
    if not np.isfinite(sp.coo_array(value).data if sp.issparse(value) else value).all():
        raise ValueError(f"{what} contains NaN or Inf.")
    if sp.issparse(value) and value.shape == leaf.shape and _pattern(leaf) is not None and leaf.ndim == 2:
        return sp.csr_array(value)
    value = as_array(value)
    return np.broadcast_to(value.reshape(()), leaf.shape) if value.size == 1 else value


def admissible(parameter: cp.Parameter, change: Gradient | Matrix) -> Matrix:
    """The orthogonal projection onto the changes that keep a Parameter real, symmetric or sparse, if it is declared so.

    It is sparse if the Parameter is a sparse or diagonal matrix.
    """
    if (pattern := _pattern(parameter)) is not None:
        entries = change.at(*pattern) if isinstance(change, Outer) else np.ravel(as_array(change[pattern]))
        matrix = sp.coo_array((_in_field(parameter, entries), pattern), parameter.shape)
        return matrix.tocsr() if parameter.ndim == 2 else matrix.toarray()
    return admissible_array(parameter, written_out(change))


def admissible_array(parameter: cp.Parameter, changes: Array) -> Array:
    """`admissible` as an array, which may have a first axis for a batch."""
    changes = _in_field(parameter, changes)
    if (pattern := _pattern(parameter)) is not None:
        kept = np.zeros(parameter.shape, bool)
        kept[pattern] = True
        return np.where(kept, changes, 0)
    if any(parameter.attributes[name] for name in ("symmetric", "hermitian", "PSD", "NSD")):
        return (changes + changes.mT.conj()) / 2
    return changes


def as_gradient(parameter: cp.Parameter, gradient: Gradient) -> Matrix:
    """An array of the user's own, as CVXPY gives, unless it would be huge beside the Parameter's data."""
    found = admissible(parameter, gradient)
    if sp.issparse(found):
        return found.tocoo() if parameter.size > LARGEST_ARRAY else found.toarray()
    return found if isinstance(gradient, Outer) else np.array(found)


def random_change(parameter: cp.Parameter, value: Matrix, rng: np.random.Generator) -> Matrix:
    """An admissible change that is about as large as the value."""
    pattern, entries = _pattern(parameter), value.data if sp.issparse(value) else value
    size = np.abs(entries).max(initial=0.0)
    shape = parameter.shape if pattern is None else pattern[0].shape
    noise = np.asarray(rng.random(shape) - (0.5 if shape else -0.5))
    noise = noise + 1j * (rng.random(shape) - 0.5) if parameter.is_complex() else noise
    noise *= size if 0 < size < np.inf else 1.0
    if pattern is None:
        return admissible(parameter, noise)
    matrix = sp.coo_array((_in_field(parameter, noise), pattern), parameter.shape)
    return matrix.tocsr() if parameter.ndim == 2 else matrix.toarray()


def _pattern(leaf: Leaf) -> tuple[Array, ...] | None:
    if leaf.attributes["diag"]:
        return np.diag_indices(leaf.shape[0])
    return None if leaf.sparse_idx is None else tuple(map(np.asarray, leaf.sparse_idx))


def _in_field(parameter: cp.Parameter, values: Array) -> Array:
    if parameter.is_imag():
        return np.asarray(1j * values.imag)
    return np.asarray(values, complex) if parameter.is_complex() else np.asarray(values.real)
