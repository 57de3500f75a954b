"""Sensors agree on a position by talking only to their neighbours, though a quarter of them report nonsense.

Least squares gives the mean, which the corrupted readings drag away. The geometric median stays put.
"""

from collections.abc import Sequence

import cvxpy as cp
import networkx as nx
import numpy as np
from frame import run
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

import cvxpd


def main(small: bool, axes: Sequence[Axes]) -> None:
    rng, sensors = np.random.default_rng(0), 12 if small else 40
    graph = nx.connected_watts_strogatz_graph(sensors, 4, 0.1, seed=0)
    corrupted = rng.permutation(sensors) < sensors // 4
    readings = rng.normal(0, 0.7, (sensors, 2))  # The true position is the origin.
    readings[corrupted] = rng.normal([12, 7], 2, (corrupted.sum(), 2))

    left, right = axes
    left.add_collection(LineCollection(list(readings[graph.edges]), color="grey", linewidth=0.3, zorder=0))
    left.plot(*readings[~corrupted].T, ".", color="grey", label="sound readings")
    left.plot(*readings[corrupted].T, "x", color="C3", label="corrupted readings")

    position, reports = cp.Variable(2), {}
    for name, loss in (("mean", cp.sum_squares), ("geometric median", cp.norm2)):
        agents = {node: cp.Problem(cp.Minimize(loss(position - readings[node]))) for node in graph}
        reports[name] = cvxpd.solve_network(agents, graph, shared=position, history=True)
        print(f"the {name} is {np.linalg.norm(position.value):.2f} from the true position")
        left.plot(*position.value, "*", markersize=16, markeredgecolor="black", label=name)

    left.set(title="Readings, and the links between their sensors")
    left.legend(loc="upper left")
    cvxpd.plot(*reports.values(), x="rounds", labels=list(reports), ax=right).set_title("Reaching agreement")


if __name__ == "__main__":
    run(main, __doc__)
