"""The geometric median of points that never leave their ranks.

mpiexec -n 4 python examples/mpi_median.py [FOLDER] [--small]
"""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np
from mpi4py import MPI

import cvxpd

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("folder", type=Path, nargs="?", help="where rank 0 saves median.txt")
parser.add_argument("--small", action="store_true", help="12 agents in 3 dimensions, not 100 in 100")
arguments = parser.parse_args()
size, dimension = (12, 3) if arguments.small else (100, 100)

# Every rank knows the whole graph: a ring with shortcuts.
graph = [(node, (node + step) % size) for node in range(size) for step in (1, round(size**0.5))]

# Each rank makes only its own agents, from data that the others never see.
comm, x = MPI.COMM_WORLD, cp.Variable(dimension)
mine = np.array_split(np.arange(size), comm.size)[comm.rank]
points = {int(node): np.random.default_rng(node).uniform(0, 10, dimension) for node in mine}
agents = {node: cp.Problem(cp.Minimize(cp.norm(x - point))) for node, point in points.items()}

report = cvxpd.solve_network(agents, graph, shared=x, comm=comm, eps=1e-6)

if comm.rank == 0:
    print(report, f"The median begins {x.value[:3]}", sep="\n")
    if arguments.folder:
        arguments.folder.mkdir(parents=True, exist_ok=True)
        np.savetxt(arguments.folder / "median.txt", x.value)
