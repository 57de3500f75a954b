"""What the ranks run in test_mpi.py: `mpiexec -n RANKS python mpi_jobs.py FOLDER JOB...`."""

import os
import pickle
import signal
import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np
from agent_models import build

import cvxpd
from cvxpd.functions.norms import Norm2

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


def broken_prox(comm):
    prox, calls = Norm2.prox, iter(range(25 if is_last(comm) else 10**9))
    Norm2.prox = lambda *arguments: throw(MemoryError("no room")) if next(calls, None) is None else prox(*arguments)
    try:
        return solve(comm, "median", {})
    finally:
        Norm2.prox = prox


def relaying_rank(comm):
    """Rank 0 has no data from which to tell that the others work in units of 1e8."""

    def spoil(agents, x):
        for node in agents:
            point = 1e8 * np.cos(node + np.arange(6))
            agents[node] = cp.Problem(cp.Minimize(cp.norm(x - point) if comm.rank else 0 * cp.sum(x)))

    return solve(comm, "median", {"max_iter": 500}, spoil=spoil)


JOBS = {
    **{job: partial(solve, name=name, options=options) for job, (name, options) in SOLVES.items()},
    **{job: partial(solve, name=job, options={"max_iter": 3000}) for job in ("opposed_planes", "slope")},
    "idle rank": lambda comm: solve(
        comm, *SOLVES["median"], nodes=list(GRAPH)[comm.rank - 1 :: comm.size - 1] if comm.rank else []
    ),
    "callback stops": lambda comm: with_callback(comm, lambda: True),
    "time limit": lambda comm: solve(comm, "median", {"time_limit": 1e-9}),
    "callback fails": lambda comm: with_callback(comm, lambda: throw(OSError("disk full"))),
    "ctrl-c": lambda comm: with_callback(comm, lambda: os.kill(os.getpid(), signal.SIGINT)),
    "relaying rank": relaying_rank,
    "bad data": bad_data,
    "broken prox": broken_prox,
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
