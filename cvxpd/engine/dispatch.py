"""Which algorithm and metric run a form, why, and what takes over if they stall."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from cvxpd.engine.settings import Algorithm, Homotopy, PrimalDual, Settings, Unfit, VirtualQueue
from cvxpd.forms import CompositeForm, LinearForm, Misfit
from cvxpd.linalg.operators import CALL_TICKS, Dense, Kronecker
from cvxpd.linalg.systems import Recipe, direct_recipe

#: A factorisation that costs more matrix-free iterations than this is put off until those have been tried.
DEAR = 100
#: About how many factorisations a solve in the exact metric takes.
FACTORISATIONS = 8
#: Up to this many variables, a dense factorisation for every change of the active set is cheap.
FEW = 600
UNCONSTRAINED = "the objective is smooth plus separable, with no constraint beyond X"


@dataclass(frozen=True)
class Leg:
    """One attempt at a form."""

    algorithm: Algorithm
    metric: str
    reason: str
    #: The iterations after which the next leg takes over.
    patience: float = inf
    #: Asked when the patience runs out, for a larger one.
    longer: Callable[[], float] | None = None

    @property
    def form(self) -> str:
        return "composite" if isinstance(self.algorithm, VirtualQueue) else "linear"


class Traits:
    """What the dispatcher reads from a form, each worked out when first needed."""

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
        return (
            self.recipe if self.factor_cost <= DEAR else direct_recipe(self.form.K, self.form.P, True, self._can_share)
        )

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
        return (
            15 * CALL_TICKS
            + 10 * (self.form.n + self.form.m)
            + sum(10 * CALL_TICKS + 10 * b.index.size for b in blocks)
        )

    @cached_property
    def step_ticks(self) -> float:
        """The cost of a matrix-free iteration."""
        return self.prox_ticks + 2 * self.form.K.ticks + (self.form.P.ticks if self.form.P else 0)

    @property
    def factor_cost(self) -> float:
        """The cost of a factorisation, in matrix-free iterations."""
        return self.recipe.factor_ticks / self.step_ticks if self.recipe else inf


def plan(traits: Traits, settings: Settings) -> Iterator[Leg]:
    """The legs to try in turn. Raises Unfit if a forced choice cannot run the form."""
    algorithm, metric = settings.algorithm, settings.metric
    if algorithm is None:
        yield from _automatic(traits, metric)
    elif isinstance(algorithm, VirtualQueue):
        if algorithm.adaptive and metric in ("auto", "exact") and traits.has_exact_steps:
            yield Leg(algorithm, "exact", "it was asked for")
        yield _forced_queues(traits, algorithm, "auto" if metric == "exact" and traits.has_exact_steps else metric)
    else:
        yield from _in_metric(traits, algorithm, metric, "it was asked for")


def _automatic(traits: Traits, metric: str) -> Iterator[Leg]:
    form, reason = traits.form, "it takes any linear form"
    matrix_free = metric in ("auto", "diagonal")
    if metric == "auto" and traits.has_exact_steps:
        yield Leg(VirtualQueue(), "exact", f"{UNCONSTRAINED}, and its Hessian is cheap to factor", 100)
        reason = "virtual_queue stalled"
    elif matrix_free and (why := _suits_queues(traits)):
        yield _before_factoring(traits, VirtualQueue(), why, cheapness=3 if traits.screenable else 1)
        reason = "virtual_queue stalled"
    elif matrix_free and traits.strongly_convex and traits.factor_cost > DEAR:
        why = "f is strongly convex, so the dual function is smooth as it is, and a factorisation would be dear"
        yield _before_factoring(traits, Homotopy(), why)
        reason = "homotopy stalled"
    elif form.compact and _suits_homotopy(form) and (form.P is None or metric == "exact"):
        first = next(_in_metric(traits, Homotopy(), metric, "X is compact, and the constraints are equations"))
        yield replace(first, patience=1000, longer=None)
        yield from _in_metric(traits, PrimalDual(), metric, "homotopy stalled")
        return
    else:
        if form.compact:
            reason = "X is compact, but it is faster than homotopy on inequalities, polyhedra and quadratic forms"
        yield from _in_metric(traits, PrimalDual(), metric, reason)
        return
    yield from _in_metric(traits, PrimalDual(), metric, reason, factor_now=True)


def _before_factoring(traits: Traits, algorithm: Algorithm, reason: str, cheapness: float = 1) -> Leg:
    """A matrix-free leg that may cost as much as the factorisations would, so at worst the time doubles.

    A quick look can overestimate those a thousandfold, so a close one is taken if the leg runs long.
    """

    def longer() -> float:
        recipe = traits.best_recipe
        return min(FACTORISATIONS * recipe.factor_ticks / traits.step_ticks if recipe else inf, 20_000)

    patience = cheapness * (50 + FACTORISATIONS * min(traits.factor_cost, DEAR))
    return Leg(algorithm, "diagonal", reason, patience, longer if traits.factor_cost > DEAR else None)


def _suits_queues(traits: Traits) -> str | None:
    form, composite = traits.form, traits.composite
    if isinstance(composite, Misfit):
        return None
    if not composite.count:
        return UNCONSTRAINED
    factorable = form.P is not None and traits.factor_cost <= DEAR
    few = composite.parts and composite.count <= 50
    return "the few constraints are smooth plus separable" if few and not factorable else None


def _suits_homotopy(form: LinearForm) -> bool:
    curved = any(not block.function.elementwise for block in form.f.blocks)
    return bool(form.m and form.equations.all() and curved)


def _in_metric(
    traits: Traits, algorithm: Algorithm, metric: str, reason: str, factor_now: bool = False
) -> Iterator[Leg]:
    form = traits.form
    if getattr(algorithm, "degree", None) and metric not in ("auto", "chebyshev"):
        raise Unfit(f"A degree belongs to the Chebyshev metric, but metric={metric!r} was asked for. Drop one of them.")
    if getattr(algorithm, "degree", None):
        metric = "chebyshev"
    if isinstance(algorithm, Homotopy) and form.P is not None:
        if metric not in ("auto", "exact"):
            raise Unfit(
                f"homotopy needs a prox of the whole objective, and quad_form has none in the {metric} metric. "
                "Use metric='exact' or algorithm='primal_dual'."
            )
        metric = "exact"
    if metric == "auto" and not algorithm.adaptive:
        metric = "scalar"
    if metric == "exact" and traits.best_recipe is None:
        raise Unfit("The exact metric's factorisation would not fit in memory. Use primal_dual with metric='diagonal'.")
    if metric != "auto":
        yield Leg(algorithm, metric, reason)
        return
    if traits.factor_cost > DEAR and not factor_now:
        yield _before_factoring(traits, algorithm, f"{reason}, and a factorisation would be dear")
        reason = "the diagonal metric stalled"
    if traits.best_recipe is not None:
        yield Leg(algorithm, "exact", reason)
    yield Leg(algorithm, "diagonal", "no factorisation could be had")


def _forced_queues(traits: Traits, algorithm: VirtualQueue, metric: str) -> Leg:
    if metric not in ("auto", "diagonal" if algorithm.adaptive else "scalar"):
        raise Unfit(
            f"virtual_queue takes gradient steps and has no {metric} metric for this model. Leave "
            "metric='auto', or use algorithm='primal_dual' or 'homotopy'."
        )
    misfit, reason = traits.composite, "it was asked for"
    if isinstance(misfit, Misfit):
        if traits.form.h.covered(lambda block: block.function.is_cone)[np.ravel(misfit.rows)].any():
            raise Unfit(f"virtual_queue cannot run this model: {misfit}. Use algorithm='primal_dual' or 'homotopy'.")
        reason += f", and the model is split because {misfit}"
    return Leg(algorithm, "diagonal" if algorithm.adaptive else "scalar", reason)
