"""ADMM, in the form of Douglas-Rachford splitting, with a penalty for each coordinate that changes between stages.

With u = (x, z), the problem is to minimise F(u) + x'Px/2 on the plane z = Kx + c, where F(u) = f(x) + h(z). The
iteration works on t = T (u - origin), where T is a linear map on each cone and the identity elsewhere, chosen so that
the penalties are a vector rho (see `exact.py`). With the state v, an iteration is

    d = project(2t - v) - t      one solve with the factored KKT matrix
    v = v + relaxation * d
    t = prox of F at v           with the steps 1 / rho

so that rho (v - t) is always a subgradient of F at t, and t is optimal when the residual d vanishes. The papers' dual
vector nu is minus that subgradient. A stage is a run of iterations with one factorisation, after which rho changes.

J. Douglas and H. H. Rachford, Trans. Amer. Math. Soc. 82, 1956. P. L. Lions and B. Mercier, SIAM J. Numer. Anal. 16,
1979. J. Eckstein and D. P. Bertsekas, Math. Program. 55, 1992.
"""

from collections.abc import Callable, Generator, Iterator
from functools import partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from cvxpd.algorithms.primal_dual import douglas_rachford
from cvxpd.algorithms.relaxation import Anderson, Relaxed
from cvxpd.engine.methods.base import NO_FACTORISATION, Method, Step
from cvxpd.engine.settings import PrimalDual
from cvxpd.engine.traits import Rule, Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import Point
from cvxpd.linalg.arrays import Array

#: The most iterates that Anderson acceleration combines, and the iterations before it starts. Until then the penalties
#: change too much for it to learn anything.
MEMORY, WARM_UP = 20, 10
#: A stage of a polyhedral problem that is at least this long ends on the mean of its later half.
AVERAGED_STAGE = 20
#: `start_over` does nothing once the shortest stage has this many iterations.
LONGEST_RETRY = 1000


class StageLengths(NamedTuple):
    """A stage has max(shortest, iterations so far / divisor) iterations."""

    shortest: int
    divisor: int

    @classmethod
    def of(cls, rule: Rule, polyhedral: bool, factor_cost: float) -> "StageLengths":
        """`factor_cost` is in iterations, so a stage about that long spends as much on iterating as on factoring.

        The numbers are measured. Shorter stages adapt the penalties sooner, and factor more often. Polyhedral models
        gain most by that, since their penalties only have to find the active set. The rule on movements needs the
        longest stages, since it reads differences over a whole stage.
        """
        if rule is Rule.MOVEMENT and polyhedral:
            return cls(shortest=max(10, int(0.7 * factor_cost)), divisor=20)
        if rule is Rule.MOVEMENT:
            return cls(shortest=max(10, int(1.3 * factor_cost)), divisor=10)
        shortest = int(np.clip(0.7 * factor_cost, 5, 30))
        return cls(shortest, divisor=15 if polyhedral or rule is Rule.CONE_SCALED else 10)


class ADMM(Method[PrimalDual]):
    """What the primal-dual method becomes in the exact metric."""

    name = "admm"
    algorithm = PrimalDual
    citation = (
        "The alternating direction method of multipliers, as Douglas-Rachford splitting (Douglas and Rachford, 1956; "
        "Lions and Mercier, 1979), with Anderson acceleration (1965) unless the model is polyhedral."
    )
    metrics = ("exact",)
    adapts_penalties = True

    def refusal(self, traits: Traits) -> str | None:
        return NO_FACTORISATION if traits.factorisation is None else None

    def guarantee(self, traits: Traits) -> str:
        return (
            "None for this version, whose penalties adapt. The stopping test checks its answer. With a fixed penalty "
            "and no acceleration, ADMM converges if multipliers exist (Eckstein and Bertsekas, 1992)."
        )

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        yield from ADMMState(workspace, start, self.rule, self.settings.alpha).steps()


