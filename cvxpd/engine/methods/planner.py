"""Which method runs a form, why, and what takes over if it stalls."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

from cvxpd.engine.methods.attempts import Attempt, can_run, choose, variants
from cvxpd.engine.methods.base import Method
from cvxpd.engine.methods.network_workspace import NetworkTraits
from cvxpd.engine.methods.traits import EXPENSIVE, Rule, Traits
from cvxpd.engine.settings import Algorithm, Homotopy, PrimalDual, Settings, Unsupported, VirtualQueue
from cvxpd.forms import NotSeparable
from cvxpd.linalg.systems import FACTORISATIONS, SOLVES

#: Weights shaped like the cones are used from the start if a solve with them costs at most this many diagonal ones.
AFFORDABLE = 2.0
#: The iterations that a rule for the exact metric's weights may be foreseen to need before another is tried.
PATIENCE, LAST_PATIENCE = 3000, 12_000
#: No factorisation is worth more iterations than this.
MOST = 50_000
#: With an operator, conjugate gradients keep up with adaptive weights only if K has at most so many rows or columns.
SHORT_SIDE = 200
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
        from cvxpd.engine.methods.network_planner import plan_network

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
        first = _before_factoring(traits, VirtualQueue(), why)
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


def _before_factoring(traits: Traits, algorithm: Algorithm, reason: str) -> Attempt:
    """A matrix-free attempt, for as long as it promises to be done sooner than a solve in the exact metric.

    A quick look can overestimate that a thousandfold, so a close one is taken if the attempt runs long.
    """

    def budget() -> float:
        return min(traits.exact_cost(traits.factorisation) / traits.step_cost, MOST)

    method = choose(traits, algorithm, "diagonal")
    if traits.relative_factor_cost <= EXPENSIVE:
        return Attempt(method, reason, budget())
    return Attempt(method, reason, FACTORISATIONS * EXPENSIVE, budget)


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
    if metric not in ("auto", "exact") or not algorithm.adaptive:
        yield Attempt(choose(traits, algorithm, "scalar" if metric == "auto" else metric), reason)
        return
    if metric == "auto" and not traits.form.is_explicit and min(traits.form.K.shape) > SHORT_SIDE:
        if not factor_now and traits.relative_factor_cost <= EXPENSIVE:
            yield Attempt(choose(traits, algorithm, "exact"), "the model is one linear system", SOLVES)
            reason = "conjugate gradients made too little progress"
        yield Attempt(choose(traits, algorithm, "diagonal"), f"{reason}, and an operator cannot be factored")
        return
    if metric == "auto" and not factor_now and traits.relative_factor_cost > EXPENSIVE:
        yield _before_factoring(traits, algorithm, f"{reason}, and a factorisation would be expensive")
        reason = "the diagonal metric made too little progress"
    if metric == "exact" or can_run(traits, algorithm, "exact"):
        yield from _in_exact_metric(traits, choose(traits, algorithm, "exact"), reason)
    if metric == "auto":
        yield Attempt(choose(traits, algorithm, "diagonal"), "it needs no factorisation, and none could be made")


def _in_exact_metric(traits: Traits, method: Method, reason: str) -> Iterator[Attempt]:
    """Weights go by the shape of each function, in full where that pays. If they stall, they follow movement."""
    if not method.reweights:
        yield Attempt(method, reason)
        return

    price, shapeable = traits.shaped_price, traits.has_cones or traits.has_liftable
    best = Attempt(method, reason, PATIENCE)
    affordable = PATIENCE if traits.has_nested_search else AFFORDABLE * traits.typical_iterations
    if (traits.has_cones or traits.has_nested_search) and price(affordable) <= affordable:
        yield (best := _shaped(traits, best))
    elif shapeable:
        yield replace(best, budget=3 * SOLVES, extension=lambda: min(price(PATIENCE), PATIENCE))
        if price(LAST_PATIENCE) <= LAST_PATIENCE:
            yield (best := _shaped(traits, replace(best, reason=f"{method.rule.value} made too little progress")))
    else:
        yield best
    reason = f"{best.method.rule.value} made too little progress"
    yield Attempt(replace(method, rule=Rule.MOVEMENT), reason, LAST_PATIENCE)
    best = _shaped(traits, best) if shapeable and price(MOST) <= MOST else best
    yield replace(best, reason="no other weights did better", budget=inf)


def _shaped(traits: Traits, attempt: Attempt) -> Attempt:
    rule = Rule.SHAPED if traits.conic.layout.blocks else Rule.DIAGONAL
    return replace(attempt, method=replace(attempt.method, rule=rule), rewritten=traits.conic is not traits)


def _on_composite(traits: Traits, algorithm: Algorithm, metric: str) -> Iterator[Attempt]:
    if metric in ("auto", "exact") and can_run(traits, algorithm, "exact"):
        yield Attempt(choose(traits, algorithm, "exact"), ASKED)
        metric = "auto"  # In case its factorisation fails.
    metric = metric if metric != "auto" else "diagonal" if algorithm.adaptive else "scalar"
    split = f", and the model is split because {traits.composite}" * isinstance(traits.composite, NotSeparable)
    yield Attempt(choose(traits, algorithm, metric), ASKED + split)
