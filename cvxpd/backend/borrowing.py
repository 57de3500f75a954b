"""Solving other problems in the user's own variables and constraints, and leaving no trace on them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import cvxpy as cp


@contextmanager
def borrowed(problem: cp.Problem) -> Iterator[Callable[[], None]]:
    """Puts back the values of its variables and duals at the end. It gives a function that does so sooner."""
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    values = [(leaf, leaf._value) for leaf in problem.variables() + duals]  # Private.

    def restore() -> None:
        for leaf, value in values:
            leaf._value = value

    try:
        yield restore
    finally:
        restore()
