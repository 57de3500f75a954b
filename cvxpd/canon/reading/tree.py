"""Traversing an expression tree without recursion."""

from collections.abc import Callable, Container, Iterator

import cvxpy as cp
from cvxpy import Expression
from cvxpy.atoms.atom import Atom
from cvxpy.utilities.canonical import Canonical

QUESTIONS = "is_constant", "is_complex", "is_imag", "is_nonneg", "is_nonpos", "is_convex", "is_concave", "parameters"
#: These evaluate every constant, so they are asked only of geometric programs.
LOG_LOG_QUESTIONS = "is_log_log_constant", "is_log_log_convex", "is_log_log_concave"


def is_atom(node: Expression) -> bool:
    """`isinstance(node, Atom)`, which is several times slower because Atom is an abstract class."""
    return Atom in type(node).__mro__


def varying(atom: Atom) -> list[Expression]:
    return [arg for arg in atom.args if not arg.is_constant()]


def fixed(atom: Atom) -> list[Expression]:
    """The constant arguments of a constant atom. As a rule that is all of them, which spares asking CVXPY."""
    if type(atom).is_constant is Atom.is_constant and 0 not in atom.shape:
        return atom.args
    return [arg for arg in atom.args if arg.is_constant()]


def bottom_up(
    root: Expression, done: Container[int], below: Callable[[Atom], list[Expression]] = varying
) -> Iterator[Expression]:
    """The nodes from `root` down whose ids are not in `done`, each after those `below` it. The caller adds them."""
    stack: list[tuple[Expression, Iterator[Expression]]] = []
    node, pending = root, iter([root])
    while True:
        for arg in pending:
            if id(arg) in done:
                continue
            if Atom in type(arg).__mro__:
                stack.append((node, pending))
                node, pending = arg, iter(below(arg))
                break
            yield arg
        else:
            if not stack:
                return
            yield node
            node, pending = stack.pop()


def variables_in(problem: cp.Problem) -> list[cp.Variable]:
    """The same as `problem.variables()`, which goes through a shared expression once for each use."""
    found: dict[int, cp.Variable] = {}
    done: set[int] = set()
    stack = [*problem.constraints[::-1], problem.objective]
    while stack:
        if id(node := stack.pop()) not in done:
            done.add(id(node))
            if type(node).variables is Canonical.variables:
                stack += node.args[::-1]
            else:
                found.update({variable.id: variable for variable in node.variables() if variable.id not in found})
    return list(found.values())


def warm_caches(problem: cp.Problem, gp: bool = False) -> None:
    """Ask CVXPY's recursive questions from the leaves up. It keeps the answers, and then never has to go deep."""
    done: set[int] = set()
    for root in [problem.objective.expr, *(arg for constraint in problem.constraints for arg in constraint.args)]:
        for node in bottom_up(root, done, lambda atom: atom.args):
            done.add(id(node))
            for question in QUESTIONS + LOG_LOG_QUESTIONS if gp else QUESTIONS:
                getattr(node, question)()
