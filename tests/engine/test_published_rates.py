"""The recurrences, run as printed on small problems, against the bounds that their papers prove."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest

from cvxpd.algorithms.homotopy import averaged, homotopy, smoothing_stage
from cvxpd.algorithms.primal_dual import dual_step, primal_dual
from cvxpd.algorithms.virtual_queue import virtual_queue

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def shrink(v, by):
    """The prox of by * |x|_1 over the box [-1, 1]."""
    return np.clip(np.sign(v) * np.maximum(np.abs(v) - by, 0), -1, 1)


class Pursuit:
    """Minimise |x|_1 + curvature/2 |x - 1|^2 over [-1, 1]^n subject to Ax = b, in the scalar metric."""

    def __init__(self, seed, curvature=0.0):
        rng = np.random.default_rng(seed)
        self.A = rng.standard_normal((8, 20))
        self.b = self.A @ rng.uniform(-0.5, 0.5, 20)
        self.norm, self.lipschitz = np.linalg.norm(self.A, 2) ** 2, curvature

    def minimise(self, centre, dual, mu):
        return shrink(centre - (self.lipschitz * (centre - 1) + self.A.T @ dual) / mu, 1 / mu)

    def ascend(self, dual, x, step):
        return dual + step * (self.A @ x - self.b)

    def objective(self, x):
        return np.abs(x).sum() + self.lipschitz / 2 * np.sum((x - 1) ** 2)

    def solution(self, mu=0.0):
        x = cp.Variable(20)
        cost = cp.norm1(x) + self.lipschitz / 2 * cp.sum_squares(x - 1) + mu / 2 * cp.sum_squares(x)
        cp.Problem(cp.Minimize(cost), [equations := self.A @ x == self.b, cp.abs(x) <= 1]).solve(**TIGHT)
        return x.value, equations.dual_value


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mu", [1.0, 0.1, 0.01])
def test_a_smoothing_stage_meets_theorem_3_1(seed, mu):
    problem, D = Pursuit(seed), 2 * np.sqrt(20)
    (best, multiplier), (_, smoothed) = problem.solution(), problem.solution(mu)
    start, theta, S = np.zeros(8), 1.0, 0.0
    for _, average in islice(averaged(smoothing_stage(problem, np.zeros(20), start, mu)), 2000):
        S += 1 / theta
        theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        violation, distance = np.linalg.norm(problem.A @ average - problem.b), np.linalg.norm(multiplier - start)
        excess = problem.objective(average) - problem.objective(best)
        assert (
            excess <= np.linalg.norm(multiplier) * violation + problem.norm * distance**2 / (2 * mu * S) + mu * D**2 / 2
        )
        assert violation <= 2 * problem.norm / (mu * S) * (distance + np.linalg.norm(smoothed - multiplier))


def test_homotopy_halves_mu_and_beats_fixed_smoothing():
    problem = Pursuit(0)
    best, _ = problem.solution()
    run = list(islice(homotopy(problem, np.zeros(20), np.zeros(8), mu=16.0, T=1000), 5000))
    assert [mu for _, mu, _ in run[::1000]] == [8, 4, 2, 1, 0.5]
    *_, (_, fixed) = islice(averaged(smoothing_stage(problem, np.zeros(20), np.zeros(8), 8.0)), 5000)
    errors = [problem.objective(average) - problem.objective(best) for average in (run[-1][2], fixed)]
    assert abs(errors[0]) < 1e-3 < errors[1] / 10


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rho", [0.0, 0.02])
def test_the_primal_dual_average_meets_theorem_1(seed, rho):
    problem, alpha = Pursuit(seed, curvature=0.5), 0.2
    (best, multiplier), beta = problem.solution(), dual_step(problem, alpha, rho)
    # The bound of Chambolle and Pock, with the squares that the paper's (11) has lost, and Remark 1's term.
    constant = best @ best / (2 * alpha) + multiplier @ multiplier / (2 * beta) + abs(multiplier @ problem.b)
    total, first = np.zeros(20), rho * -problem.b
    for N, (x, _) in enumerate(islice(primal_dual(problem, np.zeros(20), first, alpha, rho), 3000), start=1):
        total += x
        residual = problem.A @ total / N - problem.b
        lagrangian = problem.objective(total / N) + multiplier @ residual + rho / 2 * residual @ residual
        assert -1e-7 <= lagrangian - problem.objective(best) <= constant / N
    assert np.linalg.norm(residual) < 50 / N


def test_douglas_rachford_is_the_primal_dual_method_in_the_exact_metric():
    problem = Pursuit(1)
    inverse = np.linalg.inv(problem.A @ problem.A.T)
    problem.norm, problem.ascend = 1.0, lambda dual, x, step: dual + step * inverse @ (problem.A @ x - problem.b)
    project = lambda x: x - problem.A.T @ inverse @ (problem.A @ x - problem.b)  # noqa: E731
    t, v = np.zeros((2, 20))
    for x, _ in islice(primal_dual(problem, np.zeros(20), np.zeros(8), 0.3), 1, 51):
        v = v + project(2 * t - v) - t
        t = shrink(v, 0.3)
        np.testing.assert_allclose(x, t, atol=1e-10)


class Budget:
    """Minimise |x - c|^2 / 2 + 0.1 |x|_1 over [-1, 1]^n subject to |x|^2 / 2 + 0.2 |x|_1 <= 1 and a'x <= 0."""

    def __init__(self, seed):
        self.c, self.a = np.random.default_rng(seed).standard_normal((2, 10))
        self.beta = np.sqrt(10 * 1.2**2 + self.a @ self.a)

    def objective(self, x):
        return np.sum((x - self.c) ** 2) / 2 + 0.1 * np.abs(x).sum()

    def constraints(self, x):
        return np.array([x @ x / 2 + 0.2 * np.abs(x).sum() - 1, self.a @ x])

    def gradient(self, x, w):
        return x - self.c + w[0] * x + w[1] * self.a

    def minimise(self, x, d, w, alpha):
        return shrink(x - d / (2 * alpha), (0.1 + 0.2 * w[0]) / (2 * alpha))


@pytest.mark.parametrize("seed", range(3))
def test_the_virtual_queue_average_converges_as_one_over_t(seed):
    problem, x = Budget(seed), cp.Variable(10)
    limits = [cp.sum_squares(x) / 2 + 0.2 * cp.norm1(x) <= 1, problem.a @ x <= 0]
    cost = cp.sum_squares(x - problem.c) / 2 + 0.1 * cp.norm1(x)
    best = cp.Problem(cp.Minimize(cost), [*limits, cp.abs(x) <= 1]).solve(solver="CLARABEL")
    multiplier = np.array([np.ravel(limit.dual_value)[0] for limit in limits])
    total, steps = np.zeros(10), virtual_queue(problem, np.zeros(10), problem.beta, 1.0, np.array([1.0, 0.0]), 0.0)
    for t, state in enumerate(islice(steps, 3000), start=1):
        total += state.x
        reach = state.alpha * x.value @ x.value + 1
        assert (state.w >= 0).all()
        assert problem.objective(total / t) <= best + reach / t
        assert problem.constraints(total / t).max() <= (2 * np.linalg.norm(multiplier) + 2 * np.sqrt(reach)) / t
    np.testing.assert_allclose(state.x, x.value, atol=1e-4)
    np.testing.assert_allclose(state.w, multiplier, atol=1e-4)
