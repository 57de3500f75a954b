"""What the planner needs to know about a form: its structure, and what each way of solving it would cost."""

from functools import cached_property
from math import inf

import numpy as np

from cvxpd.forms import CompositeForm, LinearForm, NotSeparable
from cvxpd.linalg.operators import CALL_COST, Dense, Kronecker
from cvxpd.linalg.systems import FactorisationPlan, plan_factorisation

#: A factorisation that costs more matrix-free iterations than this is put off until those have been tried.
EXPENSIVE = 100
#: Up to this many variables, a dense factorisation for every change of the active set is cheap.
FEW = 600


class Traits:
    """Each is worked out when first needed."""

    networked = False

    def __init__(self, form: LinearForm, plan: FactorisationPlan | None = None) -> None:
        self.form = form
        if plan is not None:
            self._estimate = self.factorisation = plan

    @cached_property
    def composite(self) -> CompositeForm | NotSeparable:
        try:
            return CompositeForm(self.form)
        except NotSeparable as fault:
            return fault.with_traceback(None)  # Its frames would keep the data alive.

    @cached_property
    def has_exact_steps(self) -> bool:
        """Whether a step of the virtual-queue method can use a bound on the whole Hessian."""
        form = self.form
        if not form.only_smooth_rows:
            return False
        if form.f.plain.all():
            return self.relative_factor_cost <= EXPENSIVE
        if not all(block.function.elementwise and block.function.polyhedral for block in form.f.blocks):
            return False
        return form.n <= FEW and (form.P is not None or form.m >= 1.5 * form.n) and self.step_cost > form.n**2 / 2

    @cached_property
    def strongly_convex(self) -> bool:
        return self.form.P is None and bool((self.form.f.curvature > 0).all())

    @cached_property
    def screenable(self) -> bool:
        """Whether most variables are likely to end at zero, and products with their columns are worth saving."""
        form = self.form
        if form.P is not None or form.constraint_rows.any() or form.K.cost < 50 * CALL_COST or form.n < 250:
            return False
        return all(isinstance(tile.operator, Dense) for tile in form.K.tiles) and bool(form.f.favours_zero.mean() > 0.8)

    @cached_property
    def _estimate(self) -> FactorisationPlan | None:
        """The factorisation that a quick look finds."""
        return plan_factorisation(self.form.K, self.form.P, False, self._can_share)

    @cached_property
    def factorisation(self) -> FactorisationPlan | None:
        if self.relative_factor_cost <= EXPENSIVE:
            return self._estimate
        return plan_factorisation(self.form.K, self.form.P, True, self._can_share)

    def _can_share(self, operator: Kronecker) -> bool:
        """Whether weights that suit the prox still do when they are averaged over the copies."""
        for function in (self.form.f, self.form.h):
            weights = function.tie(np.arange(1.0, function.size + 1))
            operator.share(weights)
            if not np.allclose(function.tie(weights.copy()), weights, rtol=1e-12, atol=0):
                return False
        return True

    @cached_property
    def prox_cost(self) -> float:
        blocks = self.form.f.blocks + self.form.h.blocks
        return 15 * CALL_COST + 10 * (self.form.n + self.form.m + sum(CALL_COST + b.index.size for b in blocks))

    @cached_property
    def step_cost(self) -> float:
        """The cost of a matrix-free iteration."""
        return self.prox_cost + 2 * self.form.K.cost + (self.form.P.cost if self.form.P else 0)

    @property
    def relative_factor_cost(self) -> float:
        """The cost of a factorisation, in matrix-free iterations."""
        return self._estimate.factor_cost / self.step_cost if self._estimate else inf

    @property
    def solves_per_factorisation(self) -> float:
        """The same, in iterations of the exact metric."""
        assert self.factorisation is not None
        return self.factorisation.factor_cost / (self.prox_cost + self.factorisation.solve_cost)
