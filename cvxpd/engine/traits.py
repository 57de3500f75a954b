"""What the planner needs to know about a form: its structure, and what each way of solving it would cost.

Costs are in nanoseconds unless they say otherwise. They are counted from operations and never read from a clock.
"""

from enum import Enum
from math import inf

import numpy as np

from cvxpd.engine.metrics.penalty.cone_scaled import cone_scalings, scaling_of
from cvxpd.engine.metrics.penalty.scales import ScalingFactors
from cvxpd.engine.structure import Structure
from cvxpd.forms import LinearForm
from cvxpd.forms.rewrite.base import Rewriting
from cvxpd.forms.rewrite.chordal import ChordalDecomposition
from cvxpd.forms.rewrite.epigraph import EpigraphForm
from cvxpd.forms.rewrite.primal_cones import PrimalCones
from cvxpd.functions.separable import Separable
from cvxpd.linalg.arrays import Array
from cvxpd.linalg.kkt.cg import plan_conjugate_gradients
from cvxpd.linalg.kkt.choose import FACTORISATIONS, SOLVES, FactorisationPlan, least_cost, plan_factorisation
from cvxpd.linalg.operators.base import CALL_COST, Dense, Kronecker, same
from cvxpd.linalg.scaling import IDENTITY, Scaling
from cvxpd.runtime.caching import cached_property

#: A factorisation that costs more matrix-free iterations than this is put off until those have been tried.
EXPENSIVE = 100
#: Up to this many variables, a dense factorisation for every change of the active set is cheap.
FEW = 600
#: The most entries that are ordered for a first estimate. That takes tens of milliseconds, and at worst hundreds.
QUICK_ENTRIES = 200_000
#: A Gram matrix is planned and made in the time of a few iterations if, outside dense blocks, there are at most so
#: many entries and so many more for each row.
QUICK_GRAM_ENTRIES, SHORT_ROW = 5000, 8
#: About how many times as many iterations ADMM takes if active and inactive coordinates must share their penalties.
SHARING_SLOWDOWN = 200.0
#: In the order in which they are applied.
REWRITINGS: tuple[type[Rewriting], ...] = EpigraphForm, ChordalDecomposition, PrimalCones
#: The traits that hold for every form of one structure.
STRUCTURAL = frozenset(
    (
        "polyhedral",
        "has_coupling",
        "has_maxima",
        "has_liftable",
        "has_dear_search",
        "strongly_convex",
        "has_exact_steps",
        "prefers_exact_steps",
        "prox_cost",
        "step_cost",
        "relative_factor_cost",
        "typical_iterations",
        "_estimate",
        "factorisation",
        "cone_scaled_factorisation",
        "layout",
        "least_cone_scaled_cost",
        "has_cones",
    )
)


class Rule(Enum):
    """How ADMM's penalties adapt. The values complete "with ..."."""

    CONE_SCALED = "cone scaling"
    DIAGONAL = "diagonal penalties"
    #: The fallback for models on which the other two stall. Some badly scaled ones finish only with it, and some QPs in
    #: a third to a twentieth of the iterations. A run that was slow but would have ended can take twice as long.
    MOVEMENT = "diagonal penalties that follow the iterates' movement"


