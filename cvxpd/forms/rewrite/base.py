"""What all rewritings of a linear form have in common."""

from typing import Protocol

from cvxpd.forms.linear import LinearForm, Point
from cvxpd.linalg.arrays import Array


class Rewriting(Protocol):
    """An equivalent form, whose variables begin with those of the original."""

    original: LinearForm
    form: LinearForm

    def restore(self, point: Point, steps: Array) -> Point:
        """A point of the original, whose multipliers a prox with these steps has made true subgradients."""
