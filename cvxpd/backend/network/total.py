"""A sum over the agents, and a constraint on it: a resource that they share."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from operator import itemgetter, methodcaller
from types import MappingProxyType
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.constraints import Equality, Inequality
from cvxpy.error import DCPError, ParameterError

from cvxpd.linalg.arrays import Array, as_array

USAGE = "Write cvxpd.total({node: part}) <= limit, or the same with >= or ==."
#: A power of two, so that scaling by it is exact. It is large enough that no limit hides a coefficient by rounding.
MAGNIFICATION = 2.0**200


def total(parts: Mapping[Any, Any]) -> cp.Expression:
    """The sum of the agents' parts, for a constraint in `solve_network(coupling=...)`.

    `parts` maps a node to an expression in that agent's variables. Under MPI each rank passes its own nodes' parts,
    and the sum runs over all ranks. For any other solver this is an ordinary sum.
    """
    if not isinstance(parts, Mapping):
        raise TypeError(f"total takes a dict from each node to its part, not a {type(parts).__name__}.")
    for node, part in parts.items():
        if not isinstance(part, cp.Expression) and np.asarray(as_array(part)).dtype.kind not in "biufc":
            raise TypeError(f"The part of node {node!r} is a {type(part).__name__}, but must be an expression.")
    if not parts:
        return EmptyTotal(AddExpression([cp.Constant(0.0)]), (), order="F")
    terms = {node: cp.Expression.cast_to_const(part) for node, part in parts.items()}
    shapes = {term.shape: node for node, term in terms.items() if term.shape}
    if len(shapes) > 1:
        (first, one), (second, other), *_ = shapes.items()
        raise ValueError(f"The parts of nodes {one!r} and {other!r} have shapes {first} and {second}. They must match.")
    shape = next(iter(shapes), ())
    terms = {node: term if term.shape == shape else cp.promote(term, shape) for node, term in terms.items()}
    # A bare sum would be merged into any sum around it.
    whole = cp.reshape(AddExpression(list(terms.values())), shape, order="F")
    whole.parts_by_node = terms
    return whole


class EmptyTotal(reshape):
    """The scalar zero, for a rank that has no parts and so cannot know their shape.

    CVXPY refuses to index a scalar or to multiply it by a matrix, so those operations wait until the shape is known.
    """

    parts_by_node: Mapping[Any, cp.Expression] = MappingProxyType({})
    deferred: tuple[Callable[[cp.Expression], cp.Expression], ...] = ()

    def __getitem__(self, key: Any) -> "EmptyTotal":
        return self._followed_by(itemgetter(key))

    def __matmul__(self, matrix: Any) -> "EmptyTotal":
        return self._followed_by(methodcaller("__matmul__", matrix))

    def __rmatmul__(self, matrix: Any) -> "EmptyTotal":
        return self._followed_by(methodcaller("__rmatmul__", matrix))

    def _followed_by(self, operation: Callable[[cp.Expression], cp.Expression]) -> "EmptyTotal":
        result = EmptyTotal(self.args[0], (), order="F")
        result.deferred = (*self.deferred, operation)
        return result


def deferred_on(total: cp.Expression) -> tuple[Callable[[cp.Expression], cp.Expression], ...]:
    return total.deferred if isinstance(total, EmptyTotal) else ()


class Resource:
    """A constraint E(totals) <= 0 or == 0, with E affine.

    Among N agents, an agent's use is E(N times its parts) / N. Since E is affine, the uses add up to E(totals).
    """

    def __init__(self, constraint: Any, number: int) -> None:
        self.constraint, self.name = constraint, f"coupling {number}"
        if not isinstance(constraint, Inequality | Equality):
            raise TypeError(f"The {self.name} is a {type(constraint).__name__}. {USAGE}")
        self.equation = isinstance(constraint, Equality)
        #: The distinct totals in E, from left to right.
        self.totals = list({id(total): total for total in self._totals(constraint.expr)}.values())
        #: Their shapes. An empty total is a scalar until the ranks have agreed on its shape.
        self.shapes = [total.shape for total in self.totals]
        if not self.totals:
            raise ValueError(f"The {self.name} has no total in it. {USAGE}")
        for parameter in constraint.parameters():
            if parameter.value is None:
                raise ParameterError(f"The Parameter {parameter.name()} of {self.name} has no value. Set it first.")
        if constraint.expr.is_complex():
            raise ValueError(f"The {self.name} is complex. Write one for the real parts and one for the imaginary.")
        if not constraint.is_dcp():
            raise DCPError(
                f"The {self.name} does not follow DCP rules. Parts must be affine in an equation, convex in "
                "total <= limit, and concave in total >= limit."
            )
        if np.isnan(self.constant()).any():
            raise ValueError(f"The limit of {self.name} contains NaN.")

    def parts(self) -> Iterator[tuple[Hashable, cp.Expression]]:
        return (pair for total in self.totals for pair in total.parts_by_node.items())

    def held(self, node: Hashable, agents: int, share: cp.Variable) -> cp.Constraint:
        """The agent's own constraint: its use is within its share. The shares will add up to zero."""
        parts = {number: total.parts_by_node.get(node) for number, total in enumerate(self.totals)}
        use = self._at({number: agents * part for number, part in parts.items() if part is not None}) / agents
        return use == share if self.equation else use <= share

    def constant(self) -> Array:
        """E(0)."""
        return np.asarray(as_array(self._at({}).value).real, float)

    def image(self, number: int, value: Array) -> Array:
        """The linear part of E, applied to this value of one total. It is zero where the limit is infinite."""
        far, origin = (as_array(self._at({number: cp.Constant(scale * value)}).value) for scale in (MAGNIFICATION, 0))
        return np.where(np.isfinite(origin), (far - origin) / MAGNIFICATION, 0.0)

    def _at(self, values: dict[int, cp.Expression]) -> cp.Expression:
        """E with these expressions in place of the totals of these numbers, and zero in place of the others."""
        substitutes = {}
        for number, (total, shape) in enumerate(zip(self.totals, self.shapes)):
            value = values[number] if number in values else cp.Constant(np.zeros(shape))
            for operation in deferred_on(total) if value.shape else ():
                value = operation(value)
            substitutes[id(total)] = value
        return _substituted(self.constraint.expr, substitutes)

    def _totals(self, node: cp.Expression) -> list[cp.Expression]:
        if hasattr(node, "parts_by_node"):
            return [node]
        if isinstance(node, cp.Variable):
            raise ValueError(
                f"The {self.name} has the variable {node.name()} outside its total. Put it in an agent's part. {USAGE}"
            )
        found = [total for arg in node.args for total in self._totals(arg)]
        if found and not isinstance(node, AffAtom):
            raise ValueError(f"The {self.name} takes {type(node).__name__} of a total, which is not affine. {USAGE}")
        return found


def _substituted(node: cp.Expression, substitutes: dict[int, cp.Expression]) -> cp.Expression:
    """The tree with some nodes replaced, by id. Where an array replaces a scalar, broadcasting is done afresh."""
    if id(node) in substitutes:
        return substitutes[id(node)]
    if not node.args:
        return node
    args = [_substituted(arg, substitutes) for arg in node.args]
    if any(new.shape != old.shape for new, old in zip(args, node.args)):
        if isinstance(node, Promote):
            return args[0] + np.zeros(node.shape)
        if isinstance(node, AddExpression):
            return sum(args[1:], args[0])
    return node.copy(args)
