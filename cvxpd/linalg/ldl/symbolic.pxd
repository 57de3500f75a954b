from cvxpd.core.c cimport Indices, Positions, Size, Void
from cvxpd.core.storage cimport Storage
from cvxpd.linalg.ldl.graph cimport Graph

cdef class Elimination:
    cdef readonly Graph graph
    cdef readonly object order, parent, counts
    cdef readonly double fill, operations

cdef class SymbolicFactor(Storage):
    cdef readonly Size side, entries, simplicial, supernodes
    cdef Size widest, highest, triplets
    cdef Positions order, starts, pointers, rows, supernode_of, update_targets, triplet_rows, triplet_columns
    cdef Indices offsets, entry_targets

    cdef Void _simplicial_first(self, Indices counts, Indices parent, Size count_limit, Indices columns) except -1
    cdef Void _partition(self, Indices columns, Indices counts, Indices parent, Indices ranges) except -1
    cdef Void _find_rows(self, Graph graph, Indices ranges) except -1
    cdef Void _list_updates(self) except -1
