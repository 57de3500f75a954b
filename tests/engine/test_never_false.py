"""Models built to draw a false status out of a stopping test or a certificate, and recovery from failures."""

import gc
import weakref
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import cvxpd
from cvxpd.engine import traits
from cvxpd.linalg.kkt import choose
from cvxpd.linalg.kkt.base import KKTSolver

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
rng = np.random.default_rng(0)
A, b = rng.standard_normal((30, 8)), rng.standard_normal(30)


def solved(objective, *constraints, **options):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(solver=cvxpd.PDHOMOTOPY, **{"max_iter": 2000, **options})
    return problem


@pytest.mark.parametrize("data", [1e-9, 1e9])
@pytest.mark.parametrize("unknowns", [1e-6, 1, 1e6])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm2, cp.norm_inf])
def test_the_answer_does_not_depend_on_units(loss, unknowns, data):
    x, plain = cp.Variable(8), cp.Variable(8)
    cp.Problem(cp.Minimize(loss(A @ plain - b)), [cp.sum(plain) == 1, plain >= 0]).solve(solver="CLARABEL")
    problem = solved(cp.Minimize(loss(data * (A @ x / unknowns - b))), cp.sum(x) == unknowns, x >= 0)
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(x.value / unknowns, plain.value, atol=1e-3)


@pytest.mark.parametrize("huge", [1e6, 1e10])
def test_one_huge_row_does_not_excuse_the_others(huge):
    x, y = cp.Variable(8), cp.Variable(2)
    problem = solved(cp.Minimize(0), A[:5] @ x == b[:5], x >= -1, cp.sum(y) == huge, y >= 0)
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(A[:5] @ x.value, b[:5], atol=1e-4)
    assert solved(cp.Minimize(0), A @ x == b, cp.sum(y) == huge, y >= 0).status == cp.INFEASIBLE


def test_a_projection_from_very_far_away_is_not_trusted():
    """A step this long leaves only rounding of the point, while the subgradient that it implies looks perfect."""
    x, scales = cp.Variable(8), np.logspace(-3, 3, 8)
    limit = cp.norm1(cp.multiply(scales, x) - b[:8]) <= 3
    objective = cp.Minimize(1e-5 * (A[0] * scales) @ x)
    best = 1e-5 * (A[0] @ b[:8] - 3 * np.abs(A[0]).max())
    assert solved(objective, limit).value == pytest.approx(best, rel=1e-5)
    reckless = solved(objective, limit, algorithm=cvxpd.VirtualQueue(alpha=1e-14), max_iter=30, warm_start=False)
    assert reckless.status == cp.USER_LIMIT or reckless.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("seed", [8, 148])
def test_a_cost_that_rounding_has_lost_is_missed(seed):
    """The iterates diverge so far that a step no longer moves them, and so every subgradient comes out as zero."""
    rng = np.random.default_rng(seed)
    units, centre = 10 ** rng.uniform(2, 3, 6), rng.normal(size=6)
    B, offset, tilt = rng.normal(size=(3, 6)), rng.normal(size=3), rng.normal(size=6)
    v, margin = cp.Variable(6, value=(centre + rng.choice([-1, 1], 6)) / units), cp.Variable(bounds=[None, 100])
    x = cp.multiply(units, v) - centre
    limits = [cp.norm_inf(x) <= 1, 0.09 * (cp.sum_squares(B @ x + offset) - 0.2 * (tilt @ x + 12)) + margin <= 0]
    problem = solved(cp.Maximize(margin), *limits, eps=1e-6)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(cp.Problem(problem.objective, limits).solve(solver="CLARABEL"), abs=1e-4)


@pytest.mark.parametrize("algorithm", ["auto", "homotopy", "primal_dual"])
@pytest.mark.parametrize("start", [1e9, 1e13, 1e17])
def test_a_start_too_far_out_to_move_is_not_optimal(start, algorithm):
    x, t = cp.Variable(value=start), cp.Variable(value=np.sqrt(start))
    for objective, limits in ((cp.Maximize(cp.sqrt(x)), []), (cp.Maximize(t), [t <= cp.sqrt(x)])):
        assert solved(objective, *limits, algorithm=algorithm, max_iter=300).status != cp.OPTIMAL


def test_a_solved_problem_frees_its_data_without_a_collection():
    x = cp.Variable(8)
    gc.disable()
    try:
        problem = solved(cp.Minimize(cp.norm1(A @ x - b)))
        matrix = weakref.ref(problem.get_problem_data(cvxpd.PDHOMOTOPY)[0]["form"].K)
        del problem
        assert matrix() is None
    finally:
        gc.enable()


def test_a_feasibility_problem_has_multipliers_of_zero():
    x = cp.Variable(8)
    problem = solved(cp.Minimize(3), A @ x <= np.abs(b), cp.sum(x) == 0.1, cp.norm(x) <= 1)
    assert (problem.status, problem.value) == (cp.OPTIMAL, 3)
    assert not any(np.any(constraint.dual_value) for constraint in problem.constraints)


