"""A sum over the agents, and a constraint on it: a resource that they share."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import Equality, Inequality
from cvxpy.error import DCPError, ParameterError

from cvxpd.linalg.arrays import Array, as_array

USAGE = "Write cvxpd.total({node: part}) <= limit, or the same with >= or ==."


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
    terms = {node: cp.Expression.cast_to_const(part) for node, part in parts.items()}
    shapes = {term.shape: node for node, term in terms.items() if term.shape}
    if len(shapes) > 1:
        (first, one), (second, other), *_ = shapes.items()
        raise ValueError(f"The parts of nodes {one!r} and {other!r} have shapes {first} and {second}. They must match.")
    shape = next(iter(shapes), ())
    terms = {node: term if term.shape == shape else cp.promote(term, shape) for node, term in terms.items()}
    # A bare sum would be merged into any sum around it.
    whole = cp.reshape(AddExpression(list(terms.values()) or [cp.Constant(0.0)]), shape, order="F")
    whole.parts_by_node = terms
    return whole


class Resource:
    """A constraint E(totals) <= 0 or == 0, with E affine.

    Among N agents, E(N times an agent's parts) / N is that agent's use of the resource beyond an Nth of the limit.
    """

    def __init__(self, constraint: Any, number: int) -> None:
        self.constraint, self.name = constraint, f"coupling {number}"
        if not isinstance(constraint, Inequality | Equality):
            raise TypeError(f"The {self.name} is a {type(constraint).__name__}. {USAGE}")
        self.equation = isinstance(constraint, Equality)
        #: Each total's parts, by the total's id.
        self._parts = {id(own): own.parts_by_node for own in self._totals(constraint.expr)}
        if not self._parts:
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
        if np.isnan(self.at(0.0)).any():
            raise ValueError(f"The limit of {self.name} contains NaN.")

    def parts(self) -> Iterator[tuple[Hashable, cp.Expression]]:
        return (pair for parts in self._parts.values() for pair in parts.items())

    def held(self, node: Hashable, agents: int, share: cp.Variable) -> cp.Constraint:
        """The agent's own constraint: its use is within its share. The shares will add up to zero."""
        own = {key: agents * parts[node] for key, parts in self._parts.items() if node in parts}
        use = self._with(self.constraint.expr, own, 0.0) / agents
        return use == share if self.equation else use <= share

    def at(self, value: float) -> Array:
        """E where every entry of every total has this value."""
        return np.asarray(as_array(self._with(self.constraint.expr, {}, value).value), float)

    def _with(self, node: cp.Expression, parts: dict[int, cp.Expression], default: float) -> cp.Expression:
        if id(node) in self._parts:
            return parts[id(node)] if id(node) in parts else cp.Constant(np.full(node.shape, default))
        return node.copy([self._with(arg, parts, default) for arg in node.args]) if node.args else node

    def _totals(self, node: cp.Expression) -> list[cp.Expression]:
        if hasattr(node, "parts_by_node"):
            return [node]
        if isinstance(node, cp.Variable):
            raise ValueError(
                f"The {self.name} has the variable {node.name()} outside its total. Put it in an agent's part. {USAGE}"
            )
        found = [own for arg in node.args for own in self._totals(arg)]
        if found and not isinstance(node, AffAtom):
            raise ValueError(f"The {self.name} takes {type(node).__name__} of a total, which is not affine. {USAGE}")
        return found
