"""Data as it was measured, with columns whose units differ by orders of magnitude."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import Lasso

import cvxpd


@pytest.mark.parametrize("alpha", [0.1, 1.0, 30.0])
def test_lasso_on_raw_diabetes_has_scikit_learns_coefficients(alpha):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    w, intercept = cp.Variable(X.shape[1]), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ w + intercept - y) / (2 * y.size) + alpha * cp.norm1(w)))
    problem.solve(solver=cvxpd.PDHOMOTOPY)
    reference = Lasso(alpha, tol=1e-12, max_iter=1_000_000).fit(X, y)
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(w.value, reference.coef_, rtol=1e-3, atol=1e-4)
    np.testing.assert_array_equal(w.value == 0, reference.coef_ == 0)


@pytest.mark.parametrize("penalty", [1e-3, 1e-2, 1e-1])
def test_l1_logistic_regression_on_raw_breast_cancer_matches_clarabel(penalty):
    X, y = load_breast_cancer(return_X_y=True)
    w, intercept = cp.Variable(X.shape[1]), cp.Variable()
    loss = cp.sum(cp.logistic(-cp.multiply(2 * y - 1, X @ w + intercept))) / y.size
    problem = cp.Problem(cp.Minimize(loss + penalty * cp.norm1(w)))
    ours = problem.solve(solver=cvxpd.PDHOMOTOPY, max_iter=1000)
    assert problem.status == cp.OPTIMAL
    assert ours == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-4)


def test_a_warm_start_reaches_an_answer_of_zero_on_its_kink_in_one_step():
    X, y = load_diabetes(return_X_y=True)
    y = y - y.mean()
    w, penalty = cp.Variable(X.shape[1]), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) / 2 + penalty * cp.norm1(w)))
    for penalty.value in np.abs(X.T @ y).max() * np.array([1e-3, 1.0]):
        problem.solve(solver=cvxpd.PDHOMOTOPY)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.OPTIMAL, 1)
    np.testing.assert_allclose(w.value, 0, atol=1e-6)
