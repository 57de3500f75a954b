"""The user's expressions at given values of the variables, computed as CVXPY would but leaving the variables alone."""

from collections.abc import Callable, Mapping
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

from cvxpd.canon.compiled import Compiled
from cvxpd.canon.operator import OperatorProduct
from cvxpd.canon.reading.classes import class_of
from cvxpd.canon.reading.constants import SHORT
from cvxpd.canon.reading.numeric import numeric
from cvxpd.canon.reading.tree import bottom_up, is_atom
from cvxpd.linalg.arrays import Array, as_array

#: Atoms that are not evaluated. For the first two CVXPY would call a solver. The others it approximates by a
#: quadrature in a solve, so that their exact values would differ.
OPAQUE = {SuppFuncAtom, PartialProblem, von_neumann_entr, quantum_rel_entr}
#: A node's id, the method of `Evaluation` that gives its value, and that method's arguments.
Step = tuple[int, Callable[..., Any], tuple[Any, ...]]


class Evaluation:
    def __init__(self, variables: Mapping[int, Any], compiled: Compiled) -> None:
        """`variables` holds each variable's value by its id."""
        self._variables, self._compiled, self._snapshot = variables, compiled, compiled.snapshot
        self._values: dict[int, Any] = {}
        #: By an expression's id, the expression and the steps that evaluate it.
        self._programs: dict[int, tuple[Expression, list[Step]]] = compiled.checks.setdefault(Evaluation, {})

    def __call__(self, expression: Expression) -> Array | None:
        """None if the expression holds an opaque atom. Outside a domain the value is NaN or infinite."""
        values = self._values
        if id(expression) not in values:
            if id(expression) not in self._programs:
                self._programs[id(expression)] = expression, self._program(expression)
            for key, method, arguments in self._programs[id(expression)][1]:
                if key not in values:
                    values[key] = method(self, *arguments)
        value = values[id(expression)]
        return value if value is None or type(value) is np.ndarray else as_array(value)

    def subexpression_values(self) -> list[Any]:
        """The values of all the nodes that have been evaluated so far."""
        return [value for value in self._values.values() if value is not None]

    def _program(self, root: Expression) -> list[Step]:
        curvatures, steps = self._compiled.curvatures, dict[int, Step]()
        for node in bottom_up(root, steps, curvatures.varying):
            classes = type(node).__mro__
            step: tuple[Callable[..., Any], tuple[Any, ...]]
            if not OPAQUE.isdisjoint(classes):
                step = Evaluation._given, (None,)
            elif indicator in classes:
                step = Evaluation._given, (np.zeros(()),)
            elif curvatures.is_constant(node):
                step = self._constant_step(node)
            elif not is_atom(node):
                step = Evaluation._variable, (node.id,)
            elif class_of(node) is perspective:
                step = Evaluation._perspective, (node,)
            else:
                for arg in node.args:
                    if id(arg) not in steps:
                        steps[id(arg)] = id(arg), *self._constant_step(arg)
                holds_parameters = self._snapshot.resolved(node, set()) is not node
                step = Evaluation._atom, (node, list(map(id, node.args)), holds_parameters)
            steps[id(node)] = id(node), *step
        return list(steps.values())

    def _constant_step(self, node: Expression) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """A short value without Parameters is kept in the step."""
        parameters: set[int] = set()
        value = self._values[id(node)] = self._snapshot.evaluate(node, parameters)
        return (Evaluation._constant, (node,)) if parameters or value.size >= SHORT else (Evaluation._given, (value,))

    def _given(self, value: Any) -> Any:
        return value

    def _constant(self, node: Expression) -> Any:
        return self._snapshot.evaluate(node, set())

    def _variable(self, key: int) -> Any:
        value = self._variables[key]
        return value if type(value) is np.ndarray else sp.csr_array(value) if sp.issparse(value) else np.asarray(value)

    def _atom(self, node: Expression, keys: list[int], holds_parameters: bool) -> Any:
        args = list(map(self._values.__getitem__, keys))
        for arg in args:
            if arg is None:
                return None
        try:
            return numeric(self._snapshot.resolved(node, set()) if holds_parameters else node, args)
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
        value = Evaluation(scaled, self._compiled)(node.f)
        return None if value is None else scale * value
