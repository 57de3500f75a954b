"""A form with all that is prepared for it, kept so that a later solve can start where this one ended."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cvxpd.engine import linear_runs, queue_runs
from cvxpd.engine.certificates import infeasibility, is_descent_ray
from cvxpd.engine.dispatch import Leg
from cvxpd.engine.driver import End, Step
from cvxpd.engine.lifted import Lifted, Pivoting, Preconditioned, hessian_bound
from cvxpd.engine.metrics import Diagonal, Exact, Metric, Polynomial, Scalar, Strong
from cvxpd.engine.settings import Algorithm, Homotopy, PrimalDual, Settings, VirtualQueue
from cvxpd.engine.stopping import StoppingTest
from cvxpd.engine.traits import Traits
from cvxpd.engine.units import Units
from cvxpd.engine.weights import Weights
from cvxpd.engine.working_set import on_working_sets
from cvxpd.forms import CompositeForm, LinearForm, Misfit, Point
from cvxpd.linalg.arrays import Array


class Workspace:
    def __init__(self, form: LinearForm, earlier: "Workspace | None" = None) -> None:
        """What `earlier` prepared is taken over as far as it still holds."""
        self.form = form
        self.last: Point | None = None
        self._exact: Exact | None = None
        self._weights: Weights | None = None
        self._scale: Array | None = None
        self._hessian: Array | None = None
        if earlier is not None and (earlier.form.n, earlier.form.m) == (form.n, form.m):
            self.last = earlier.last
            if form.has_structure_of(earlier.form):
                self._scale, self._exact, self._weights = earlier.units.scale, earlier._exact, earlier._weights
                self._hessian = earlier._hessian
        self.traits = Traits(form, self._exact.recipe if self._exact else None)

    @cached_property
    def units(self) -> Units:
        return Units.of(self.form, self._scale)

    def point_near(self, x: Array) -> Point:
        """A starting point inside X."""
        return self.form.at(self.form.into_domain(x, self.units.x**2))

    def resumed(self) -> Point:
        """The last solve's answer, moved into X in case that has changed."""
        assert self.last is not None
        return replace(self.last, x=self.form.into_domain(self.last.x, self.units.x**2))

    def steps(self, leg: Leg, start: Point) -> Iterator[Step[Point]]:
        """Set-up happens at the first step, inside the driver, which then sees its failures and interruptions."""
        algorithm = leg.algorithm
        if isinstance(algorithm, VirtualQueue) and leg.metric == "exact":
            yield from queue_runs.exact_descent(self._with_hessian(), start, algorithm)
        elif isinstance(algorithm, VirtualQueue):
            yield from self._queues(algorithm, start)
        elif leg.metric == "exact" and algorithm.adaptive:
            yield from self._reweighted(algorithm, start)
        elif leg.metric == "diagonal" and algorithm == Homotopy() and self.traits.strongly_convex:
            yield from linear_runs.dual_ascent(Strong(self.form, self.units.weights), start)
        elif isinstance(algorithm, Homotopy):
            homotopy = linear_runs.restarted_homotopy if algorithm.adaptive else linear_runs.published_homotopy
            yield from homotopy(self._metric(leg.metric, algorithm), start, algorithm)
        elif isinstance(algorithm, PrimalDual):
            primal_dual = linear_runs.restarted_primal_dual if algorithm.adaptive else linear_runs.published_primal_dual
            yield from primal_dual(self._metric(leg.metric, algorithm), start, algorithm)

    def _with_hessian(self) -> Lifted:
        composite = CompositeForm(self.form)
        if self.form.f.plain.all():
            return Preconditioned(composite, queue_runs.jacobi_weights(composite, self.units)[0], self._exact_metric())
        if self._hessian is None:
            self._hessian = hessian_bound(composite)
        return Pivoting(composite, self._hessian)

    def _reweighted(self, algorithm: Algorithm, start: Point) -> Iterator[Step[Point]]:
        metric = self._exact_metric()
        weights = self._weights = self._weights or Weights(self.form, self.units, metric.recipe.shared)
        weights.restart()
        ticks = self.traits.prox_ticks + metric.recipe.solve_ticks
        if isinstance(algorithm, Homotopy):
            return linear_runs.reweighted_homotopy(metric, weights, start, algorithm, ticks)
        if isinstance(algorithm, PrimalDual) and algorithm.alpha:
            weights.reset(level=1 / algorithm.alpha)
        return linear_runs.reweighted_primal_dual(metric, weights, start, ticks)

    def _metric(self, name: str, algorithm: Homotopy | PrimalDual) -> Metric:
        """A metric with weights that stay: equilibrated ones, or for a published method ones of one."""
        form, adaptive = self.form, algorithm.adaptive
        if name == "exact":
            metric = self._exact_metric()
            metric.reweigh(Weights(form, self.units, metric.recipe.shared).even())
            return metric
        weights = self.units.weights if adaptive else form.joint.tie(np.ones(form.n + form.m))
        if name == "chebyshev":
            return Polynomial(form, weights, adaptive, algorithm.degree)
        return (Diagonal if name == "diagonal" else Scalar)(form, weights, adaptive)

    def _exact_metric(self) -> Exact:
        recipe = self.traits.best_recipe
        assert recipe is not None
        self._exact = self._exact or Exact(self.form, recipe)
        self._exact.form = self.form
        return self._exact

    def _queues(self, algorithm: VirtualQueue, start: Point) -> Iterator[Step[Point]]:
        composite = self.traits.composite
        if isinstance(composite, Misfit):
            split = Workspace(self.form.split())
            assert isinstance(split.traits.composite, CompositeForm)
            for step in split._queues(algorithm, Point(start.u, -self.form.offset, start.subgradient, start.y)):
                yield step._replace(candidate=partial(_unsplit, step.candidate, self.form.n))
        elif algorithm == VirtualQueue() and self.traits.screenable:
            yield from on_working_sets(composite, self.units, start)
        elif algorithm.adaptive:
            yield from queue_runs.adaptive_queues(composite, self.units, start, algorithm)
        else:
            yield from queue_runs.published_queues(composite, start, algorithm)


def _unsplit(candidate: Callable[[], Point], n: int) -> Point:
    point = candidate()
    return Point.of(point.x, point.g, n)


class FormJudge:
    """The driver's Judge for a linear form."""

    def __init__(self, workspace: Workspace, settings: Settings, audit: Callable[[Array], float] | None = None) -> None:
        self.form, self.units = workspace.form, workspace.units
        self.residuals = StoppingTest(self.form, self.units, settings, audit)

    def refute(self, candidate: Point, earlier: Point) -> tuple[End, Point] | None:
        form, units = self.form, self.units
        if form.constraint_rows.any():
            for direction in (candidate.y - earlier.y, candidate.y):
                if certificate := infeasibility(form, units, direction, candidate):
                    return End.INFEASIBLE, certificate
        if not form.compact and is_descent_ray(form, units, candidate.x - earlier.x, candidate):
            return End.DESCENT, candidate
        return None
