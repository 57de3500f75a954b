"""What a model means when the user's arrays and Parameters change under it."""

import cvxpy as cp
import numpy as np
import pytest
from reference import solve

import cvxpd

pytestmark = pytest.mark.filterwarnings("ignore")

rng = np.random.default_rng(0)
A, b = rng.normal(size=(6, 3)), rng.normal(size=6)
TARGET = np.arange(1.0, 10).reshape(3, 3)
RING = [(0, 1), (1, 2), (2, 0)]

#: An index made from a list or an array, which is then reversed in place.
INDICES = {
    "array": (np.array([0, 0, 1]), lambda index: index),
    "list": ([0, 0, 1], lambda index: index),
    "mask": (np.array([True, False, False]), lambda index: (slice(None), index)),
    "pair of arrays": (np.array([0, 0, 2]), lambda index: (index, np.array([0, 1, 2]))),
    "bound of a slice": (np.array([1, 0, 2]), lambda index: slice(None, index[:1].reshape(()))),
}


@pytest.mark.parametrize("kind", ["real", "complex", "gp"])
@pytest.mark.parametrize("name", INDICES)
def test_index_means_what_it_held_when_it_was_used(name, kind):
    live, as_key = INDICES[name]
    live, expected = live.copy(), TARGET.copy()
    key = as_key(live)
    expected[key] /= 2
    X, caps = cp.Variable((3, 3), pos=kind == "gp", complex=kind == "complex"), cp.Parameter((3, 3), pos=True)
    caps.value, size = TARGET / 2, cp.abs(X) if kind == "complex" else X
    objective = cp.prod(X) if kind == "gp" else cp.sum(cp.sqrt(cp.real(X)))
    problem = cp.Problem(cp.Maximize(objective), [size[key] <= caps[key], size <= TARGET])
    live[:] = live[::-1]
    solve(problem, gp=kind == "gp")
    np.testing.assert_allclose(X.value, expected, atol=2e-2)


@pytest.mark.parametrize("kind", ["real", "complex", "gp", "consensus"])
def test_bounds_changed_in_place_are_followed(kind):
    store = np.stack([np.ones((3, 2)), np.full((3, 2), 4.0)])
    x = cp.Variable((3, 2), pos=kind == "gp", bounds=[store[0], store[1]])
    objective = cp.sum(x[:, 0]) + cp.sum(cp.inv_pos(x[:, 1]))
    others = {"complex": [cp.Variable(complex=True) == 1j * x[0, 0]], "consensus": [cvxpd.consensus(x, RING)]}
    problem = cp.Problem(cp.Minimize(objective), others.get(kind, []))
    for lower, upper in (1, 4), (2, 4), (2, 3), (0.5, 5):
        store[0], store[1] = lower, upper
        solve(problem, gp=kind == "gp")
        np.testing.assert_allclose(x.value, [[lower, upper]] * 3, atol=1e-2)


#: An objective and constraints in a positive vector p and a positive x.
SNAPSHOTS = {
    "offset": lambda p, x: (cp.norm1(x - p), []),
    "matrix": lambda p, x: (cp.sum_squares(cp.diag(p) @ x - 1), []),
    "audited": lambda p, x: (cp.exp(cp.norm1(x - p) / 2) + cp.sum_squares(x), [cp.sqrt(x) >= p / 2]),
    "bounds": lambda p, x: (cp.sum_squares(x), [x == cp.Variable(3, bounds=[p, None])]),
    "complex": lambda p, x: (cp.norm((1 + 1j) * x - p), []),
    "gp": lambda p, x: (cp.sum(x) + cp.sum(p / x), []),
    "consensus": lambda p, x: (cp.sum_squares(x - p), [cvxpd.consensus(x, RING)]),
}


def check_snapshots(problem, x, changes, gp=False):
    snapshots, expected = [], []
    for change in changes:
        change()
        cp.Problem(problem.objective, problem.constraints).solve(solver=cp.CLARABEL, gp=gp, ignore_dpp=True)
        expected.append(x.value)
        snapshots.append(problem.get_problem_data(cvxpd.PDHOMOTOPY, gp=gp))
    for number in [1, 0, 2, 0]:
        data, chain, inverse = snapshots[number]
        solution = chain.solve_via_data(problem, data, warm_start=True, solver_opts={"eps": 1e-7, "max_iter": 3000})
        problem.unpack_results(solution, chain, inverse)
        assert problem.status == cp.OPTIMAL
        np.testing.assert_allclose(x.value, expected[number], atol=2e-3)


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_problem_data_is_a_snapshot(name):
    x, p = cp.Variable(3, pos=True), cp.Parameter(3, pos=True, value=np.ones(3))
    objective, constraints = SNAPSHOTS[name](p, x)
    changes = [
        lambda value=value: np.copyto(p.value, value) for value in np.random.default_rng(1).uniform(0.5, 2, (3, 3))
    ]
    check_snapshots(cp.Problem(cp.Minimize(objective), constraints), x, changes, gp=name == "gp")


