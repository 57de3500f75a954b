"""Which method runs a network form."""

from collections.abc import Iterator
from math import inf

from cvxpd.engine.planning.attempts import Attempt, candidates, choose, variants
from cvxpd.engine.planning.planner import requested_metric
from cvxpd.engine.settings import Homotopy, PrimalDual, Settings, Unsupported, VirtualQueue
from cvxpd.network.solver.descent import SweptDescent
from cvxpd.network.solver.methods import NETWORK_METHODS
from cvxpd.network.solver.workspace import NetworkTraits

#: The iterations that the papers' cheap steps get on a network, before agents start to solve their own terms exactly.
PROXIMAL_BUDGET = 500
#: Those that quasi-Newton steps get. Each costs about a third of one in which agents solve their own terms.
DESCENT_BUDGET = 150


def plan_network(traits: NetworkTraits, settings: Settings) -> Iterator[Attempt]:
    algorithm, metric = settings.algorithm, requested_metric(settings)
    if algorithm is not None and not variants(algorithm, NETWORK_METHODS):
        raise Unsupported(f"{algorithm.name} does not run on a network. Use 'homotopy', 'primal_dual' or 'chebyshev'.")
    if algorithm is None and metric in ("auto", "exact") and traits.suits_sweeps:
        reason = "the costs are smooth, and a step takes longer than a sweep, so all take the same quasi-Newton steps"
        yield Attempt(SweptDescent(VirtualQueue(), "exact"), reason, DESCENT_BUDGET)
    adaptive = algorithm is None or algorithm.adaptive
    metric = metric if metric != "auto" else "chebyshev" if adaptive else "scalar"
    gossip = traits.gossips(metric, algorithm or PrimalDual())[0].description
    *_, projecting = candidates(algorithm or PrimalDual(), metric, NETWORK_METHODS)
    first = projecting
    # The papers' steps have one primal weight, for which variables that only neighbours share would wait too long.
    if algorithm or (not traits.coupled and traits.network.couplings[0].channel.everyone):
        first = choose(traits, algorithm or Homotopy(), metric, NETWORK_METHODS)
    if first == projecting:
        yield Attempt(first, f"agents solve their own equations exactly, and they gossip by {gossip}")
        return
    costs = "the costs are smooth plus prox terms" if traits.coupled else "every agent's cost has a prox"
    yield Attempt(first, f"{costs}, and they gossip by {gossip}", PROXIMAL_BUDGET if adaptive else inf)
    if adaptive:
        yield Attempt(projecting, "steps with equal penalties made too little progress")
