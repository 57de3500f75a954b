"""Which algorithm and metric run a form, why, and what takes over if they stall."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from cvxpd.engine.settings import Algorithm, Homotopy, PrimalDual, Settings, Unfit, VirtualQueue
from cvxpd.engine.traits import DEAR, Traits
from cvxpd.forms import LinearForm, Misfit

#: About how many factorisations a solve in the exact metric takes.
FACTORISATIONS = 8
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


def plan(traits: Traits, settings: Settings) -> Iterator[Leg]:
    """The legs to try in turn. Raises Unfit if a forced choice cannot run the form."""
    algorithm, metric = settings.algorithm, settings.metric
    if algorithm is None:
        yield from _automatic(traits, metric)
    elif isinstance(algorithm, VirtualQueue):
        if algorithm.adaptive and metric in ("auto", "exact") and traits.has_exact_steps:
            yield Leg(algorithm, "exact", "it was asked for")
            metric = "auto"  # In case its factorisation fails.
        yield _forced_queues(traits, algorithm, metric)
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
    if getattr(algorithm, "degree", None):
        if metric not in ("auto", "chebyshev"):
            raise Unfit(
                f"A degree belongs to the Chebyshev metric, but metric={metric!r} was asked for. Drop one of them."
            )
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
    own_metric = "diagonal" if algorithm.adaptive else "scalar"
    if metric not in ("auto", own_metric):
        raise Unfit(
            f"virtual_queue takes gradient steps and has no {metric} metric for this model. Leave "
            "metric='auto', or use algorithm='primal_dual' or 'homotopy'."
        )
    misfit, reason = traits.composite, "it was asked for"
    if isinstance(misfit, Misfit):
        if traits.form.h.covered(lambda block: block.function.is_cone)[np.ravel(misfit.rows)].any():
            raise Unfit(f"virtual_queue cannot run this model: {misfit}. Use algorithm='primal_dual' or 'homotopy'.")
        reason += f", and the model is split because {misfit}"
    return Leg(algorithm, own_metric, reason)
