"""How the numbers on a tape depend on Parameters, so that new values can be put in without another walk.

A slot is the recipe for one such array: a constant expression, and the functions that the rules applied to its value.
"""

from collections.abc import Callable, Hashable, Set
from typing import Any, NamedTuple

import scipy.sparse as sp
from cvxpy import Expression

from cvxpd.canon.reading.constants import Snapshot
from cvxpd.linalg.operators.base import same


class Source:
    """A constant expression, and the ids of the Parameters in it."""

    def __init__(self, expression: Expression, parameters: Set[int]) -> None:
        self.expression, self.parameters = expression, parameters


class Slot(NamedTuple):
    """The source's value, put through these functions with their further arguments. Equal slots are filled once."""

    source: Source
    steps: tuple[tuple[Callable[..., Any], tuple[Hashable, ...]], ...] = ()


class Datum:
    """A value that a rule works with, and its slot if it depends on Parameters."""

    __slots__ = ("slot", "value")

    def __init__(self, value: Any, slot: Slot | None = None) -> None:
        self.value, self.slot = value, slot

    def then(self, step: Callable[..., Any], *more: Hashable) -> "Datum":
        slot = self.slot and Slot(self.slot.source, (*self.slot.steps, (step, more)))
        return Datum(step(self.value, *more), slot)


def refilled(values: dict[Slot, Any], snapshot: Snapshot, changed: Set[int]) -> dict[Slot, Any] | None:
    """New values for the slots that the changed Parameters reach, or None if one no longer fits its place.

    They come in the order of reading, so a condition is tested before any step that relies on it is taken.
    """
    made: dict[Slot, Any] = {}

    def make(slot: Slot) -> Any:
        if slot not in made and slot.steps:
            step, more = slot.steps[-1]
            made[slot] = step(make(Slot(slot.source, slot.steps[:-1])), *more)
        elif slot not in made:
            made[slot] = snapshot.evaluate(slot.source.expression, set())
        return made[slot]

    reached = [slot for slot in values if not changed.isdisjoint(slot.source.parameters)]
    fit = all(_fits(make(slot), values[slot]) for slot in reached)
    return {slot: made[slot] for slot in reached} if fit else None


def _fits(new: Any, old: Any) -> bool:
    """A reading relies on the outcome of each condition, and on the kind, shape and sparsity pattern of each matrix."""
    if isinstance(old, bool):
        return new is old
    if type(new) is not type(old) or new.shape != old.shape:
        return False
    return not sp.issparse(old) or same((new.indptr, new.indices), (old.indptr, old.indices))
