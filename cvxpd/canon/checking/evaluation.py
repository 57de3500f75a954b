"""The user's expressions at given values of the variables, computed as CVXPY would but leaving the variables alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import Expression
from cvxpy.atoms.perspective import perspective
from cvxpy.atoms.quantum_rel_entr import quantum_rel_entr
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.atoms.von_neumann_entr import von_neumann_entr
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxpd.canon.operator import OperatorProduct
from cvxpd.canon.reading.classes import class_of
from cvxpd.canon.reading.constants import Snapshot
from cvxpd.canon.reading.curvature import Curvatures
from cvxpd.canon.reading.numeric import numeric
from cvxpd.canon.reading.tree import bottom_up, is_atom
from cvxpd.linalg.arrays import Array, as_array

#: Atoms that are not evaluated. For the first two CVXPY would call a solver. The others it approximates by a
#: quadrature in a solve, so that their exact values would differ.
OPAQUE = {SuppFuncAtom, PartialProblem, von_neumann_entr, quantum_rel_entr}


class Evaluation:
    def __init__(self, variables: Mapping[int, Any], snapshot: Snapshot, curvatures: Curvatures) -> None:
        """`variables` holds each variable's value by its id."""
        self._variables, self._snapshot, self._curvatures = variables, snapshot, curvatures
        self._values: dict[int, Any] = {}

    def __call__(self, expression: Expression) -> Array | None:
        """None if the expression holds an opaque atom. Outside a domain the value is NaN or infinite."""
        for node in bottom_up(expression, self._values, self._curvatures.varying):
            self._values[id(node)] = self._node(node)
        value = self._values[id(expression)]
        return None if value is None else as_array(value)

    def subexpression_values(self) -> list[Any]:
        """The values of all the nodes that have been evaluated so far."""
        return [value for value in self._values.values() if value is not None]

    def _node(self, node: Expression) -> Any:
        classes = type(node).__mro__
        if not OPAQUE.isdisjoint(classes):
            return None
        if indicator in classes:
            return np.zeros(())
        if self._curvatures.is_constant(node):
            return self._snapshot.evaluate(node, set())
        if not is_atom(node):
            value = self._variables[node.id]
            return sp.csr_array(value) if sp.issparse(value) else value
        if class_of(node) is perspective:
            return self._perspective(node)
        args = []
        for arg in node.args:
            if id(arg) not in self._values:  # A constant.
                self._values[id(arg)] = self._snapshot.evaluate(arg, set())
            if self._values[id(arg)] is None:
                return None
            args.append(self._values[id(arg)])
        try:
            return numeric(self._snapshot.resolved(node, set()), args)
        except (np.linalg.LinAlgError, ValueError):  # The matrix functions refuse what is outside their domains.
            if class_of(node) is OperatorProduct:
                raise
            return np.full(node.shape, np.nan)

    def _perspective(self, node: Expression) -> Array | None:
        """s f(x / s). CVXPY's evaluation writes to the variables, and takes an s near zero for zero."""
        scale = self._variables[node.args[0].id].item()
        if np.isclose(scale, 0):
            return None
        scaled = {variable.id: self._variables[variable.id] / scale for variable in node.args[1:]}
        value = Evaluation(scaled, self._snapshot, self._curvatures)(node.f)
        return None if value is None else scale * value
