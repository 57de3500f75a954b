"""Every variant for one machine. Of those that meet a request, the first that does not refuse the form runs it."""

from cvxpd.engine.methods import homotopy, over_relaxed, primal_dual, virtual_queue
from cvxpd.engine.methods.base import Method
from cvxpd.engine.methods.unconstrained import lbfgs, working_set
from cvxpd.engine.settings import Algorithm, PrimalDual

METHODS: list[type[Method]] = [
    homotopy.ReweightedHomotopy,
    homotopy.DualAscent,
    homotopy.FixedHomotopy,
    lbfgs.ExactDescent,
    working_set.WorkingSets,
    lbfgs.DiagonalDescent,
    virtual_queue.Queues,
    virtual_queue.PublishedQueues,
    primal_dual.ADMM,
    over_relaxed.OverRelaxed,
    primal_dual.FixedPrimalDual,
]


def named() -> dict[str, tuple[Algorithm, str]]:
    """For each name that `algorithm=` accepts besides "auto": the settings, and the metric that it implies."""
    plain = {method.algorithm.name: (method.algorithm(), "auto") for method in METHODS}
    return plain | {"chebyshev": (PrimalDual(), "chebyshev")}
