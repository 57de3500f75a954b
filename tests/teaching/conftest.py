import cvxpy as cp
import matplotlib
import numpy as np
import pytest

import cvxpd  # noqa: F401

matplotlib.use("Agg")


@pytest.fixture
def pursuit():
    """Basis pursuit in a box, which all three algorithms can run."""
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((8, 20)), cp.Variable(20, name="x")
    return cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == A[:, 0] - A[:, 1] / 2, cp.abs(x) <= 2])


@pytest.fixture
def solved(pursuit):
    def solve(**options):
        pursuit.solve(solver="PDHOMOTOPY", warm_start=False, **options)
        return pursuit.solver_stats.extra_stats

    return solve
