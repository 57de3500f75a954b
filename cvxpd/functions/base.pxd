from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.core.storage cimport Storage

cdef class Function(Storage):
    cdef Size memory_size(self, Size size, Size groups) except -1
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void value_and_gradient_into(
        self, Vector z, Vector values, Vector gradient, Size size, Size groups, Vector memory
    ) except -1 nogil
    cdef Void excess_into(self, Vector z, Vector excesses, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void pool_in_place(self, Vector sizes, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void tie_in_place(self, Vector weights, Size size, Size groups, Vector memory) except -1 nogil

cdef class CompiledFunction(Function):
    pass

cdef class CompiledSet(CompiledFunction):
    pass

cdef class CompiledCone(CompiledSet):
    pass

cdef object as_groups(Vector values, Size size, Size groups)
cdef object by_groups(object values)
cdef void average_groups(Vector values, Size size, Size groups) noexcept nogil
cdef void geometric_means(Vector values, Size size, Size groups) noexcept nogil
