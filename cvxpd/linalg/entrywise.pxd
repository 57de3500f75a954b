from cvxpd.core.c cimport Size, Vector

# A formula's arrays and numbers, in the order of its arguments.
ctypedef struct Operands:
    Vector first, second, third, result
    double a, b

ctypedef void (*Formula)(Operands given, Size start, Size stop) noexcept nogil
