"""Memory for the length of one call, where an object would keep too much, or is shared by threads."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.stdint cimport SIZE_MAX

from cvxpd.core.c cimport Size, Vector

cdef inline Vector borrow(Size size) except NULL nogil:
    cdef Vector memory = NULL
    if <size_t>size < SIZE_MAX // sizeof(double):
        memory = <Vector>PyMem_RawMalloc(size * sizeof(double))
    if memory == NULL:
        raise MemoryError
    return memory

cdef inline void give_back(Vector memory) noexcept nogil:
    PyMem_RawFree(memory)
