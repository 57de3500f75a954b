"""MPI ranks on this machine, with a delay added to every message, in the plain and the Chebyshev metric.

    mpiexec -n 8 python benchmarks/network_delays.py [--small]

Each rank holds one agent of a geometric median on a chain, so every edge joins two ranks. The projection is the
delay times `total_rounds`. A rank sleeps while a message is on its way, so the ranks may share cores. Times run from a
barrier before `solve_network` to its return. So they include the arithmetic, and the messages with which the ranks
compare their arguments and part.
"""

import argparse
import time
from collections import deque

import cvxpy as cp
import networkx as nx
import numpy as np
from mpi4py import MPI

import cvxpd


class Delayed:
    """The part of a communicator that cvxpd uses. Each message can be received `delay` seconds after it was sent."""

    def __init__(self, comm, delay):
        self._comm, self._delay = comm, delay
        self.Get_rank, self.Get_size, self.Free = comm.Get_rank, comm.Get_size, comm.Free
        #: The messages that are on their way: when each is due, its source, its tag and its content.
        self._waiting = deque()

    def Dup(self):
        return Delayed(self._comm.Dup(), self._delay)

    def isend(self, content, rank, tag):
        delay = self._delay if rank != self._comm.rank else 0.0
        return self._comm.isend((time.monotonic() + delay, content), rank, tag)

    def improbe(self, status):
        while (message := self._comm.improbe(status=status)) is not None:
            due, content = message.recv()
            self._waiting.append((due, status.Get_source(), status.Get_tag(), content))
        if not self._waiting:
            time.sleep(self._delay / 4)  # What is sent now is due in four times as long.
            return None
        due, status.source, status.tag, self._content = self._waiting.popleft()
        time.sleep(max(due - time.monotonic(), 0.0))
        return self

    def recv(self):
        return self._content


def solve(comm, metric, delay):
    x, point = cp.Variable(10), np.random.default_rng(comm.rank).uniform(0, 10, 10)
    agents = {comm.rank: cp.Problem(cp.Minimize(cp.norm(x - point)))}
    comm.Barrier()
    started = time.perf_counter()
    report = cvxpd.solve_network(agents, nx.path_graph(comm.size), x, Delayed(comm, delay), metric=metric)
    if report.status != "optimal":
        raise SystemExit(f"The {metric} metric ended with {report.status}")
    return report, comm.allreduce(time.perf_counter() - started, MPI.MAX)


def main(small):
    comm = MPI.COMM_WORLD
    show = print if comm.rank == 0 else lambda *_, **__: None
    solve(comm, "chebyshev", 0.0)  # The first solve loads the solver.
    show("metric     iterations  rounds  delay, ms  measured, s  projected, s")
    for metric in ("scalar", "chebyshev"):
        for delay in (1e-3,) if small else (1e-3, 30e-3):
            report, seconds = solve(comm, metric, delay)
            counts = f"{metric:11}{report.num_iters:10}{report.total_rounds:8}{1e3 * delay:11.0f}"
            show(f"{counts}{seconds:13.2f}{delay * report.total_rounds:14.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--small", action="store_true", help="only the delay of 1 ms")
    main(**vars(parser.parse_args()))
