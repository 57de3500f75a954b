"""What the ranks run in test_mpi.py: `mpiexec -n RANKS python mpi_jobs.py FOLDER JOB...`."""

import os
import pickle
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path
from unittest import mock

import cvxpy as cp
import networkx as nx
import numpy as np
from agent_models import build, chain, data
from coupled_models import COUPLED, SIZE, UNSOLVABLE, dispatch, tie_lines, vehicles

import cvxpd
from cvxpd.engine.driver import loop
from cvxpd.engine.metrics.base import Proximal

GRAPH = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3))
SOLVES = {
    "median": ("median", {"eps": 1e-8}),
    "differing": ("differing", {"eps": 1e-8}),
    "entropy": ("entropy", {"eps": 1e-8}),
    "utility": ("utility", {"eps": 1e-8}),
    "gradients": ("lasso", {"eps": 1e-8, "algorithm": "chebyshev"}),
    "published": ("median", {"max_iter": 30, "algorithm": cvxpd.Homotopy(adaptive=False, degree=3, stage_length=8)}),
}


def solve(comm, name, options, nodes=None, graph=GRAPH, spoil=lambda agents, x: None):
    """Unless told otherwise, the ranks take the nodes in turn, so that nearly every edge joins two ranks."""
    if nodes is None:
        nodes = list(GRAPH) if comm is None else list(GRAPH)[comm.rank :: comm.size]
    agents, x = build(name, nodes)
    spoil(agents, x)
    return cvxpd.solve_network(agents, graph, shared=x, comm=comm, **options), x.value


def is_last(comm):
    return comm.rank == comm.size - 1


def with_callback(comm, action):
    def callback(progress):
        return progress.iteration == 7 and action()

    return solve(comm, "median", {"callback": callback if is_last(comm) else None})


def throw(error):
    raise error


def bad_data(comm):
    def spoil(agents, x):
        if is_last(comm):
            agents[comm.rank] = cp.Problem(cp.Minimize(cp.norm(x - np.full(6, np.nan))))

    return solve(comm, "median", {}, spoil=spoil)


def at_prox(comm, action, **options):
    """The last rank does something in the middle of iteration 26, and no callback makes the ranks wait for it."""
    prox, calls = Proximal.__call__, count()

    def acting(*arguments):
        if next(calls) == 25 and is_last(comm):
            action()
        return prox(*arguments)

    with mock.patch.object(Proximal, "__call__", acting):
        return solve(comm, "median", {"eps": 1e-300, "max_iter": 2000, **options})


def fast_clock(comm):
    """From some iteration on, the last rank alone finds that an hour has passed."""
    with ExitStack() as patches:
        later = mock.patch.object(loop, "perf_counter", lambda: time.perf_counter() + 3600)
        return at_prox(comm, lambda: patches.enter_context(later), time_limit=1800)


class Recorded:
    """A communicator that counts the calls of each of its methods."""

    def __init__(self, comm, calls):
        self._comm, self.calls, self.rank, self.size = comm, calls, comm.rank, comm.size

    def __getattr__(self, name):
        def call(*arguments, **options):
            self.calls[name] += 1
            result = getattr(self._comm, name)(*arguments, **options)
            return Recorded(result, self.calls) if name == "Dup" else result

        return call


def recorded(comm):
    comm = Recorded(comm, Counter())
    return solve(comm, "median", {})[0], comm.calls


def relaying_rank(comm):
    """Rank 0 has no data from which to tell that the others work in units of 1e8."""

    def spoil(agents, x):
        for node in agents:
            point = 1e8 * np.cos(node + np.arange(6))
            agents[node] = cp.Problem(cp.Minimize(cp.norm(x - point) if comm.rank else 0 * cp.sum(x)))

    return solve(comm, "median", {"max_iter": 500}, spoil=spoil)


def dealt(comm):
    """Of three ranks, the first is idle."""
    if comm is None:
        return range(SIZE)
    return range(comm.rank, SIZE, 2) if comm.size == 2 else range(SIZE)[3 * comm.rank - 3 : 3 * comm.rank]


