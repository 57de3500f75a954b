from cvxpd.core.c cimport Indices, Size, Vector, Void
from cvxpd.core.storage cimport Storage

cdef class Evaluation(Storage):
    cdef Size size
    cdef Vector x, gradient
    cdef readonly double value
    cdef readonly object position
    cdef void take(self, Evaluation other) noexcept nogil

cdef class Face(Storage):
    cdef Size size, count
    cdef Indices free
    cdef Vector x, gradient, lower, upper
    cdef double decrease
    cdef double dot(self, Vector whole, Vector part) noexcept nogil
    cdef void add_multiple(self, double factor, Vector whole, Vector part) noexcept nogil

cdef class ObjectiveOracle(Storage):
    cdef readonly Size size
    cdef Vector steps
    cdef Void evaluate(self, Evaluation at) except -1 nogil
    cdef Void descend(self, Evaluation start, double t, Face face) except -1 nogil
    cdef Void precondition(self, Evaluation last, Face face, Vector v, Vector product) except -1 nogil
    cdef Void least_subgradient(self, Evaluation at, Vector subgradient) except -1 nogil

cdef class Secants(Storage):
    cdef Size size, memory, count
    cdef Vector pairs, curvatures, curvatures_on_face, coefficients
    cdef Vector step_of(self, Size slot) noexcept nogil
    cdef void add(self, Vector s, Vector y, double sy) noexcept nogil
    cdef void first_loop(self, Face face, Vector q) noexcept nogil
    cdef void second_loop(self, Face face, Vector r) noexcept nogil

cdef class QuasiNewton(Storage):
    cdef ObjectiveOracle problem
    cdef readonly Evaluation now
    cdef Evaluation new
    cdef Face face
    cdef Secants secants
    cdef Vector direction, work, recent_values
    cdef double t, gamma
    cdef bint rescale
    cdef Size iterations
    cdef Void iterate(self) except -1 nogil
    cdef Void _find_direction(self) except -1 nogil
    cdef bint _line_search(self, double derivative, double ceiling) except -1 nogil
    cdef Void _gradient_step(self, double ceiling) except -1 nogil
    cdef bint _improves(self, double goal) except -1 nogil
    cdef void _learn(self, double derivative) noexcept nogil
