"""What all rewritings of a linear form have in common."""

from typing import Protocol, Self

from cvxpd.forms.linear import LinearForm, Point
from cvxpd.linalg.arrays import Array


class Rewriting(Protocol):
    """An equivalent form, whose variables begin with those of the original."""

    original: LinearForm
    form: LinearForm

    @classmethod
    def of(cls, form: LinearForm, earlier: Self | None = None) -> Self | None:
        """None if it does not apply. With the same K or P as the original of `earlier`, the new one is the same too."""

    def restore(self, point: Point, steps: Array) -> Point:
        """A point of the original, whose multipliers a prox with these steps has made true subgradients."""
