"""The compiled steps of the descent methods, against their definitions."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxpd.algorithms.accelerated_queue import AcceleratedQueue
from cvxpd.algorithms.quasi_newton import Evaluation, QuasiNewton
from cvxpd.engine.metrics.composite import hessian_bound
from cvxpd.engine.metrics.gradient import ActiveSetQP, GradientMetric
from cvxpd.engine.metrics.objective import Objective
from cvxpd.forms import CompositeForm, LinearForm
from cvxpd.functions.block import Block
from cvxpd.functions.losses import Abs, Pos
from cvxpd.functions.piecewise_linear import PiecewiseLinear
from cvxpd.functions.separable import Separable
from cvxpd.linalg.operators.block_matrix import BlockMatrix

NONE = np.zeros(0)


def least_squares(rng, f, rows=30):
    """f(x) + |Ax - b|^2 / 2, with correlated columns."""
    A, b = rng.normal(size=(rows, f.size)) + rng.normal(size=(rows, 1)), 5 * rng.normal(size=rows)
    h = Separable.zero(rows).replace(curvature=np.ones(rows))
    return LinearForm(f, h, BlockMatrix(sp.csr_array(A)), -b), A, b


def kinks_and_bounds(rng):
    def block(function, first):
        index = np.arange(first, first + 5)[None]
        return Block(function, index, rng.uniform(1, 20, 5), rng.normal(size=(1, 5)), rng.normal(size=(1, 5)) / 3)

    lower, upper = np.where(rng.random((2, 12)) < 0.5, rng.random((2, 12)), np.inf) * [[-1], [1]]
    curvature = rng.random(12) * (rng.random(12) < 0.5)
    return Separable(
        rng.normal(size=12), curvature, rng.normal(size=12), lower, upper, (block(Abs(), 0), block(Pos(), 5))
    )


@pytest.mark.parametrize("seed", range(20))
def test_one_round_of_pivoting_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    form, A, b = least_squares(rng, kinks_and_bounds(rng))
    composite = CompositeForm(form)
    problem = ActiveSetQP(composite, hessian_bound(composite), 60)
    state = next(AcceleratedQueue(problem, problem.lift(np.zeros(12)), NONE, NONE, 0.5, 0.0))
    point = problem.smooth_point(state.x, NONE)
    np.testing.assert_allclose(point.g, A.T @ (b - A @ point.x), atol=1e-7)
    np.testing.assert_allclose(form.f.prox(np.ones(12))(point.x + point.g), point.x, atol=1e-12)


@pytest.mark.parametrize("rows", [30, 3000])
def test_the_bound_on_the_hessian_of_squares_is_their_hessian(rows):
    form, A, _ = least_squares(np.random.default_rng(0), Separable.zero(12), rows)
    np.testing.assert_allclose(hessian_bound(CompositeForm(form)), A.T @ A, rtol=1e-10)


def test_kinks_add_up_unless_they_differ_in_position():
    index, box = np.arange(2)[None], (np.full(2, -np.inf), np.full(2, np.inf))
    first = Block(Abs(), index, np.array([1.0, 2.0]), shift=np.array([[1.0, -3.0]]))
    second = Block(Pos(), index, np.ones(2), np.full((1, 2), -2.0), np.array([[-2.0, 6.0]]))
    for x in np.random.default_rng(0).normal(0, 4, (5, 2)):
        expected = first.values(x).sum() + second.values(x).sum()
        assert PiecewiseLinear.of([first, second], *box).value(x) == pytest.approx(expected)
    assert PiecewiseLinear.of([first, second.replace(shift=None)], *box) is None


def test_vectors_of_another_length_are_refused():
    f = Separable.zero(4)
    form, _, _ = least_squares(np.random.default_rng(0), f)
    composite, kinks = CompositeForm(form), PiecewiseLinear.of([], f.lower, f.upper)
    metric, objective = GradientMetric(composite, np.ones(4)), Objective(form, kinks, None)
    for misuse in (
        lambda: GradientMetric(composite, np.ones(5)),
        lambda: ActiveSetQP(composite, np.eye(3), 60),
        lambda: metric.lift(np.ones(3)),
        lambda: AcceleratedQueue(metric, np.ones(4), NONE, NONE, 0.5, 0.0),
        lambda: objective.evaluation_at(np.ones(5)),
        lambda: QuasiNewton(objective, Evaluation(5), 1.0, 6),
        lambda: PiecewiseLinear.of([Block(Abs(), np.array([[4]]), np.ones(1))], f.lower, f.upper),
    ):
        with pytest.raises(ValueError):
            misuse()