def test_snapshot_holds_array_bounds_and_a_huber_threshold():
    lower, threshold = np.zeros(3), cp.Parameter(nonneg=True)
    x = cp.Variable(3, bounds=[lower, None])
    problem = cp.Problem(cp.Minimize(cp.exp(cp.sum(cp.huber(A @ x - b, threshold)) / 9)))

    def change(value):
        lower[0] = threshold.value = value

    check_snapshots(problem, x, [lambda value=value: change(value) for value in (0.2, 0.6, 1.0)])


def agrees_with_constants(build, parameter, values):
    """One problem follows the Parameter, and gets what Clarabel does with each value as a constant."""
    problem = cp.Problem(*build(parameter, cp.Variable(3)))
    for parameter.value in values:
        expected = cp.Problem(*build(cp.Constant(parameter.value), cp.Variable(3))).solve(solver=cp.CLARABEL)
        assert solve(problem, eps=1e-7).value == pytest.approx(expected, rel=1e-5, abs=1e-5)


COMPLEX = {
    "offset": lambda z, x: (cp.Minimize(cp.sum_squares(x - z)), []),
    "matrix": lambda z, x: (cp.Minimize(cp.norm(cp.diag(z) @ x - 1)), []),
    "product": lambda z, x: (cp.Minimize(cp.norm(cp.multiply(z, cp.multiply(z, x)) - 1)), []),
    "equation": lambda z, x: (cp.Minimize(cp.sum_squares(x)), [z @ x == 1]),
    "magnitude": lambda z, x: (cp.Minimize(cp.sum(x)), [x >= cp.abs(z) + cp.imag(z)]),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_parameter_may_turn_complex_and_real_again(name):
    agrees_with_constants(COMPLEX[name], cp.Parameter(3, complex=True), [b[:3], b[:3] + 1j * b[3:], b[3:]])


def test_real_parameter_may_be_stored_as_complex():
    x, p = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= p])
    for p.value in (np.ones(3), np.full(3, 2 + 0j)):
        solve(problem)
        np.testing.assert_allclose(x.value, p.value.real)


def test_callback_parameter_is_followed_in_a_complex_model():
    x, source = cp.Variable(complex=True), [1.0]
    problem = cp.Problem(cp.Minimize(cp.abs(x - cp.CallbackParam(lambda: np.array(source[0]), complex=True))))
    for source[0] in (1.0, 2j):
        solve(problem)
        assert x.value == pytest.approx(source[0], abs=1e-4)


#: A convex term and constraints, in which a floor of minus infinity is no floor.
FLOORS = {
    "maximum": lambda p, x: (cp.sum(cp.maximum(x, p)), []),
    "minimum": lambda p, x: (-cp.sum(cp.minimum(x, -p, 2 * x)), []),
    "hinge": lambda p, x: (cp.sum(cp.pos(p - x)), []),
    "squared hinge": lambda p, x: (cp.sum_squares(cp.pos(p - x)), []),
    "max": lambda p, x: (cp.max(x + p), []),
    "in a constraint": lambda p, x: (0, [cp.sum(cp.maximum(x, p)) <= 2.5]),
    "bound": lambda p, x: (0, [x >= p]),
    "bound of an atom": lambda p, x: (0, [cp.square(x) <= 2 - p]),
    "attribute": lambda p, x: (0, [x == cp.Variable(3, bounds=[p, None])]),
}


@pytest.mark.parametrize("name", FLOORS)
def test_parameter_may_turn_infinite_and_finite_again(name):
    def build(p):
        x = cp.Variable(3)
        term, constraints = FLOORS[name](p, x)
        return cp.Problem(cp.Minimize(term + cp.sum_squares(x - np.array([-2, 3, -1]))), constraints)

    floor = cp.Parameter(3)
    problem = build(floor)
    for floor.value in map(np.array, ([0, 1, 0.5], [-np.inf, 1, 0], [0, -np.inf, 1], [1, 0, 0])):
        expected = build(cp.Constant(np.maximum(floor.value, -50))).solve(solver=cp.CLARABEL)
        assert solve(problem, eps=1e-7).value == pytest.approx(expected, abs=1e-4)


def test_infinity_with_no_meaning_is_refused_until_it_goes():
    x, p = cp.Variable(3), cp.Parameter(3, value=np.ones(3))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.maximum(x, p)) + cp.norm1(x)))
    solve(problem)
    p.value = np.array([np.inf, 0, 0])
    with pytest.raises(ValueError, match="Inf"):
        solve(problem)
    p.value = np.full(3, 2.0)
    assert solve(problem).value == pytest.approx(6, abs=1e-3)


def test_conditional_value_at_risk_is_read_again_once_its_argument_has_a_value():
    agrees_with_constants(
        lambda p, x: (cp.Minimize(cp.cvar(A @ x, 0.4) + p * cp.sum_squares(x - 1)), []), cp.Parameter(pos=True), [1, 2]
    )
