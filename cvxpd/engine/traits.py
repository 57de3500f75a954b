"""What the dispatcher needs to know about a form: its structure, and what each way of solving it would cost."""

from functools import cached_property
from math import inf

import numpy as np

from cvxpd.forms import CompositeForm, LinearForm, Misfit
from cvxpd.linalg.operators import CALL_TICKS, Dense, Kronecker
from cvxpd.linalg.systems import Recipe, direct_recipe

#: A factorisation that costs more matrix-free iterations than this is put off until those have been tried.
DEAR = 100
#: Up to this many variables, a dense factorisation for every change of the active set is cheap.
FEW = 600


class Traits:
    """Each is worked out when first needed."""

    def __init__(self, form: LinearForm, recipe: Recipe | None = None) -> None:
        self.form = form
        if recipe is not None:
            self.recipe = self.best_recipe = recipe

    @cached_property
    def composite(self) -> CompositeForm | Misfit:
        try:
            return CompositeForm(self.form)
        except Misfit as misfit:
            return misfit.with_traceback(None)  # Its frames would keep the data alive.

    @cached_property
    def has_exact_steps(self) -> bool:
        """Whether a step of the virtual-queue method can use a bound on the whole Hessian."""
        form = self.form
        if not form.only_smooth_rows:
            return False
        if form.f.plain.all():
            return self.factor_cost <= DEAR
        if not all(block.function.elementwise and block.function.polyhedral for block in form.f.blocks):
            return False
        return form.n <= FEW and (form.P is not None or form.m >= 1.5 * form.n) and self.step_ticks > form.n**2 / 2

    @cached_property
    def strongly_convex(self) -> bool:
        return self.form.P is None and bool((self.form.f.curvature > 0).all())

    @cached_property
    def screenable(self) -> bool:
        """Whether most variables are likely to end at zero, and products with their columns are worth saving."""
        form = self.form
        if form.P is not None or form.constraint_rows.any() or form.K.ticks < 50 * CALL_TICKS or form.n < 250:
            return False
        return all(isinstance(tile.operator, Dense) for tile in form.K.tiles) and bool(form.f.favours_zero.mean() > 0.8)

    @cached_property
    def recipe(self) -> Recipe | None:
        """The factorisation that a quick look finds."""
        return direct_recipe(self.form.K, self.form.P, False, self._can_share)

    @cached_property
    def best_recipe(self) -> Recipe | None:
        if self.factor_cost <= DEAR:
            return self.recipe
        return direct_recipe(self.form.K, self.form.P, True, self._can_share)

    def _can_share(self, operator: Kronecker) -> bool:
        """Whether weights that suit the prox still do when they are averaged over the copies."""
        for function in (self.form.f, self.form.h):
            weights = function.tie(np.arange(1.0, function.size + 1))
            operator.share(weights)
            if not np.allclose(function.tie(weights.copy()), weights, rtol=1e-12, atol=0):
                return False
        return True

    @cached_property
    def prox_ticks(self) -> float:
        blocks = self.form.f.blocks + self.form.h.blocks
        return 15 * CALL_TICKS + 10 * (self.form.n + self.form.m + sum(CALL_TICKS + b.index.size for b in blocks))

    @cached_property
    def step_ticks(self) -> float:
        """The cost of a matrix-free iteration."""
        return self.prox_ticks + 2 * self.form.K.ticks + (self.form.P.ticks if self.form.P else 0)

    @property
    def factor_cost(self) -> float:
        """The cost of a factorisation, in matrix-free iterations."""
        return self.recipe.factor_ticks / self.step_ticks if self.recipe else inf
