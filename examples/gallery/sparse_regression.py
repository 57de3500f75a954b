"""The lasso's path, with each solve starting from the last.

The diabetes data of Efron, Hastie, Johnstone and Tibshirani (2004) comes with scikit-learn.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from frame import run
from matplotlib.axes import Axes
from sklearn.datasets import load_diabetes

import cvxpd


def main(small: bool, axes: Sequence[Axes]) -> None:
    data = load_diabetes()
    A, b = data.data, data.target - data.target.mean()
    weights, penalty = cp.Variable(A.shape[1]), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ weights - b) / 2 + penalty * cp.norm1(weights)))

    penalties = np.abs(A.T @ b).max() * np.geomspace(1, 1e-3, 15 if small else 80)
    left, right = axes
    runs = {
        "diagonal metric, cold starts": {"metric": "diagonal", "warm_start": False},
        "diagonal metric, warm starts": {"metric": "diagonal"},
        "defaults": {},
    }
    for name, options in runs.items():
        path, iterations = [], []
        for penalty.value in penalties:
            problem.solve(solver=cvxpd.PDHOMOTOPY, **options)
            path.append(weights.value)
            iterations.append(problem.solver_stats.num_iters)
        print(f"{name}: {sum(iterations)} iterations")
        right.semilogx(penalties, np.cumsum(iterations), label=name)

    left.semilogx(penalties, path, label=data.feature_names)
    left.set(title="Features enter as the penalty falls", ylabel="weight")
    left.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    right.set(title="The cost of the path", ylabel="iterations so far")
    right.legend()
    for panel in axes:
        panel.set(xlabel="penalty", xlim=penalties[[0, -1]])


if __name__ == "__main__":
    run(main, __doc__)
