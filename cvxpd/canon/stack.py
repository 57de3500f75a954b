"""A batch of small problems as one linear form, so that one run of the compiled loops solves them all."""

from collections.abc import Mapping

import numpy as np

from cvxpd.canon.compiled import Compiled, is_usable
from cvxpd.canon.copies import updated
from cvxpd.canon.reading.slots import Slot
from cvxpd.canon.reading.stacking import stacked
from cvxpd.canon.shaping.assembly import Assembly
from cvxpd.canon.shaping.gathering import Catalogue
from cvxpd.canon.shaping.table import Table
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.entrywise import same


class Stack:
    """So many items of one reading. Each new batch goes through the shaping of the one before."""

    def __init__(self, compiled: Compiled, items: int) -> None:
        self.items, self._reading = items, compiled.catalogue
        self._model = stacked(compiled.table.reading, items)
        self._assembly: Assembly | None = None

    def suits(self, compiled: Compiled) -> bool:
        return compiled.catalogue is self._reading

    def assembled(self, first: Compiled, batched: Mapping[Slot, Array]) -> Assembly | None:
        """For the first item's values, but for these slots, which have a last axis. None if some item is unusable."""
        single, earlier = first.model.tape, self._assembly
        tape = earlier.table.reading.tape if earlier else self._model.tape
        values = {
            slot: batched[slot] if slot in batched else single.values[slot][..., None].repeat(self.items, axis=-1)
            for slot in (*single.offsets, *single.factors)
        }
        values = {slot: value for slot, value in values.items() if not same(value, tape.values.get(slot))}
        tape = tape.refilled(values)
        matrices = [
            np.ascontiguousarray(batched[form.slot][..., item]) if form.slot and form.slot in batched else form.matrix
            for form in single.quadratics
            for item in range(self.items)
        ]
        tape.quadratics = [
            form if form.matrix is matrix else updated(form, matrix=matrix)
            for form, matrix in zip(tape.quadratics, matrices)
        ]
        table = earlier.table.refilled(tape, values.keys()) if earlier else Table(updated(self._model, tape=tape))
        offsets = table.offsets(tape.known_values())
        if not is_usable(table, offsets):
            return None
        self._assembly = Assembly(table, earlier.catalogue if earlier else Catalogue(table), offsets, earlier)
        return self._assembly
