from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.functions.base cimport CompiledFunction

cdef class Linear(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil

cdef class Square(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil

cdef class Abs(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil

cdef class Pos(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil

cdef class Huber(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil

cdef class SquaredPos(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil

cdef class Logistic(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil

cdef class Exp(CompiledFunction):
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil

cdef class Power(CompiledFunction):
    cdef readonly double p
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil

cdef class AbsPower(CompiledFunction):
    cdef readonly double p
    cdef Void value_into(self, Vector z, Vector values, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void prox_into(self, Vector v, Vector step, Vector z, Size size, Size groups, Vector memory) except -1 nogil
    cdef Void gradient_into(self, Vector z, Vector gradient, Size size, Size groups, Vector memory) except -1 nogil
