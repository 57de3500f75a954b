"""What the manual says that `optimal` guarantees, checked from the data and the returned values and duals alone.

A model is: minimise c'x + x'Px/2 subject to Ax + b in a product of cones. It is built around a solution and disguised.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la

import cvxpd

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

SIZES = {"zero": 2, "nonneg": 4, "second-order": 4, "semidefinite": 9, "exponential": 3}


def complementary_pair(cone, rng):
    """A point of the cone and one of its dual, which are orthogonal."""
    if cone == "zero":
        return np.zeros(2), rng.normal(size=2)
    if cone == "nonneg":
        both = rng.uniform(0.5, 2, 4) * rng.choice([-1, 1], 4)
        return np.maximum(both, 0), np.maximum(-both, 0)
    if cone == "second-order":
        axis = rng.normal(size=3)
        return np.r_[la.norm(axis), axis], np.r_[la.norm(axis), -axis] * rng.uniform(0.3, 1)
    if cone == "semidefinite":
        vectors = la.qr(rng.normal(size=(3, 3)))[0]
        return (vectors[:, :2] @ vectors[:, :2].T).ravel(), np.outer(vectors[:, 2], vectors[:, 2]).ravel()
    r = rng.normal()
    return np.array([r, 1, np.exp(r)]), np.array([-1, r - 1, np.exp(-r)])


@dataclass
class Model:
    cones: list
    A: np.ndarray
    b: np.ndarray
    c: np.ndarray
    P: np.ndarray
    optimum: float

    @property
    def spans(self):
        ends = np.cumsum([SIZES[cone] for cone in self.cones])
        return [slice(end - SIZES[cone], end) for cone, end in zip(self.cones, ends)]

    def add_bounded_column(self, column, cost):
        """Its bound is the first row of a new cone, whose other rows say nothing."""
        self.cones.append("nonneg")
        self.A = np.block([[self.A, column[:, None]], [np.zeros((4, self.c.size)), np.eye(4, 1)]])
        self.b, self.c, self.P = np.r_[self.b, 0, 1, 1, 1], np.r_[self.c, cost], np.pad(self.P, (0, 1))


def symmetrised(model_cones, rows):
    """The rows of each semidefinite cone, averaged with those of its transpose."""
    parts = np.split(rows, np.cumsum([SIZES[cone] for cone in model_cones])[:-1])
    mirror = np.arange(9).reshape(3, 3).T.ravel()
    return np.concatenate([(p + p[mirror]) / 2 if cone == "semidefinite" else p for cone, p in zip(model_cones, parts)])


def planted(rng):
    cones, n = ["nonneg", *rng.choice(list(SIZES), 3)], rng.integers(4, 9)
    z, y = (np.concatenate(side) for side in zip(*(complementary_pair(cone, rng) for cone in cones)))
    A = symmetrised(cones, rng.normal(size=(z.size, n)) * (rng.random((z.size, n)) < 0.6))
    root, x = rng.normal(size=(2, n)) * (rng.random() < 0.4), rng.normal(size=n)
    P = root.T @ root
    c = A.T @ y - P @ x
    return Model(cones, A, z - A @ x, c, P, c @ x + x @ P @ x / 2)


def rounding_errors(model, rng):
    errors = symmetrised(model.cones, 10 ** rng.uniform(-30, -13) * rng.normal(size=model.A.shape))
    model.A = np.where(model.A == 0, errors, model.A)


def useless_column(model, rng):
    model.add_bounded_column(symmetrised(model.cones, 10 ** rng.uniform(-100, -10) * rng.normal(size=model.b.size)), 1)


def forbidden_column(model, rng):
    model.add_bounded_column(symmetrised(model.cones, rng.normal(size=model.b.size)), 10 ** rng.uniform(7, 20))


def no_limit(model, rng):
    model.cones.append(rng.choice(["nonneg", "second-order"]))
    model.A = np.vstack([model.A, rng.normal(size=(4, model.c.size))])
    model.b = np.r_[model.b, 10 ** rng.uniform(8, 19) * np.array([2, 1, 1, 1])]


def unrelated_part(model, rng):
    """Its quantities are about a million times as large or as small, and its prices the reverse."""
    other, size = planted(rng), 10 ** (rng.uniform(4, 7) * rng.choice([-1, 1]))
    model.cones += other.cones
    model.A, model.P = la.block_diag(model.A, other.A), la.block_diag(model.P, other.P / size**2)
    model.b, model.c = np.r_[model.b, size * other.b], np.r_[model.c, other.c / size]
    model.optimum += other.optimum


def other_units(model, rng):
    rows = np.repeat(10 ** rng.uniform(-4, 4, len(model.cones)), [SIZES[cone] for cone in model.cones])
    columns = 10 ** rng.uniform(-3, 3, model.c.size)
    model.A, model.b, model.c = rows[:, None] * model.A * columns, rows * model.b, model.c * columns
    model.P = columns[:, None] * model.P * columns


DISGUISES = rounding_errors, useless_column, forbidden_column, no_limit, unrelated_part, other_units


def disguised(seed):
    rng = np.random.default_rng(seed)
    model = planted(rng)
    for number in sorted({seed % len(DISGUISES), rng.integers(len(DISGUISES))}):
        DISGUISES[number](model, rng)
    return model


def constraint(cone, z):
    if cone in ("zero", "nonneg"):
        return -z == 0 if cone == "zero" else z >= 0
    if cone == "semidefinite":
        return cp.reshape(z, (3, 3), order="C") >> 0
    return cp.SOC(z[0], z[1:]) if cone == "second-order" else cp.ExpCone(z[0], z[1], z[2])


def solved(model, eps):
    """The status, x and the duals."""
    x = cp.Variable(model.c.size)
    constraints = [constraint(cone, model.A[rows] @ x + model.b[rows]) for cone, rows in zip(model.cones, model.spans)]
    quadratic = cp.quad_form(x, cp.psd_wrap(model.P)) / 2 if model.P.any() else 0
    problem = cp.Problem(cp.Minimize(model.c @ x + quadratic), constraints)
    problem.solve(solver=cvxpd.PDHOMOTOPY, eps=eps, max_iter=3000)
    if problem.status != cp.OPTIMAL:
        return problem.status, None, None
    duals = (each.dual_value if isinstance(each.dual_value, list) else [each.dual_value] for each in constraints)
    return problem.status, x.value, np.concatenate([np.ravel(part) for parts in duals for part in parts])


def is_near(cone, z, tolerance):
    """A necessary condition for a point of the cone to lie within these tolerances of z, entry by entry."""
    if cone in ("zero", "nonneg"):
        return ((np.abs(z) if cone == "zero" else -z) <= tolerance).all()
    if cone == "second-order":
        return la.norm(np.maximum(np.abs(z[1:]) - tolerance[1:], 0)) <= z[0] + tolerance[0]
    if cone == "semidefinite":
        return la.eigvalsh(z.reshape(3, 3))[0] >= -la.norm(tolerance)
    middle = np.linspace(max(z[1] - tolerance[1], 1e-300), z[1] + tolerance[1], 101)
    with np.errstate(over="ignore"):
        return z[1] >= -tolerance[1] and (middle * np.exp((z[0] - tolerance[0]) / middle) <= z[2] + tolerance[2]).any()


def broken_promises(model, x, y, eps):
    A, b, c, P = model.A, model.b, model.c, model.P
    z, row_terms = A @ x + b, np.abs(A) @ np.abs(x) + np.abs(b)
    gradient, column_terms = c + P @ x - A.T @ y, np.abs(c) + np.abs(P) @ np.abs(x) + np.abs(A).T @ np.abs(y)
    for cone, rows in zip(model.cones, model.spans):
        if not is_near(cone, z[rows], eps + eps * row_terms[rows]):
            yield f"{cone} constraint"
        u, v, w = y[rows][:3] if cone == "exponential" else (0, 0, 0)
        dual = np.array([u - v, -u, w]) if cone == "exponential" else y[rows]
        if cone != "zero" and not is_near(cone, dual, np.full(dual.size, eps * np.abs(dual).max() + 1e-12)):
            yield f"{cone} dual"
    if (np.abs(gradient) > eps + eps * column_terms).any():
        yield "stationarity"
    rounding = 1e-13 * (np.abs(y) @ row_terms + np.abs(x) @ column_terms)
    if abs(y @ z + x @ gradient) > eps + eps * abs(c @ x + x @ P @ x / 2) + rounding:
        yield "gap"


@pytest.mark.parametrize(("first", "eps"), [(0, 1e-5), (30, 1e-5), (60, 1e-3), (90, 1e-7)])
def test_optimal_keeps_its_promises(first, eps):
    statuses = []
    for seed in range(first, first + 30):
        model = disguised(seed)
        status, x, y = solved(model, eps)
        statuses.append(status)
        if status == cp.OPTIMAL:
            assert not list(broken_promises(model, x, y, eps)), seed
            assert model.c @ x + x @ model.P @ x / 2 == pytest.approx(model.optimum, abs=100 * eps, rel=10 * eps), seed
    assert set(statuses) <= {cp.OPTIMAL, cp.USER_LIMIT} and statuses.count(cp.OPTIMAL) >= 27


def test_the_check_finds_what_is_wrong():
    model = planted(np.random.default_rng(0))
    _, x, y = solved(model, 1e-8)
    assert any("constraint" in promise for promise in broken_promises(model, x + 1e-2, y, 1e-5))
    assert "stationarity" in broken_promises(model, x, 1.01 * y, 1e-5)
    assert "nonneg dual" in broken_promises(model, x, y - 0.1, 1e-5)