def test_a_narrow_contradiction_among_large_numbers_is_found():
    x = cp.Variable(2)
    assert solved(cp.Minimize(0), cp.sum(x) >= 1e6 + 1, x[0] <= 5e5, x[1] <= 5e5).status == cp.INFEASIBLE


def far_away(x):
    return cp.Minimize(x[-1]), x[0] >= 1, x[1:] >= 300 * x[:-1]


#: Each has a solution, with this value.
TRAPS = {
    "a solution far from the data": (far_away, 300.0**4),
    "a far bound on a ray": (lambda x: (cp.Maximize(x[0]), x[0] <= x[1] + 1, x[1] <= 1e12), 1e12),
    "a slight curvature": (lambda x: (cp.Minimize(1e-10 * cp.sum_squares(A @ x[[0] * 8]) - x[0]),), None),
    "one feasible point, on a domain's edge": (lambda x: (cp.Maximize(cp.sqrt(x[0] + x[1])), x <= 0), 0.0),
    "a ray that the domain cuts off": (
        lambda x: (cp.Maximize(cp.sum(cp.sqrt(x))), x[0] + x[1] == 0, x <= 1),
        3.0,
    ),
    "a flat ray beside a negative minimum": (
        lambda x: (cp.Minimize(cp.exp(-x[0]) - cp.entr(x[1]) - x[2]), x[2] <= 1, x[3] + x[4] >= x[0]),
        -1 - np.exp(-1),
    ),
    "two balls that touch": (lambda x: (cp.Minimize(x[0]), cp.norm(x) <= 1, cp.norm(x - 2 * np.eye(5)[0]) <= 1), 1.0),
}


@pytest.mark.parametrize("algorithm", ["auto", "homotopy", "primal_dual"])
@pytest.mark.parametrize("name", TRAPS)
def test_a_model_with_a_solution_is_solved_or_left_open(name, algorithm):
    build, value = TRAPS[name]
    value = -1 / (4e-10 * np.sum(A.sum(axis=1) ** 2)) if value is None else value
    problem = solved(*build(cp.Variable(5)), algorithm=algorithm, max_iter=10_000 if algorithm == "auto" else 2000)
    assert problem.status == cp.OPTIMAL or (problem.status == cp.USER_LIMIT and algorithm != "auto")
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(value, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("gain", [cp.log, cp.sqrt])
def test_growth_without_end_is_never_optimal(gain):
    x = cp.Variable(2)
    assert solved(cp.Maximize(gain(x[0] + x[1]))).status in (cp.UNBOUNDED, cp.USER_LIMIT)


def regression():
    x = cp.Variable(8)
    objective = cp.Minimize(cp.norm1(A @ x - b))
    return objective, cp.Problem(objective).solve(solver="CLARABEL")


@pytest.mark.parametrize(("failures", "metric"), [(2, "exact"), (1000, "diagonal")])
def test_a_failed_factorisation_is_recovered_from(failures, metric, monkeypatch):
    left = iter(range(failures))

    class Failing(KKTSolver):
        def __init__(self, usual, K, P, **named):
            super().__init__(K.shape)
            self.usual = usual(K, P, **named)

        def factor(self, *weights):
            if next(left, None) is not None:
                raise np.linalg.LinAlgError
            self.usual.factor(*weights)

        def solve(self, right):
            return self.usual.solve(right)

    for name in ("Cholesky", "SparseLDL"):
        monkeypatch.setattr(choose, name, partial(Failing, getattr(choose, name)))
    objective, best = regression()
    problem = solved(objective, warm_start=False, max_iter=20_000)
    assert (problem.status, problem.solver_stats.extra_stats.metric) == (cp.OPTIMAL, metric)
    assert problem.value == pytest.approx(best, rel=1e-4)


def test_without_memory_for_a_factorisation_the_solve_is_matrix_free(monkeypatch):
    monkeypatch.setattr(traits, "plan_factorisation", lambda *arguments: None)
    objective, best = regression()
    problem = solved(objective, warm_start=False, max_iter=20_000)
    assert (problem.solver_stats.extra_stats.metric, problem.value) == ("diagonal", pytest.approx(best, rel=1e-4))
    with pytest.raises(cp.SolverError, match="would not fit in memory"):
        solved(objective, metric="exact")


def test_divergence_is_reported_and_not_returned():
    x = cp.Variable(8, value=np.ones(8))
    reckless = cvxpd.VirtualQueue(adaptive=False, beta=1e-3)
    with pytest.raises(cp.SolverError, match="diverged"):
        solved(cp.Minimize(cp.sum(x)), 1e3 * A[:8] @ x == b[:8], algorithm=reckless)
    np.testing.assert_array_equal(x.value, np.ones(8))
