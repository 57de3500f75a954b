"""Checks of a solve against Clarabel's."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxpd

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def solve(problem, **options):
    """Solve to optimality and return the Report."""
    problem.solve(solver=cvxpd.PDHOMOTOPY, **{"max_iter": 5000, **options})
    assert problem.status == cp.OPTIMAL
    return problem.solver_stats.extra_stats


def form_of(problem):
    return problem.get_problem_data(cvxpd.PDHOMOTOPY)[0]["form"]


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def primal_values(problem):
    return [
        dense(variable.value_sparse if variable.sparse_idx is not None else variable.value)
        for variable in problem.variables()
    ]


def dual_values(problem):
    return [dual.value for constraint in problem.constraints for dual in constraint.dual_variables]


def agrees_with_clarabel(problem, primal=True, dual=True, gp=False):
    """Compare the value, and the primal and dual solutions unless the model leaves them open."""
    twin = cp.Problem(problem.objective, problem.constraints)
    value = twin.solve(solver=cp.CLARABEL, gp=gp, **TIGHT)
    assert twin.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    expected = primal_values(twin) * primal + dual_values(twin) * dual
    twin._clear_solution()
    report = solve(problem, eps=1e-7, gp=gp)
    np.testing.assert_allclose([problem.value, report.value], value, rtol=1e-5, atol=1e-5)
    for found, wanted in zip(primal_values(problem) * primal + dual_values(problem) * dual, expected, strict=True):
        assert (found is None) == (wanted is None)
        if wanted is not None:
            # CVXPY's cone rules make some scalar constraints arrays of size one.
            assert np.shape(found) == np.shape(wanted) or (np.ndim(found), np.size(wanted)) == (0, 1)
            np.testing.assert_allclose(found, wanted, atol=1e-3 * max(1, np.abs(wanted).max(initial=0)))
    return report


def lasso(seed=0):
    rng = np.random.default_rng(seed)
    x = cp.Variable(20)
    loss = cp.sum_squares(rng.normal(size=(15, 20)) @ x - rng.normal(size=15))
    return cp.Problem(cp.Minimize(loss + cp.norm1(x)), [cp.sum(x) == 1]), x
