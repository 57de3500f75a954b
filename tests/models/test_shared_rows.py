"""Rows that say the same thing, and atoms that many rows use."""

import cvxpy as cp
import numpy as np
import pytest
from reference import agrees_with_clarabel, form_of, solve

import cvxpd

pytestmark = pytest.mark.filterwarnings("ignore")

rng = np.random.default_rng(0)
F, G = rng.normal(size=(2, 3, 3))
S, H = F + F.T, F + F.T + 1j * (G - G.T)
ROWS, SIZE = 40, 12
A, b, target = rng.normal(size=(ROWS, SIZE)), rng.uniform(2, 3, ROWS), 2 * rng.normal(size=SIZE)

MIRRORED = {
    "equation": lambda X: X == S / 2,
    "inequality": lambda X: X <= S - 1,
    "up to rounding": lambda X: (S - 1) * (1 + 1e-15 * np.tri(3)) >= X,
    "rows": lambda X: X + cp.trace(X) * np.ones((3, 3)) <= S - 1,
    "abs": lambda X: cp.abs(X) <= 0.1,
    "square": lambda X: cp.square(X) <= 0.01,
    "exp": lambda X: cp.exp(X) <= 0.5,
}


@pytest.mark.parametrize("name", MIRRORED)
def test_symmetric_constraint_has_a_symmetric_dual(name):
    X = cp.Variable((3, 3), symmetric=True)
    constraint = MIRRORED[name](X)
    agrees_with_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(X - S)), [constraint]))
    np.testing.assert_allclose(constraint.dual_value, constraint.dual_value.T, atol=1e-9)


@pytest.mark.parametrize("relation", [lambda Z: Z == H / 2, lambda Z: cp.abs(Z) <= 0.1, lambda Z: cp.real(Z) <= S - 1])
def test_hermitian_constraint_has_a_hermitian_dual(relation):
    Z = cp.Variable((3, 3), hermitian=True)
    constraint = relation(Z)
    agrees_with_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(Z - H)), [constraint]))
    np.testing.assert_allclose(constraint.dual_value, constraint.dual_value.conj().T, atol=1e-9)


@pytest.mark.parametrize(
    "limit", [lambda x: x >= 0, lambda x: A @ x <= b, lambda x: cp.sum(x) == 1, lambda x: cp.norm(x) <= 1]
)
def test_duplicates_share_their_multiplier_equally(limit):
    x = cp.Variable(SIZE)
    objective, once, thrice = cp.Minimize(cp.sum_squares(x - target)), limit(x), [limit(x) for _ in range(3)]
    solve(cp.Problem(objective, [once]), eps=1e-8)
    solve(cp.Problem(objective, thrice), eps=1e-8)
    for constraint in thrice:
        np.testing.assert_allclose(3 * constraint.dual_value, once.dual_value, atol=1e-4)


def test_domain_takes_no_share_of_a_bound():
    x = cp.Variable()
    solve(cp.Problem(cp.Minimize(x**1.5 + x), [sign := x >= 0]))
    assert sign.dual_value == pytest.approx(1, abs=1e-4)


def test_certificate_is_symmetric():
    X = cp.Variable((3, 3), symmetric=True)
    signs, total = X >= 0, cp.sum(X) <= -1
    assert cp.Problem(cp.Minimize(0), [signs, total]).solve(solver=cvxpd.PDHOMOTOPY) == np.inf
    np.testing.assert_allclose(signs.dual_value, np.full((3, 3), total.dual_value), rtol=1e-4)


SCALARS = {
    "norm1": cp.norm1,
    "norm2": cp.norm2,
    "max": cp.max,
    "sum_squares": cp.sum_squares,
    "quad_form": lambda x: cp.quad_form(x, np.eye(SIZE) + 0.1),
    "concave": lambda x: -cp.sum(cp.log(x + 3) - 1),
    "Python sum": lambda x: sum(cp.abs(x[i]) for i in range(SIZE)),
}
COPIES = {
    "promoted": lambda x, s: [A @ x + s <= b],
    "subtracted": lambda x, s: [b - A @ x - s >= 0],
    "weighted": lambda x, s: [A @ x + s * (b / 3) <= b],
    "stacked": lambda x, s: [A @ x + cp.hstack([s] * ROWS) <= b],
    "in a loop": lambda x, s: [A[i] @ x + s <= b[i] for i in range(ROWS)],
}


@pytest.mark.parametrize("copies", COPIES)
@pytest.mark.parametrize("name", SCALARS)
def test_scalar_atom_in_many_rows_is_lifted_once(name, copies):
    x = cp.Variable(SIZE)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), COPIES[copies](x, SCALARS[name](x) / 5))
    assert form_of(problem).m <= ROWS + 3 * SIZE
    agrees_with_clarabel(problem)


@pytest.mark.parametrize(
    "spread",
    [lambda X: cp.norm(X, axis=0, keepdims=True) + A[:, :3], lambda X: np.abs(A) @ cp.exp(X / 4) / 9 + A[:, :3] / 9],
)
def test_atoms_of_columns_are_lifted_once_each(spread):
    X = cp.Variable((SIZE, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 9 * A[:SIZE, :3])), [spread(X) <= 3.5 - b[:, None] / 9])
    assert form_of(problem).m <= 3 * ROWS + 3 * X.size
    agrees_with_clarabel(problem)


def test_explanation_says_that_a_shared_atom_is_lifted():
    x = cp.Variable(SIZE)
    assert "a new variable bounds" in str(cvxpd.explain(cp.Problem(cp.Minimize(cp.sum(x)), [A @ x + cp.norm1(x) <= b])))
