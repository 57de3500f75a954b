"""Cone scalings: their KKT systems, the forms rewritten for them, and what they achieve."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import field, reported
from cvxpd.engine.planning import planner
from cvxpd.functions.cones import ExponentialCone, PSDCone, SecondOrderCone
from cvxpd.linalg.kkt.dense import Cholesky, RowCholesky
from cvxpd.linalg.kkt.sparse import SparseLDL
from cvxpd.linalg.operators.block_matrix import BlockMatrix
from cvxpd.linalg.scaling import ScaledBlock, Scaling

CONE_SCALED = "with cone scaling ran"


def solved(problem, **options):
    problem.solve(solver="PDHOMOTOPY", warm_start=False, **options)
    assert problem.status == cp.OPTIMAL
    return problem.solver_stats.extra_stats


def random_block(cone, size, first, rng):
    cone_scaling, v = cone.cone_scaling(size, 2), rng.standard_normal((size, 2))
    u = cone.prox(v, np.ones(v.shape))
    cone_scaling.adapt(u, v - u, noise=0.1, pace=1.0)
    index = first + np.arange(2 * size).reshape(2, size).T
    return ScaledBlock(index, rng.lognormal(size=index.shape), cone_scaling.map)


@pytest.mark.parametrize("density", [0.03, 0.6])
@pytest.mark.parametrize("solver", [SparseLDL, Cholesky, RowCholesky])
@pytest.mark.parametrize(
    ("cone", "size"),
    [(SecondOrderCone(), 3), (SecondOrderCone(), 20), (ExponentialCone(), 3), (PSDCone(3), 6), (PSDCone(9), 45)],
)
def test_every_factorisation_solves_the_scaled_system(cone, size, solver, density):
    rng, m, n = np.random.default_rng(size), 2 * size + 7, 2 * size + 5
    K = sp.random_array((m, n), density=density, rng=rng, format="csr")
    system = None
    for _ in range(2):  # The second time refactors.
        scaling = Scaling((random_block(cone, size, 2, rng), random_block(cone, size, n + 3, rng)))
        weights = rng.lognormal(size=n + m)
        for block in scaling.blocks:
            weights[block.index] = weights[block.index[0]]
        system = system or solver(BlockMatrix(K), None, scaling)
        h, e, p, q = weights[:n], weights[n:], rng.standard_normal(n), rng.standard_normal(m)
        system.factor(h, e, scaling)
        x, y = np.split(system.solve(np.r_[p, q]), [p.size])
        T = np.column_stack([scaling.apply(unit) for unit in np.eye(n + m)])
        scaled = T[n:, n:] @ K @ np.linalg.inv(T[:n, :n])
        np.testing.assert_allclose(h * x + scaled.T @ y, p, atol=1e-6)
        np.testing.assert_allclose(scaled @ x - e * y, q, atol=1e-6)


rng = np.random.default_rng(0)
A, b, c = rng.standard_normal((6, 4)), rng.standard_normal(6), rng.standard_normal(4)
#: Each has a norm, a ball or a non-linear constraint, for which there is a cone.
LIFTED = {
    "norm": lambda u: (cp.norm(u), []),
    "norms of columns": lambda u: (cp.sum(cp.norm(cp.reshape(u, (2, -1), order="F"), axis=0)), []),
    "ball": lambda u: (0, [cp.norm(u) <= 3]),
    "norm in a ball": lambda u: (0.1 * cp.norm(u), [cp.norm(u) <= 3]),
    **{
        name: lambda u, bounded=bounded: (0, [bounded(u) <= 9])
        for name, bounded in {
            "squares and absolute values": lambda u: cp.sum_squares(u[:2]) + cp.norm1(u[2:]),
            "positive parts": lambda u: cp.sum(cp.pos(u[:2])) + cp.sum_squares(u[2:]),
            "maximum": lambda u: cp.max(u[:2]) + cp.sum_squares(u[2:]),
            "exponentials": lambda u: cp.sum(cp.exp(u)),
            "logarithms": lambda u: -cp.sum(cp.log(u + 2)),
            "entropy": lambda u: -cp.sum(cp.entr(u + 2)),
            "relative entropy": lambda u: cp.sum(cp.rel_entr(u[:2] + 3, u[2:4] + 3)),
            "log-sum-exp": lambda u: 4 * cp.log_sum_exp(u),
            "logistic": lambda u: cp.sum(cp.logistic(u)),
            "cubes": lambda u: cp.sum(cp.abs(u) ** 3),
            "roots": lambda u: 12 - cp.sum(cp.sqrt(u + 2)),
            "reciprocals": lambda u: cp.sum(cp.inv_pos(u + 2)),
        }.items()
    },
}


@pytest.mark.parametrize("on_variables", [False, True])
@pytest.mark.parametrize("name", LIFTED)
def test_a_lifted_form_gives_the_same_values_and_multipliers(name, on_variables, monkeypatch):
    def rewritten_alone(traits, method, reason):
        yield planner._cone_scaled(traits, planner.Attempt(method, reason))

    monkeypatch.setattr(planner, "_in_exact_metric", rewritten_alone)
    x = cp.Variable(4)
    cost, constraints = LIFTED[name](2 * x - 0.1 if on_variables else A @ x / 2 - b / 2)
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(A @ x - 10 * A @ c) / 20), constraints)
    best = problem.solve(solver=cp.CLARABEL)
    duals = np.ravel([constraint.dual_value for constraint in constraints])
    assert solved(problem, algorithm="primal_dual", eps=1e-7).num_iters <= 600
    assert problem.value == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(
        np.ravel([constraint.dual_value for constraint in constraints]), duals, rtol=2e-3, atol=1e-5
    )


@pytest.mark.parametrize("algorithm", ["primal_dual", "homotopy"])
@pytest.mark.parametrize("build", [reported.uncentred_enclosing_ellipse, reported.meshed_power_flow])
def test_both_methods_finish_hard_cones(build, algorithm):
    problem = build()
    report = solved(problem, algorithm=algorithm)
    assert CONE_SCALED in report.message
    assert report.num_iters <= (300 if algorithm == "primal_dual" else 700)
    assert problem.value == pytest.approx(reported.EXPECTED[build], rel=1e-4)


@pytest.mark.filterwarnings("ignore:geo_mean is being approximated")
@pytest.mark.parametrize("name", field.BUILDERS)
def test_everyday_models_take_few_iterations(name):
    problem, reference = (field.build(name, seed=1, scale=0.12) for _ in range(2))
    keywords = field.KEYWORDS.get(name, {})
    assert solved(problem, **keywords).num_iters <= 400
    assert problem.value == pytest.approx(reference.solve(solver=cp.CLARABEL, **keywords), rel=2e-4, abs=1e-7)


def test_a_second_solve_goes_on_from_the_rewritten_form():
    problem = field.build("gate_sizing", scale=0.1)
    first = solved(problem, gp=True)
    problem.solve(solver="PDHOMOTOPY", gp=True)
    assert CONE_SCALED in first.message
    assert (problem.status, problem.solver_stats.num_iters <= first.num_iters / 3) == (cp.OPTIMAL, True)


def test_a_matrix_free_start_gives_way_once_its_rate_is_seen():
    report = solved(field.build("spectrum_deconvolution"))
    assert "descent made too little progress" in report.message
    assert report.num_iters <= 300


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("algorithm", ["auto", "primal_dual", "homotopy"])
@pytest.mark.parametrize("risk", ["variance", "shortfall", "bounded"])
def test_a_budget_holds_to_nine_decimals(risk, algorithm, seed):
    returns = np.random.default_rng(seed).normal(0.05, 1, (120, 15)) * np.linspace(0.5, 2, 15)
    w = cp.Variable(15, nonneg=True)
    gain, spread = returns.mean(axis=0) @ w, cp.quad_form(w, np.cov(returns.T))
    cost, constraints = {
        "variance": (spread - gain, []),
        "shortfall": (cp.sum(cp.pos(-returns @ w)) / 120 - gain, []),
        "bounded": (-gain, [spread <= 0.2]),
    }[risk]
    solved(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, *constraints]), algorithm=algorithm)
    assert abs(w.value.sum() - 1) <= 1e-9
    assert w.value.min() >= 0


@pytest.mark.parametrize(("change", "ceiling"), [(1e-4, 2), (1.0, 70)])
def test_a_changed_cost_costs_little_more_than_a_fresh_solve_and_a_slight_one_nothing(change, ceiling):
    rng = np.random.default_rng(0)
    returns = rng.normal(0.05, 1, (200, 40)) * np.linspace(0.5, 2, 40)
    w, gains = cp.Variable(40, nonneg=True), cp.Parameter(40, value=returns.mean(axis=0))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.pos(-returns @ w)) / 200 - gains @ w), [cp.sum(w) == 1])
    twin = cp.Variable(40, nonneg=True)
    reference = cp.Problem(cp.Minimize(cp.sum(cp.pos(-returns @ twin)) / 200 - gains @ twin), [cp.sum(twin) == 1])
    solved(problem)
    for _ in range(4):
        gains.value = returns.mean(axis=0) * (1 + change * rng.standard_normal(40))
        value = problem.solve(solver="PDHOMOTOPY")
        assert problem.solver_stats.num_iters <= ceiling
        assert value == pytest.approx(reference.solve(cp.CLARABEL), rel=1e-5)
