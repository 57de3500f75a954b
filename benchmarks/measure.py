"""Time one solver on one model, in a process of its own so that memory and start-up can be told apart."""

import json
import os
import resource
import subprocess
import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import issparse

from benchmarks import field, large, reported, structured

OURS = "PDHOMOTOPY"
PEERS = ("SCS", "CLARABEL", "ECOS", "OSQP", "PIQP", "HIGHS")
MEMORY_LIMIT = 16 * 2**30


@dataclass(frozen=True)
class Result:
    solver: str
    #: Why there is no usable answer, or empty if there is one.
    failure: str = ""
    seconds: float = np.inf
    first: float = np.inf
    megabytes: float = np.nan
    value: float = np.nan
    iterations: int = 0
    method: str = ""


def measure(model: str, solver: str, seed: int = 0, scale: float = 1.0, limit: float = 120, **options: Any) -> Result:
    """The whole `solve` call on a freshly built model: the best of three, or of fewer once ten seconds are spent."""
    job = json.dumps([model, solver, seed, scale, options])
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    try:
        done = subprocess.run(
            [sys.executable, "-m", __name__, job], capture_output=True, text=True, timeout=limit, env=environment
        )
    except subprocess.TimeoutExpired:
        return Result(solver, f"no answer in {limit:g} s")
    if done.returncode:
        memory = done.returncode < 0 or any(sign in done.stderr for sign in ("MemoryError", "alloc"))
        return Result(solver, "out of memory or crashed" if memory else "refused or failed")
    return Result(**json.loads(done.stdout.splitlines()[-1]))


def fastest(results: list[Result]) -> Result:
    return min(results, key=lambda result: (bool(result.failure), result.seconds))


def builder(model: str, seed: int, scale: float) -> Callable[[], cp.Problem]:
    suite, name = model.split(".")
    if suite == "reported":
        return getattr(reported, name)
    return partial({"structured": structured, "field": field, "large": large}[suite].build, name, seed, scale)


def relative_violation(problem: cp.Problem) -> float:
    """The worst violation over the size of the constraints' sides, leaving out bounds that stand for infinity."""
    worst, size = 0.0, 0.0
    for constraint in problem.constraints:
        values = (side.value for side in constraint.args)
        sides = np.abs(np.concatenate([np.ravel(value.toarray() if issparse(value) else value) for value in values]))
        worst, size = max(worst, np.max(constraint.violation())), sides[sides < 1e11].max(initial=size)
    return worst / (1 + size)


def _measure_here(model: str, solver: str, seed: int, scale: float, options: dict[str, Any]) -> Result:
    if solver == OURS:
        import cvxpd  # noqa: F401
    build, times = builder(model, seed, scale), []
    options = field.KEYWORDS.get(model.removeprefix("field."), {}) | options
    while len(times) < 3 and sum(times) < 10:
        problem = None  # Free the last one before the next is built.
        problem = build()
        started = perf_counter()
        problem.solve(solver=solver, **options)
        times.append(perf_counter() - started)
    # getrusage would count the parent's peak as well.
    megabytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    failure = "" if problem.status in (cp.OPTIMAL, cp.INFEASIBLE) else problem.status
    if problem.status == cp.OPTIMAL and not relative_violation(problem) <= 1e-4:
        failure = "violates a constraint"
    stats = problem.solver_stats
    method = f"{stats.extra_stats.method}, {stats.extra_stats.metric}" if solver == OURS else ""
    return Result(solver, failure, min(times), times[0], megabytes, float(problem.value), stats.num_iters or 0, method)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_LIMIT, MEMORY_LIMIT))
    print(json.dumps(asdict(_measure_here(*json.loads(sys.argv[1])))))
