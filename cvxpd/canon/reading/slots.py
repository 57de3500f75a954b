"""How the numbers on a tape depend on Parameters, so that new values can be put in without another walk.

A slot is the recipe for one such array: a constant expression, and the functions that the rules applied to its value.
"""

from collections.abc import Callable, Hashable, Set
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from cvxpy import Expression

from cvxpd.canon.reading.constants import Snapshot
from cvxpd.linalg.operators.base import same


class Source:
    """A constant expression, and the ids of the Parameters in it."""

    def __init__(self, expression: Expression, parameters: Set[int]) -> None:
        self.expression, self.parameters = expression, parameters


class Slot(NamedTuple):
    """The source's value, or step(value, *more) for the value of the `inner` slot. Equal slots are filled once."""

    source: Source
    inner: "Slot | None" = None
    step: Any = None
    more: tuple[Hashable, ...] = ()


class Datum:
    """A value that a rule works with, and its slot if it depends on Parameters."""

    __slots__ = ("slot", "value")

    def __init__(self, value: Any, slot: Slot | None = None) -> None:
        self.value, self.slot = value, slot

    def then(self, step: Callable[..., Any], *more: Hashable) -> "Datum":
        return Datum(step(self.value, *more), self.slot and Slot(self.slot.source, self.slot, step, more))


def refilled(values: dict[Slot, Any], snapshot: Snapshot, changed: Set[int]) -> dict[Slot, Any] | None:
    """New values for the slots that the changed Parameters reach, or None if one no longer fits its place.

    They come in the order of reading, so a condition is tested before any step that relies on it is taken.
    """
    made: dict[Slot, Any] = {}
    reached = {}
    for slot, old in values.items():
        if not changed.isdisjoint(slot.source.parameters):
            new = reached[slot] = _value(slot, snapshot, made)
            if not _fits(new, old):
                return None
    return reached


def _value(slot: Slot, snapshot: Snapshot, made: dict[Slot, Any]) -> Any:
    source, inner, step, more = slot
    if (value := made.get(slot)) is None:
        if inner is None:
            value = snapshot.evaluate(source.expression, set())
        else:
            value = step(_value(inner, snapshot, made), *more)
        made[slot] = value
    return value


def _fits(new: Any, old: Any) -> bool:
    """A reading relies on the outcome of each condition, and on the kind, shape and sparsity pattern of each matrix."""
    if isinstance(old, bool):
        return new is old
    if type(new) is not type(old) or new.shape != old.shape:
        return False
    return type(old) is np.ndarray or not sp.issparse(old) or same((new.indptr, new.indices), (old.indptr, old.indices))
