"""ADMM, in the form of Douglas-Rachford splitting, with a penalty for each coordinate that changes between stages.

With u = (x, z), the problem is to minimise F(u) + x'Px/2 on the plane z = Kx + c, where F(u) = f(x) + h(z). The
iteration works on t = T (u - origin), where T is a linear map on each cone and the identity elsewhere, chosen so that
the penalties are a vector rho (see `projection.py`). With the state v, an iteration is

    d = project(2t - v) - t      one solve with the factored KKT matrix
    v = v + relaxation * d
    t = prox of F at v           with the steps 1 / rho

so that rho (v - t) is always a subgradient of F at t, and t is optimal when the residual d vanishes. A stage is a
run of iterations with one factorisation, after which rho changes.

J. Douglas and H. H. Rachford, Trans. Amer. Math. Soc. 82, 1956. P. L. Lions and B. Mercier, SIAM J. Numer. Anal. 16,
1979. J. Eckstein and D. P. Bertsekas, Math. Program. 55, 1992.
"""

from __future__ import annotations

import cython
from cython.cimports.cvxpd.core.c import Size, Vector, Void
from cython.cimports.cvxpd.core.storage import as_doubles, data, empty
from cython.cimports.cvxpd.core.vectors import add_multiple, clear, copy
from cython.cimports.cvxpd.functions.separable import BOXED, COVERED, plain_gradient_at

from cvxpd.algorithms.relaxation import Anderson, Relaxed
from cvxpd.core.storage import Storage
from cvxpd.engine.methods.base import Step
from cvxpd.engine.metrics.penalty.update import Penalties
from cvxpd.engine.metrics.projection import Projection
from cvxpd.forms import Point

#: The most iterates that Anderson acceleration combines, and the iterations before it starts. Until then the penalties
#: change too much for it to learn anything.
MEMORY = cython.declare(Size, 20)
WARM_UP = cython.declare(Size, 10)
#: A stage of a polyhedral problem that is at least this long ends on the mean of its later half.
AVERAGED_STAGE = cython.declare(Size, 20)
#: `start_over` does nothing once the shortest stage has this many iterations.
LONGEST_RETRY = cython.declare(Size, 1000)
#: With exact solves, |d|^2 in the norm of rho never grows within a stage. Growth by this factor shows inexact ones.
MOST_GROWTH = cython.declare(cython.double, 1e2)


