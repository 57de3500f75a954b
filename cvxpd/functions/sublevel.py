"""Sets on which sums of functions stay below bounds."""

from typing import Any

import cython
import numpy as np
from cython.cimports.cvxpd.core.c import Indices, Size, Vector, Void, count, item, larger
from cython.cimports.cvxpd.core.storage import as_doubles, copied, data, index_data
from cython.cimports.cvxpd.core.vectors import clear
from cython.cimports.cvxpd.functions.multipliers import FLOOR, SEARCH_DOUBLES, Search, advance_search, begin_search
from cython.cimports.libc.float import DBL_MIN
from cython.cimports.libc.math import INFINITY, fabs

from cvxpd.functions.base import CompiledSet
from cvxpd.functions.block import Block
from cvxpd.functions.polyhedron import LEFT_SLOPES, Polyhedron
from cvxpd.linalg.arrays import Array


class Sublevel(CompiledSet):
    """For each k, the values of the groups that constraint k owns sum to at most bound[k].

    The set has a single group, whose coordinates the members share out. Group g of member j belongs to constraint
    owners[j][g]. The projection is the members' prox with each step times its constraint's multiplier. Solved
    constraints drop out of the search, so a member's function must not hold data for each of several groups.

    The set itself remembers the last multipliers, so that a caller with new steps still starts near them.
    """

    name = "sublevel set"
    tied = True
    parameters = None

    def __init__(self, members: tuple[Block, ...], owners: tuple[Array, ...], bound: Array) -> None:
        self.members, self.owners, self.bound = members, owners, bound
        member: Block
        groups: Size = 0
        widest: Size = 0
        polyhedral: cython.bint = True
        self._entries = 0
        for member, owner in zip(members, owners, strict=True):
            if member is None or len(owner) != member.groups:
                raise ValueError("Each member must be a block, with an owner for each of its groups.")
            self._entries += member.entries
            groups, widest = groups + member.groups, max(widest, member.entries)
            polyhedral &= type(member.function) in LEFT_SLOPES
        for member in members:
            member.prepare(self._entries)

        self._constraints = constraints = cython.cast(Size, bound.size)
        self._owners = self.hold_indices(np.concatenate(owners), groups, constraints)
        self._bound, self._multipliers = self.hold(bound, constraints), self.new_vector(3 * constraints)
        self._totals, self._sizes = self._multipliers + constraints, self._multipliers + 2 * constraints
        self._polyhedron = Polyhedron() if polyhedral else None
        if self._polyhedron is None:
            self._allocate_search(groups, widest)
        else:
            self._polyhedron.sort_members(members, self._owners, groups, constraints)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.members, self.owners, self.bound)

    @property
    def structure(self) -> tuple[object, ...]:
        return self.name, *[member.structure for member in self.members if member.function.tied]

    @property
    def bounded(self) -> bool:
        return all(member.function.coercive for member in self.members)

    def multipliers(self, v: Array, step: Array) -> Array:
        """The multiplier of each constraint in the projection of v."""
        self.prox(v, step)
        return copied(self._multipliers, self._constraints)

    def memory_size(self, size: Size, groups: Size) -> Size:
        if size != self._entries or groups != 1:
            raise ValueError(f"This sublevel set takes one group of {self._entries}, not {groups} of {size}.")
        return 0

    def prox_into(self, v: Vector, step: Vector, z: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        if self._polyhedron is None:
            self._search(v, step, z)
        else:
            self._polyhedron.project(v, step, self._bound, z, self._multipliers)

    def excess_into(self, z: Vector, excesses: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        clear(self._totals, self._constraints)
        clear(self._sizes, self._constraints)
        owners = self._owners
        for j in range(count(self.members)):
            self._add_values(cython.cast(Block, item(self.members, j)), z, owners)
            owners += cython.cast(Block, item(self.members, j)).groups
        excess = 0.0
        for k in range(self._constraints):
            gap, bound = self._totals[k] - self._bound[k], fabs(self._bound[k])
            larger_side = larger(self._sizes[k], larger(bound, DBL_MIN) if bound else 1.0)
            excess = larger(excess, gap if fabs(gap) == INFINITY else gap / larger_side)
        excesses[0] = excess

    def pool_in_place(self, sizes: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for j in range(count(self.members)):
            cython.cast(Block, item(self.members, j)).pool_in_place(sizes)

    def tie_in_place(self, weights: Vector, size: Size, groups: Size, memory: Vector) -> Void:
        for j in range(count(self.members)):
            cython.cast(Block, item(self.members, j)).tie_in_place(weights)

    def _allocate_search(self, groups: Size, widest: Size) -> Void:
        constraints = self._constraints
        self._searches = cython.cast(cython.pointer[Search], self.new_vector(SEARCH_DOUBLES * constraints))
        self._group_counts, self._typical = self.new_vector(constraints), self.new_vector(constraints)
        self._trials, self._inner = self.new_vector(constraints), self.new_vector(self._entries)
        self._chosen, self._chosen_owners = self.new_indices(widest), self.new_indices(widest)
        self._arguments, self._steps = self.new_vector(widest), self.new_vector(widest)
        self._points = self.new_vector(widest)
        for g in range(groups):
            self._group_counts[self._owners[g]] += 1

    def _search(self, v: Vector, step: Vector, z: Vector) -> Void:
        """The projection. Meanwhile each member has its argument in its `z`, and its latest prox in its `work`."""
        self._begin(v, step)
        while True:
            clear(self._totals, self._constraints)
            clear(self._sizes, self._constraints)
            owners, inner = self._owners, self._inner
            for j in range(count(self.members)):
                member = item(self.members, j)
                self._evaluate(cython.cast(Block, member), owners, inner)
                owners, inner = owners + cython.cast(Block, member).groups, inner + cython.cast(Block, member).entries
            if not self._advance():
                break
        for j in range(count(self.members)):
            member = item(self.members, j)
            cython.cast(Block, member).coordinates_into(cython.cast(Block, member).work, z)

    def _begin(self, v: Vector, step: Vector) -> None:
        """A search sees its multiplier times its constraint's typical step, which scaling the steps leaves alone."""
        clear(self._typical, self._constraints)
        owners, inner = self._owners, self._inner
        for j in range(count(self.members)):
            member = item(self.members, j)
            size, groups = cython.cast(Block, member).size, cython.cast(Block, member).groups
            cython.cast(Block, member).argument_into(v, cython.cast(Block, member).z)
            cython.cast(Block, member).inner_steps_into(step, inner)
            _tally(inner, size, owners, groups, self._typical, self._sizes)
            owners, inner = owners + groups, inner + size * groups
        for k in range(self._constraints):
            self._typical[k] /= self._group_counts[k]
            begin_search(self._searches + k, FLOOR)
            self._trials[k] = self._searches[k].x / self._typical[k]

    def _evaluate(self, member: Block, owners: Indices, inner: Vector) -> Void:
        """Take the prox of a member's groups whose constraints are unsolved, and add their values to the sums."""
        size, chosen, steps, values = member.size, self._chosen, self._steps, member.group_values
        groups: Size = 0
        for g in range(member.groups):
            multiplier = self._trials[owners[g]]
            if not multiplier < 0:
                for i in range(size):
                    steps[groups * size + i] = multiplier * inner[g * size + i]
                chosen[groups] = g
                groups += 1
        if not groups:
            return 0

        if groups == member.groups:
            member.function.prox_into(member.z, steps, member.work, size, groups, member.memory)
            member.function.value_into(member.work, values, size, groups, member.memory)
            for g in range(groups):
                values[g] *= member.weights[g]
            _tally(values, 1, owners, groups, self._totals, self._sizes)
            return 0

        for g in range(groups):
            for i in range(size):
                self._arguments[g * size + i] = member.z[chosen[g] * size + i]
        member.function.prox_into(self._arguments, steps, self._points, size, groups, member.memory)
        member.function.value_into(self._points, values, size, groups, member.memory)
        for g in range(groups):
            for i in range(size):
                member.work[chosen[g] * size + i] = self._points[g * size + i]
            values[g] *= member.weights[chosen[g]]
            self._chosen_owners[g] = owners[chosen[g]]
        _tally(values, 1, self._chosen_owners, groups, self._totals, self._sizes)

    def _advance(self) -> Size:
        """Give each unsolved constraint's violation to its search. Returns how many are still unsolved."""
        unsolved: Size = 0
        for k in range(self._constraints):
            if self._trials[k] < 0:
                continue
            search, bound = self._searches + k, self._bound[k]
            gap = self._totals[k] - bound
            # Where every value has vanished, the gap is the same however much too large the multiplier is.
            if gap < 0 and gap == -bound:
                gap = -INFINITY
            if advance_search(search, gap, larger(self._sizes[k], fabs(bound))):
                self._trials[k] = search.x / self._typical[k]
                unsolved += 1
            else:
                self._multipliers[k] = self._trials[k] if search.x > FLOOR else 0.0
                self._trials[k] = -1.0
        return unsolved

    def _add_values(self, member: Block, z: Vector, owners: Indices) -> Void:
        values = member.group_values
        member.argument_into(z, member.z)
        member.function.value_into(member.z, values, member.size, member.groups, member.memory)
        for g in range(member.groups):
            values[g] *= member.weights[g]
        _tally(values, 1, owners, member.groups, self._totals, self._sizes)


def tally(values: Array, owners: Array, totals: Array, sizes: Array) -> None:
    """Add each value to totals[owner], and its absolute value to sizes[owner]."""
    values, owners = as_doubles(values), np.ascontiguousarray(owners, np.intp)
    size: Size = values.size
    bins: Size = totals.size
    places = index_data(owners, size)
    for k in range(size):
        if not 0 <= places[k] < bins:
            raise ValueError(f"The owner {places[k]} is not among {bins} constraints.")
    _tally(data(values, size), 1, places, size, data(totals, bins), data(sizes, bins))


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _tally(values: Vector, stride: Size, owners: Indices, size: Size, totals: Vector, sizes: Vector) -> cython.void:
    """Consecutive values with one owner are summed first, which is much quicker than adding each to memory."""
    total = absolute = 0.0
    for k in range(size):
        total, absolute = total + values[k * stride], absolute + fabs(values[k * stride])
        if k + 1 == size or owners[k + 1] != owners[k]:
            totals[owners[k]] += total
            sizes[owners[k]] += absolute
            total = absolute = 0.0
