"""Going through an expression tree without recursion."""

from collections.abc import Callable, Container, Iterator

import cvxpy as cp
from cvxpy import Expression
from cvxpy.atoms.atom import Atom

QUESTIONS = "is_constant", "is_complex", "is_imag", "is_nonneg", "is_nonpos", "is_convex", "is_concave", "parameters"
#: These evaluate every constant, so they are asked only of geometric programs.
LOG_LOG_QUESTIONS = "is_log_log_constant", "is_log_log_convex", "is_log_log_concave"


def is_atom(node: Expression) -> bool:
    """Several times as quick as `isinstance`, since Atom is an abstract class."""
    return Atom in type(node).__mro__


def varying(atom: Atom) -> list[Expression]:
    return [arg for arg in atom.args if not arg.is_constant()]


def fixed(atom: Atom) -> list[Expression]:
    return [arg for arg in atom.args if arg.is_constant()]


def bottom_up(
    root: Expression, done: Container[int], below: Callable[[Atom], list[Expression]] = varying
) -> Iterator[Expression]:
    """The nodes from `root` down whose ids are not in `done`, each after those `below` it. The caller adds them."""
    stack = [(root, False)]
    while stack:
        node, ready = stack.pop()
        if id(node) in done:
            continue
        pending = () if ready or not is_atom(node) else [(arg, False) for arg in below(node) if id(arg) not in done]
        if pending:
            stack += (node, True), *pending[::-1]
        else:
            yield node


def warm_caches(problem: cp.Problem, gp: bool = False) -> None:
    """Ask CVXPY's recursive questions from the leaves up. It keeps the answers, and then never has to go deep."""
    done: set[int] = set()
    for root in [problem.objective.expr, *(arg for constraint in problem.constraints for arg in constraint.args)]:
        for node in bottom_up(root, done, lambda atom: atom.args):
            done.add(id(node))
            for question in QUESTIONS + LOG_LOG_QUESTIONS if gp else QUESTIONS:
                getattr(node, question)()
