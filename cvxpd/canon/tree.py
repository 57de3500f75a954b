"""Going through an expression tree without recursion."""

from collections.abc import Container, Iterator

import cvxpy as cp
from cvxpy import Expression
from cvxpy.atoms.atom import Atom


def bottom_up(root: Expression, done: Container[int], constant: bool | None = False) -> Iterator[Expression]:
    """The atoms and leaves under `root` whose ids are not in `done`, each after its arguments.

    The caller adds each to `done`. Only the constant arguments are followed, or only the others, or with None all.
    """
    stack = [(root, False)]
    while stack:
        node, ready = stack.pop()
        if id(node) in done:
            continue
        if ready or not isinstance(node, Atom):
            yield node
            continue
        stack.append((node, True))
        for arg in reversed(node.args):
            if id(arg) not in done and (constant is None or arg.is_constant() == constant):
                stack.append((arg, False))


def warm_caches(problem: cp.Problem) -> None:
    """Ask CVXPY's recursive questions from the leaves up. It keeps the answers, and then never has to go deep."""
    done: set[int] = set()
    for root in [problem.objective.expr, *(arg for constraint in problem.constraints for arg in constraint.args)]:
        for node in bottom_up(root, done, constant=None):
            done.add(id(node))
            questions = node.is_constant, node.is_nonneg, node.is_nonpos, node.is_convex, node.is_concave
            for ask in (*questions, node.is_log_log_constant, node.is_log_log_convex, node.is_log_log_concave):
                ask()
