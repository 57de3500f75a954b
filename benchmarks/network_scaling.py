"""How an in-process network solve grows with edges times dimension: the geometric median on random 6-regular graphs.

    OPENBLAS_NUM_THREADS=1 python benchmarks/network_scaling.py [--small]

Times are CPU times. The rounds include those of the reductions, and a round's time includes its share of the agents'
own steps and of the stopping tests. Memory is the peak allocated during a second, traced, call of `solve_network`.
"""

import argparse
import time
import tracemalloc

import cvxpy as cp
import networkx as nx
import numpy as np

import cvxpd

HEADER = (
    "agents  dimension  iterations  rounds  reductions  MB sent  compile s  ms a round  ns each  peak MB  bytes each"
)


def measure(size, dimension):
    graph, x = nx.random_regular_graph(6, size, seed=0), cp.Variable(dimension)
    points = np.random.default_rng(0).uniform(0, 10, (size, dimension))
    agents = [cp.Problem(cp.Minimize(cp.norm(x - point))) for point in points]
    cpu, wall = time.process_time(), time.perf_counter()
    report = cvxpd.solve_network(agents, graph, shared=x, eps=1e-6)
    busy = (time.process_time() - cpu) / (time.perf_counter() - wall)
    if report.status != "optimal":
        raise SystemExit(f"{size} agents in {dimension} dimensions ended with {report.status}")
    tracemalloc.start()
    cvxpd.solve_network(agents, graph, shared=x, max_iter=12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    round_time, work = busy * report.solve_time / report.total_rounds, graph.number_of_edges() * dimension
    return (
        f"{size:6}{dimension:11}{report.num_iters:12}{report.total_rounds:8}{report.reductions:12}"
        f"{report.bytes_sent / 1e6:9.0f}{busy * report.compile_time:11.2f}{1e3 * round_time:12.2f}"
        f"{1e9 * round_time / work:9.1f}{peak / 1e6:9.1f}{peak / work:12.0f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--small", action="store_true", help="up to 500 agents, not 10,000")
    small = parser.parse_args().small
    sizes = [(250, 5), (500, 5)] if small else [(n, d) for d in (10, 100) for n in (100, 1000, 10_000)]
    if not small:
        measure(10, 2)  # The first solve loads the solver, which is no part of a round.
    print('"each" is per edge and dimension', HEADER, sep="\n")
    for size, dimension in sizes:
        print(measure(size, dimension), flush=True)
