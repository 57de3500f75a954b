"""Which method runs a form, why, and what takes over if it stalls."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import inf

from cvxpd.engine.methods.base import Method
from cvxpd.engine.planning.attempts import Attempt, can_run, choose, variants
from cvxpd.engine.settings import Algorithm, Homotopy, PrimalDual, Settings, Unsupported, VirtualQueue
from cvxpd.engine.structure import FEW_CONSTRAINTS
from cvxpd.engine.traits import EXPENSIVE, Rule, Traits
from cvxpd.forms import NotSeparable
from cvxpd.linalg.kkt.choose import FACTORISATIONS, SOLVES

#: Cone scalings are used from the start if a solve with them costs at most this many with diagonal penalties.
AFFORDABLE = 2.0
#: Another rule for ADMM's penalties is tried once more iterations than this are predicted. Less gives up on slow runs
#: that would have finished, and more wastes time on those that would not.
PATIENCE, LAST_PATIENCE = 3000, 12_000
#: No factorisation is worth more iterations than this.
MOST = 50_000
#: With an operator, conjugate gradients keep up with adaptive penalties only if K has at most so many rows or columns.
SHORT_SIDE = 200
#: A descent that is predicted to end within so many iterations goes on, and no factorisation is planned.
TRIAL = 60
#: A factorisation that costs no more matrix-free iterations than this is not worth avoiding.
TRIFLING = 0.5
#: The cost of a quasi-Newton iteration, in plain matrix-free ones.
QUASI_NEWTON_COST = 2.0
PRIMAL_DUAL, VIRTUAL_QUEUE = PrimalDual(), VirtualQueue()
ASKED = "{0.name} was asked for"
UNCONSTRAINED = "the objective is smooth plus separable, with no constraint beyond X"
GENERAL = "primal_dual is the general algorithm, and nothing in this model favours another"


def plan(traits: Traits, settings: Settings) -> Iterator[Attempt]:
    """The attempts to make in turn. Raises Unsupported if a forced choice cannot run the form."""
    algorithm, metric = settings.algorithm, requested_metric(settings)
    if algorithm is None:
        return _automatic(traits, metric)
    composite = variants(algorithm)[0].form == "composite"
    return (
        _on_composite(traits, algorithm, metric)
        if composite
        else _in_metric(traits, algorithm, metric, ASKED.format(algorithm))
    )


def requested_metric(settings: Settings) -> str:
    """Giving a degree chooses the Chebyshev metric."""
    metric = settings.metric
    if not getattr(settings.algorithm, "degree", None):
        return metric
    if metric not in ("auto", "chebyshev"):
        raise Unsupported(f"A degree belongs to the Chebyshev metric, not to metric={metric!r}. Drop one of them.")
    return "chebyshev"


def _automatic(traits: Traits, metric: str) -> Iterator[Attempt]:
    form = traits.form
    matrix_free = metric in ("auto", "diagonal")
    if matrix_free and _unconstrained(traits):
        yield from _descents(traits, metric)
        yield from _in_metric(traits, PRIMAL_DUAL, metric, "descent made too little progress", factor_now=True)
        return
    if matrix_free and _has_few_smooth_constraints(traits):
        first = _before_factoring(traits, VIRTUAL_QUEUE, "the few constraints are smooth plus separable")
    elif matrix_free and traits.strongly_convex and traits.relative_factor_cost > EXPENSIVE:
        reason = "f is strongly convex, so the dual function is already smooth, and a factorisation would be expensive"
        first = _before_factoring(traits, Homotopy(), reason)
    elif (
        traits.has_coupling
        and form.m
        and form.equations.all()
        and form.compact
        and (form.P is None or metric == "exact")
    ):
        first = next(_in_metric(traits, Homotopy(), metric, "X is compact, and the constraints are equations"))
        yield replace(first, budget=1000, extensions=tuple)
        yield from _in_metric(traits, PRIMAL_DUAL, metric, "homotopy made too little progress")
        return
    else:
        yield from _in_metric(traits, PRIMAL_DUAL, metric, GENERAL)
        return
    yield first
    reason = f"{first.method.name} made too little progress"
    yield from _in_metric(traits, PRIMAL_DUAL, metric, reason, factor_now=True)


def _unconstrained(traits: Traits) -> bool:
    """Whether an unconstrained method should run first.

    A barrier is ill-conditioned near its edge. So it must have a preconditioner, or ADMM must be expensive.
    """
    if traits.form.h.has_bounds:
        return False
    if form := traits.smooth_plus_pwl:
        return not form.has_barriers or bool(form.coupling_barriers) or traits.relative_factor_cost > EXPENSIVE
    return not isinstance(traits.composite, NotSeparable) and not traits.composite.count


def _descents(traits: Traits, metric: str) -> Iterator[Attempt]:
    """Diagonal steps come first, unless a bound on the whole Hessian is worth making at once."""
    if not (metric == "auto" and traits.prefers_exact_steps):
        budgets = partial(_descent_budgets, traits, metric)
        yield Attempt(choose(traits, VIRTUAL_QUEUE, "diagonal"), UNCONSTRAINED, TRIAL, budgets)
    if metric == "auto" and traits.has_exact_steps:
        reason = f"{UNCONSTRAINED}, and its Hessian is cheap to factor"
        yield Attempt(choose(traits, VIRTUAL_QUEUE, "exact"), reason, SOLVES)


def _descent_budgets(traits: Traits, metric: str) -> Iterator[float]:
    """What the next attempt would cost, in diagonal steps. It is worked out only once those have proved slow."""
    if traits.relative_factor_cost > EXPENSIVE:
        yield FACTORISATIONS * EXPENSIVE
    elif traits.smooth_plus_pwl and traits.smooth_plus_pwl.has_barriers:
        return  # ADMM's penalties follow a barrier's curvature, so it needs few iterations.
    elif metric == "auto" and traits.has_exact_steps:
        yield traits.relative_factor_cost + SOLVES
        return
    yield _exact_price(traits) / (QUASI_NEWTON_COST if traits.smooth_plus_pwl else 1.0)


def _before_factoring(traits: Traits, algorithm: Algorithm, reason: str) -> Attempt:
    """A matrix-free attempt, for as long as it promises to be done sooner than ADMM would be.

    The quick estimate of ADMM's cost can be 1000 times too high, so the matrix is ordered if the attempt runs long.
    """
    method = choose(traits, algorithm, "diagonal")
    if traits.relative_factor_cost <= EXPENSIVE:
        return Attempt(method, reason, _exact_price(traits))
    return Attempt(method, reason, FACTORISATIONS * EXPENSIVE, lambda: [_exact_price(traits)])


def _exact_price(traits: Traits) -> float:
    """The cost of a solve in the exact metric, in matrix-free iterations."""
    return min(traits.exact_cost(traits.factorisation) / traits.step_cost, MOST)


def _has_few_smooth_constraints(traits: Traits) -> bool:
    form = traits.form
    if not form.h.blocks or traits.relative_factor_cost <= (TRIFLING if form.P is None else EXPENSIVE):
        return False
    composite = traits.composite
    return not isinstance(composite, NotSeparable) and bool(composite.parts) and composite.count <= FEW_CONSTRAINTS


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
    """The rules for the penalties, in turn.

    1. Cone scalings if they are affordable. Otherwise diagonal penalties, and cone scalings once those are slow.
    2. Penalties that follow the iterates' movement alone, over a wide range.
    3. Cone scalings if they are at all feasible, and otherwise diagonal penalties, with no limit.
    """
    if not method.adapts_penalties:
        yield Attempt(method, reason)
        return

    price = traits.cone_scaled_price
    scalable = traits.has_cones or traits.has_liftable
    best = Attempt(method, reason, PATIENCE)
    affordable = PATIENCE if traits.has_dear_search else AFFORDABLE * traits.typical_iterations
    if (traits.has_cones or traits.has_dear_search or traits.has_maxima) and price(affordable) <= affordable:
        yield (best := _cone_scaled(traits, best))
    elif scalable:
        yield replace(best, budget=3 * SOLVES, extensions=lambda: [min(price(PATIENCE), PATIENCE)])
        if price(LAST_PATIENCE) <= LAST_PATIENCE:
            yield (best := _cone_scaled(traits, replace(best, reason=f"{method.rule.value} made too little progress")))
    else:
        yield best
    reason = f"{best.method.rule.value} made too little progress"
    yield Attempt(replace(method, rule=Rule.MOVEMENT), reason, LAST_PATIENCE)
    best = _cone_scaled(traits, best) if scalable and price(MOST) <= MOST else best
    yield replace(best, reason="no other penalties did better", budget=inf)


def _cone_scaled(traits: Traits, attempt: Attempt) -> Attempt:
    """The attempt on the rewritten form, with cone scalings if that has cones."""
    rule = Rule.CONE_SCALED if traits.conic.layout.blocks else Rule.DIAGONAL
    return replace(attempt, method=replace(attempt.method, rule=rule), rewritten=traits.conic is not traits)


def _on_composite(traits: Traits, algorithm: Algorithm, metric: str) -> Iterator[Attempt]:
    if metric in ("auto", "exact") and can_run(traits, algorithm, "exact"):
        yield Attempt(choose(traits, algorithm, "exact"), ASKED.format(algorithm))
        metric = "auto"  # In case its factorisation fails.
    metric = metric if metric != "auto" else "diagonal" if algorithm.adaptive else "scalar"
    method = choose(traits, algorithm, metric)
    split = f", and the model is split because {traits.composite}" * method.splits(traits)
    yield Attempt(method, ASKED.format(algorithm) + split)
