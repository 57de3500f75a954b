cimport cython

from cvxpd.algorithms.relaxation cimport Anderson, Relaxed
from cvxpd.core.c cimport Size, Vector, Void
from cvxpd.core.storage cimport Storage
from cvxpd.engine.metrics.penalty.update cimport Penalties
from cvxpd.engine.metrics.projection cimport Projection

@cython.final
cdef class ADMMIteration(Storage):
    cdef readonly Projection kkt
    cdef Penalties penalties
    cdef Relaxed relaxed
    cdef Anderson anderson
    cdef Size size
    # A stage has max(shortest_stage, iterations / divisor) iterations.
    cdef Size shortest_stage, divisor
    # The iterations of the finished stages, the number of the present one, its length, and its steps so far.
    cdef Size iterations
    cdef Size stage
    cdef Size length, steps
    # The steps that are made with an earlier solve's penalties before the first stage, and whether this is one.
    cdef Size trial_length
    cdef bint on_trial
    cdef bint polyhedral, accelerated
    cdef Size steps_averaged
    # The `squared_residual` of the stage's first step.
    cdef double first_residual
    # Whether the next stage starts from the first point. Any later one has come from a prox.
    cdef bint at_start
    # The first point, and that from which the stage started, each with its subgradient.
    cdef Vector first_u, first_y, u, y, v, t, d, mean, first_relaxations

    cdef Void iterate(self) except -1 nogil
    cdef Void next_stage(self) except -1 nogil
    cdef Void enter_stage(self) except -1 nogil
    cdef Void finish_stage(self) except -1 nogil
    cdef bint has_diverged(self) noexcept nogil
    cdef double squared_residual(self) noexcept nogil
    cdef Void start_over(self) except -1 nogil
    cdef Void return_to_start(self) except -1 nogil
    cdef Void point_into(self, Vector u, Vector y) except -1 nogil
