"""A program against the first release's public interface. It must run unchanged on every later one.

Given a path, it also pickles what it made. That release wrote `stored_1.pickle` in this way.
"""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxpd

SETTINGS = [
    cvxpd.Homotopy(mu=0.5, stage_length=20, degree=2),
    cvxpd.PrimalDual(adaptive=False, alpha=0.1, rho=0.01, degree=3),
    cvxpd.VirtualQueue(alpha=2.0, beta=3.0),
]
RING = [(0, 1), (1, 2), (2, 0)]


def run():
    x, target = cp.Variable(3, name="x"), cp.Parameter(3, name="target", value=np.array([3.0, -1.0, 0.2]))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cp.norm1(x)), [cp.sum(x) == 1])
    for algorithm in ("auto", "homotopy", "virtual_queue", "primal_dual", "chebyshev", *SETTINGS):
        problem.solve(solver=cvxpd.PDHOMOTOPY, algorithm=algorithm, warm_start=False, max_iters=20_000)
        assert problem.status == "optimal"
    for metric in ("auto", "scalar", "diagonal", "chebyshev", "exact"):
        problem.solve(solver="pdhomotopy", metric=metric, eps_abs=1e-6, eps_rel=1e-6, time_limit_secs=0)
        assert problem.status == "optimal"
    seen = []
    problem.solve(solver="PDHOMOTOPY", eps=1e-8, history="iterates", callback=seen.append, warm_start=False)
    report = problem.solver_stats.extra_stats
    assert isinstance(report, cvxpd.Report) and isinstance(seen[-1], cvxpd.Progress)

    explanation = cvxpd.explain(problem, algorithm="virtual_queue")
    assert (explanation.form, explanation.separable, explanation.compact) == ("composite", True, False)
    assert [row.status for row in cvxpd.compare(problem, ["homotopy", ("SCS", {"eps": 1e-6})]).rows] == ["optimal"] * 2

    y, X, points = cp.Variable(2), cp.Variable((3, 2)), np.array([[0.0, 0.0], [3.0, 0.0], [0.0, 6.0]])
    agents = [cp.Problem(cp.Minimize(cp.sum_squares(y - point))) for point in points]
    network = cvxpd.solve_network(agents, RING, y, None, weights="laplacian", history=True)
    rows = cp.Problem(cp.Minimize(cp.sum_squares(X - points)), [cvxpd.consensus(X, RING)])
    rows.solve(solver="PDHOMOTOPY")
    return {
        "problem": problem,
        "report": report,
        "seen": seen[-1],
        "network": network,
        "rows": rows,
        "settings": SETTINGS,
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(run()))
