"""Which method runs a form, why, and what takes over if it stalls."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

from cvxpd.engine.methods.attempts import Attempt, can_run, choose, variants
from cvxpd.engine.methods.network_planner import plan_network
from cvxpd.engine.methods.network_workspace import NetworkTraits
from cvxpd.engine.methods.traits import EXPENSIVE, Traits
from cvxpd.engine.settings import Algorithm, Homotopy, PrimalDual, Settings, Unsupported, VirtualQueue
from cvxpd.forms import NotSeparable

#: About how many factorisations a solve in the exact metric takes.
FACTORISATIONS = 8
ASKED = "it was asked for"
UNCONSTRAINED = "the objective is smooth plus separable, with no constraint beyond X"
GENERAL = "it is the general method, and nothing in this model favours another"


def plan(traits: Traits, settings: Settings) -> Iterator[Attempt]:
    """The attempts to make in turn. Raises Unsupported if a forced choice cannot run the form."""
    algorithm, metric = settings.algorithm, settings.metric
    if getattr(algorithm, "degree", None):
        if metric not in ("auto", "chebyshev"):
            raise Unsupported(f"A degree belongs to the Chebyshev metric, not to metric={metric!r}. Drop one of them.")
        metric = "chebyshev"
    if isinstance(traits, NetworkTraits):
        return plan_network(traits, algorithm, metric)
    if algorithm is None:
        return _automatic(traits, metric)
    composite = variants(algorithm, networked=False)[0].form == "composite"
    return _on_composite(traits, algorithm, metric) if composite else _in_metric(traits, algorithm, metric, ASKED)


def _automatic(traits: Traits, metric: str) -> Iterator[Attempt]:
    form, matrix_free = traits.form, metric in ("auto", "diagonal")
    coupling = any(not block.function.elementwise for block in form.f.blocks)
    if metric == "auto" and traits.has_exact_steps:
        reason = f"{UNCONSTRAINED}, and its Hessian is cheap to factor"
        first = Attempt(choose(traits, VirtualQueue(), "exact"), reason, 100)
    elif matrix_free and (why := _suits_queues(traits)):
        first = _before_factoring(traits, VirtualQueue(), why, cheapness=3 if traits.screenable else 1)
    elif matrix_free and traits.strongly_convex and traits.relative_factor_cost > EXPENSIVE:
        reason = "f is strongly convex, so the dual function is already smooth, and a factorisation would be expensive"
        first = _before_factoring(traits, Homotopy(), reason)
    elif form.compact and form.m and form.equations.all() and coupling and (form.P is None or metric == "exact"):
        first = next(_in_metric(traits, Homotopy(), metric, "X is compact, and the constraints are equations"))
        yield replace(first, budget=1000, extension=None)
        yield from _in_metric(traits, PrimalDual(), metric, "homotopy made too little progress")
        return
    else:
        yield from _in_metric(traits, PrimalDual(), metric, GENERAL)
        return
    yield first
    reason = f"{first.method.algorithm.name} made too little progress"
    yield from _in_metric(traits, PrimalDual(), metric, reason, factor_now=True)


def _before_factoring(traits: Traits, algorithm: Algorithm, reason: str, cheapness: float = 1) -> Attempt:
    """A matrix-free attempt that may cost as much as the factorisations would, so at worst the time doubles.

    A quick look can overestimate those a thousandfold, so a close one is taken if the attempt runs long.
    """

    def extension() -> float:
        found = traits.factorisation
        return min(FACTORISATIONS * found.factor_cost / traits.step_cost if found else inf, 20_000)

    budget = cheapness * (50 + FACTORISATIONS * min(traits.relative_factor_cost, EXPENSIVE))
    expensive = traits.relative_factor_cost > EXPENSIVE
    return Attempt(choose(traits, algorithm, "diagonal"), reason, budget, extension if expensive else None)


def _suits_queues(traits: Traits) -> str | None:
    form, composite = traits.form, traits.composite
    if isinstance(composite, NotSeparable):
        return None
    if not composite.count:
        return UNCONSTRAINED
    factorable = form.P is not None and traits.relative_factor_cost <= EXPENSIVE
    few = composite.parts and composite.count <= 50
    return "the few constraints are smooth plus separable" if few and not factorable else None


def _in_metric(
    traits: Traits, algorithm: Algorithm, metric: str, reason: str, factor_now: bool = False
) -> Iterator[Attempt]:
    """With metric="auto": the exact one, unless it is missing, fails, or is worth putting off."""
    if metric == "auto" and not can_run(traits, algorithm, "diagonal"):
        metric = "exact"
    if metric != "auto" or not algorithm.adaptive:
        yield Attempt(choose(traits, algorithm, "scalar" if metric == "auto" else metric), reason)
        return
    if not factor_now and traits.relative_factor_cost > EXPENSIVE:
        yield _before_factoring(traits, algorithm, f"{reason}, and a factorisation would be expensive")
        reason = "the diagonal metric made too little progress"
    if can_run(traits, algorithm, "exact"):
        yield Attempt(choose(traits, algorithm, "exact"), reason)
    yield Attempt(choose(traits, algorithm, "diagonal"), "it needs no factorisation, and none could be made")


def _on_composite(traits: Traits, algorithm: Algorithm, metric: str) -> Iterator[Attempt]:
    if metric in ("auto", "exact") and can_run(traits, algorithm, "exact"):
        yield Attempt(choose(traits, algorithm, "exact"), ASKED)
        metric = "auto"  # In case its factorisation fails.
    metric = metric if metric != "auto" else "diagonal" if algorithm.adaptive else "scalar"
    split = f", and the model is split because {traits.composite}" * isinstance(traits.composite, NotSeparable)
    yield Attempt(choose(traits, algorithm, metric), ASKED + split)
