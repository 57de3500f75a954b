"""A form with all that is prepared for it, kept so that a later solve can start where this one ended."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpd.engine.methods.traits import Traits
from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.metrics.composite import hessian_bound
from cvxpd.engine.metrics.exact import Exact
from cvxpd.engine.metrics.matrix_free import Diagonal, Polynomial, Scalar
from cvxpd.engine.metrics.units import Units
from cvxpd.engine.metrics.weights import Weights
from cvxpd.forms import CompositeForm, LinearForm, Point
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
        self.traits = Traits(form, self._exact.plan if self._exact else None)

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

    def feasibility_problem(self) -> "Workspace":
        return Workspace(self.form.without_objective())

    def fixed_metric(self, name: str, adaptive: bool, degree: int | None) -> Metric:
        """A metric with weights that stay: equilibrated ones, or for a published method ones of one."""
        form = self.form
        if name == "exact":
            metric = self.exact_metric()
            metric.reweigh(Weights(form, self.units, metric.plan.shared).even())
            return metric
        weights = self.units.weights if adaptive else form.joint.tie(np.ones(form.n + form.m))
        if name == "chebyshev":
            return Polynomial(form, weights, adaptive, degree)
        return (Diagonal if name == "diagonal" else Scalar)(form, weights, adaptive)

    def exact_metric(self) -> Exact:
        assert self.traits.factorisation is not None
        self._exact = self._exact or Exact(self.form, self.traits.factorisation)
        self._exact.form = self.form
        return self._exact

    def weights(self) -> Weights:
        """The exact metric's adaptive weights, as the last run left them."""
        self._weights = self._weights or Weights(self.form, self.units, self.exact_metric().plan.shared)
        self._weights.restart()
        return self._weights

    def hessian(self, composite: CompositeForm) -> Array:
        if self._hessian is None:
            self._hessian = hessian_bound(composite)
        return self._hessian
