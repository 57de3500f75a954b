"""The compiled iteration against the recurrence as it is written, and however its iterations are grouped."""

import cvxpy as cp
import numpy as np
import pytest

import cvxpd
from cvxpd.engine.methods.admm_iteration import ADMMIteration
from cvxpd.engine.metrics.projection import Projection
from cvxpd.engine.traits import Rule
from cvxpd.engine.workspace import Workspace
from cvxpd.linalg.kkt.base import KKTSolver


def iteration_of(problem, rule, stage_length, polyhedral):
    form = problem.get_problem_data(cvxpd.PDHOMOTOPY)[0]["form"]
    workspace = Workspace(form)
    kkt, penalties = workspace.adaptive_metric(rule)
    start = workspace.point_near(np.zeros(form.n))
    return form, penalties, start, ADMMIteration(kkt, penalties, start, stage_length, 10, polyhedral, True, 0, 0.0)


def test_a_stage_is_relaxed_douglas_rachford_splitting():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(7, 5)), cp.Variable(5, bounds=[-1, 2])
    problem = cp.Problem(cp.Minimize(rng.normal(size=5) @ x), [A @ x <= rng.random(7)])
    form, penalties, start, iteration = iteration_of(problem, Rule.DIAGONAL, 15, True)
    K, n, rho, function = form.K.toarray(), form.n, penalties.values, form.joint

    def project(v):
        x = np.linalg.solve(
            np.diag(rho[:n]) + K.T * rho[n:] @ K, rho[:n] * v[:n] + K.T * rho[n:] @ (v[n:] - form.offset)
        )
        return np.r_[x, K @ x + form.offset]

    def prox(v):
        return np.clip(v - function.cost / rho, function.lower, function.upper)

    v, t, last = start.u, prox(start.u), None
    for step in range(15):
        d = project(2 * t - v) - t
        v, last = v + (1.0 if step < 2 or (rho * last) @ d < 0 else 1.5) * d, d
        t = prox(v)
        assert iteration.run(1, 1).closing == (step == 14)
        np.testing.assert_allclose(iteration.point().u, t, atol=1e-10)
        np.testing.assert_allclose(iteration.point().subgradient, rho * (v - t), atol=1e-10)


@pytest.mark.parametrize("rule", list(Rule))
def test_iterations_in_one_call_are_those_taken_singly(rule):
    rng = np.random.default_rng(1)
    x = cp.Variable(6, nonneg=True)
    problem = cp.Problem(cp.Minimize(rng.normal(size=6) @ x), [cp.SOC(3 + x[0] / 2, rng.normal(size=(8, 6)) @ x + 1)])
    together, singly = (iteration_of(problem, rule, 5, False)[3] for _ in range(2))
    runs, steps = [together.run(100, 7), together.run(13, 100)], [singly.run(1, 1) for _ in range(23)]
    assert [step.iterations for step in runs + steps] == [10, 13] + [1] * 23
    np.testing.assert_array_equal(together.point().u, singly.point().u)
    assert runs[-1].stage == steps[-1].stage == 4


class WrongOnce(KKTSolver):
    """Its second factorisation gives solutions that are far too long, and reports no failure."""

    def __init__(self, K, P):
        super().__init__(K.shape)
        self.K, self.count = K.toarray(), 0

    def factor(self, h, e, scaling):
        self.count += 1
        self.matrix = np.block([[np.diag(h), self.K.T], [self.K, -np.diag(e)]]) / (30 if self.count == 2 else 1)

    def solve(self, right):
        return np.linalg.solve(self.matrix, right)


@pytest.mark.parametrize("rule", [Rule.DIAGONAL, Rule.MOVEMENT])
def test_a_stage_that_diverges_is_dropped(rule):
    rng = np.random.default_rng(0)
    x = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(rng.normal(size=5) @ x), [rng.normal(size=(30, 5)) @ x <= 1, cp.sum(x) == 0])
    form = problem.get_problem_data(cvxpd.PDHOMOTOPY)[0]["form"]
    workspace = Workspace(form)
    kkt, penalties = workspace.adaptive_metric(rule)
    faulty = Projection(form, kkt.plan._replace(build=WrongOnce))
    iteration = ADMMIteration(faulty, penalties, workspace.point_near(np.zeros(form.n)), 15, 10, True, True, 0, 0.0)
    sizes = [np.abs(iteration.run(15, 15).candidate().x).max() for _ in range(3)]
    assert sizes[1] > 1e10 and sizes[2] < 10
    value = form.f.cost @ iteration.run(300, 300).candidate().x
    assert value == pytest.approx(problem.solve(solver="CLARABEL"), abs=1e-6)
