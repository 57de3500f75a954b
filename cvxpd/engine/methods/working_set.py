"""Where the solution is sparse, iterate on the few columns that matter, and price the others now and then."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from cvxpd.engine.methods.base import Step
from cvxpd.engine.methods.traits import Traits
from cvxpd.engine.methods.virtual_queue import Queues, adaptive_queues, exact_descent
from cvxpd.engine.methods.workspace import Workspace
from cvxpd.engine.metrics.composite import PivotingMetric, hessian_bound
from cvxpd.engine.metrics.units import Units
from cvxpd.engine.settings import VirtualQueue
from cvxpd.forms import CompositeForm, LinearForm, Point
from cvxpd.linalg.arrays import Array

#: The most that a first set holds, and the share of the columns beyond which a set saves too little.
FIRST, MOST = 100, 0.6
#: A round ends when its own residual is this share of the whole problem's at its start, or after so many iterations.
PROGRESS, LONGEST = 0.1, 60


class Pricing:
    """The way from a point on some columns to one on all, with the others at zero."""

    def __init__(self, form: LinearForm, units: Units) -> None:
        self.form, self._steps = form, 1e-9 / units.weights[: form.n]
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
        linear, units, z = form.linear, workspace.units, form.linear.rows(start.x)
        pricing, columns = Pricing(linear, units), np.flatnonzero(_support(linear, start.x))
        point = Point(start.x[columns], z, start.g[columns], form.row_gradient(z, np.zeros(0)))
        point, residual = pricing.extend(columns, point)
        for stage in count():
            columns = _choose(linear, point.x, linear.f.pool((residual * units.x) ** 2))
            if columns.size > MOST * linear.n:
                break
            part, own_units = linear.on_columns(columns), units.on_columns(columns)
            goal, exact = PROGRESS * np.linalg.norm(residual * units.x), Traits(part).has_exact_steps
            steps = _descent(CompositeForm(part), own_units, replace(point, x=point.x[columns]), exact)
            for t, step in enumerate(steps, start=1):
                if exact or t % 5 == 0:
                    own = step.candidate()
                    if t >= LONGEST or np.linalg.norm((own.g + part.K.T.apply(own.y)) * own_units.x) <= goal:
                        break
                yield Step(partial(pricing.candidate, columns, step), stage, due=False)
            point, residual = pricing.extend(columns, own)
            yield Step(partial(replace, point), stage, due=True)
        yield from super().iterate(form, workspace, point)


def _descent(form: CompositeForm, units: Units, start: Point, exact: bool) -> Iterator[Step]:
    if exact:
        with suppress(np.linalg.LinAlgError):
            yield from exact_descent(PivotingMetric(form, hessian_bound(form)), start, VirtualQueue())
    yield from adaptive_queues(form, units, start, VirtualQueue())


def _support(form: LinearForm, x: Array) -> Array:
    return form.f.pool(((x != 0) | ~form.f.favours_zero).astype(float)) > 0


def _choose(form: LinearForm, x: Array, violation: Array) -> Array:
    """The support, and about as many of the worst violators again. Entries of one group tie, and so go together."""
    support = _support(form, x)
    violation = np.where(support, 0.0, violation)
    wanted = min(max(min(FIRST, form.n // 10), int(support.sum())), form.n)
    threshold = np.partition(violation, -wanted)[-wanted]
    chosen = support | ((violation >= threshold) & (violation > 0))
    return np.flatnonzero(chosen if chosen.any() else _support(form, np.arange(form.n) == 0))