class ADMMIteration(Storage):
    """The state of one run. It is allocated once, and `run` works on it without the interpreter lock."""

    def __init__(
        self,
        kkt: Projection,
        penalties: Penalties,
        start: Point,
        shortest_stage: Size,
        divisor: Size,
        polyhedral: bool,
        regularised: bool,
        trial_length: Size,
        primal_weight: float,
    ) -> None:
        """A `primal_weight` other than zero replaces the penalties by the equilibrated ones, times that."""
        self.kkt, self.penalties, self.size = kkt, penalties, penalties.size
        size = self.size
        self.shortest_stage, self.divisor = shortest_stage, divisor
        self.relaxed, self.polyhedral = Relaxed(size), polyhedral
        self.anderson = Anderson(0 if polyhedral else size, MEMORY, regularised)
        self.iterations = self.stage = self.length = self.steps = 0
        self.on_trial, self.at_start = False, True
        self.trial_length = trial_length if penalties.inherited else 0
        self.first_u, self.first_y = self.hold(start.u, size), self.new_scratch(size)
        self.u, self.y, self.mean = self.new_scratch(size), self.new_scratch(size), self.new_scratch(size)
        self.v, self.t, self.d = self.new_scratch(size), self.new_scratch(size), self.new_scratch(size)
        self.first_relaxations = self.new_scratch(size)
        given = as_doubles(start.subgradient)
        subgradient = data(given, size)
        for i in range(size):
            plain: bool = not penalties.function.kinds[i] & (BOXED | COVERED)
            self.first_y[i] = plain_gradient_at(penalties.function, self.first_u, i) if plain else subgradient[i]
            # A quadratic's penalty is its curvature. Relaxing those coordinates by 2 in the first two steps then
            # solves a problem that has only quadratics and equations.
            self.first_relaxations[i] = 2.0 if plain and penalties.function.curvatures[i] > 0 else 1.0
        if primal_weight:
            penalties.start_from(primal_weight)
        self.return_to_start()

    def run(self, most: Size, closing_from: Size) -> Step:
        """Take up to so many iterations, and return the last.

        It stops sooner at the end of the trial, and at the end of a stage once it has taken `closing_from`.
        """
        taken: Size = 0
        with cython.nogil:
            while True:
                if self.steps == self.length:
                    self.next_stage()
                self.iterate()
                taken += 1
                if taken >= most or (self.steps == self.length and (self.on_trial or taken >= closing_from)):
                    break
        if self.on_trial:
            return Step(self.point, due=self.steps == self.length, run_on=self.run, iterations=taken)
        closing, feedback = self.steps == self.length, self.penalties.set_residuals
        return Step(self.point, self.stage, closing=closing, feedback=feedback, run_on=self.run, iterations=taken)

    def point(self) -> Point:
        u, y = empty(self.size), empty(self.size)
        self.point_into(data(u, self.size), data(y, self.size))
        return Point.of(u, y, self.kkt.n)

    def iterate(self) -> Void:
        v, t, d = self.v, self.t, self.d
        self.kkt.project(v, t, d)
        if not self.steps:
            self.first_residual = self.squared_residual()
        if self.accelerated:
            self.anderson.step(v, d)
        elif self.iterations + self.steps < 2:
            self.relaxed.step_by(v, d, self.first_relaxations)
        else:
            self.relaxed.step(v, d, self.kkt.rho)
        self.kkt.prox.apply(v, t)
        self.steps += 1
        if self.length - self.steps < self.steps_averaged:
            add_multiple(1.0 / self.steps_averaged, v, self.mean, self.size)

    def next_stage(self) -> Void:
        """If the active set is that of the last solve, its penalties and its factorisation finish in the trial."""
        if self.on_trial:
            self.penalties.fade()
        elif self.length:
            self.finish_stage()
        self.on_trial, self.trial_length, self.length = self.trial_length > 0, 0, self.trial_length
        if not self.on_trial:
            self.length = max(self.shortest_stage, self.iterations // self.divisor)
            if self.stage == 0:
                self.penalties.update(self.u, self.y, cython.NULL)
        self.kkt.refactor(self.penalties, self.u, self.y, 1.0)
        self.enter_stage()

    def enter_stage(self) -> Void:
        """Set the prox, the state and the update rule for the new penalties."""
        rho, v, t, steps = self.kkt.rho, self.v, self.t, self.d
        self.kkt.scale(self.u, self.y, t, v)
        for i in range(self.size):
            v[i], steps[i] = t[i] + v[i] / rho[i], 1 / rho[i]
        self.kkt.prox.set_steps(steps)
        if self.at_start and not self.on_trial:
            self.kkt.prox.apply(v, t)
        self.steps, self.relaxed.has_last = 0, False
        self.accelerated = not self.polyhedral and self.iterations >= WARM_UP
        if self.accelerated:
            self.anderson.restart(rho, self.length)
        self.steps_averaged = self.length // 2 if self.polyhedral and self.length >= AVERAGED_STAGE else 0
        if self.steps_averaged:
            clear(self.mean, self.size)

    def finish_stage(self) -> Void:
        """Move to where the stage ends, and adapt the penalties.

        Near a solution the iteration is almost linear. On a polyhedron the iterates then circle the solution, so a
        long stage ends best on their mean. A stage that has diverged is dropped, as if its factorisation had failed.
        """
        self.iterations, self.stage = self.iterations + self.length, self.stage + 1
        if self.has_diverged() and self.penalties.narrow():
            return 0
        if self.steps_averaged:
            copy(self.mean, self.v, self.size)
            self.kkt.prox.apply(self.v, self.t)
        self.point_into(self.u, self.y)
        self.at_start = False
        self.penalties.update(self.u, self.y, self.d)
        if self.penalties.has_collapsed():
            self.start_over()

    def has_diverged(self) -> bool:
        """An extrapolation may raise the residual too, and Anderson's own safeguard sees to that."""
        return not (self.accelerated or self.squared_residual() <= MOST_GROWTH * self.first_residual)

    def squared_residual(self) -> float:
        total = 0.0
        for i in range(self.size):
            total += self.kkt.rho[i] * self.d[i] * self.d[i]
        return total

    def start_over(self) -> Void:
        """Go back to the first point and penalties, with stages ten times as long.

        It is for a primal weight that has fallen to its lower limit, which happens if stages are too short to show the
        multipliers' progress.
        """
        if self.shortest_stage < LONGEST_RETRY:
            self.shortest_stage *= 10
            self.return_to_start()
            self.penalties.start_from(1.0)

    def return_to_start(self) -> Void:
        copy(self.first_u, self.u, self.size)
        copy(self.first_y, self.y, self.size)
        self.at_start = True

    def point_into(self, u: Vector, y: Vector) -> Void:
        """The point of the form for t = prox(v), whose subgradient is rho (v - t)."""
        for i in range(self.size):
            u[i], y[i] = self.t[i], self.kkt.rho[i] * (self.v[i] - self.t[i])
        self.kkt.unscale(u, y)
