from cvxpd.core.c cimport Indices, Size, Vector, Void
from cvxpd.functions.base cimport CompiledSet
from cvxpd.functions.block cimport Block
from cvxpd.functions.multipliers cimport Search
from cvxpd.functions.polyhedron cimport Polyhedron

cdef class Sublevel(CompiledSet):
    cdef readonly tuple members, owners
    cdef readonly object bound
    cdef Size _entries, _constraints
    # The owners of all the members' groups, one member after another.
    cdef Indices _owners
    # For each constraint: its bound, its last multiplier, and the sums of its values and of their absolute values.
    cdef Vector _bound, _multipliers, _totals, _sizes
    cdef readonly Polyhedron _polyhedron

    # The rest is for a set that is no polyhedron. For each constraint: its search, its number of groups, their mean
    # step, and the multiplier to try, which is negative once it is solved.
    cdef Search* _searches
    cdef Vector _group_counts, _typical, _trials
    # The steps that the members' functions see, one member after another.
    cdef Vector _inner
    # Scratch for those groups of one member whose constraints are unsolved.
    cdef Indices _chosen, _chosen_owners
    cdef Vector _arguments, _steps, _points

    cdef Size memory_size(self, Size size, Size groups) except -1
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void excess_into(self, Vector z, Vector excesses, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void pool_in_place(self, Vector sizes, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void tie_in_place(self, Vector weights, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void _allocate_search(self, Size groups, Size widest) except -1
    cdef Void _search(self, Vector v, Vector step, Vector z) except -1 nogil
    cdef void _begin(self, Vector v, Vector step) noexcept nogil
    cdef Void _evaluate(self, Block member, Indices owners, Vector inner) except -1 nogil
    cdef Size _advance(self) noexcept nogil
    cdef Void _add_values(self, Block member, Vector z, Indices owners) except -1 nogil
