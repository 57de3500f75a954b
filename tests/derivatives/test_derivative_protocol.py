"""What `backward` and `derivative` read and write, what they refuse, and what they warn of."""

import pickle
from contextlib import nullcontext

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from differencing import given
from numpy.testing import assert_allclose

import cvxpd

pytestmark = pytest.mark.filterwarnings("error", "ignore:Solution may be inaccurate")


def solved(objective, *constraints, **options):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cvxpd.PDHOMOTOPY, requires_grad=True, **options)
    return problem


def test_a_missing_gradient_is_ones_and_a_missing_delta_is_zero():
    x, p, q = cp.Variable(2), given([1.0, 2.0]), given(3.0)
    problem = solved(cp.sum_squares(x - q * p))
    problem.backward()
    assert_allclose(p.gradient, [3, 3])
    assert_allclose(q.gradient, 3)
    problem.derivative()
    assert_allclose(x.delta, [0, 0])
    q.delta = 1
    problem.derivative()
    assert_allclose(x.delta, [1, 2])


def test_a_symmetric_gradient_is_not_doubled():
    X, S = cp.Variable((2, 2)), given(np.eye(2), symmetric=True)
    X.gradient = np.array([[1.0, 4.0], [0.0, 0.0]])
    solved(cp.sum_squares(X - S)).backward()
    assert_allclose(S.gradient, [[1, 2], [2, 0]], atol=1e-9)


def test_the_derivative_is_that_of_the_solve_whatever_has_changed_since():
    x, p = cp.Variable(), given(2.0)
    problem = solved(cp.square(p * x - 1))
    p.value, x.value = 5.0, 7.0
    problem.backward()
    assert_allclose(p.gradient, -0.25)
    assert (p.value, x.value) == (5, 7)


@pytest.mark.parametrize("options", [{"eps": 1e-2}, {"algorithm": "homotopy", "eps": 1e-3}, {"metric": "diagonal"}])
def test_it_does_not_depend_on_the_solver_s_options(options):
    x, p = cp.Variable(3, nonneg=True), given([1.0, 0.8, -0.2])
    x.gradient = np.array([1.0, 0, 0])
    solved(cp.sum_squares(x - p), cp.sum(x) == 1, **options).backward()
    assert_allclose(p.gradient, [0.5, -0.5, 0], atol=1e-8)


def test_it_needs_the_latest_solve_to_have_asked_for_it():
    x, p = cp.Variable(), given(2.0)
    problem = solved(cp.square(x - p))
    copy = pickle.loads(pickle.dumps(problem))
    problem.solve(solver=cvxpd.PDHOMOTOPY)
    for method in (problem.backward, problem.derivative, copy.backward):
        with pytest.raises(ValueError, match="requires_grad=True"):
            method()
    problem.solve(cvxpd.PDHOMOTOPY, True, False, False, False, False, True)
    problem.backward()
    problem.solve(solver=cp.CLARABEL)
    with pytest.raises(ValueError, match="requires_grad=True"):
        problem.backward()


def test_any_other_status_raises():
    x, p = cp.Variable(3), given([1.0, 2.0, 4.0])
    ends = (
        solved(cp.sum(x), x >= p, x <= 0),
        solved(p @ x),
        solved(cp.norm(x - p), cp.norm1(x - x[0] / 2) <= 1, max_iter=1),
    )
    for problem, status in zip(ends, ("infeasible", "unbounded", "user_limit")):
        with pytest.raises(cp.SolverError, match=status):
            problem.backward()


def test_bisection_and_networks_are_refused():
    x, X = cp.Variable(), cp.Variable((3, 2))
    with pytest.raises(ValueError, match="qcp=True"):
        solved(cp.ceil(x), x >= given(0.5), qcp=True)
    with pytest.raises(ValueError, match="network"):
        solved(cp.sum_squares(X - given(np.ones((3, 2)))), cvxpd.consensus(X, nx.path_graph(3)))


