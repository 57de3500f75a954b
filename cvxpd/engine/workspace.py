"""A form with its plans, factorisations, penalties and last answer, from which a later solve is warm-started."""

import numpy as np

from cvxpd.engine.metrics.base import Metric
from cvxpd.engine.metrics.composite import hessian_bound
from cvxpd.engine.metrics.exact import ExactMetric
from cvxpd.engine.metrics.penalty.cone_scaled import ConeScaledPenalties
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.metrics.penalty.update import Penalties, WideRangePenalties
from cvxpd.engine.metrics.projection import Projection
from cvxpd.engine.traits import Rule, Traits
from cvxpd.forms import CompositeForm, LinearForm, Point
from cvxpd.forms.linear import NEGLIGIBLE
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.operators.base import same
from cvxpd.runtime.caching import cached_property

#: A prox with this share of the usual step hardly moves a point of the domain, and still shows its subgradient.
TINY_STEP = 1e-6


class Workspace:
    traits: Traits

    def __init__(self, form: LinearForm, earlier: "Workspace | None" = None) -> None:
        """What `earlier` prepared is taken over as far as it still holds.

        The last answer needs the same sizes. The plans and the penalties need the same structure, and a factorisation
        or a bound on the Hessian the same matrices too.
        """
        self.form = form
        #: Whether the earlier solve was of this very form.
        self.is_unchanged = earlier is not None and earlier.form is form
        self.last: Point | None = None
        self._projections: dict[bool, Projection] = {}
        self._penalties: dict[Rule, Penalties] = {}
        self._hessian: Array | None = None
        self._rewritten: Workspace | None = None
        if earlier is not None and (earlier.form.n, earlier.form.m) == (form.n, form.m):
            self.last = earlier.last
        if earlier is None or not earlier.traits.plans_suit(form):
            self.traits = Traits(form)
            return
        self.traits = Traits(form, earlier.traits)
        self._projections = dict(earlier._projections)
        self._penalties = earlier._penalties
        self._rewritten = earlier._rewritten
        alike = earlier._hessian is not None and form.K is earlier.form.K and form.P is earlier.form.P
        if alike and (form.h is earlier.form.h or same(_row_curvatures(form), _row_curvatures(earlier.form))):
            self._hessian = earlier._hessian

    @cached_property
    def scales(self) -> ScalingFactors:
        return self.traits.scales

    def rewritten(self) -> "Workspace":
        """The workspace of the form at the end of the traits' rewritings."""
        traits = self.traits.conic
        if self._rewritten is None or self._rewritten.form is not traits.form:
            self._rewritten = Workspace(traits.form, self._rewritten)
            self._rewritten.traits = traits
        return self._rewritten

    def rescaled(self, scales: ScalingFactors) -> "Workspace":
        """One for the same form, whose penalties start from these scaling factors."""
        workspace = Workspace(self.form, self)
        workspace.traits.scales = workspace.traits.cone_scales = scales
        workspace._penalties = {}
        return workspace

    def point_near(self, x: Array) -> Point:
        """A starting point inside X."""
        return self.form.at(self.form.into_domain(x, self.scales.x**2))

    def resumed(self) -> Point:
        """The last solve's answer, in the new domain and with the nearest subgradient of the new function."""
        assert self.last is not None
        last, scale, step = self.last, self.scales.scale, TINY_STEP / self.scales.primal_weight
        self.last = Point.of(
            *self.form.joint.nearest_pair(last.u, last.subgradient, scale, NEGLIGIBLE, step), self.form.n
        )
        return self.last

    def feasibility_problem(self) -> "Workspace":
        return Workspace(self.form.without_objective())

    def fixed_metric(self, name: str, adaptive: bool, degree: int | None) -> Metric:
        """A metric whose weights do not adapt. They come from equilibration, or for a published method are all one."""
        from cvxpd.engine.metrics.matrix_free import Diagonal, Polynomial, Scalar

        form = self.form
        if name == "exact":
            metric = ExactMetric(self.projection())
            metric.set_penalties(Penalties(form, self.scales, metric.projection.plan.shared).even())
            return metric
        weights = self.scales.penalties if adaptive else form.joint.tie(np.ones(form.n + form.m))
        if name == "chebyshev":
            return Polynomial(form, weights, adaptive, degree)
        return (Diagonal if name == "diagonal" else Scalar)(form, weights, adaptive)

    def projection(self, cone_scaled: bool = False) -> Projection:
        """With the KKT solver for diagonal penalties, or if `cone_scaled` for cone scalings."""
        if (projection := self._projections.get(cone_scaled)) is None:
            plan = self.traits.cone_scaled_factorisation if cone_scaled else self.traits.factorisation
            assert plan is not None
            projection = self._projections[cone_scaled] = Projection(self.form, plan)
        projection.move_to(self.form)
        return projection

    def adaptive_metric(self, rule: Rule) -> tuple[Projection, Penalties]:
        """The projection, and its penalties as the last run with this rule left them."""
        projection = self.projection(rule is Rule.CONE_SCALED)
        scales = self.traits.cone_scales if rule is Rule.CONE_SCALED else self.scales
        if rule in self._penalties:
            self._penalties[rule].move_to(self.form, scales)
        elif rule is Rule.MOVEMENT:
            self._penalties[rule] = WideRangePenalties(self.form, self.scales, projection.plan.shared)
        else:
            self._penalties[rule] = ConeScaledPenalties(self.form, scales, projection.plan, rule is Rule.CONE_SCALED)
        return projection, self._penalties[rule]

    def forget(self, rule: Rule) -> None:
        """Discard the penalties of a run that stalled or failed, so that a later one starts afresh."""
        self._penalties.pop(rule, None)

    def hessian(self, composite: CompositeForm) -> Array:
        if self._hessian is None:
            self._hessian = hessian_bound(composite)
        return self._hessian


def _row_curvatures(form: LinearForm) -> tuple[Array, ...]:
    """The numbers of h that the bound on the Hessian depends on."""
    return form.h.curvature, *(block.weight for block in form.h.blocks)
