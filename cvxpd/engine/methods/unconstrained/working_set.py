"""Working sets, for a descent problem whose solution is sparse.

A round holds most variables at zero, and runs a descent method on the columns of the others. One product with K' then
prices all columns: it gives each the least residual |g + K'y| that a subgradient g at zero allows. The next set is the
support, and the columns with the largest residuals.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from cvxpd.engine.methods.base import Method, Step
from cvxpd.engine.methods.unconstrained.active_set import ActiveSet, active_set_steps
from cvxpd.engine.methods.unconstrained.base import Descent
from cvxpd.engine.methods.unconstrained.lbfgs import LBFGS, lbfgs_steps
from cvxpd.engine.methods.unconstrained.proximal_gradient import FISTA, fista_steps
from cvxpd.engine.metrics.composite import hessian_bound
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.settings import VirtualQueue
from cvxpd.engine.traits import Traits
from cvxpd.engine.workspace import Workspace
from cvxpd.forms import CompositeForm, Point
from cvxpd.linalg.arrays import Array, largest

#: The most columns that a first set holds, and the share of all columns beyond which a set saves too little.
FIRST, MOST = 100, 0.6
#: A round ends when its residual is this share of the whole problem's at its start, or after this many iterations.
PROGRESS, LONGEST = 0.1, 60
#: A test costs more than a round that takes one step. So the first few of those are tested only if the residual is at
#: most this share of the subgradient.
UNTESTED, NEAR = 8, 1e-3


class WorkingSets(Descent):
    """An outer loop, whose steps name the method of their round. Only the end of a round is tested."""

    name = "working sets"
    metrics = ("diagonal",)

    @property
    def manner(self) -> str:
        return "on working sets of columns"

    def refusal(self, traits: Traits) -> str | None:
        fits = self.settings == VirtualQueue() and traits.screenable and isinstance(traits.composite, CompositeForm)
        return None if fits else "Its solution is not likely to be sparse."

    def leading(self, workspace: Workspace, start: Point) -> Method:
        pricing = Pricing(workspace)
        columns = pricing.choose(*pricing.first(start))
        if columns is None:
            method = _method_for(workspace.traits, pivoting=False)
        else:
            method = _method_for(Traits(workspace.form.on_columns(columns)), pivoting=True)
        return method(self.settings, method.metrics[0])

    def steps(self, workspace: Workspace, start: Point) -> Iterator[Step]:
        scales, pricing, inner = workspace.scales, Pricing(workspace), InnerSolver()
        point, residual = pricing.first(start)
        for stage in count():
            if (columns := pricing.choose(point, residual)) is None:
                break
            part, part_scales = workspace.form.on_columns(columns), scales.on_columns(columns)
            goal = PROGRESS * np.linalg.norm(residual * scales.x)
            for t, step in enumerate(inner.steps(Traits(part), part_scales, replace(point, x=point.x[columns])), 1):
                if inner.method is ActiveSet or t % 5 == 0:
                    reached = step.candidate()
                    if t >= LONGEST or np.linalg.norm((reached.g + part.K.T.apply(reached.y)) * part_scales.x) <= goal:
                        break
                yield Step(partial(pricing.candidate, columns, step), stage, due=False, method=inner.method.name)
            point, residual = pricing.extend(columns, reached)
            near = largest(residual * scales.x) <= NEAR * largest(point.g * scales.x)
            due = near or t > 1 or stage >= UNTESTED
            yield Step(partial(replace, point), stage, due=due, method=inner.method.name)
        inner.pivoting = False
        for step in inner.steps(workspace.traits, scales, point):
            yield step._replace(method=inner.method.name)


class Pricing:
    """Extends a point on some columns to one on all, with the others at zero, and chooses the next columns."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.form = workspace, workspace.form
        # A prox with so short a step stays at zero, and finds the subgradient there that is nearest to -K'y.
        self._steps = 1e-9 / workspace.scales.penalties[: self.form.n]
        # Only the variables of these blocks, or of none, are ever held at zero.
        blocks = tuple(block for block in self.form.f.blocks if block.function.sparsifying)
        self._prox = self.form.f.with_blocks(blocks).prox(self._steps)

    def first(self, start: Point) -> tuple[Point, Array]:
        """The starting point with the multipliers y that belong to its x, and its dual residual."""
        form, composite = self.form, self.workspace.traits.composite
        assert isinstance(composite, CompositeForm)
        z = form.rows(start.x) if start.x.any() else form.offset
        columns = np.flatnonzero(self._support(start.x))
        y = composite.row_gradient(z, np.zeros(0))
        return self.extend(columns, Point(start.x[columns], z, start.g[columns], y))

    def extend(self, columns: Array, part: Point) -> tuple[Point, Array]:
        """The whole point, and its dual residual g + K'y."""
        Ky = self.form.K.T.apply(part.y)
        v = -self._steps * Ky
        g = (v - self._prox(v)) / self._steps
        x = np.zeros(self.form.n)
        x[columns], g[columns] = part.x, part.g
        return Point(x, part.z, g, part.y), g + Ky

    def candidate(self, columns: Array, step: Step) -> Point:
        return self.extend(columns, step.candidate())[0]

    def choose(self, point: Point, residual: Array) -> Array | None:
        """The support, and about as many columns again with the largest residuals. None if that is too many.

        The entries of a group share one pooled residual, and so are chosen together.
        """
        n, support = self.form.n, self._support(point.x)
        violation = self.form.f.pool((residual * self.workspace.scales.x) ** 2)
        outside = violation[(violation > 0) & ~support]
        wanted = max(min(FIRST, n // 10), int(support.sum()))
        threshold = np.partition(outside, -wanted)[-wanted] if outside.size > wanted else 0.0
        chosen = support | ((violation >= threshold) & (violation > 0))
        columns = np.flatnonzero(chosen if chosen.any() else self._support(np.arange(n) == 0))
        return None if columns.size > MOST * n else columns

    def _support(self, x: Array) -> Array:
        """Marks the groups that cannot be held at zero: those that are not zero, or have no kink or bound there."""
        f = self.form.f
        return f.pool(((x != 0) | ~f.favours_zero).astype(float)) > 0


class InnerSolver:
    """The steps on each set. It pivots where that is cheap, until nearly dependent columns make pivoting fail."""

    def __init__(self) -> None:
        self.pivoting = True
        #: The method of the latest step.
        self.method: type[Descent] = LBFGS

    def steps(self, traits: Traits, scales: ScalingFactors, start: Point) -> Iterator[Step]:
        self.method = _method_for(traits, self.pivoting)
        if self.method is ActiveSet:
            with suppress(np.linalg.LinAlgError):
                form = CompositeForm(traits.form)
                yield from active_set_steps(form, hessian_bound(form), start)
            self.pivoting = False
            self.method = _method_for(traits, self.pivoting)
        if traits.smooth_plus_pwl:
            from cvxpd.engine.metrics.oracles import DiagonalOracle

            yield from lbfgs_steps(DiagonalOracle(traits.smooth_plus_pwl, scales, start.x))
        else:
            yield from fista_steps(CompositeForm(traits.form), scales, start)


def _method_for(traits: Traits, pivoting: bool) -> type[Descent]:
    if pivoting and traits.has_exact_steps:
        return ActiveSet
    return LBFGS if traits.smooth_plus_pwl else FISTA
