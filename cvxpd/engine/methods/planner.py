"""Which method runs a form, why, and what takes over if it stalls."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import inf

from cvxpd.engine.methods.base import Method
from cvxpd.engine.methods.table import METHODS
from cvxpd.engine.methods.traits import EXPENSIVE, NetworkTraits, Traits
from cvxpd.engine.settings import Algorithm, Homotopy, PrimalDual, Settings, Unsupported, VirtualQueue
from cvxpd.forms import NotSeparable

#: About how many factorisations a solve in the exact metric takes.
FACTORISATIONS = 8
#: The iterations that the papers' cheap steps get on a network, before agents start to solve their own terms exactly.
PROXIMAL_BUDGET = 500
ASKED = "it was asked for"
UNCONSTRAINED = "the objective is smooth plus separable, with no constraint beyond X"
GENERAL = "it is the general method, and nothing in this model favours another"


@dataclass(frozen=True)
class Attempt:
    method: Method
    #: Completes the sentence "It ran because ...".
    reason: str
    #: The iterations after which the next attempt takes over.
    budget: float = inf
    #: Asked when the budget runs out, for a larger one.
    extension: Callable[[], float] | None = None


def plan(traits: Traits, settings: Settings) -> Iterator[Attempt]:
    """The attempts to make in turn. Raises Unsupported if a forced choice cannot run the form."""
    algorithm, metric = settings.algorithm, settings.metric
    if getattr(algorithm, "degree", None):
        if metric not in ("auto", "chebyshev"):
            raise Unsupported(f"A degree belongs to the Chebyshev metric, not to metric={metric!r}. Drop one of them.")
        metric = "chebyshev"
    if isinstance(traits, NetworkTraits):
        return _on_network(traits, algorithm, metric)
    if algorithm is None:
        return _automatic(traits, metric)
    composite = variants(algorithm, networked=False)[0].form == "composite"
    return _on_composite(traits, algorithm, metric) if composite else _in_metric(traits, algorithm, metric, ASKED)


def variants(algorithm: Algorithm, networked: bool) -> list[type[Method]]:
    own = (method for method in METHODS if (method.algorithm.name, method.networked) == (algorithm.name, networked))
    return [method for method in own if algorithm.adaptive in method.adaptive]


def _methods(traits: Traits, algorithm: Algorithm, metric: str) -> list[Method]:
    return [method(algorithm, metric) for method in variants(algorithm, traits.networked) if metric in method.metrics]


def _runs(traits: Traits, algorithm: Algorithm, metric: str) -> bool:
    return any(method.refusal(traits) is None for method in _methods(traits, algorithm, metric))


def _choose(traits: Traits, algorithm: Algorithm, metric: str) -> Method:
    refusal: str | None = f"{algorithm.name} has no {metric} metric. Leave metric='auto', or use another algorithm."
    for method in _methods(traits, algorithm, metric):
        if (refusal := method.refusal(traits)) is None:
            return method
    raise Unsupported(refusal)


def _automatic(traits: Traits, metric: str) -> Iterator[Attempt]:
    form, matrix_free = traits.form, metric in ("auto", "diagonal")
    coupling = any(not block.function.elementwise for block in form.f.blocks)
    if metric == "auto" and traits.has_exact_steps:
        reason = f"{UNCONSTRAINED}, and its Hessian is cheap to factor"
        first = Attempt(_choose(traits, VirtualQueue(), "exact"), reason, 100)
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
    return Attempt(_choose(traits, algorithm, "diagonal"), reason, budget, extension if expensive else None)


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
    if metric == "auto" and not _runs(traits, algorithm, "diagonal"):
        metric = "exact"
    if metric != "auto" or not algorithm.adaptive:
        yield Attempt(_choose(traits, algorithm, "scalar" if metric == "auto" else metric), reason)
        return
    if not factor_now and traits.relative_factor_cost > EXPENSIVE:
        yield _before_factoring(traits, algorithm, f"{reason}, and a factorisation would be expensive")
        reason = "the diagonal metric made too little progress"
    if _runs(traits, algorithm, "exact"):
        yield Attempt(_choose(traits, algorithm, "exact"), reason)
    yield Attempt(_choose(traits, algorithm, "diagonal"), "it needs no factorisation, and none could be made")


def _on_composite(traits: Traits, algorithm: Algorithm, metric: str) -> Iterator[Attempt]:
    if metric in ("auto", "exact") and _runs(traits, algorithm, "exact"):
        yield Attempt(_choose(traits, algorithm, "exact"), ASKED)
        metric = "auto"  # In case its factorisation fails.
    metric = metric if metric != "auto" else "diagonal" if algorithm.adaptive else "scalar"
    split = f", and the model is split because {traits.composite}" * isinstance(traits.composite, NotSeparable)
    yield Attempt(_choose(traits, algorithm, metric), ASKED + split)


def _on_network(traits: NetworkTraits, algorithm: Algorithm | None, metric: str) -> Iterator[Attempt]:
    if algorithm is not None and not variants(algorithm, True):
        raise Unsupported(f"{algorithm.name} does not run on a network. Use 'homotopy', 'primal_dual' or 'chebyshev'.")
    adaptive = algorithm is None or algorithm.adaptive
    metric = metric if metric != "auto" else "chebyshev" if adaptive else "scalar"
    gossip = traits.gossip(metric, getattr(algorithm, "degree", None)).description
    *_, projecting = _methods(traits, algorithm or PrimalDual(), metric)
    first = _choose(traits, algorithm or Homotopy(), metric) if algorithm or not traits.coupled else projecting
    if first == projecting:
        yield Attempt(first, f"agents solve their own equations exactly, and they gossip by {gossip}")
        return
    costs = "the costs are smooth plus prox terms" if traits.coupled else "every agent's cost has a prox"
    yield Attempt(first, f"{costs}, and they gossip by {gossip}", PROXIMAL_BUDGET if adaptive else inf)
    if adaptive:
        yield Attempt(projecting, "steps with even weights made too little progress")
