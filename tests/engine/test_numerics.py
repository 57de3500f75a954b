"""Rounding errors that must not keep a solve from finishing, and the point that a limit leaves behind."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxpd
from cvxpd.engine.driver import loop as driver
from cvxpd.linalg.kkt.sparse import SparseLDL
from cvxpd.linalg.operators.block_matrix import BlockMatrix

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.parametrize("size", [1e-20, 1.0, 1e20])
def test_the_sparse_factorisation_keeps_a_diagonal_of_any_size(size):
    P = size * sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(5, 5), format="csr")
    system, p = SparseLDL(BlockMatrix(sp.csr_array(np.ones((1, 5)))), BlockMatrix(P)), np.arange(5.0)
    system.factor(np.full(5, 1e-3 * size), np.array([1 / size]))
    x, y = np.split(system.solve(np.r_[p, 0]), [p.size])
    np.testing.assert_allclose(P @ x + 1e-3 * size * x + y, p, atol=1e-12)


@pytest.mark.parametrize("shortfall", ["variable", "pos", "norm1"])
@pytest.mark.parametrize(("days", "seed"), [(1250, 1), (2000, 2), (600, 3)])
def test_a_degenerate_lp_with_optimum_zero_stops(days, seed, shortfall):
    """The target can be tracked exactly, so every row is tight at the solution."""
    rng, assets = np.random.default_rng(seed), 20
    returns = 0.01 * (rng.standard_t(3, (days, assets)) + rng.standard_t(3, (days, 1)))
    returns += 0.0008 - returns.mean()
    w, k, below = cp.Variable(assets), cp.Variable(), cp.Variable(days, nonneg=True)
    error = returns @ (w - k / assets)
    limits = [w >= 0, w <= k, cp.sum(w) == k, returns.mean(axis=0) @ w == 0.001]
    cost = {"variable": cp.sum(below), "pos": cp.sum(cp.pos(error)), "norm1": cp.norm1(error)}[shortfall]
    problem = cp.Problem(cp.Minimize(cost / days), limits + [-error <= below] * (shortfall == "variable"))
    problem.solve(solver=cvxpd.PDHOMOTOPY, max_iter=300)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(0, abs=1e-7))


def test_a_limit_at_a_handover_keeps_the_first_attempt(monkeypatch):
    """The second attempt has only its start, which is feasible here, and with no multipliers has no dual residual."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((400, 700)) * np.logspace(-3, 0, 400)[:, None]
    x, seen = cp.Variable(700, nonneg=True), []
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ rng.random(700))))
    usual = driver.Driver.run

    def run(self, *arguments):
        if len(self.runs) > 1:
            self.deadline = 0
        else:
            seen.clear()  # The first attempt runs again whenever its budget is extended.
        seen.append(usual(self, *arguments))
        return seen[-1]

    monkeypatch.setattr(driver.Driver, "run", run)
    problem.solve(solver=cvxpd.PDHOMOTOPY, eps=1e-12)
    assert [ending.end for ending in seen] == [driver.End.STALLED, driver.End.TIME]
    assert problem.value == pytest.approx(seen[0].residuals.objective, rel=1e-6)
    assert seen[0].residuals.objective < 1e-3 * seen[1].residuals.objective


def test_a_solve_with_no_time_claims_no_dual_residual():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.cumsum(x) <= 1, x >= 0])
    problem.solve(solver=cvxpd.PDHOMOTOPY, time_limit=1e-9)
    report = problem.solver_stats.extra_stats
    assert (report.status, report.num_iters, report.dual_residual, report.gap) == (cp.USER_LIMIT, 0, np.inf, np.inf)