def coupled(comm, model, spoil=lambda arguments: {}, **options):
    """The Report, with the prices and the values of the shared variables."""
    arguments = model(dealt(comm))
    arguments |= spoil(arguments) if comm and is_last(comm) else {}
    report = cvxpd.solve_network(**arguments, comm=comm, max_iter=2000, **options)
    shared = arguments.get("shared", [])
    values = [variable.value for variable in (shared if isinstance(shared, list) else [shared])]
    return report, [constraint.dual_value for constraint in arguments.get("coupling", [])], values


def heavy_fits(nodes):
    """Enough rows that a step takes longer than a sweep."""
    x, agents = cp.Variable(3), {}
    for node in nodes:
        A, b = data(node, 15_000, 3)
        agents[node] = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x)))))
    return {"agents": agents, "graph": chain(SIZE), "shared": x}


def again(comm):
    limit = cp.Parameter()
    arguments = vehicles(dealt(comm), limit)
    return [cvxpd.solve_network(**arguments, comm=comm) for limit.value in (14.0, 14.01)]


def with_feeder(change):
    return partial(
        coupled, model=vehicles, spoil=lambda arguments: {"coupling": change(arguments["coupling"][0].args[0])}
    )


JOBS = {
    **{job: partial(coupled, model=model, eps=1e-7) for job, model in COUPLED.items()},
    **{job: partial(coupled, model=model) for job, (model, _) in UNSOLVABLE.items()},
    "again": again,
    "heavy fits": partial(coupled, model=heavy_fits),
    "other limit": with_feeder(lambda load: [load <= 15]),
    "other relation": with_feeder(lambda load: [load >= 14]),
    "other shape": with_feeder(lambda load: [load[:2] <= 14]),
    "foreign part": with_feeder(lambda load: [load + cvxpd.total({5: cp.Variable(4, name="theirs")}) <= 14]),
    "fewer couplings": partial(
        coupled, model=dispatch, spoil=lambda arguments: {"coupling": arguments["coupling"][:1]}
    ),
    "other order": partial(
        coupled, model=tie_lines, spoil=lambda arguments: {"shared": [*arguments["shared"][1:], arguments["shared"][0]]}
    ),
    **{job: partial(solve, name=name, options=options) for job, (name, options) in SOLVES.items()},
    **{job: partial(solve, name=job, options={"max_iter": 3000}) for job in ("opposed_planes", "slope")},
    "idle rank": lambda comm: solve(
        comm, *SOLVES["median"], nodes=list(GRAPH)[comm.rank - 1 :: comm.size - 1] if comm.rank else []
    ),
    "callback stops": lambda comm: with_callback(comm, lambda: True),
    "time limit": lambda comm: solve(comm, "median", {"time_limit": 1e-9}),
    "callback fails": lambda comm: with_callback(comm, lambda: throw(OSError("disk full"))),
    "ctrl-c": lambda comm: with_callback(comm, lambda: os.kill(os.getpid(), signal.SIGINT)),
    "unwatched ctrl-c": lambda comm: at_prox(comm, lambda: signal.raise_signal(signal.SIGINT)),
    "fast clock": fast_clock,
    "recorded": recorded,
    "relaying rank": relaying_rank,
    "bad data": bad_data,
    "broken prox": partial(at_prox, action=partial(throw, MemoryError("no room"))),
    "torn iteration": partial(at_prox, action=partial(throw, KeyboardInterrupt())),
    "bad option": lambda comm: solve(comm, "median", {"eps": -1 if is_last(comm) else None}),
    "other option": lambda comm: solve(comm, "median", {"eps": 0.1 if is_last(comm) else None}),
    "other graph": lambda comm: solve(comm, "median", {}, graph=nx.path_graph(9) if is_last(comm) else GRAPH),
    "two owners": lambda comm: solve(comm, "median", {}, nodes=list(GRAPH)),
    "no owner": lambda comm: solve(comm, "median", {}, nodes=[comm.rank]),
}

if __name__ == "__main__":
    from mpi4py import MPI

    results = {}
    for job in sys.argv[2:]:
        try:
            results[job] = JOBS[job](MPI.COMM_WORLD)
        except (Exception, KeyboardInterrupt) as error:
            if len(sys.argv) == 3:
                raise
            results[job] = error
    Path(sys.argv[1], f"{MPI.COMM_WORLD.rank}.pickle").write_bytes(pickle.dumps(results))
