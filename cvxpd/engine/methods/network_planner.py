"""Which method runs a network form."""

from collections.abc import Iterator
from math import inf

from cvxpd.engine.methods.attempts import Attempt, candidates, choose, variants
from cvxpd.engine.methods.network_workspace import NetworkTraits
from cvxpd.engine.settings import Algorithm, Homotopy, PrimalDual, Unsupported

#: The iterations that the papers' cheap steps get on a network, before agents start to solve their own terms exactly.
PROXIMAL_BUDGET = 500


def plan_network(traits: NetworkTraits, algorithm: Algorithm | None, metric: str) -> Iterator[Attempt]:
    if algorithm is not None and not variants(algorithm, True):
        raise Unsupported(f"{algorithm.name} does not run on a network. Use 'homotopy', 'primal_dual' or 'chebyshev'.")
    adaptive = algorithm is None or algorithm.adaptive
    metric = metric if metric != "auto" else "chebyshev" if adaptive else "scalar"
    gossip = traits.gossip(metric, getattr(algorithm, "degree", None)).description
    *_, projecting = candidates(traits, algorithm or PrimalDual(), metric)
    first = choose(traits, algorithm or Homotopy(), metric) if algorithm or not traits.coupled else projecting
    if first == projecting:
        yield Attempt(first, f"agents solve their own equations exactly, and they gossip by {gossip}")
        return
    costs = "the costs are smooth plus prox terms" if traits.coupled else "every agent's cost has a prox"
    yield Attempt(first, f"{costs}, and they gossip by {gossip}", PROXIMAL_BUDGET if adaptive else inf)
    if adaptive:
        yield Attempt(projecting, "steps with even weights made too little progress")
