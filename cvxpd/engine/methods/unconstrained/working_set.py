"""Where the solution is sparse, iterate on the few columns that matter, and price the others now and then."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from cvxpd.engine.methods.base import Step
from cvxpd.engine.methods.unconstrained.lbfgs import descent
from cvxpd.engine.methods.virtual_queue import Queues, adaptive_queues, pivoting_descent
from cvxpd.engine.metrics.composite import hessian_bound
from cvxpd.engine.metrics.oracles import DiagonalOracle
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.settings import VirtualQueue
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import CompositeForm, LinearForm, Point
from cvxpd.linalg.arrays import Array, largest

#: The most that a first set holds, and the share of the columns beyond which a set saves too little.
FIRST, MOST = 100, 0.6
#: A round ends when its own residual is this share of the whole problem's at its start, or after so many iterations.
PROGRESS, LONGEST = 0.1, 60
#: A test costs more than a round that takes one step. So the first few of those are tested only if the residual is at
#: most this share of the subgradient.
UNTESTED, NEAR = 8, 1e-3


class Pricing:
    """The way from a point on some columns to one on all, with the others at zero."""

    def __init__(self, form: LinearForm, scales: ScalingFactors) -> None:
        self.form, self._steps = form, 1e-9 / scales.weights[: form.n]
        self._prox = form.f.prox(self._steps)

    def extend(self, columns: Array, part: Point) -> tuple[Point, Array]:
        """The whole point, and its dual residual. Outside the set, g is the subgradient at zero that fits best."""
        slope = self.form.K.T.apply(part.y)
        v = -self._steps * slope
        x, g = np.zeros(self.form.n), (v - self._prox(v)) / self._steps
        x[columns], g[columns] = part.x, part.g
        return Point(x, part.z, g, part.y), g + slope

    def candidate(self, columns: Array, step: Step) -> Point:
        return self.extend(columns, step.candidate())[0]


class WorkingSets(Queues):
    """For a form with no constraint beyond X. Only the end of a round is offered to the stopping test."""

    def refusal(self, traits: Traits) -> str | None:
        fits = self.settings == VirtualQueue() and traits.screenable and isinstance(traits.composite, CompositeForm)
        return None if fits else "Its solution is not likely to be sparse."

    def iterate(self, form: CompositeForm, workspace: Workspace, start: Point) -> Iterator[Step]:
        linear, scales = form.linear, workspace.scales
        z = linear.rows(start.x) if start.x.any() else linear.offset
        pricing, columns = Pricing(linear, scales), np.flatnonzero(_support(linear, start.x))
        point = Point(start.x[columns], z, start.g[columns], form.row_gradient(z, np.zeros(0)))
        point, residual = pricing.extend(columns, point)
        rounds = Rounds()
        for stage in count():
            columns = _choose(linear, point.x, linear.f.pool((residual * scales.x) ** 2))
            if columns.size > MOST * linear.n:
                break
            part, own_units = linear.on_columns(columns), scales.on_columns(columns)
            goal = PROGRESS * np.linalg.norm(residual * scales.x)
            for t, step in enumerate(rounds.steps(Traits(part), own_units, replace(point, x=point.x[columns])), 1):
                if rounds.exact or t % 5 == 0:
                    own = step.candidate()
                    if t >= LONGEST or np.linalg.norm((own.g + part.K.T.apply(own.y)) * own_units.x) <= goal:
                        break
                yield Step(partial(pricing.candidate, columns, step), stage, due=False)
            point, residual = pricing.extend(columns, own)
            near = largest(residual * scales.x) <= NEAR * largest(point.g * scales.x)
            yield Step(partial(replace, point), stage, due=near or t > 1 or stage >= UNTESTED)
        yield from _diagonal_descent(workspace.traits, scales, point)


class Rounds:
    """The steps on each set. They are exact where that is cheap, until nearly dependent columns make pivoting fail."""

    def __init__(self) -> None:
        self._pivots, self.exact = True, False

    def steps(self, traits: Traits, scales: ScalingFactors, start: Point) -> Iterator[Step]:
        self.exact = self._pivots and traits.has_exact_steps
        if self.exact:
            with suppress(np.linalg.LinAlgError):
                form = CompositeForm(traits.form)
                yield from pivoting_descent(form, hessian_bound(form), start, VirtualQueue())
            self._pivots = self.exact = False
        yield from _diagonal_descent(traits, scales, start)


def _diagonal_descent(traits: Traits, scales: ScalingFactors, start: Point) -> Iterator[Step]:
    if traits.kinked:
        return descent(DiagonalOracle(traits.kinked, scales, start.x), VirtualQueue())
    return adaptive_queues(CompositeForm(traits.form), scales, start, VirtualQueue())


def _support(form: LinearForm, x: Array) -> Array:
    return form.f.pool(((x != 0) | ~form.f.favours_zero).astype(float)) > 0


def _choose(form: LinearForm, x: Array, violation: Array) -> Array:
    """The support, and about as many of the worst violators again. Entries of one group tie, and so go together."""
    support = _support(form, x)
    violations = violation[(violation > 0) & ~support]
    wanted = max(min(FIRST, form.n // 10), int(support.sum()))
    threshold = np.partition(violations, -wanted)[-wanted] if violations.size > wanted else 0.0
    chosen = support | ((violation >= threshold) & (violation > 0))
    return np.flatnonzero(chosen if chosen.any() else _support(form, np.arange(form.n) == 0))
