"""New values of Parameters give the form that a fresh compilation does, without another reading of the tree."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import solve

import cvxpd
from cvxpd.canon import compiled

pytestmark = pytest.mark.filterwarnings("ignore")

N = 6
rng = np.random.default_rng(0)
A, b, TALL = rng.normal(size=(8, N)), rng.normal(size=8), rng.normal(size=(1500, N))
PATTERN = np.nonzero(np.eye(N) + np.eye(N, k=1))


class Data:
    """Makes a model's data as Parameters, or again as constants with the values that those have now."""

    def __init__(self, seed):
        self.rng, self.parameters, self.replay = np.random.default_rng(seed), [], None

    def __call__(self, *shape, **attributes):
        if self.replay is not None:
            parameter = next(self.replay)
            return cp.Constant(parameter.value if parameter.sparse_idx is None else parameter.value_sparse.toarray())
        self.parameters.append(cp.Parameter(shape, **(attributes or {"pos": True})))
        self.draw(self.parameters[-1])
        return self.parameters[-1]

    def draw(self, parameter):
        value = self.rng.uniform(0.5, 2, parameter.shape)
        if parameter.sparse_idx is not None:
            parameter.value_sparse = sp.coo_array((value[PATTERN], PATTERN))
            return
        if parameter.is_complex():
            value = value + 1j * self.rng.uniform(0.5, 2, parameter.shape)
        if parameter.attributes["PSD"] or parameter.attributes["hermitian"]:
            value = value + value.conj().T + 4 * len(value) * np.eye(len(value))
        parameter.value = value

    def change(self):
        for number in self.rng.choice(len(self.parameters), self.rng.integers(1, 4)):
            self.draw(self.parameters[number])


def stages(p, x):
    """A loop that uses one matrix, one weight and the rows of one reference again and again."""
    drift, weight, reference, cost = p(N, N), p(), p(3, N), 0
    for t in range(3):
        x = drift @ x / N
        cost += weight * cp.sum_squares(x - reference[t])
    return cost


#: Convex terms in data p and a variable x.
TERMS = [
    lambda p, x: cp.norm1(A @ x - p(8)),
    lambda p, x: p(N) @ x + p(),
    lambda p, x: p() * cp.norm1(x),
    lambda p, x: p(N) @ cp.abs(x - p(N)) ** 1.5,
    lambda p, x: cp.norm(p(8, N) @ x - b),
    lambda p, x: cp.norm(x @ p(N, 3), "inf"),
    lambda p, x: cp.sum_squares(p(1500, N) @ x - 1) / p(),
    lambda p, x: cp.norm1(p() * (TALL @ (x - p(N)))),
    lambda p, x: cp.norm1(p(N, N, sparsity=PATTERN) @ x),
    lambda p, x: cp.norm(p(200, N) @ cp.diag(x) @ p(N, 4), "fro"),
    lambda p, x: cp.norm1(p(400, 3) @ cp.reshape(cp.hstack([x, x]), (3, 4), order="F")),
    lambda p, x: p() * cp.quad_form(x - p(N), p(N, N, PSD=True)),
    lambda p, x: cp.quad_form(p(25, N) @ x, p(25, 25, PSD=True)),
    lambda p, x: cp.quad_form(x, cp.psd_wrap(cp.diag(p(N)))),
    lambda p, x: cp.sum_squares(cp.multiply(p(N), cp.pos(x - p()))),
    lambda p, x: cp.quad_over_lin(p() * p() * x, p()),
    lambda p, x: cp.sum(cp.huber(A @ x, p())),
    lambda p, x: cp.sum(cp.kl_div(x, p(N))) + cp.sum(cp.rel_entr(p(N), x)),
    lambda p, x: cp.norm1(cp.convolve(p(3), x)) + cp.norm(cp.convolve(p(150), x)),
    lambda p, x: cp.norm1(cp.kron(p(2, 2), cp.reshape(x, (2, 3), order="C"))),
    lambda p, x: cp.norm1(x / p(N) - cp.exp(p(N))),
    lambda p, x: cp.sum_largest(p(8, N) @ x, 2),
    lambda p, x: cp.exp(p() * cp.norm(x)),
    lambda p, x: cp.max(A @ x + p() * cp.norm1(x)),
    lambda p, x: cp.matrix_frac(x, p(N, N, PSD=True)) + cp.quad_over_lin(p(N), x[0]),
    stages,
]
LIMITS = [
    lambda p, x: x <= p(N),
    lambda p, x: p(2, N) @ x == p(2),
    lambda p, x: cp.abs(A @ x) <= p(),
    lambda p, x: A @ x + p() * cp.norm1(x) <= p(8),
    lambda p, x: x == cp.Variable(N, bounds=[-p(N), p(N)]),
]
COMPLEX = [
    lambda p, x: cp.norm(p(8, N, complex=True) @ x - p(8, complex=True)),
    lambda p, x: cp.abs(p(complex=True) * p(complex=True) * x[0] - 1),
    lambda p, x: p() * cp.norm1(x / p(N, complex=True)),
    lambda p, x: cp.lambda_max(p(N, N, hermitian=True) + cp.diag(cp.real(x))),
]
GEOMETRIC = [
    lambda p, x: p(N) @ x + p() / cp.prod(x),
    lambda p, x: cp.sum(p(3, N) @ x**2),
    lambda p, x: cp.norm(x + p(N) * p(), 3),
    lambda p, x: cp.max(cp.gmatmul(p(2, N), x)),
]


