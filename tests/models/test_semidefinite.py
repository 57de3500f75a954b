"""Matrices that are semidefinite by the user's word."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nsd_wrap
from reference import solve

from cvxpd.canon.reading import semidefinite

pytestmark = pytest.mark.filterwarnings("ignore")

SIDE = 120
rng = np.random.default_rng(0)
BASIS = np.linalg.qr(rng.normal(size=(SIDE, SIDE)))[0]
UNITS = 10 ** rng.uniform(-2, 2, SIDE)


def with_least_eigenvalue(least):
    return BASIS * np.append(least, np.linspace(0, 2, SIDE - 1)) @ BASIS.T


def banded(middle):
    return sp.diags_array([-1.0, middle, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE), format="csr")


WRONG = {
    "diagonal": np.diag(np.linspace(-0.01, 2, SIDE)),
    "dense": with_least_eigenvalue(-1e-3),
    "in mixed units": with_least_eigenvalue(-1e-2) * np.outer(UNITS, UNITS),
    "tiny": 1e-12 * with_least_eigenvalue(-0.1),
    "negative": -np.eye(SIDE) - 0.5,
    "sparse": banded(1.99),
    "hollow": banded(0.0),
}
PLACES = {
    "objective": lambda x, P: (cp.Minimize(cp.quad_form(x, cp.psd_wrap(P))), []),
    "maximised": lambda x, P: (cp.Maximize(cp.quad_form(x, nsd_wrap(-P))), []),
    "constraint": lambda x, P: (cp.Minimize(cp.sum(x)), [cp.quad_form(x, P, assume_PSD=True) <= 1]),
    "perspective": lambda x, P: (
        cp.Minimize(cp.perspective(cp.quad_form(x, cp.psd_wrap(P)), cp.Variable(nonneg=True))),
        [],
    ),
}


def in_box(place, matrix):
    x = cp.Variable(SIDE, value=np.zeros(SIDE))
    objective, constraints = PLACES[place](x, matrix)
    return cp.Problem(objective, [*constraints, cp.abs(x) <= 1]), x


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", WRONG)
def test_negative_curvature_is_an_error(name, place):
    problem, x = in_box(place, WRONG[name])
    with pytest.raises(ValueError, match="semidefinite"):
        solve(problem)
    assert not x.value.any()


def test_parameter_is_checked_whenever_it_changes():
    P = cp.Parameter((SIDE, SIDE), value=with_least_eigenvalue(0.1))
    problem, _ = in_box("objective", P)
    solve(problem)
    P.value[:] = WRONG["dense"]
    with pytest.raises(ValueError, match="semidefinite"):
        solve(problem)


def covariance(dtype):
    """Singular, with an asset that never moves."""
    returns = np.random.default_rng(1).normal(size=(40, SIDE)).astype(dtype)
    returns[:, 0] = 0.1
    return np.cov(returns.T, dtype=dtype)


@pytest.mark.parametrize("place", ["objective", "maximised", "constraint"])
@pytest.mark.parametrize(
    "matrix",
    [covariance(np.float64), covariance(np.float32), with_least_eigenvalue(-1e-12), banded(2.0) @ banded(2.0)],
)
def test_rounding_is_not_negative_curvature(matrix, place):
    problem, x = in_box(place, matrix)
    solve(cp.Problem(problem.objective, [*problem.constraints, x[1] == 0.1]), eps=1e-4)
    assert x.value[1] == pytest.approx(0.1)


@pytest.mark.parametrize("wrong", [with_least_eigenvalue(-0.1), banded(1.9)])
def test_matrix_too_large_to_factorise_is_searched(wrong, monkeypatch):
    monkeypatch.setattr(semidefinite, "DENSE_FLOPS", 0)
    monkeypatch.setattr(semidefinite, "SPARSE_FLOPS", 0)
    assert solve(in_box("objective", with_least_eigenvalue(0))[0]).value == pytest.approx(0)
    with pytest.raises(ValueError, match="semidefinite"):
        solve(in_box("objective", wrong)[0])


def test_curvature_that_the_first_search_misses_shows_in_the_answer(monkeypatch):
    monkeypatch.setattr(semidefinite, "DENSE_FLOPS", 0)
    monkeypatch.setattr(semidefinite, "LANCZOS_STEPS", 3)
    x = cp.Variable(SIDE)
    cost = cp.quad_form(x, cp.psd_wrap(with_least_eigenvalue(-0.02))) + BASIS[:, 0] @ x
    problem = cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 1])
    problem.get_problem_data("PDHOMOTOPY")
    with pytest.raises(ValueError, match="semidefinite"):
        solve(problem, max_iter=300)
    assert x.value is None
