from cvxpd.core.c cimport Indices, Positions, Size, Void
from cvxpd.core.storage cimport Storage

cdef object empty_positions(Size size)
cdef Positions position_data(object array, Size size) except NULL
cdef Positions new_positions(Storage owner, Size size) except NULL

cdef class Graph(Storage):
    cdef readonly Size side, edges
    cdef readonly tuple lists
    cdef Indices pointers
    cdef Positions neighbours, entries

    cdef Void _allocate(self, Size side, Size edges) except -1
    cdef void _symmetrise(self, Positions rows, Indices starts, Indices ends) noexcept nogil
    cdef Size _select_low_degree(self, Indices new_number) noexcept nogil
    cdef Graph _without(self, Indices new_number, Size remaining, bint with_fill)

cdef Graph graph_of_triangle(Positions rows, Indices starts, Size side)
