"""From changes of the Parameters to changes of the tape's slots, and from the slots' gradients back."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from typing import NamedTuple

import numpy as np

from cvxpd.canon.differentiating.expressions import ConstantExpression
from cvxpd.canon.differentiating.gradients import Gradient, Outer, total, written_out
from cvxpd.canon.reading.affine_rules import as_left_factor
from cvxpd.canon.reading.atom_rules import reciprocal_or_one, semidefinite_matrix
from cvxpd.canon.reading.constants import Snapshot, shaped, suitably_stored
from cvxpd.canon.reading.model import Model
from cvxpd.canon.reading.slots import Slot, Source
from cvxpd.linalg.arrays import Array, Matrix, as_array
from cvxpd.linalg.operators.base import Convolution

#: The derivatives of the steps that work entry by entry. Each of the `LINEAR` steps only rearranges its array.
SLOPES: dict[Callable, Callable[[Array], Array]] = {
    np.reciprocal: lambda values: -1 / values**2,
    np.square: lambda values: 2 * values,
    reciprocal_or_one: lambda values: -(reciprocal_or_one(values) ** 2) * (values > 0),
}
LINEAR = {shaped, as_left_factor, suitably_stored}
#: A quadratic form and a convolution are uses of their own, so the products that they become are passed over.
COUNTED_ELSEWHERE = {semidefinite_matrix, Convolution}
#: An affine map is written out if the Parameter's size squared, times its own size, is at most this.
MOST_WORK = 1_000_000


class AffineMap(NamedTuple):
    """value = parameter @ slopes + at_zero, with the value and the Parameter flattened."""

    slopes: Array
    at_zero: Array


class ParameterPaths:
    """The ways from the Parameters to the slots of one reading. Parameters are known by their ids.

    `followed` are those that get to the tape by no other way. Any other, such as an exponent, is built into it.
    """

    def __init__(self, model: Model) -> None:
        tape, built_in = model.tape, set(model.built_in)
        #: For each slot, those on the way from its source to it.
        self.chains: dict[Slot, list[Slot]] = {}
        for slot in dict.fromkeys([*tape.offsets, *(use.slot for use in tape.uses)]):
            chain = _chain(slot)
            steps = {link.step for link in chain}
            if steps <= LINEAR | SLOPES.keys():
                self.chains[slot] = chain
            elif steps.isdisjoint(COUNTED_ELSEWHERE):
                built_in |= slot.source.parameters
        self._expressions = {slot.source: ConstantExpression(slot.source.expression) for slot in self.chains}
        self._affine_maps: dict[Source, AffineMap | None] = {}
        for slot in tape.values:  # A source that only decides a condition has put its value in by that.
            if slot.source not in self._expressions:
                built_in |= slot.source.parameters
        built_in.update(*(expression.hidden for expression in self._expressions.values()))
        self.followed = set[int]().union(*(source.parameters for source in self._expressions)) - built_in

    def reached_by(self, parameters: Set[int]) -> set[Slot]:
        return {slot for slot in self.chains if not parameters.isdisjoint(slot.source.parameters)}

    def affine_map(self, source: Source, snapshot: Snapshot) -> AffineMap | None:
        """The source as a small affine function of one real Parameter, if it is one."""
        if source not in self._affine_maps:
            (parameter, *others), expression = source.expression.parameters(), self._expressions[source]
            is_small = parameter.size**2 * source.expression.size <= MOST_WORK
            self._affine_maps[source] = None
            if is_small and expression.is_affine and not (others or parameter.is_complex()):
                units = np.eye(parameter.size).reshape(-1, *parameter.shape)
                slopes = [
                    as_array(expression.push(snapshot, {id(parameter): np.asarray(unit)}, set())) for unit in units
                ]
                at_zero = snapshot.with_values({parameter: np.zeros(parameter.shape)}).evaluate(
                    source.expression, set()
                )
                self._affine_maps[source] = AffineMap(
                    np.reshape(slopes, (parameter.size, -1)), as_array(at_zero).ravel()
                )
        return self._affine_maps[source]

    def push(
        self, snapshot: Snapshot, changes: Mapping[int, Matrix], slots: Iterable[Slot], kinks: set[str]
    ) -> dict[Slot, Matrix]:
        """The changes of these slots, each of which some changed Parameter must reach."""
        of_sources, found = dict[Source, Matrix](), {}
        for slot in slots:
            if (source := slot.source) not in of_sources:
                of_sources[source] = self._expressions[source].push(snapshot, changes, kinks)
            change = of_sources[source]
            for link in self.chains[slot]:
                if link.step in SLOPES:
                    change = np.asarray(change * _slopes(link, snapshot))
                elif link.step is not suitably_stored:
                    change = link.step(change, *link.more)
            found[slot] = change
        return found

    def pull(
        self, snapshot: Snapshot, gradients: Iterable[tuple[Slot, Gradient]], wanted: set[int], kinks: set[str]
    ) -> Iterator[tuple[int, Gradient]]:
        """The transpose of `push`. A Parameter may come several times."""
        of_sources: dict[Source, list[Gradient]] = {}
        for slot, gradient in gradients:
            shape = slot.source.expression.shape
            for link in reversed(self.chains[slot]):
                if link.step in SLOPES:
                    gradient = np.asarray(written_out(gradient) * _slopes(link, snapshot))
                elif link.step is as_left_factor and link.more == (False,):
                    gradient = gradient.T
            if not (isinstance(gradient, Outer) and len(shape) == 2):
                gradient = written_out(gradient).reshape(shape)
            of_sources.setdefault(slot.source, []).append(gradient)
        for source, parts in of_sources.items():
            yield from self._expressions[source].pull(snapshot, total(parts), wanted, kinks)


def _chain(slot: Slot) -> list[Slot]:
    return [] if slot.inner is None else [*_chain(slot.inner), slot]


def _slopes(link: Slot, snapshot: Snapshot) -> Array:
    """The derivative of this slot's last step."""
    value = snapshot.evaluate(link.source.expression, set())
    for earlier in _chain(link)[:-1]:
        value = earlier.step(value, *earlier.more)
    return SLOPES[link.step](value)
