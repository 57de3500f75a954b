"""Memory for the length of one call. A matrix routine needs several times its argument, which is too much to keep."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc

from cvxpd.core.c cimport Size, Vector

cdef inline Vector borrow(Size size) except NULL nogil:
    cdef Vector memory = <Vector>PyMem_RawMalloc(size * sizeof(double))
    if memory == NULL:
        raise MemoryError
    return memory

cdef inline void give_back(Vector memory) noexcept nogil:
    PyMem_RawFree(memory)