class ADMMState:
    """One run: the KKT solver, the penalties, and the point from which the next stage starts."""

    def __init__(self, workspace: Workspace, start: Point, rule: Rule, alpha: float | None) -> None:
        self.rule = rule
        self.kkt, self.penalties = workspace.adaptive_metric(rule)
        if alpha:
            self.penalties.reset(primal_weight=1 / alpha)

        function = workspace.form.joint
        self.polyhedral = all(block.function.polyhedral for block in function.blocks)
        factor_cost = self.kkt.plan.factor_cost / workspace.traits.exact_step_cost(self.kkt.plan)
        self.shortest_stage, self.divisor = StageLengths.of(rule, self.polyhedral, factor_cost)
        # A quadratic's penalty is its curvature. Relaxing those coordinates by 2 in the first two steps then solves
        # a problem that has only quadratics and equations.
        self.first_relaxations = [np.where(function.plain & (function.curvature > 0), 2.0, 1.0)] * 2

        subgradient = np.where(function.plain, function.plain_gradient(start.u), start.subgradient)
        self.start = Point.of(start.u, subgradient, workspace.form.n)
        self.point = self.start
        self.iterations = 0

    def steps(self) -> Iterator[Step]:
        if self.penalties.inherited:
            yield from self.try_last_penalties()
        self.penalties.adapt(self.point)
        for stage in count():
            self.kkt.refactor(self.penalties, self.point)
            residual = yield from self.iterate(stage, self.stage_length())
            self.penalties.adapt(self.point, residual)
            if self.penalties.collapsed:
                self.start_over()

    def stage_length(self) -> int:
        return max(self.shortest_stage, self.iterations // self.divisor)

    def iterate(self, stage: int, length: int) -> Generator[Step, None, Array]:
        """Yield the steps of one stage, move `point` to where it ends, and return the last residual d.

        Near a solution the iteration is almost linear. On a polyhedron the iterates then circle the solution, so a
        long stage ends best on their mean.
        """
        rho = self.penalties.values
        feedback = self.penalties.set_residuals  # The driver calls it with the residuals of each step that it tests.
        prox = self.kkt.primal.function.prox(1 / rho)
        t, nu = self.kkt.scale(self.point)
        v = t - nu / rho
        if self.point is self.start:  # Any later point has come from a prox.
            t = prox(v)
        steps_averaged = length // 2 if self.polyhedral and length >= AVERAGED_STAGE else 0
        mean = np.zeros(rho.size)

        states = douglas_rachford(prox, self.kkt.project, t, v, self.update_rule(stage, length))
        for steps_left, (t, v, residual) in zip(range(length, 0, -1), states):  # noqa: B007
            if steps_left <= steps_averaged:
                mean += v / steps_averaged
            if steps_left > 1:
                yield Step(partial(self.point_at, t, v), stage, feedback=feedback)
        self.point = self.point_at(t, v)
        yield Step(lambda: self.point, stage, closing=True, feedback=feedback)

        if steps_averaged:
            self.point = self.point_at(prox(mean), mean)
        self.iterations += length
        return residual

    def update_rule(self, stage: int, length: int) -> Callable[[Array, Array], Array]:
        """The map from v and d to the next v: Anderson acceleration where there is curvature, or else relaxation."""
        rho = self.penalties.values
        if not self.polyhedral and self.iterations >= WARM_UP:
            return Anderson(rho, min(length, MEMORY), regularised=self.rule is not Rule.MOVEMENT)
        return Relaxed(rho, self.first_relaxations if stage == 0 else ())

    def point_at(self, t: Array, v: Array) -> Point:
        """The point of the form for t = prox(v), whose subgradient is rho (v - t)."""
        return self.kkt.unscale(t, self.kkt.primal.weights * (v - t))

    def try_last_penalties(self) -> Iterator[Step]:
        """If the active set is that of the last solve, its penalties and its factorisation finish in two steps.

        With a cone scaling only a problem that has hardly changed is done so soon, and one step shows that.
        """
        self.kkt.refactor(self.penalties, self.start)
        rho = self.penalties.values
        prox = self.kkt.primal.function.prox(1 / rho)
        t, nu = self.kkt.scale(self.start)
        states = douglas_rachford(prox, self.kkt.project, t, t - nu / rho, Relaxed(rho, self.first_relaxations))
        for t, v, _ in islice(states, 1 if self.rule is Rule.CONE_SCALED else 2):
            yield Step(partial(self.point_at, t, v), due=True)
        self.penalties.moderate()

    def start_over(self) -> None:
        """Go back to the first point and penalties, with stages ten times as long.

        It is for a primal weight that has fallen to its lower limit, which happens if stages are too short to show the
        multipliers' progress.
        """
        if self.shortest_stage < LONGEST_RETRY:
            self.shortest_stage *= 10
            self.point = self.start
            self.penalties.reset()