class Traits(Structure):
    """The structure of a form, with its scaling factors, its factorisation plans and their costs."""

    networked = False

    def __init__(self, form: LinearForm, earlier: "Traits | None" = None) -> None:
        """The plans of `earlier`, which must suit the form, are kept. With the same K and P its scale is too."""
        known = vars(earlier) if earlier else {}
        self.__dict__ = {name: known[name] for name in STRUCTURAL.intersection(known)}
        super().__init__(form)
        self._inherited_scale: dict[str, Array] = {}
        self._earlier_rewritings: list[tuple[Rewriting, Traits]] = []
        if earlier is not None:
            self._earlier_rewritings = known.get("rewritings", earlier._earlier_rewritings)
            if form.K is earlier.form.K and form.P is earlier.form.P:
                self._inherited_scale = {name: known[name].scale for name in ("scales", "cone_scales") if name in known}

    def plans_suit(self, form: LinearForm) -> bool:
        """Whether a later form can take over the plans. A shared inverse rests on values, not just structure."""
        if not form.has_structure_of(self.form):
            return False
        first, second = map(vars(self).get, ("_estimate", "factorisation"))
        if not ((first and first.shared) or (second and second.shared)):
            return True
        return form.K is self.form.K and same(_typical_curvature(form.joint), _typical_curvature(self.form.joint))

    @cached_property
    def scales(self) -> ScalingFactors:
        return ScalingFactors.of(self.form, self._inherited_scale.get("scales"))

    @cached_property
    def cone_scales(self) -> ScalingFactors:
        """The scaling factors from which cone scalings start."""
        return ScalingFactors.of(self.form, self._inherited_scale.get("cone_scales"), by_norms=True)

    @cached_property
    def rewritings(self) -> list[tuple[Rewriting, "Traits"]]:
        """The steps to an equivalent form that suits cone scalings better, each with the traits of its result."""
        steps: list[tuple[Rewriting, Traits]] = []
        before, earlier = self, {type(step[0]): step for step in self._earlier_rewritings}
        self._earlier_rewritings = []
        for kind in REWRITINGS:
            last, traits = earlier.get(kind, (None, None))
            if rewriting := kind.of(before.form, last):
                after = Traits(rewriting.form, traits if traits and traits.plans_suit(rewriting.form) else None)
                if isinstance(rewriting, ChordalDecomposition):
                    scale = rewriting.scale(before.cone_scales.scale)
                    after._inherited_scale = {"scales": scale, "cone_scales": scale}
                steps.append((rewriting, after))
                before = after
        return steps

    @property
    def conic(self) -> "Traits":
        """The traits of the form at the end of the rewritings."""
        return self.rewritings[-1][1] if self.rewritings else self

    @cached_property
    def has_exact_steps(self) -> bool:
        """Whether an unconstrained method can afford to factor a bound on the whole Hessian."""
        form = self.form
        if not form.only_smooth_rows:
            return False
        if form.f.plain.all():
            return self.relative_factor_cost <= EXPENSIVE
        piecewise_linear = all(block.function.elementwise and block.function.polyhedral for block in form.f.blocks)
        if not (form.is_explicit and piecewise_linear):
            return False
        return form.n <= FEW and (form.P is not None or form.m >= 1.5 * form.n) and self.step_cost > form.n**2 / 2

    @cached_property
    def prefers_exact_steps(self) -> bool:
        """With losses on long sparse or structured rows, diagonal steps are often done before the bound is made."""
        form = self.form
        dense = sum(block.operator.entries for block in form.K.blocks if block.operator.is_dense)
        slow = form.h.blocks and form.f.plain.all() and form.K.entries - dense > QUICK_GRAM_ENTRIES + SHORT_ROW * form.m
        return not slow and self.has_exact_steps

    @cached_property
    def screenable(self) -> bool:
        """Whether most variables are likely to end at zero, and products with their columns are worth saving."""
        form = self.form
        if form.P is not None or form.constraint_rows.any() or form.K.cost < 50 * CALL_COST or form.n < 250:
            return False
        dense = all(isinstance(block.operator, Dense) for block in form.K.blocks)
        return dense and bool(form.f.favours_zero.mean() > 0.8)

    @cached_property
    def _estimate(self) -> FactorisationPlan | None:
        """The best plan that a quick search finds, which orders a sparse matrix only if that is worth it."""
        if not self.form.is_explicit:
            return plan_conjugate_gradients(self.form.K, self.form.P, bool(self.form.equations.any()))
        return plan_factorisation(self.form.K, self.form.P, self._worth_ordering, self._sharing_slowdown)

    @cached_property
    def _worth_ordering(self) -> bool:
        """With a smooth primal or dual, a matrix-free method is often done by the time that an ordering is."""
        form = self.form
        curved = form.f.covered(lambda block: block.function.elementwise and not block.function.polyhedral)
        smooth = form.only_smooth_rows or (curved | (form.f.curvature > 0)).all()
        return not smooth and form.K.entries + (form.P.entries if form.P else 0) <= QUICK_ENTRIES

    @cached_property
    def factorisation(self) -> FactorisationPlan | None:
        """The plan for diagonal penalties, or None if none fits in memory."""
        if self.relative_factor_cost <= EXPENSIVE or self._worth_ordering or not self.form.is_explicit:
            return self._estimate
        return plan_factorisation(self.form.K, self.form.P, True, self._sharing_slowdown)

    @cached_property
    def layout(self) -> Scaling:
        """The blocks that cone scalings would add to the KKT matrix."""
        scalings = cone_scalings(self.form, with_maps=True)
        return scaling_of(self.form, scalings, self.cone_scales.scale) if scalings else IDENTITY

    @cached_property
    def cone_scaled_factorisation(self) -> FactorisationPlan | None:
        """The plan for cone scalings, or None if there are none or it would not fit in memory."""
        return plan_factorisation(self.form.K, self.form.P, True, layout=self.layout) if self.layout.blocks else None

    @cached_property
    def least_cone_scaled_cost(self) -> float:
        return least_cost(self.form.K, self.form.P, self.layout)

    def cone_scaled_price(self, most: float = inf) -> float:
        """The cost of a solve with cone scalings, in ADMM iterations without. Above `most` it may be a lower bound."""
        assert self.factorisation is not None
        conic = self.conic
        iteration = self.exact_step_cost(self.factorisation)
        if (bound := conic.least_cone_scaled_cost / iteration) > most:
            return bound
        return (
            conic.exact_cost(conic.cone_scaled_factorisation if conic.layout.blocks else conic.factorisation)
            / iteration
        )

    def _sharing_slowdown(self, operator: Kronecker) -> float:
        """The factor on ADMM's iterations if the penalties are averaged over the copies of a Kronecker factor.

        It is infinite if the prox would not accept such penalties. It is large if averaging ties together non-smooth
        coordinates, since each copy has an active set of its own, which its penalties can then no longer single out.
        Otherwise it grows with the ratio of the copies' curvatures, which are the best penalties of smooth terms.
        """
        slowdown = 1.0
        for function in (self.form.f, self.form.h):
            distinct = function.tie(np.arange(1.0, function.size + 1))
            operator.share(averaged := distinct.copy())
            if not np.allclose(function.tie(averaged.copy()), averaged, rtol=1e-12, atol=0):
                return inf
            nonsmooth = function.covered(lambda block: not block.function.smooth)
            nonsmooth |= function.boxed & (function.lower < function.upper)
            if not np.allclose(averaged[nonsmooth], distinct[nonsmooth], rtol=1e-12, atol=0):
                slowdown = SHARING_SLOWDOWN
            copies = operator.fold(_typical_curvature(function) + 1e-300)
            slowdown = max(slowdown, (copies.max(axis=1) / copies.min(axis=1)).max())
        return min(slowdown, SHARING_SLOWDOWN)

    @cached_property
    def prox_cost(self) -> float:
        """The cost of the prox and of the vector arithmetic in one iteration."""
        blocks = self.form.f.blocks + self.form.h.blocks
        return (
            15 * CALL_COST
            + 10 * (self.form.n + self.form.m + len(blocks) * CALL_COST)
            + sum(block.function.cost(*block.index.shape) for block in blocks)
        )

    @cached_property
    def step_cost(self) -> float:
        """The cost of a matrix-free iteration."""
        return self.prox_cost + 2 * self.form.K.cost + (self.form.P.cost if self.form.P else 0)

    @cached_property
    def relative_factor_cost(self) -> float:
        """The cost of a factorisation, in matrix-free iterations.

        Conjugate gradients cost as much at every solve, so they are cheap only where one solve is the answer.
        """
        if not self.form.is_explicit:
            joint = self.form.joint
            return 0.0 if (joint.plain | (joint.lower == joint.upper)).all() else inf
        return self._estimate.factor_cost / self.step_cost if self._estimate else inf

    @cached_property
    def typical_iterations(self) -> float:
        """The cost of a typical ADMM solve with diagonal penalties, in its own iterations."""
        plan = self.factorisation
        return self.exact_cost(plan) / self.exact_step_cost(plan) if plan else inf

    def exact_step_cost(self, plan: FactorisationPlan) -> float:
        """The cost of an ADMM iteration."""
        return self.prox_cost + plan.solve_cost

    def exact_cost(self, plan: FactorisationPlan | None) -> float:
        """The cost of a typical ADMM solve. Adapting the penalties costs about four proxes for each factorisation."""
        return plan.typical_cost + (SOLVES + 4 * FACTORISATIONS) * self.prox_cost if plan else inf


def _typical_curvature(function: Separable) -> Array:
    """That of the quadratic part, plus weight * scale^2 on the smooth blocks."""
    curvature = function.curvature.copy()
    for block in function.blocks:
        if block.function.smooth:
            block.write(curvature, block.read(curvature) + block.inner_step(np.ones(function.size)))
    return curvature
