"""Every class of constraint and every attribute of a variable, and models that lack one part or another."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy import constraints as classes
from reference import agrees_with_clarabel, solve

from cvxpd.canon.reading.constraint_rules import CONSTRAINT_RULES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning", "ignore:Reading from")

rng = np.random.default_rng(0)
A, F = rng.normal(size=(3, 4)), rng.normal(size=(4, 4))
SHARES = rng.dirichlet(np.full(3, 4.0), 4).T


def nearest(x, constraints=()):
    rng = np.random.default_rng(2)
    target = 2 * rng.normal(size=x.shape) + (2j * rng.normal(size=x.shape) if x.is_complex() else 0)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), list(constraints))


CONSTRAINTS = {
    "scalar inequality": lambda X: [cp.sum(X) >= 9],
    "matrix inequality": lambda X: [A @ X <= 0.5],
    "broadcast inequality": lambda X: [F[0] <= X],
    "bounds on both sides": lambda X: [X <= 1, -2 * X <= 1],
    "range of rows": lambda X: [A @ X <= 1, A @ X >= -1],
    "equation": lambda X: [A @ X == 1],
    "equation reversed": lambda X: [cp.Constant(A) == X[:3]],
    "cube": lambda X: [cp.reshape(X, (2, 2, 4), order="C") <= F.reshape(2, 2, 4)],
    "NonNeg": lambda X: [cp.NonNeg(X - F)],
    "NonPos": lambda X: [cp.NonPos(A @ X - 1)],
    "Zero": lambda X: [cp.Zero(A @ X - 1)],
    "SOC": lambda X: [cp.SOC(X[0, 0], A @ X[1])],
    "SOC of a scalar": lambda X: [cp.SOC(X[0, 0], X[0, 3])],
    "SOC by columns": lambda X: [cp.SOC(X[0], X[1:], axis=0)],
    "SOC by rows": lambda X: [cp.SOC(X[:, 0], X[:, 1:], axis=1)],
    "ExpCone": lambda X: [cp.ExpCone(X[0], X[1], X[2])],
    "ExpCone of scalars": lambda X: [cp.ExpCone(X[0, 0], 1, X[0, 1])],
    "ExpCone of matrices": lambda X: [cp.ExpCone(X[:2, :3], np.ones((2, 3)), X[2:, 1:])],
    "PowCone3D": lambda X: [cp.PowCone3D(X[0], X[1], X[2], SHARES[0])],
    "PowCone3D with one exponent": lambda X: [cp.PowCone3D(X[0], X[1], X[2], 0.3)],
    "PowCone3D of scalars": lambda X: [cp.PowCone3D(X[0, 0], X[0, 1], X[0, 3], 0.3)],
    "PowCone3D of matrices": lambda X: [cp.PowCone3D(X[:2, :3], X[2:, :3], F[:2, :3], SHARES[:2, :3])],
    "PowCone3DApprox": lambda X: [classes.PowCone3DApprox(X[0, 0], X[0, 1], X[0, 3], 0.25)],
    "PowConeND": lambda X: [cp.PowConeND(X[:3, 0], X[3, 0], SHARES[:, 0])],
    "PowConeND by columns": lambda X: [cp.PowConeND(X[:3], X[3], SHARES, axis=0)],
    "PowConeND by rows": lambda X: [cp.PowConeND(X[:, :3], X[:, 3], SHARES.T, axis=1)],
    "PSD": lambda X: [X >> 0],
    "NSD of a product": lambda X: [A @ X @ A.T << np.eye(3)],
    "PSD of a batch": lambda X: [cp.PSD(cp.reshape(X, (4, 2, 2), order="C"))],
    "ball": lambda X: [cp.norm(X, 2, axis=0) <= 1.5],
    "ball of squares": lambda X: [cp.sum_squares(A @ X) <= 2],
    "l1 ball": lambda X: [cp.norm1(X) <= 3],
    "box as a norm": lambda X: [cp.norm_inf(X[0]) <= 0.5],
    "simplex": lambda X: [X >= 0, cp.sum(X, axis=1) == 1],
    "True": lambda X: [True, X <= 1],
    "no bound": lambda X: [np.where(F > 0, np.inf, F) >= X],
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraint_has_clarabels_duals(name):
    X = cp.Variable((4, 4))
    # For an approximated cone, CVXPY reports the duals of one of the cones that replace it.
    agrees_with_clarabel(nearest(X, CONSTRAINTS[name](X)), dual=name != "PowCone3DApprox")


def test_cones_defined_by_quadrature():
    X = cp.Variable((4, 4))
    agrees_with_clarabel(nearest(X, [cp.RelEntrConeQuad(X[0] + 3, X[1] + 3, X[2], 2, 2)]), dual=False)
    P, Q, T = (cp.Variable((2, 2), symmetric=True) for _ in range(3))
    cone = cp.OpRelEntrConeQuad(P, Q, T, 2, 2)
    problem = cp.Problem(cp.Minimize(cp.trace(T)), [cone, np.diag([1, 2]) == P, np.diag([2, 1]) == Q])
    # The relative entropy of two commuting matrices, which the quadrature comes close to.
    assert solve(problem).value == pytest.approx(np.log(1 / 2) + 2 * np.log(2), abs=1e-3)


def test_every_continuous_constraint_class_has_a_rule():
    def family(kind):
        return {kind}.union(*map(family, kind.__subclasses__()))

    lacking = {
        kind.__name__ for kind in family(cp.Constraint) - set(CONSTRAINT_RULES) if kind.__module__.startswith("cvxpy.")
    }
    assert lacking == {"Constraint", "Cone", "FiniteSet"}


PATTERN = [0, 1, 3, 3], [2, 0, 3, 1]
ATTRIBUTES = {
    **{
        name: {name: True}
        for name in [
            "nonneg",
            "nonpos",
            "pos",
            "neg",
            "symmetric",
            "PSD",
            "NSD",
            "diag",
            "complex",
            "imag",
            "hermitian",
        ]
    },
    "bounds": {"bounds": [-0.5, 1]},
    "bounds as arrays": {"bounds": [np.where(F > 0, -np.inf, F), np.abs(F)]},
    "one bound": {"bounds": [None, 0.5]},
    "parametric bounds": {"bounds": [-cp.Parameter(value=0.5), cp.Parameter((4, 4), value=np.abs(F))]},
    "sparsity": {"sparsity": PATTERN},
    "sparse and nonneg": {"sparsity": PATTERN, "nonneg": True},
    "sparse and bounded": {"sparsity": PATTERN, "bounds": [-0.5, 0.5]},
    "sparse bounds": {"sparsity": PATTERN, "bounds": [sp.coo_array(([v] * 4, PATTERN), (4, 4)) for v in (0.2, 0.5)]},
    "symmetric and nonneg": {"symmetric": True, "nonneg": True},
    "diag and nonneg": {"diag": True, "nonneg": True},
    "complex PSD": {"complex": True, "PSD": True},
    "batched symmetric": {"shape": (2, 3, 3), "symmetric": True},
    "batched PSD": {"shape": (2, 3, 3), "PSD": True},
    "sparse cube": {"shape": (4, 4, 4), "sparsity": (*PATTERN, [0, 1, 2, 3])},
    "scalar": {"shape": (), "bounds": [1, 2]},
}


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attribute_agrees_with_clarabel(name):
    X = cp.Variable(**{"shape": (4, 4), **ATTRIBUTES[name]})
    problem = nearest(X, [cp.real(cp.sum(X)) <= 1.5] if X.is_complex() else [cp.sum(X) <= 1.5])
    agrees_with_clarabel(problem)
    assert solve(problem, eps=1e-7).num_iters <= 10, "the second solve starts at the answer"


COMPLEX = {
    "equation": lambda Z: [(A + 1j * A[::-1]) @ Z == 1j],
    "modulus": lambda Z: [cp.abs(Z) <= 1],
    "norms": lambda Z: [cp.norm(Z[0]) + cp.norm1(Z[1]) + cp.normNuc(Z[2:]) <= 3],
    "PSD": lambda Z: [Z + Z.H >> 0],
    "quad_form": lambda Z: [cp.quad_form(Z[0], (F + 1j * F.T) @ (F + 1j * F.T).conj().T) <= 1],
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_constraint_has_clarabels_duals(name):
    Z = cp.Variable((4, 4), complex=True)
    agrees_with_clarabel(nearest(Z, COMPLEX[name](Z)))


def test_complex_data_with_a_real_variable():
    x = cp.Variable(4)
    agrees_with_clarabel(cp.Problem(cp.Minimize(cp.sum_squares((F + 1j * F.T) @ x - 1j)), [x >= 0]))


def test_zero_sized_parts_add_nothing():
    x, nothing = cp.Variable(3), cp.Variable((0, 2))
    empty = [np.zeros((0, 3)) @ x == np.zeros(0), x[:0] >= 1, nothing <= 0, cp.abs(x[:0]) <= -1]
    objective = cp.sum_squares(cp.hstack([x[:0], x - 1])) + cp.sum(nothing) + cp.sum(np.zeros((3, 0)) @ x[:0])
    problem = cp.Problem(cp.Minimize(objective + cp.norm1(x[:0])), empty)
    assert solve(problem).value == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(x.value, 1)
    assert nothing.value.shape == (0, 2)
    assert [constraint.dual_value.shape for constraint in empty] == [constraint.shape for constraint in empty]


@pytest.mark.parametrize("atom", [cp.sum_squares, cp.norm1, cp.norm2, cp.norm_inf, lambda v: cp.pnorm(v, 3)])
def test_a_norm_of_an_empty_variable_is_zero(atom):
    x, nothing = cp.Variable(2), cp.Variable(0)
    problem = cp.Problem(cp.Minimize(atom(nothing) + cp.sum(cp.hstack([x, nothing]))), [x >= 1])
    assert solve(problem).value == pytest.approx(2)
    assert nothing.value.shape == (0,)


@pytest.mark.parametrize(
    ("build", "status", "value"),
    [
        (lambda x: cp.Problem(cp.Minimize(3)), cp.OPTIMAL, 3),
        (lambda x: cp.Problem(cp.Maximize(cp.log(2)), [True, cp.Constant(1) == 1]), cp.OPTIMAL, np.log(2)),
        (lambda x: cp.Problem(cp.Minimize(3), [False]), cp.INFEASIBLE, np.inf),
        (lambda x: cp.Problem(cp.Minimize(3), [cp.Constant(-np.eye(2)) >> 0]), cp.INFEASIBLE, np.inf),
        (lambda x: cp.Problem(cp.Minimize(3), [cp.sum(x) == 1, x >= 0]), cp.OPTIMAL, 3),
        (lambda x: cp.Problem(cp.Minimize(0 * x[0])), cp.OPTIMAL, 0),
        (lambda x: cp.Problem(cp.Minimize(cp.norm(x - 1) + 2)), cp.OPTIMAL, 2),
        (lambda x: cp.Problem(cp.Minimize(cp.norm(x - x + 1))), cp.OPTIMAL, np.sqrt(2)),
        (lambda x: cp.Problem(cp.Maximize(-cp.norm(x)), [False]), cp.INFEASIBLE, -np.inf),
        (lambda x: cp.Problem(cp.Minimize(cp.norm(x)), [0 * x >= 1]), cp.INFEASIBLE, np.inf),
        (lambda x: cp.Problem(cp.Minimize(cp.norm(x)), [cp.norm(x) <= np.inf]), cp.OPTIMAL, 0),
        (lambda x: cp.Problem(cp.Maximize(x[0]), [cp.norm(x) <= 0]), cp.OPTIMAL, 0),
        (lambda x: cp.Problem(cp.Minimize(x[0])), cp.UNBOUNDED, -np.inf),
        (lambda x: cp.Problem(cp.Maximize(x[0]), [x <= np.inf]), cp.UNBOUNDED, np.inf),
    ],
)
def test_degenerate_model(build, status, value):
    problem = build(cp.Variable(2))
    problem.solve(solver="PDHOMOTOPY", max_iter=2000)
    assert (problem.status, problem.value) == (status, pytest.approx(value, abs=1e-4))
