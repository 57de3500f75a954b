"""Logistic regression on a million rows, on one core and split over two MPI ranks.

    OPENBLAS_NUM_THREADS=1 python benchmarks/network_ranks.py [--small]

The rows come in two halves, and a process makes only the halves that it holds. Each job is a new process, and reports
the least wall time of its solves, compilation included, and its largest rank's peak memory. The jobs take turns, so
that a slow minute on a shared machine does not fall on one of them alone.
"""

import argparse
import itertools
import os
import resource
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxpd

FEATURES, REPEATS, TURNS = 20, 3, 7
#: Each job's name and its ranks.
JOBS = {"problem.solve": 1, "solve_network, 1 rank": 1, "solve_network, 2 ranks": 2}


def half(node, rows):
    """Correlated features in different units, and noisy labels."""
    common, private = np.random.default_rng(0), np.random.default_rng(1 + node)
    mixing = (np.eye(FEATURES) + 0.3 * common.standard_normal((FEATURES, FEATURES))) * np.logspace(-1, 1, FEATURES)
    features = private.standard_normal((rows // 2, FEATURES)) @ mixing
    scores = features @ np.linalg.solve(mixing, 0.5 * common.standard_normal(FEATURES))
    return features, np.sign(scores + private.logistic(size=len(scores)))


def build(job, halves, comm):
    """A function that solves a fresh model, and returns the Report."""
    x = cp.Variable(FEATURES)
    costs = {node: cp.sum(cp.logistic(-cp.multiply(y, A @ x))) + cp.sum_squares(x) for node, (A, y) in halves.items()}
    if job == "problem.solve":
        return partial(solve_pooled, cp.Problem(cp.Minimize(sum(costs.values()))))
    agents = {node: cp.Problem(cp.Minimize(cost)) for node, cost in costs.items()}
    return partial(cvxpd.solve_network, agents, [(0, 1)], shared=x, comm=comm)


def solve_pooled(problem):
    problem.solve(solver=cvxpd.PDHOMOTOPY)
    return problem.solver_stats.extra_stats


def measure(job, rows):
    from mpi4py import MPI  # Only the jobs start MPI, and not the process that launches them.

    comm, seconds = MPI.COMM_WORLD, []
    halves = {node: half(node, rows) for node in range(comm.rank, 2, comm.size)}
    for _ in range(REPEATS):
        solve = build(job, halves, comm)
        comm.Barrier()
        started = time.perf_counter()
        report = solve()
        seconds.append(max(comm.allgather(time.perf_counter() - started)))
        del solve
    peak = max(comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)) / 1e3
    if comm.rank == 0:
        print(f"{job:24}{report.status:10}{report.value:14.4f}{report.num_iters:12}{peak:9.0f}{min(seconds):9.3f}")


def main(small):
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}")
    print(f"{'':24}{'status':10}{'value':>14}{'iterations':>12}{'peak MB':>9}{'seconds':>9}")
    lines = {job: [] for job in JOBS}
    for _, (job, ranks) in itertools.product(range(1 if small else TURNS), JOBS.items()):
        command = [mpiexec, "-n", str(ranks), sys.executable, __file__, "--job", job, *["--small"] * small]
        line = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        lines[job].append((float(line.split()[-1]), line))
    (pooled, one, two), best = zip(*map(min, lines.values()))
    print(*best, sep="", end="")
    print(f"Two ranks are {one / two:.2f} times as fast as one, and {pooled / two:.2f} times as fast as problem.solve.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--small", action="store_true", help="20,000 rows")
    parser.add_argument("--job", choices=JOBS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        measure(arguments.job, 20_000 if arguments.small else 1_000_000)
    else:
        main(arguments.small)
