"""The paths from Parameters to slots for a stack of items, some of whose Parameters differ."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from cvxpy import Parameter

from cvxpd.canon.differentiating.gradients import Gradient, total, written_out
from cvxpd.canon.differentiating.parameters import AffineMap, ParameterPaths
from cvxpd.canon.reading.affine_rules import as_left_factor
from cvxpd.canon.reading.constants import Snapshot, shaped, suitably_stored
from cvxpd.canon.reading.slots import Slot, Source, refilled
from cvxpd.canon.reading.tape import Tape
from cvxpd.linalg.arrays import Array, Matrix, as_array
from cvxpd.runtime.caching import cached_property

#: The steps that only rearrange an array, or at most transpose it.
REARRANGING = {shaped, as_left_factor, suitably_stored, np.ndarray.reshape}


class BatchData:
    """`first` is the first item's snapshot, and the `batched` Parameters have a first axis. A slot's is its last.

    A slot that rearranges one Parameter, or an affine function of one, is worked out for all items at once. Any
    other is done item by item.
    """

    def __init__(
        self, paths: ParameterPaths, first: Snapshot, batched: Mapping[Parameter, Array], count: int = 1
    ) -> None:
        self.first, self.count, self._paths, self._batched = first, count, paths, batched
        self._arrays = {id(parameter): array for parameter, array in batched.items()}
        #: The slots that differ between items.
        self.slots = paths.reached_by(self._arrays.keys())

    def is_batched(self, parameter: Parameter) -> bool:
        return id(parameter) in self._arrays

    @cached_property
    def _snapshots(self) -> list[Snapshot]:
        by_item = ({key: array[item, ...] for key, array in self._batched.items()} for item in range(self.count))
        return [self.first.with_values(values) for values in by_item]

    def slot_values(self, tape: Tape) -> dict[Slot, Array] | None:
        """The values that differ from the first item's tape. None if an item would need a reading of its own."""
        found, others = {}, {}
        for slot, value in tape.values.items():
            if self._arrays.keys().isdisjoint(slot.source.parameters):
                continue
            if not isinstance(value, np.ndarray | np.generic | bool):
                return None
            if (transposes := self._transposes(slot)) is None:
                others[slot] = value
            else:
                array = self._source_values(slot.source)
                found[slot] = np.moveaxis(array.mT if transposes else array, 0, -1).reshape(
                    *np.shape(value), self.count
                )
        by_item = [refilled(others, snapshot, self._arrays.keys()) for snapshot in self._snapshots] if others else []
        if any(values is None for values in by_item):
            return None
        return found | {slot: np.stack([values[slot] for values in by_item if values], axis=-1) for slot in others}

    def push(self, changes: Mapping[int, Matrix], kinks: set[str]) -> dict[Slot, Matrix]:
        """The slots' changes for these of the Parameters, which are given by id, and are the same for all items."""
        slots = self._paths.reached_by(changes.keys())
        others = {slot for slot in slots & self.slots if self._transposes(slot) is None}
        found = self._paths.push(self.first, changes, slots - others, kinks)
        for slot in (slots & self.slots) - others:
            found[slot] = as_array(found[slot])[..., None].repeat(self.count, axis=-1)
        by_item = [self._paths.push(snapshot, changes, others, kinks) for snapshot in self._snapshots] if others else []
        return found | {slot: np.stack([as_array(item[slot]) for item in by_item], axis=-1) for slot in others}

    def pull(
        self, gradients: Iterable[tuple[Slot, Gradient]], wanted: set[int], kinks: set[str]
    ) -> dict[int, Gradient]:
        """From the slots' gradients, those of the wanted Parameters by id. One that no slot reaches is left out."""
        parts: dict[int, list[Gradient]] = {}
        for key, gradient in self._pulled(gradients, wanted, kinks):
            parts.setdefault(key, []).append(gradient)
        return {key: total(of_key) for key, of_key in parts.items()}

    def _pulled(
        self, gradients: Iterable[tuple[Slot, Gradient]], wanted: set[int], kinks: set[str]
    ) -> Iterator[tuple[int, Gradient]]:
        shared, others = [], []
        for slot, gradient in gradients:
            if slot not in self.slots:
                shared.append((slot, gradient))
            elif (transposes := self._transposes(slot)) is None:
                others.append((slot, written_out(gradient)))
            else:
                (key,), array = slot.source.parameters, np.moveaxis(written_out(gradient), -1, 0)
                array = (array.mT if transposes else array).reshape(self.count, -1)
                if affine := self._affine_map(slot.source):
                    array = array @ affine.slopes.T
                yield key, array.reshape(self._arrays[key].shape)
        yield from self._paths.pull(self.first, shared, wanted, kinks)
        by_item: dict[int, Array] = {}
        for item, snapshot in enumerate(self._snapshots if others else ()):
            of_item = [(slot, gradient[..., item]) for slot, gradient in others]
            for key, gradient in self._paths.pull(snapshot, of_item, wanted, kinks):
                if key not in self._arrays:
                    yield key, gradient
                    continue
                if key not in by_item:
                    by_item[key] = np.zeros(self._arrays[key].shape, complex)
                by_item[key][item] += written_out(gradient)
        yield from by_item.items()

    def _affine_map(self, source: Source) -> AffineMap | None:
        return None if id(source.expression) in self._arrays else self._paths.affine_map(source, self.first)

    def _source_values(self, source: Source) -> Array:
        (key,) = source.parameters
        if (affine := self._affine_map(source)) is None:
            return self._arrays[key]
        values = self._arrays[key].reshape(self.count, -1) @ affine.slopes + affine.at_zero
        return values.reshape(self.count, *source.expression.shape)

    def _transposes(self, slot: Slot) -> bool | None:
        """Whether the slot holds its source's transpose, or the source. None if it must be done item by item."""
        expression, transposes = slot.source.expression, False
        if expression.is_complex() or not (id(expression) in self._arrays or self._affine_map(slot.source)):
            return None
        while slot.inner is not None:
            if slot.step not in REARRANGING:
                return None
            transposes |= slot.step is as_left_factor and slot.more == (False,) and expression.ndim == 2
            slot = slot.inner
        return transposes
