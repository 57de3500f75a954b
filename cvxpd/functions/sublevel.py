"""Sets on which sums of functions stay below bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxpd.functions.base import Set
from cvxpd.functions.block import Block
from cvxpd.functions.multipliers import FLOOR, MultiplierSearch
from cvxpd.functions.norms import TINY
from cvxpd.functions.polyhedron import Polyhedron
from cvxpd.kernels.kernel import loops, ready
from cvxpd.kernels.types import Integers
from cvxpd.linalg.arrays import Array, Index
from cvxpd.runtime.caching import cached_property


@dataclass(frozen=True, eq=False)
class Sublevel(Set):
    """For each k, the values of the groups that constraint k owns sum to at most bound[k].

    The set has a single group, whose coordinates the members share out. Group g of member j belongs to constraint
    owners[j][g]. The projection is the members' prox with each step times its constraint's multiplier. Solved
    constraints drop out of the search, so a member's function must not hold data for each of several groups.
    """

    members: tuple[Block, ...]
    owners: tuple[Array, ...]
    bound: Array

    name = "sublevel set"
    tied = True

    @property
    def structure(self) -> tuple[object, ...]:
        return self.name, *(member.structure for member in self.members if member.function.tied)

    @property
    def bounded(self) -> bool:
        return all(member.function.coercive for member in self.members)

    def prox(self, v: Array, step: Array) -> Array:
        return self._project(v.ravel(), step.ravel())[0][:, None]

    def multipliers(self, v: Array, step: Array) -> Array:
        """The multiplier of each constraint in the projection of v."""
        return self._project(v.ravel(), step.ravel())[1]

    def excess(self, z: Array) -> Array:
        gap, size = self._violation([member.values(z.ravel()) for member in self.members], self.owners)
        size = np.maximum(size, np.where(self.bound == 0, 1.0, TINY))
        return np.where(np.isinf(gap), gap, gap / size).max(initial=0.0, keepdims=True)

    def pool(self, sizes: Array) -> Array:
        return self._delegate(Block.pool, sizes)

    def tie(self, weights: Array) -> Array:
        return self._delegate(Block.tie, weights)

    @cached_property
    def _polyhedron(self) -> Polyhedron | None:
        return Polyhedron(self.members, self.owners, self.bound) if Polyhedron.takes(self.members) else None

    @cached_property
    def _search(self) -> MultiplierSearch:
        return MultiplierSearch(self.bound.size)

    @cached_property
    def _group_counts(self) -> Array:
        return np.bincount(np.concatenate(self.owners), None, self.bound.size)

    def _project(self, v: Array, step: Array) -> tuple[Array, Array]:
        """The projection and the multipliers.

        The search sees each multiplier times its constraint's typical step, which scaling the steps leaves alone.
        """
        if self._polyhedron:
            return self._polyhedron.project(v, step)
        arguments = [member.argument(v) for member in self.members]
        steps = [member.inner_step(step) for member in self.members]
        typical = self._sums([inner[0] for inner in steps], self.owners)[0] / self._group_counts
        points = [np.empty(argument.shape) for argument in arguments]

        def violation(pending: Array, trial: Array) -> tuple[Array, Array]:
            multipliers = np.zeros(self.bound.size)
            multipliers[pending] = trial / typical[pending]
            values, owners = [], []
            for member, owner, argument, step_of_member, point in zip(
                self.members, self.owners, arguments, steps, points
            ):
                factor = multipliers[owner]
                groups: Index = slice(None) if pending.size == self.bound.size else np.flatnonzero(factor)
                if factor[groups].size:
                    point[:, groups] = z = member.function.prox(
                        argument[:, groups], step_of_member[:, groups] * factor[groups]
                    )
                    values.append(member.weight[groups] * member.function.value(z))
                    owners.append(owner[groups])
            gap, size = self._violation(values, tuple(owners))
            # Where every value has vanished, the gap is the same however much too large the multiplier is.
            gap[(gap < 0) & (gap == -self.bound)] = -np.inf
            return gap[pending], size[pending]

        self._search.run(violation)
        z = np.empty(v.size)
        for member, point in zip(self.members, points):
            member.write(z, member.coordinates(point))
        return z, np.where(self._search.roots > FLOOR, self._search.roots / typical, 0.0)

    def _violation(self, values: list[Array], owners: tuple[Array, ...]) -> tuple[Array, Array]:
        """For each constraint, its left side minus its bound, and the size of the larger side."""
        totals, sizes = self._sums(values, owners)
        return totals - self.bound, np.maximum(sizes, np.abs(self.bound))

    def _sums(self, values: list[Array], owners: tuple[Array, ...]) -> tuple[Array, Array]:
        """For each constraint, the sum of its groups' values, and the sum of their absolute values."""
        totals, sizes = np.zeros((2, self.bound.size))
        for of_member, owner in zip(values, owners):
            tally(of_member, owner, totals, sizes)
        return totals, sizes

    def _delegate(self, update: Callable[[Block, Array], None], column: Array) -> Array:
        flat = column.flatten()
        for member in self.members:
            update(member, flat)
        return flat[:, None]


def tally(values: Array, owners: Array, totals: Array, sizes: Array) -> None:
    """Add each value to totals[owner], and its absolute value to sizes[owner]."""
    if ready(_tally):
        _tally(values, owners, totals, sizes)
    else:
        totals += np.bincount(owners, values, totals.size)
        sizes += np.bincount(owners, np.abs(values), totals.size)


@loops()
def _tally(values: Array, owners: Integers, totals: Array, sizes: Array) -> None:
    """Consecutive values with one owner are summed first, which is much quicker than adding each to memory."""
    total = size = 0.0
    for k in range(values.size):
        total, size = total + values[k], size + abs(values[k])
        if k + 1 == values.size or owners[k + 1] != owners[k]:
            totals[owners[k]] += total
            sizes[owners[k]] += size
            total = size = 0.0
