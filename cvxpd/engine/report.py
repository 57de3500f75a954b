"""What a solve tells about itself."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Progress:
    """One iterate, as `history` keeps it and as `callback` sees it. Residuals and the gap are in the user's units."""

    iteration: int
    seconds: float
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    algorithm: str
    stage: int
    #: The homotopy method's mu, and NaN for the others.
    smoothing: float
    #: On a network, the exchanges between neighbours so far.
    rounds: int | None = None


@dataclass(frozen=True, kw_only=True)
class Report:
    """The account of one solve, found in `problem.solver_stats.extra_stats`."""

    status: str
    value: float
    num_iters: int
    #: "linear" or "composite".
    form: str
    #: The algorithm that finished, and its metric.
    algorithm: str
    metric: str
    primal_residual: float
    dual_residual: float
    gap: float
    #: Why each algorithm ran, and why the solve stopped.
    message: str
    compile_time: float
    solve_time: float
    history: list[Progress] = field(default_factory=list, repr=False)
    #: On a network: the exchanges between neighbours, and each node's own copy of the shared variable.
    rounds: int | None = None
    #: On a network: the bytes that crossed edges, and the number of times that a few scalars were reduced globally.
    bytes_sent: int | None = None
    reductions: int | None = None
    local: dict[Any, Any] | None = field(default=None, repr=False)
