"""Sets on which sums of functions stay below bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxpd.functions.base import Set
from cvxpd.functions.block import Block
from cvxpd.functions.losses import Abs
from cvxpd.functions.multipliers import FLOOR, MultiplierSearch
from cvxpd.functions.norms import TINY
from cvxpd.linalg.arrays import Array, Index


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
    def bounded(self) -> bool:
        return all(member.function.coercive for member in self.members)

    def prox(self, v: Array, step: Array) -> Array:
        z = np.empty(v.size)
        for member, point in zip(self.members, self._project(v, step)[0]):
            member.write(z, member.coordinates(point))
        return z[:, None]

    def multipliers(self, v: Array, step: Array) -> Array:
        """The multiplier of each constraint in the projection of v."""
        return self._project(v, step)[1]

    def excess(self, z: Array) -> Array:
        gap, size = self._violation([member.values(z.ravel()) for member in self.members], self.owners)
        size = np.maximum(size, np.where(self.bound == 0, 1.0, TINY))
        return np.where(np.isinf(gap), gap, gap / size).max(initial=0.0, keepdims=True)

    def pool(self, sizes: Array) -> Array:
        return self._delegate(Block.pool, sizes)

    def tie(self, weights: Array) -> Array:
        return self._delegate(Block.tie, weights)

    @cached_property
    def _is_l1_ball(self) -> bool:
        return [member.function for member in self.members] == [Abs()] and self.bound.size == 1 and self.bound[0] > 0

    @cached_property
    def _search(self) -> MultiplierSearch:
        return MultiplierSearch(self.bound.size)

    @cached_property
    def _group_counts(self) -> Array:
        return self._sum([np.ones(owner.size) for owner in self.owners], self.owners)

    def _project(self, v: Array, step: Array) -> tuple[list[Array], Array]:
        """The argument of each member's function at the projection, and the multipliers.

        The search sees each multiplier times its constraint's typical step, which scaling the steps leaves alone.
        """
        arguments = [member.argument(v.ravel()) for member in self.members]
        steps = [member.inner_step(step.ravel()) for member in self.members]
        if self._is_l1_ball:
            return _onto_l1_ball(arguments[0], steps[0], self.members[0].weight, self.bound[0])
        typical = self._sum([own[0] for own in steps], self.owners) / self._group_counts
        points = [np.empty(argument.shape) for argument in arguments]

        def violation(pending: Array, trial: Array) -> tuple[Array, Array]:
            multipliers = np.zeros(self.bound.size)
            multipliers[pending] = trial / typical[pending]
            values, owners = [], []
            for member, owner, argument, own, point in zip(self.members, self.owners, arguments, steps, points):
                factor = multipliers[owner]
                groups: Index = slice(None) if pending.size == self.bound.size else np.flatnonzero(factor)
                if factor[groups].size:
                    point[:, groups] = z = member.function.prox(argument[:, groups], own[:, groups] * factor[groups])
                    values.append(member.weight[groups] * member.function.value(z))
                    owners.append(owner[groups])
            gap, size = self._violation(values, tuple(owners))
            # Where every value has vanished, the gap is the same however much too large the multiplier is.
            gap[(gap < 0) & (gap == -self.bound)] = -np.inf
            return gap[pending], size[pending]

        self._search.run(violation)
        return points, np.where(self._search.roots > FLOOR, self._search.roots / typical, 0.0)

    def _violation(self, values: list[Array], owners: tuple[Array, ...]) -> tuple[Array, Array]:
        """For each constraint, its left side minus its bound, and the size of the larger side."""
        size = self._sum([np.abs(own) for own in values], owners)
        return self._sum(values, owners) - self.bound, np.maximum(size, np.abs(self.bound))

    def _sum(self, values: list[Array], owners: tuple[Array, ...]) -> Array:
        """Add up a number for each group of each member, constraint by constraint."""
        total = np.zeros(self.bound.size)
        for own, owner in zip(values, owners):
            total += own.sum() if total.size == 1 else np.bincount(owner, own, total.size)
        return total

    def _delegate(self, update: Callable[[Block, Array], None], column: Array) -> Array:
        flat = column.flatten()
        for member in self.members:
            update(member, flat)
        return flat[:, None]


def _onto_l1_ball(v: Array, step: Array, weight: Array, radius: float) -> tuple[list[Array], Array]:
    """The multiplier solves sum(weight * max(|v| - multiplier * step, 0)) = radius, which sorting finds directly."""
    sizes = np.abs(v[0])
    order = np.argsort(-sizes / step[0])
    candidates = (np.cumsum((weight * sizes)[order]) - radius) / np.cumsum((weight * step[0])[order])
    multiplier = np.maximum(candidates.max(keepdims=True), 0.0)
    return [Abs().prox(v, multiplier * step)], multiplier