def drawn(seed, data):
    rng, kind = np.random.default_rng(seed), "real" if seed < 35 else "complex" if seed < 40 else "gp"
    x = cp.Variable(N, pos=kind == "gp", complex=kind == "complex")
    table = {"real": TERMS, "complex": COMPLEX, "gp": GEOMETRIC}[kind]
    first, second, third = (table[number] for number in (seed % len(table), *rng.integers(len(table), size=2)))
    objective, limits = first(data, x) + second(data, x), [third(data, x) <= 9 * data()]
    if kind == "real":
        limits += [LIMITS[number](data, x) for number in rng.permutation(len(LIMITS))[:2]]
    return cp.Problem(cp.Minimize(objective), limits), kind == "gp"


def numbers(form):
    """All that a form holds, as arrays."""
    probe, function = np.cos(np.arange(form.n)), form.joint
    found = [form.K.apply(probe), form.P.apply(probe) if form.P else 0, form.offset, form.constant]
    found += [function.cost, function.curvature, function.centre, function.lower, function.upper]
    for block in function.blocks:
        found += [block.index, block.weight, block.argument(np.cos(np.arange(function.size)))]
        found += [block.function.prox(found[-1], np.ones(block.index.shape))]
    return [np.array(value) for value in found]


def assert_same(found, expected):
    for value, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, wanted, rtol=1e-8, atol=1e-8)


def form_of(problem, gp=False):
    return problem.get_problem_data(cvxpd.PDHOMOTOPY, gp=gp)[0]["form"]


def pattern(matrix):
    sparse = matrix.sparse.array
    return [sparse.indptr, sparse.indices, *(part for block in matrix.blocks for part in (block.rows, block.columns))]


@pytest.fixture
def readings(monkeypatch):
    problems, read = [], compiled.read_problem
    monkeypatch.setattr(compiled, "read_problem", lambda *args: problems.append(args[0]) or read(*args))
    return problems


@pytest.mark.parametrize("seed", range(45))
def test_followed_change_gives_the_form_of_a_fresh_compilation(seed, readings):
    data = Data(seed)
    problem, gp = drawn(seed, data)
    first = form_of(problem, gp)
    at_first = numbers(first)
    for _ in range(3):
        data.change()
        readings.clear()
        form = form_of(problem, gp)
        assert not readings
        data.replay = iter(data.parameters)
        assert_same(numbers(form), numbers(form_of(drawn(seed, data)[0], gp)))
        assert_same(pattern(form.K), pattern(first.K))
    assert_same(numbers(first), at_first)


def test_sorted_weights_are_followed(readings):
    x, weights = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.dotsort(x, weights)), [x == np.array([3, 1, 2])])
    for weights.value, value in ((np.array([1, 1, 0]), 5), (np.array([3, -1, 2]), 12)):
        assert solve(problem).value == pytest.approx(value, abs=1e-3)
    assert len(readings) == 1


def test_matrices_that_do_not_change_are_the_same_objects():
    x, data = cp.Variable(N), Data(0)
    cost, weight, bound, block, hessian = data(N), data(), data(N), data(1500, N), data(N, N, PSD=True)
    objective = cost @ x + weight * cp.norm1(block @ x) + cp.quad_form(x, hessian)
    problem = cp.Problem(cp.Minimize(objective), [x <= bound, A @ x <= 1])
    for parameter in data.parameters:
        before = form_of(problem)
        data.draw(parameter)
        after = form_of(problem)
        assert after is not before
        assert (after.K is before.K, after.P is before.P) == (parameter is not block, parameter is not hessian)


