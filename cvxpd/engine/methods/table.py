"""Every method for one machine. Of those that meet a request, the first that does not refuse the form runs it."""

from cvxpd.engine.methods import admm, homotopy, pdhg, virtual_queue
from cvxpd.engine.methods.base import Method
from cvxpd.engine.methods.unconstrained import active_set, lbfgs, proximal_gradient, working_set
from cvxpd.engine.settings import Algorithm, PrimalDual

METHODS: list[type[Method]] = [
    homotopy.ReweightedHomotopy,
    homotopy.DualAscent,
    homotopy.FixedHomotopy,
    lbfgs.PreconditionedLBFGS,
    active_set.ActiveSet,
    working_set.WorkingSets,
    lbfgs.LBFGS,
    proximal_gradient.FISTA,
    proximal_gradient.ProximalGradient,
    virtual_queue.Queues,
    virtual_queue.PublishedQueues,
    admm.ADMM,
    pdhg.OverRelaxedPDHG,
    pdhg.PDHG,
]


def named() -> dict[str, tuple[Algorithm, str]]:
    """For each name that `algorithm=` accepts besides "auto": the settings, and the metric that it implies."""
    plain = {method.algorithm.name: (method.algorithm(), "auto") for method in METHODS}
    return plain | {"chebyshev": (PrimalDual(), "chebyshev")}
