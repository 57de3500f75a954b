"""What a network solve sends: on raw data, and for a shared resource and for tie lines as the agents grow in number.

    python benchmarks/network_rounds.py [--small]

All figures are counts, at the default tolerance, and the rounds include those of the reductions. The data sets come
with scikit-learn.
"""

import argparse
import sys
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np
from sklearn import datasets

import cvxpd

LOSSES = {
    "least squares": lambda A, b, x: cp.sum_squares(A @ x - b),
    "least deviations": lambda A, b, x: cp.norm1(A @ x - b),
    "logistic": lambda A, y, x: cp.sum(cp.logistic(-cp.multiply(y, A @ x))) + cp.sum_squares(x) / 32,
    "hinge": lambda A, y, x: cp.sum(cp.pos(1 - cp.multiply(y, A @ x))) + cp.sum_squares(x) / 32,
}


def fit(loss):
    """Sixteen agents on a ring. The rows are sorted before they are dealt, so that the agents' data differ."""
    if loss.startswith("least"):
        features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
        order = features[:, 0]
    else:
        features, order = datasets.load_breast_cancer(return_X_y=True)
        target = 2 * order - 1
    features = np.column_stack([features, np.ones(len(target))])
    x, parts = cp.Variable(features.shape[1]), np.array_split(np.argsort(order, kind="stable"), 16)
    agents = [cp.Problem(cp.Minimize(LOSSES[loss](features[rows], target[rows], x))) for rows in parts]
    return cvxpd.solve_network(agents, nx.cycle_graph(16), shared=x)


def show(name, size, report):
    if report.status != "optimal":
        raise SystemExit(f"{name} with {size} agents ended with {report.status}")
    counts = f"{report.num_iters:12}{report.total_rounds:8}{report.reductions:12}{report.bytes_sent / 1e6:10.2f}"
    print(f"{name:18}{size:7}{counts}{report.bytes_sent / report.total_rounds / size:12.0f}", flush=True)


def main(small):
    sys.path.insert(0, str(Path(__file__).parents[1] / "examples/gallery"))
    from tie_lines import regions
    from vehicle_charging import fleet

    print(f"{'':18} agents  iterations  rounds  reductions   MB sent  bytes each (a round and agent)")
    for loss in list(LOSSES)[: 1 if small else None]:
        show(loss, 16, fit(loss))
    sizes = (10, 40) if small else (10, 100, 1000)
    for size in sizes:
        agents, graph, feeder = fleet(size)
        show("vehicles", size, cvxpd.solve_network(agents, graph, coupling=[feeder]))
    for size in sizes:
        show("regions", size, cvxpd.solve_network(*regions(size)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--small", action="store_true", help="one loss, and up to 40 agents")
    main(**vars(parser.parse_args()))
