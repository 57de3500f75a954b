"""A program against what the third release added: derivatives, the layer for PyTorch and `total_rounds`.

It must run unchanged on every later release. Given a path, it also pickles what it made. The third release wrote
`stored_3.pickle` in this way, which holds version 1 of a layer.
"""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch

import cvxpd
from cvxpd.torch import Layer


def run():
    x, scores, total = cp.Variable(3, nonneg=True), cp.Parameter(3, value=[1.0, 0.8, -0.2]), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - scores)), [cp.sum(x) == total])
    problem.solve(solver="PDHOMOTOPY", requires_grad=True)
    x.gradient, total.delta = np.array([1.0, 0.0, 0.0]), 1.0
    problem.backward()
    problem.derivative()
    assert np.allclose(scores.gradient, [0.5, -0.5, 0]) and np.allclose(x.delta, [0.5, 0.5, 0])

    layer = Layer(problem, parameters=[scores, total], variables=[x], failed="nan", eps=1e-6)
    layer(torch.eye(3)[:2], torch.tensor([1.0, -1.0]))

    z = cp.Variable()
    agents = [cp.Problem(cp.Minimize(cp.square(z - target))) for target in (1, 3)]
    return {"layer": layer, "network": cvxpd.solve_network(agents, [(0, 1)], z, history=True)}


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(run()))
