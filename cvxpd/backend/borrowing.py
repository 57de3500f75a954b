"""Restoring the values of the user's variables and duals after solving auxiliary problems that use them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import cvxpy as cp


@contextmanager
def borrowed(problem: cp.Problem) -> Iterator[Callable[[], None]]:
    """Restores the problem's values and duals on exit. It yields a function that restores them at any time."""
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    values = [(leaf, leaf._value) for leaf in problem.variables() + duals]  # Private.

    def restore() -> None:
        for leaf, value in values:
            leaf._value = value

    try:
        yield restore
    finally:
        restore()
