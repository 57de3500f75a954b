"""CVXPY's reduction of a geometric program to a convex one in the logarithms of its variables, vectorised.

CVXPY writes one `log_sum_exp` for each entry of a sum, and rewrites a shared expression wherever it is used. Here a
whole sum is one atom, each node is rewritten once, and Parameters stay in place as log(parameter).
"""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import Expression
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.norm1 import norm1
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quad_over_lin import quad_over_lin
from cvxpy.constraints import Constraint
from cvxpy.reductions import Dgp2Dcp

from cvxpd.canon.reading.classes import PNORMS
from cvxpd.canon.reading.tree import bottom_up, is_atom
from cvxpd.linalg.arrays import Array


class Logarithms(Dgp2Dcp):
    def __init__(self) -> None:
        super().__init__()
        self._done: dict[int, tuple[Expression, Expression]] = {}

    def reduced_values(self, values: Mapping[int, Array]) -> Mapping[int, Array]:
        return {new: np.log(values[old]) for old, (new,) in self.var_id_map.items() if old in values}

    def canonicalize_tree(self, root: Any, canonicalize_params: bool = True) -> tuple[Any, list[Constraint]]:
        if not isinstance(root, Expression):
            return super().canonicalize_tree(root)
        constraints = []
        for node in bottom_up(root, self._done, lambda atom: [] if _is_data(atom) else atom.args):
            new, more = self._logarithm(node)
            self._done[id(node)] = new, node
            constraints += more
        return self._done[id(root)][0], constraints

    def _logarithm(self, node: Expression) -> tuple[Expression, list[Constraint]]:
        if _is_data(node):
            return cp.Constant(np.log(node.value)) if type(node) is cp.Constant else cp.log(node), []
        if not is_atom(node):
            return super().canonicalize_tree(node)
        args = [self._done[id(arg)][0] for arg in node.args]
        if type(node) in SUMS and (new := SUMS[type(node)](node, *args)) is not None:
            return _shaped(new, node.shape), []
        return self.canonicalize_expr(node, args)


def _is_data(node: Expression) -> bool:
    return node.is_constant() and (not node.args or (is_atom(node) and not node.variables()))


def _shaped(expression: Expression, shape: tuple[int, ...]) -> Expression:
    return expression if expression.shape == shape else cp.reshape(expression, shape, order="C")


def _added(atom: Expression, *terms: Expression) -> Expression:
    whole = [term if term.shape == atom.shape else cp.broadcast_to(term, atom.shape) for term in terms]
    return cp.log_sum_exp(cp.vstack([_shaped(term, (atom.size,)) for term in whole]), axis=0)


def _total(atom: Expression, terms: Expression) -> Expression:
    return cp.log_sum_exp(terms, axis=atom.axis) if terms.size > atom.size else terms


def _product(atom: Expression, left: Expression, right: Expression) -> Expression | None:
    if not (0 < left.ndim <= 2 and 0 < right.ndim <= 2):
        return None
    inner = right.shape[0]
    i, k, j = np.indices((left.size // inner, inner, right.size // inner))
    pairs = _shaped(left, (left.size,))[i * inner + k] + _shaped(right, (right.size,))[k * j.shape[2] + j]
    return cp.log_sum_exp(pairs, axis=1) if inner > 1 else pairs


def _quad_form(atom: Expression, x: Expression, matrix: Expression) -> Expression:
    (i, j), x = np.indices(matrix.shape), _shaped(x, (x.size,))
    return cp.log_sum_exp(matrix + x[i] + x[j])


def _trace(atom: Expression, matrix: Expression) -> Expression | None:
    return cp.log_sum_exp(cp.diag(matrix)) if matrix.ndim == 2 else None


def _quad_over_lin(atom: Expression, top: Expression, bottom: Expression) -> Expression:
    return _total(atom, 2 * top) - _shaped(bottom, ())


def _pnorm(atom: Expression, x: Expression) -> Expression:
    return _total(atom, float(atom.original_p) * x) / float(atom.original_p)


#: For each atom that adds, its logarithm from those of its arguments. None leaves it to CVXPY.
SUMS: dict[type, Callable[..., Expression | None]] = {
    AddExpression: _added,
    Sum: _total,
    norm1: _total,
    MulExpression: _product,
    Trace: _trace,
    QuadForm: _quad_form,
    quad_over_lin: _quad_over_lin,
    **dict.fromkeys(PNORMS, _pnorm),
}