#: Constraints in a vector p and x, values of p, and for each after the first whether the terms can stay as placed.
MOVES = {
    "equation": (lambda p, x: [A[:N] @ x == p], [1, 2, 0], [True, True]),
    "derived rows": (lambda p, x: [cp.abs(A[:N] @ x - p) <= p + 1], [1, 2], [True]),
    "bounds that cross": (lambda p, x: [x >= 1, x <= p], [2, 3, 0, -1, 2], [True, False, True, False]),
    "bound that goes": (lambda p, x: [x <= p], [1, np.inf, 2, 3], [False, False, True]),
    "row with no entries": (lambda p, x: [0 * x <= p], [1, 2, -1, 1], [True, False, False]),
    "bound outside a domain": (lambda p, x: [x <= p, cp.log(x) >= -x], [1, 2, -1], [True, False]),
    "radius": (lambda p, x: [cp.norm(x) <= p[0]], [1, 2], [True]),
}


@pytest.mark.parametrize("name", MOVES)
def test_bounds_move_without_another_placement(name):
    limits, values, staying = MOVES[name]
    x, p = cp.Variable(N), cp.Parameter(N)
    objective = cp.Minimize(cp.norm1(A @ x) + cp.sum_squares(x))
    problem, placements = cp.Problem(objective, limits(p, x)), []
    for value in values:
        p.value = np.full(N, value)
        data = problem.get_problem_data(cvxpd.PDHOMOTOPY)[0]
        assert_same(numbers(data["form"]), numbers(form_of(cp.Problem(objective, limits(cp.Constant(p.value), x)))))
        placements.append(data["session"].prepared.compiled.assembly.placement)
    assert [after is before for before, after in pairwise(placements)] == staying


#: A shape, a term in a Parameter of that shape and x, and values between which its form changes.
TURNS = {
    "weight": ((), lambda p, x: p * cp.norm1(A @ x), [0, 1, 0]),
    "entries": ((2, N), lambda p, x: cp.norm1(p @ x - 1), [np.eye(2, N), A[:2] ** 2, np.eye(2, N, 1)]),
    "pattern": ((200, N), lambda p, x: cp.norm1(p @ x - 1), [np.eye(200, N), np.eye(200, N, 1), TALL[:200] ** 2]),
    "threshold": ((), lambda p, x: cp.sum(cp.huber(A @ x, p)), [1, 0, 2]),
    "measure": ((N,), lambda p, x: cp.sum(cp.rel_entr(p, x)), [np.ones(N), np.arange(N)]),
    "diagonal": ((N, N), lambda p, x: cp.quad_form(x, cp.psd_wrap(p)), [np.eye(N), np.eye(N) + 1, 2 * np.eye(N)]),
    "rank": ((N, N), lambda p, x: cp.pos(cp.quad_form(x, cp.psd_wrap(p)) - 1), [np.ones((N, N)), np.eye(N) + 1]),
}


@pytest.mark.parametrize("name", TURNS)
def test_value_that_changes_the_shape(name):
    shape, term, values = TURNS[name]
    x, p = cp.Variable(N), cp.Parameter(shape, nonneg=True)
    problem = cp.Problem(cp.Minimize(term(p, x) + cp.sum_squares(x - 2)))
    for p.value in values:
        fresh = cp.Problem(cp.Minimize(term(cp.Constant(p.value), x) + cp.sum_squares(x - 2)))
        assert_same(numbers(form_of(problem)), numbers(form_of(fresh)))


@pytest.mark.parametrize(
    ("bad", "message"), [(np.nan, "NaN at index .* in the objective"), (np.inf, "Inf"), (-9.0, "semidefinite")]
)
def test_bad_value_is_refused_until_it_goes(bad, message):
    x, p = cp.Variable(2), cp.Parameter((2, 2), value=np.eye(2) + 1)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(p))), [cp.sum(x) == 2])
    solve(problem)
    p.value[0, 0] = bad
    with pytest.raises(ValueError, match=message):
        solve(problem)
    p.value = np.eye(2) + 2
    assert solve(problem).value == pytest.approx(10, abs=1e-3)
