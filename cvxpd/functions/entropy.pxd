from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.functions.base cimport CompiledFunction

cdef class NegLog(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil

cdef class NegEntropy(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil

cdef class RelativeEntropy(CompiledFunction):
    cdef Size memory_size(self, Size size, Size groups) except -1
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil

cdef class LogSumExp(CompiledFunction):
    cdef Size memory_size(self, Size size, Size groups) except -1
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void value_and_gradient_into(
        self, Vector z, Vector values, Vector gradient, Size size, Size groups, Vector memory
    ) except -1 nogil
