"""A program against what the second release added: operators, `total`, `diagnose` and qcp=True.

It must run unchanged on every later release. Given a path, it also pickles what it made. The second release wrote
`stored_2.pickle` in this way.
"""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
from program_1 import SETTINGS
from scipy.sparse.linalg import aslinearoperator

import cvxpd

#: For each problem, its x and the arguments that it needs.
SOLUTIONS = {"operator": ([3.5, 1.875, 0.96875], {}), "ratio": ([1.0, 2.0], {"qcp": True})}


def run():
    x, A = cp.Variable(3, name="x"), cvxpd.operator(aslinearoperator(np.diag([1.0, 2.0, 4.0])))
    lasso = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 4) + cp.norm1(x)))
    lasso.solve(solver="PDHOMOTOPY", history="iterates")
    assert cvxpd.explain(lasso).algorithm == lasso.solver_stats.extra_stats.algorithm == "virtual_queue"

    y = cp.Variable(2, name="x", nonneg=True)
    ratio = cp.Problem(cp.Minimize(y[0] / y[1]), [y >= 1, y <= 2])
    ratio.solve(solver="PDHOMOTOPY", qcp=True, history=True)

    z = cp.Variable(name="z")
    conflict = cp.Problem(cp.Minimize(z), [z >= 1, z <= 0])
    assert cvxpd.diagnose(conflict).status == "infeasible"

    shares = [cp.Variable(), cp.Variable()]
    agents = [cp.Problem(cp.Minimize(cp.square(share))) for share in shares]
    network = cvxpd.solve_network(agents, [(0, 1)], coupling=[cvxpd.total(dict(enumerate(shares))) == 2], history=True)
    return {
        "operator": lasso,
        "ratio": ratio,
        "network": network,
        "settings": SETTINGS,
        "by position": cvxpd.Progress(1, 0.0, 0.0, 0.0, 0.0, 0.0, "homotopy", 0, 1.0, 9, {}),
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(run()))