@pytest.mark.parametrize("bad", [np.ones(3), np.array([1.0, np.nan]), "one"])
def test_bad_changes_and_gradients_are_refused(bad):
    x, p = cp.Variable(2), given([1.0, 2.0])
    problem = solved(cp.sum_squares(x - p))
    x.gradient = p.delta = bad
    for method, name in ((problem.backward, "gradient"), (problem.derivative, "delta")):
        with pytest.raises(ValueError, match=f"The {name} of"):
            method()
    assert p.gradient is None and x.delta is None


def test_a_solution_that_is_not_unique_gets_the_least_change():
    x, p = cp.Variable(2), given(1.0)
    problem = solved(cp.square(cp.sum(x) - p))
    p.delta, x.gradient = 1.0, np.array([1.0, 0.0])
    for method in (problem.derivative, problem.backward):
        with pytest.warns(UserWarning, match="not unique") as caught:
            method()
        assert caught[0].filename == __file__
    assert_allclose(x.delta, [0.5, 0.5], atol=1e-4)
    assert_allclose(p.gradient, 0.5, atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, p: (cp.sum_squares(x - p), x >= 1),
        lambda x, p: (cp.sum_squares(x - p) + 2 * cp.norm1(x),),
        lambda x, p: (cp.sum_squares(x - p), cp.norm(x) <= np.sqrt(2)),
        lambda x, p: (cp.sum_squares(x - p), cp.bmat([[x[0], 1], [1, x[1]]]) >> 0),
    ],
)
def test_a_kink_is_reported(model):
    x, p = cp.Variable(2), given([1.0, 1.0])
    with pytest.warns(UserWarning, match="kink"):
        solved(*model(x, p)).backward()
    assert_allclose(p.gradient, 0, atol=1e-7)
    p.value = np.array([1.0001, 1.0001])
    solved(*model(x, p)).backward()


def test_dependent_constraints_matter_only_for_changes_that_part_them():
    x, p, q = cp.Variable(), given(1.0), given(1.0)
    problem = solved(cp.square(x - 2), x <= p, x <= q)
    p.delta = q.delta = 1.0
    problem.derivative()
    assert_allclose(x.delta, 1)
    q.delta = 0.0
    for method in (problem.derivative, problem.backward):
        with pytest.warns(UserWarning, match="linearly dependent"):
            method()
    assert_allclose(p.gradient + q.gradient, 1)
    solved(cp.square(x - 2), x <= p, 2 * x <= 2 * p).backward()
    assert_allclose(p.gradient, 1)


def test_a_kink_in_the_data_is_reported():
    x, p = cp.Variable(2), given([0.0, 1.0])
    with pytest.warns(UserWarning, match="in abs"):
        solved(cp.sum_squares(x - cp.abs(p))).backward()


@pytest.mark.parametrize("eps", [1e-2, 1e-3, 1e-4, 1e-5])
def test_a_problem_without_multipliers_is_reported(eps):
    x, p = cp.Variable(2), given([1.0, 0.0])
    problem = solved(cp.sum_squares(x - 1), cp.norm(x - p) <= 1, cp.norm(x + p) <= 1, eps=eps)
    with pytest.warns(UserWarning, match="The (optimality|active|linear|solution)"):
        problem.backward()


@pytest.mark.parametrize("degree", [4, 6, 9, 12])
def test_an_ill_conditioned_fit_is_right_or_reported(degree):
    A, x, b = np.vander(np.linspace(0, 1, 50), degree), cp.Variable(degree), given(np.sin(np.arange(50) / 8))
    b.delta, problem = np.cos(np.arange(50)), solved(cp.sum_squares(A @ x - b))
    with pytest.warns(UserWarning, match="ill-conditioned") if degree > 7 else nullcontext():
        problem.derivative()
    if degree <= 7:
        assert_allclose(x.delta, np.linalg.lstsq(A, b.delta)[0], rtol=1e-5)


def test_a_problem_may_lack_parameters_or_variables():
    x, p = cp.Variable(2), given(2.0)
    problem = solved(cp.sum_squares(x - 1))
    problem.backward()
    problem.derivative()
    assert_allclose(x.delta, [0, 0])
    solved(cp.square(p)).backward()
    assert p.gradient == 0
